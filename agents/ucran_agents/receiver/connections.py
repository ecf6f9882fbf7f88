"""The receiver's ZeroMQ sockets. It connects to all of its peers, and listens nowhere."""

import contextlib
import time
from collections.abc import Callable

import structlog
import zmq

from ucran_agents.receiver.joint import JointReceiver, MeasuredUplink
from ucran_model import InputError
from ucran_protos import sockets
from ucran_protos.addresses import Address

_WAIT_MS = 50
_SILENCE_S = 10.0
_MAX_ROUNDS = 500  # of reading, so that a flood cannot keep every frame from being decoded

log = structlog.get_logger()


class ReceiverConnections:
    def __init__(self, receiver: JointReceiver) -> None:
        self._receiver, self._poller = receiver, zmq.Poller()
        self._inputs: dict[zmq.Socket[bytes], tuple[int, Callable[[int, bytes], None]]] = {}
        self._feeds = []
        self._silent: set[int] = set()  # stations that have sent no samples since the last check
        self._check_s = 0.0
        with contextlib.ExitStack() as stack:

            def connected(kind: int, address: Address) -> zmq.Socket[bytes]:
                socket = stack.enter_context(sockets.create(zmq.Context.instance(), kind))
                socket.setsockopt(zmq.IMMEDIATE, 1)  # queue nothing for an agent that is not there
                sockets.connect(socket, address)
                return socket

            for index, station in enumerate(receiver.config.stations):
                self._feeds.append(connected(zmq.PUSH, station.listen))
                samples = connected(zmq.PULL, station.samples)
                decisions = connected(zmq.SUB, station.publish)
                decisions.subscribe(b"")
                self._inputs[samples] = index, receiver.receive_samples
                self._inputs[decisions] = index, receiver.receive_published
            self._sockets = stack.pop_all()
        for socket in self._inputs:
            self._poller.register(socket, zmq.POLLIN)

    def poll(self) -> list[MeasuredUplink]:
        """Wait briefly for input, take all that has come, and answer it."""
        for round_ in range(_MAX_ROUNDS):
            if not (ready := self._poller.poll(0 if round_ else _WAIT_MS)):
                break
            for socket, _ in ready:
                station, receive = self._inputs[socket]
                if socket.type == zmq.PULL:
                    self._silent.discard(station)
                try:
                    receive(station, socket.recv())
                except InputError as error:
                    name = self._receiver.config.stations[station].id
                    log.warning("dropped a message", station=name, reason=str(error)[:300])
        measured = self._receiver.step()
        for station, frames in self._receiver.outbox:
            with contextlib.suppress(zmq.Again):  # a radio never waits for an agent
                self._feeds[station].send_multipart(frames, zmq.NOBLOCK)
        self._receiver.outbox.clear()
        self._warn_of_silence()
        return measured

    def close(self) -> None:
        self._sockets.close()

    def _warn_of_silence(self) -> None:
        if (now_s := time.monotonic()) >= self._check_s:
            stations = self._receiver.config.stations
            for silent in (stations[index] for index in self._silent):
                log.warning("no samples are coming", station=silent.id, address=str(silent.samples))
            self._silent, self._check_s = set(range(len(stations))), now_s + _SILENCE_S
