"""Requests to the emulator over a ZeroMQ DEALER socket."""

import threading
import time

import structlog
import zmq
from google.protobuf.message import DecodeError

from ucran_agents.backend import Unavailable
from ucran_protos import sockets
from ucran_protos.addresses import Address
from ucran_protos.curve import ClientKeys
from ucran_protos.v1 import emulator_pb2 as pb

# After this long without a reply, the connection is taken for dead: a new one repeats the request.
_PATIENCE_S = 1.5
_WAKE_S = 0.25
_MAX_REPLY_BYTES = 2**30  # one reply holds the reports of a whole pool

log = structlog.get_logger()


class EmulatorClient:
    """For one thread at a time. Setting `stopping` ends any wait."""

    def __init__(
        self, address: Address, keys: ClientKeys | None, stopping: threading.Event
    ) -> None:
        self._address, self._keys, self._stopping = address, keys, stopping
        self._id = 0
        self._silent_s = 0.0  # spent waiting on this connection since its last reply
        self._connect()

    def exchange(self, request: pb.EmulatorRequest, timeout_s: float) -> pb.EmulatorReply:
        """The reply to `request`. Raises Unavailable if there is none within `timeout_s`."""
        request.id = self._id = self._id + 1
        now_s = time.monotonic()
        deadline_s, sent = now_s + timeout_s, False
        while now_s < deadline_s and not self._stopping.is_set():
            if self._silent_s >= _PATIENCE_S:
                self.close()
                self._connect()
                sent = False
                if timeout_s > _PATIENCE_S:
                    log.warning("the slot waits for the emulator", emulator=str(self._address))
            sent = sent or self._send(request)
            reply = self._receive(min(deadline_s - now_s, _WAKE_S))
            before_s, now_s = now_s, time.monotonic()
            self._silent_s = 0.0 if reply else self._silent_s + min(now_s - before_s, _WAKE_S)
            if reply and reply.id == request.id:
                return reply
        raise Unavailable(f"the emulator at {self._address} does not answer")

    def close(self) -> None:
        self._socket.close()

    def _connect(self) -> None:
        self._silent_s, self._timeout_ms = 0.0, 0
        self._socket = sockets.create(zmq.Context.instance(), zmq.DEALER)
        self._socket.setsockopt(zmq.MAXMSGSIZE, _MAX_REPLY_BYTES)
        if self._keys:
            self._keys.secure(self._socket)
        sockets.connect(self._socket, self._address)

    def _send(self, request: pb.EmulatorRequest) -> bool:
        try:
            self._socket.send(request.SerializeToString(), zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def _receive(self, timeout_s: float) -> pb.EmulatorReply | None:
        if (timeout_ms := int(timeout_s * 1000) + 1) != self._timeout_ms:
            self._socket.setsockopt(zmq.RCVTIMEO, timeout_ms)
            self._timeout_ms = timeout_ms
        try:
            return pb.EmulatorReply.FromString(self._socket.recv())
        except (zmq.Again, DecodeError):
            return None
