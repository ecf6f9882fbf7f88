"""Handing slots from the slot loop to the page's requests.

The loop only replaces references, and takes no lock. A frame is built on the thread of
the first request that wants it, and shared with all others.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from pydantic_core import to_json  # holds the GIL for a fraction of the time that `json` does

from ucran_controller.live.frame import Json, columns, describe_slot, describe_stations
from ucran_controller.loop.accounting import EndedTask
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.loop.state import SlotResult, StationState
from ucran_model.limits import MAX_STATIONS

HISTORY_SLOTS = 300
MAX_CPU_SHARE = 0.03  # of one core, for frames: they compete with the slot loop for the GIL


class _Point(NamedTuple):
    """One slot in the charts. Delays are means over its tasks, and None if it had none."""

    slot: int
    uplink_s: float | None
    processing_s: float | None
    cost: float
    budget: float
    queue: float


class _Moment(NamedTuple):
    """The slot before the last: its tasks' outcomes came in with the last."""

    result: SlotResult | None
    ended: list[EndedTask]  # its tasks, and earlier ones that were slow to end
    history: tuple[_Point, ...]
    mean_cost: float


class LiveFrames:
    def __init__(
        self,
        loop: SlotLoop,
        clock: Callable[[], float] = time.monotonic,
        cpu_clock: Callable[[], float] = time.thread_time,
    ) -> None:
        self._loop, self._clock, self._cpu_clock = loop, clock, cpu_clock
        self._last: SlotResult | None = None
        self._moment = _Moment(result=None, ended=[], history=(), mean_cost=0.0)
        self._seen: dict[str, StationState] = {}  # those that have left included
        self._building = threading.Lock()
        self._frame = b""
        self._frame_of: tuple[tuple[_Point, ...], frozenset[str]] | None = None
        self._costs_s: deque[float] = deque(maxlen=2)  # one may include a garbage collection
        self._rest_until_s = clock()

    def observe(self, latest: SlotResult) -> None:
        """Note a slot that has just closed. Call it on the slot loop's thread."""
        members, progress = self._loop.stations, self._loop.progress
        seen = self._seen | members
        self._seen = seen if len(seen) <= MAX_STATIONS else members.copy()
        result, self._last = self._last, latest
        if result:
            slot = result.problem.slot
            ended = [task for task in result.ended if task.slot == slot]
            ended += [task for task in latest.ended if task.slot <= slot]
            history = *self._moment.history[1 - HISTORY_SLOTS :], _point(result, ended)
            mean_cost = (progress.cost - latest.cost) / (progress.slots - 1)
            self._moment = _Moment(result, ended, history, mean_cost)

    def frame(self) -> bytes:
        """The newest frame as JSON. Any thread may ask."""
        with self._building:
            moment, members = self._moment, self._loop.stations.copy()
            # Slots stop when the last station leaves, and the page should still show it go.
            subject = moment.history[-1:], frozenset(members)
            if subject != self._frame_of and self._clock() >= self._rest_until_s:
                start_s = self._cpu_clock()
                self._frame = to_json(self._describe(moment, members))
                self._frame_of = subject
                self._costs_s.append(self._cpu_clock() - start_s)
                self._rest_until_s = self._clock() + min(self._costs_s) / MAX_CPU_SHARE
            return self._frame

    def _describe(self, moment: _Moment, members: dict[str, StationState]) -> Json:
        loop, control, result = self._loop, self._loop.control, moment.result
        return {
            "epoch": loop.progress.epoch,
            "policy": loop.settings.policy,
            "clustering": control.clustering,
            "receiver": control.receiver,
            "slot_s": control.slot_s,
            "timeout_s": control.timeout_s,
            "mean_cost": moment.mean_cost,
            "history": columns(_Point, moment.history),
            "stations": describe_stations(result, self._seen | members, members),
            **(describe_slot(result, moment.ended) if result else {"slot": None}),
        }


def _point(result: SlotResult, ended: list[EndedTask]) -> _Point:
    return _Point(
        slot=result.problem.slot,
        uplink_s=_mean([task.uplink_s for task in ended]),
        processing_s=_mean([task.processing_s for task in ended]),
        cost=result.cost,
        budget=result.problem.control.budget,
        queue=result.queue,
    )


def _mean(delays_s: list[float]) -> float | None:
    return sum(delays_s) / len(delays_s) if delays_s else None
