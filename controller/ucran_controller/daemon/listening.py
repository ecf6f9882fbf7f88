"""Binding the controller's ports."""

import socket
from collections.abc import Callable
from typing import NamedTuple

import grpc

from ucran_model import InputError
from ucran_protos.addresses import Address
from ucran_protos.tls import RenewableCredentials


class Port(NamedTuple):
    address: Address
    flag: str  # that sets it
    or_any: bool = False  # take any free port if this one is taken

    def bind(self, listen: Callable[[Address], Address]) -> Address:
        """Call `listen`, which raises OSError or gives the address that it bound."""
        try:
            return listen(self.address)
        except OSError as error:
            if self.or_any:
                return Port(self.address._replace(port=0), self.flag).bind(listen)
            raise InputError(
                f"cannot listen on {self.address}: {error.strerror}. If another controller runs "
                f"there, stop it, or choose another address with {self.flag}"
            ) from None


def add_grpc_port(
    server: grpc.aio.Server, address: Address, tls: RenewableCredentials | None
) -> Address:
    """Raises OSError, which gRPC itself would only log."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    socket.create_server(tuple(address), family=family).close()
    try:
        if tls:
            return address._replace(port=server.add_secure_port(str(address), tls.for_server()))
        return address._replace(port=server.add_insecure_port(str(address)))
    except RuntimeError as error:
        raise OSError(0, "gRPC could not bind it") from error
