"""Ports for child processes that must know each other's addresses before they start."""

import contextlib
import socket
import sys

from ucran_protos.addresses import Address


class LoopbackPorts(contextlib.ExitStack):
    """Loopback addresses for other processes to listen on."""

    def take(self) -> Address:
        probe = self.enter_context(socket.socket())
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind(("127.0.0.1", 0))
        address = Address(*probe.getsockname())
        # Linux lets a server listen beside the probe, and meanwhile gives the port to nobody else.
        if sys.platform != "linux":
            probe.close()
        return address
