"""The emulator behind a ZeroMQ ROUTER socket."""

import contextlib
import time
from collections.abc import Callable, Iterator

import structlog
import zmq
from google.protobuf.message import DecodeError
from zmq.auth.thread import ThreadAuthenticator

from ucran_emulator.service import Emulator
from ucran_protos import sockets
from ucran_protos.addresses import Address
from ucran_protos.curve import ServerKeys
from ucran_protos.v1 import emulator_pb2 as pb

_WAKE_MS = 250
_MORE_TO_SEND = zmq.SNDMORE | zmq.NOBLOCK
# Time in which this process did not run is not held against agents' leases.
_LONGEST_STEP_S = 0.5

log = structlog.get_logger()


class _KeyList:
    """Tells ZeroMQ's authenticator whom to let in."""

    def __init__(self, keys: frozenset[bytes]) -> None:
        self._keys = keys

    def callback(self, domain: str, key: bytes) -> bool:
        if key not in self._keys:
            log.warning("refused an agent whose key is not on the list", key=key.decode())
        return key in self._keys


@contextlib.contextmanager
def listening(address: Address, keys: ServerKeys | None) -> Iterator[zmq.Socket[bytes]]:
    """A bound socket; with `keys`, one that speaks CURVE only."""
    with zmq.Context[zmq.Socket[bytes]]() as context, contextlib.ExitStack() as stack:
        socket = stack.enter_context(sockets.create(context, zmq.ROUTER))
        socket.setsockopt(zmq.ROUTER_MANDATORY, 1)  # or a reply could be dropped in silence
        socket.setsockopt(zmq.RCVTIMEO, _WAKE_MS)
        if keys:
            authenticator = ThreadAuthenticator(context)
            authenticator.configure_curve_callback(credentials_provider=_KeyList(keys.clients))
            authenticator.start()
            stack.callback(authenticator.stop)
            socket.setsockopt(zmq.CURVE_SERVER, 1)
            socket.setsockopt(zmq.CURVE_SECRETKEY, keys.secret)
        sockets.bind(socket, address)
        yield socket


def serve(emulator: Emulator, socket: zmq.Socket[bytes], keep_going: Callable[[], bool]) -> None:
    """Answer requests. `keep_going` is asked between them, and four times a second when idle."""
    running_s, last_s = 0.0, time.monotonic()
    while keep_going():
        try:
            frames = socket.recv_multipart()
        except zmq.Again:
            frames = []
        now_s = time.monotonic()
        running_s, last_s = running_s + min(now_s - last_s, _LONGEST_STEP_S), now_s
        if frames:
            reply = _answer(emulator, frames[1:], running_s)
            try:
                socket.send(frames[0], _MORE_TO_SEND)
                socket.send(reply, zmq.NOBLOCK)
            except zmq.ZMQError as error:
                log.debug("an agent did not wait for its reply", reason=error.strerror)
            emulator.look_ahead()


def _answer(emulator: Emulator, frames: list[bytes], now_s: float) -> bytes:
    try:
        (frame,) = frames
        request = pb.EmulatorRequest.FromString(frame)
    except (DecodeError, ValueError):
        log.warning("received something that is no request")
        return pb.EmulatorReply(refusal="send one EmulatorRequest a message").SerializeToString()
    return emulator.handle(request, now_s).SerializeToString()
