"""The two ZeroMQ sockets between the host backend and the radio stack."""

import contextlib
import threading
import time
from collections.abc import Container

import structlog
import zmq

from ucran_agents.backend import Heard, Outcome
from ucran_agents.host.inbox import Inbox
from ucran_agents.host.messages import MessageFormat, pack_message
from ucran_model import InputError
from ucran_protos import sockets
from ucran_protos.addresses import Address

_WAKE_S = 0.2

log = structlog.get_logger()


class Feed:
    """Reads on a thread of its own, so that each message's age counts from its arrival."""

    def __init__(
        self, inbox: Inbox, listen: Address, publish: Address, publish_format: MessageFormat
    ) -> None:
        self._publish_format = publish_format
        self._inbox, self._lock = inbox, threading.Lock()
        self._closing = threading.Event()
        with contextlib.ExitStack() as stack:
            self._pull = stack.enter_context(sockets.create(zmq.Context.instance(), zmq.PULL))
            self._pull.setsockopt(zmq.RCVTIMEO, int(_WAKE_S * 1000))
            self._pub = stack.enter_context(sockets.create(zmq.Context.instance(), zmq.XPUB))
            self._pub.setsockopt(zmq.XPUB_VERBOSE, 1)
            sockets.bind(self._pull, listen)
            sockets.bind(self._pub, publish)
            self._sockets = stack.pop_all()
        self.listen, self.publisher = map(sockets.bound_address, (self._pull, self._pub))
        log.info("waiting for the radio", listen=str(self.listen), publish=str(self.publisher))
        self._reader = threading.Thread(target=self._read, name="feed", daemon=True)
        self._reader.start()

    def join(self, slot_s: float) -> None:
        with self._lock:
            self._inbox.join(slot_s, time.time())

    def take_heard(self, catalogue: Container[str]) -> Heard:
        with self._lock:
            return self._inbox.take_heard(catalogue, time.time())

    def take_outcomes(self, epoch: int) -> list[Outcome]:
        with self._lock:
            return self._inbox.take_outcomes(epoch)

    def publish(self, message: dict[str, object]) -> None:
        """A subscriber that does not keep up misses messages; each is whole, so it can go on."""
        self._pub.send(pack_message(message, self._publish_format))

    def has_new_subscriber(self) -> bool:
        changes = []
        with contextlib.suppress(zmq.Again):
            while True:
                changes.append(self._pub.recv(zmq.NOBLOCK)[:1])
        return b"\x01" in changes

    def close(self) -> None:
        self._closing.set()
        self._reader.join()
        self._sockets.close()

    def _read(self) -> None:
        swept_s = 0.0
        while not self._closing.is_set():
            try:
                frames = self._pull.recv_multipart()
                with self._lock:
                    now_s = time.time()
                    if abs(now_s - swept_s) > _WAKE_S:  # also while no controller asks
                        self._inbox.drop_stale_csi(swept_s := now_s)
                    self._inbox.receive(frames, now_s)
            except zmq.Again:
                pass
            except InputError as error:
                log.warning("dropped a message from the radio", reason=str(error)[:300])
