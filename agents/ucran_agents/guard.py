"""Deadlines for a backend that may be slow, or hang."""

import math
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, NamedTuple, TypeVar

import structlog

from ucran_agents.backend import (
    Backend,
    Decision,
    Heard,
    Holdings,
    LoadFailure,
    Network,
    Outcome,
    Tick,
    Unavailable,
)
from ucran_agents.outcomes import events_of
from ucran_protos.v1 import station_pb2 as pb

_REPORT_SHARE = 0.8  # of Tick.report_within_s; the rest is for the way back
_APPLY_SHARE = 0.5  # of a slot
_JOIN_SHARE = 0.2  # of a slot
_UNTIMED_CALL_S = 3.0  # where slots take no set time, as in lockstep
_STUCK_S = 10.0  # past a call's limit
_WAKE_S = 0.1
_GRACE_S = 1.0  # for a call that is under way when the agent stops

CLOSE_S = 8.0

_Result = TypeVar("_Result")

log = structlog.get_logger()


class _Call(NamedTuple):
    name: str
    result: Future[Any]
    start_s: float
    due_s: float


class Guarded(Backend):
    """Runs `backend` on a thread of its own, and raises Unavailable in place of waiting too long.

    Python cannot interrupt a call, so one that overruns goes on, and no other is made until it
    ends. Thus no call is ever made late, or beside another.
    """

    def __init__(
        self,
        backend: Backend,
        close_s: float = CLOSE_S,
        while_waiting: Callable[[], None] = lambda: None,
    ) -> None:
        """`while_waiting` is called during slow calls, and may raise to end the wait."""
        self.station, self.is_gateway = backend.station, backend.is_gateway
        self.acts_on_standing = backend.acts_on_standing
        self.runnable_service_ids = backend.runnable_service_ids
        self._backend, self._close_s, self._while_waiting = backend, close_s, while_waiting
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]
        self._jobs = queue.SimpleQueue()
        self._last: _Call | None = None
        self._deadline_s = 0.0
        self._network: Network | None = None  # that the backend has joined
        self._events: list[Outcome | LoadFailure] = []  # an overrun must not lose any
        self._thread = threading.Thread(target=self._work, name="backend", daemon=True)
        self._thread.start()

    @property
    def stuck(self) -> bool:
        last = self._last
        return bool(last and not last.result.done() and time.monotonic() > last.due_s + _STUCK_S)

    def join(self, network: Network) -> None:
        def join_once() -> None:
            if self._network is not network:  # or one that overran has done it since
                self._backend.join(network)
                self._network = network

        self._allow(_JOIN_SHARE * network.slot_s, network)
        self._call("join", join_once)

    def hear(self, tick: Tick) -> Heard | pb.Heard | None:
        self._allow(_REPORT_SHARE * tick.report_within_s, self._network)
        return self._call("hear", lambda: self._backend.hear(tick))

    def holdings(self) -> Holdings:
        return self._call("holdings", self._backend.holdings)

    def outcomes(self) -> list[Outcome | LoadFailure]:
        def collect() -> None:
            self._events.extend(events_of(self._backend))

        self._call("outcomes", collect)
        events, self._events = self._events, []
        return events

    def apply(self, decision: Decision) -> None:
        self._allow(_APPLY_SHARE * (self._network.slot_s if self._network else 0), self._network)
        self._call("apply", lambda: self._backend.apply(decision))

    def close(self) -> None:
        """Raises if the backend's own `close` does, overruns, or cannot be called."""
        self._while_waiting = lambda: None
        now_s = time.monotonic()
        left_s = self._last.due_s - now_s if self._last else 0
        self._deadline_s = now_s + (0 if self.stuck else max(min(left_s, self._close_s), _GRACE_S))
        self._await_last()
        self._deadline_s = time.monotonic() + self._close_s
        self._call("close", self._backend.close)
        self._jobs.put(None)  # or the backend would never be freed, nor its open files flushed
        self._thread.join()

    def _allow(self, time_s: float, network: Network | None) -> None:
        # Each limit is under a slot, and a controller bears with two slots of silence.
        if not 0 < time_s < math.inf or (network and network.lockstep):
            time_s = _UNTIMED_CALL_S
        self._deadline_s = time.monotonic() + time_s

    def _call(self, name: str, function: Callable[[], _Result]) -> _Result:
        self._await_last()
        result: Future[_Result] = Future()
        self._last = _Call(name, result, time.monotonic(), self._deadline_s)
        self._jobs.put((function, result))
        self._await_last()
        return result.result()

    def _await_last(self) -> None:
        if self._last is None:
            return
        name, result, start_s, _ = self._last
        while wait([result], min(self._deadline_s - time.monotonic(), _WAKE_S)).not_done:
            if (now_s := time.monotonic()) >= self._deadline_s:
                for_s = round(now_s - start_s, 3)
                log.warning("the backend is too slow", call=name, for_s=for_s)
                raise Unavailable(f"the backend's {name}() has not returned after {for_s} s")
            self._while_waiting()

    def _work(self) -> None:
        while job := self._jobs.get():
            function, result = job
            try:
                result.set_result(function())
            except Exception as error:
                result.set_exception(error)
            except BaseException as error:  # sys.exit() in a backend must not end the thread
                result.set_exception(RuntimeError(repr(error)).with_traceback(error.__traceback__))
