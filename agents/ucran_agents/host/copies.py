"""A supervised copy of a service. It is ready only while it is healthy, and restarts if it dies."""

import contextlib
import http.client
import math
import socket
import threading
import time
from collections.abc import Callable

import structlog

from ucran_agents.backend import Service
from ucran_agents.host.config import ServiceCommands
from ucran_agents.host.programs import LocalProcess, claimed_port
from ucran_agents.host.store import LoadError

_CHECK_EVERY_S, _CHECK_TIMEOUT_S = 0.4, 1.0  # together they bound how long a hang goes unnoticed
_STARTING_CHECK_EVERY_S = 0.02
_HANG_UP_WITHIN_S = 0.02
_RESTART_AFTER_S = 5.0  # of being unhealthy with no request running
_FIRST_WAIT_S, _LAST_WAIT_S = 0.5, 30.0  # before a restart
_STABLE_S = 30.0  # a copy that has lasted this long has its back-off forgotten

log = structlog.get_logger()


class _Stopping(Exception):
    """The copy was evicted while it restarted."""


class Copy:
    """`start` and `stop` are for one thread. Any thread may use the rest."""

    def __init__(
        self, service: Service, settings: ServiceCommands, program: LocalProcess, drain_s: float
    ) -> None:
        """Requests have `drain_s` to finish when the copy is stopped."""
        self.service, self.port, self.is_healthy = service, 0, False
        self.answered_s = -math.inf  # when a request was last answered, on the monotonic clock
        self._settings, self._program, self._drain_s = settings, program, drain_s
        self._changed = threading.Condition()  # guards the next three
        self._requests, self._is_open, self._failure = 0, True, ""
        self._stopping = threading.Event()
        self._supervisor = threading.Thread(target=self._supervise, name="copy", daemon=True)

    def start(self, while_waiting: Callable[[], None]) -> None:
        """Returns once it is healthy, or raises LoadError. `while_waiting` may raise to give up."""
        self._launch(while_waiting)
        self._supervisor.start()

    def stop(self) -> None:
        with self._changed:
            self._is_open = False
            self._changed.wait_for(lambda: not self._requests, self._drain_s)
        self._stopping.set()
        self._supervisor.join()

    def admit(self) -> bool:
        """Keep the copy from being stopped until `release`. False if it is too late for that."""
        with self._changed:
            self._requests += self._is_open
            return self._is_open

    def release(self) -> None:
        with self._changed:
            self._requests -= 1
            self._changed.notify()

    def take_failure(self) -> str:
        """Why it has died since the last call, or ""."""
        with self._changed:
            failure, self._failure = self._failure, ""
            return failure

    def _launch(self, while_waiting: Callable[[], None]) -> None:
        deadline_s = time.monotonic() + self._settings.timeout_s
        try:
            with claimed_port() as self.port:
                self._program.start(self.port)
                self._await_health(deadline_s, while_waiting)
        except BaseException:
            self._program.stop()
            raise
        self.is_healthy = True

    def _await_health(self, deadline_s: float, while_waiting: Callable[[], None]) -> None:
        while fault := self._check():
            self._require_alive()
            if time.monotonic() > deadline_s:
                raise LoadError(f"not healthy after {self._settings.timeout_s:g} s: {fault}")
            while_waiting()
            time.sleep(_STARTING_CHECK_EVERY_S)

    def _supervise(self) -> None:
        wait_s = 0.0
        while not self._stopping.is_set():
            healthy_since_s = math.inf
            try:
                if wait_s:
                    self._launch(self._raise_if_stopping)
                    log.info("service restarted", service=self.service.id)
                healthy_since_s = time.monotonic()
                self._watch()
            except _Stopping:
                pass
            except (LoadError, OSError) as error:
                was_stable = time.monotonic() - healthy_since_s > _STABLE_S
                wait_s = min(max(0 if was_stable else 2 * wait_s, _FIRST_WAIT_S), _LAST_WAIT_S)
                with self._changed:
                    self.is_healthy, self._failure = False, str(error)
                log.warning(
                    "a service died", service=self.service.id, reason=str(error), restart_s=wait_s
                )
            self._program.stop()
            self._stopping.wait(wait_s)
        self._program.stop()

    def _watch(self) -> None:
        """Returns when the copy is stopped. Raises LoadError if it must be restarted."""
        excused_s = time.monotonic()
        while not self._stopping.wait(_CHECK_EVERY_S):
            self._require_alive()
            fault = self._check()
            if fault and self.is_healthy:
                log.warning("a service is unhealthy", service=self.service.id, reason=fault)
            self.is_healthy = not fault
            if self._requests or not fault:  # a long request may keep it from answering the check
                excused_s = time.monotonic()
            elif time.monotonic() - excused_s > _RESTART_AFTER_S:
                raise LoadError(f"it stayed unhealthy: {fault}")

    def _raise_if_stopping(self) -> None:
        if self._stopping.is_set():
            raise _Stopping

    def _require_alive(self) -> None:
        if (code := self._program.exit_code()) is not None:
            raise LoadError(f"it exited with {code}; its output is in the agent's log")

    def _check(self) -> str:
        """What is wrong with the copy, or ""."""
        start_s, path = time.monotonic(), self._settings.health
        try:
            return _ask(self.port, path) if path else _knock(self.port)
        except TimeoutError:  # a server with one thread may only be busy with requests
            return "" if self.answered_s > start_s else "it did not answer the check in time"
        except (OSError, http.client.HTTPException) as error:
            return f"the check failed: {error}"


def _ask(port: int, path: str) -> str:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=_CHECK_TIMEOUT_S)
    with contextlib.closing(connection):
        connection.request("GET", path, headers={"Connection": "close"})
        with connection.getresponse() as answer:
            answer.read(2**16)
            return "" if 200 <= answer.status < 400 else f"{path} answered {answer.status}"


def _knock(port: int) -> str:
    """Docker accepts connections for a container that does not listen yet, and then hangs up."""
    with socket.create_connection(("127.0.0.1", port), _CHECK_TIMEOUT_S) as connection:
        connection.settimeout(_HANG_UP_WITHIN_S)
        with contextlib.suppress(TimeoutError):
            return "" if connection.recv(1) else "nothing listens on its port"
    return ""
