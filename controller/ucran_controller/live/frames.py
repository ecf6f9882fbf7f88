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
from ucran_controller.live.recent import RecentSlots
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.loop.state import SlotResult, StationState
from ucran_model.limits import MAX_STATIONS

HISTORY_SLOTS = 300
MAX_CPU_SHARE = 0.03  # of one core, for frames: they compete with the slot loop for the GIL


class _Point(NamedTuple):
    """One slot in the charts. None stands where there was nothing to measure."""

    slot: int
    # Means over the tasks that ended in it:
    handover_s: float | None
    uplink_s: float | None
    queue_s: float | None
    processing_s: float | None
    # Over the recent slots:
    p50_s: float | None
    p95_s: float | None
    p99_s: float | None
    handovers_per_user_s: float | None
    # The longest of each kind, as it began:
    upload_backlog_s: float | None
    copy_backlog_s: float | None
    backhaul_backlog_s: float | None
    cost: float
    budget: float
    queue: float


class _Moment(NamedTuple):
    """The slot before the last: the first of its tasks' outcomes came in with the last."""

    result: SlotResult | None = None
    recent: RecentSlots = RecentSlots()
    history: tuple[_Point, ...] = ()
    mean_cost: float | None = None  # None during a warm-up


class LiveFrames:
    def __init__(
        self,
        loop: SlotLoop,
        trouble: Callable[[], str] = lambda: "",
        clock: Callable[[], float] = time.monotonic,
        cpu_clock: Callable[[], float] = time.thread_time,
    ) -> None:
        """`trouble` says why the controller is unhealthy, if it is. Any thread may call it."""
        self._loop, self._trouble, self._clock, self._cpu_clock = loop, trouble, clock, cpu_clock
        self._last: SlotResult | None = None
        self._last_mean_cost: float | None = None
        self._moment = _Moment()
        self._seen: dict[str, StationState] = {}  # those that have left included
        self._building = threading.Lock()
        self._frame = b""
        self._frame_of: tuple[tuple[_Point, ...], frozenset[str], str] | None = None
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
            recent = self._moment.recent.followed_by(result, ended)
            history = *self._moment.history[1 - HISTORY_SLOTS :], _point(result, recent)
            self._moment = _Moment(result, recent, history, self._last_mean_cost)
        counted_slots = progress.slots - progress.warmup_slots
        self._last_mean_cost = progress.cost / counted_slots if counted_slots > 0 else None

    def frame(self) -> bytes:
        """The newest frame as JSON. Any thread may ask."""
        with self._building:
            moment, members, trouble = self._moment, self._loop.stations.copy(), self._trouble()
            # Slots stop when the last station leaves, and the page should still show it go.
            subject = moment.history[-1:], frozenset(members), trouble
            if subject != self._frame_of and self._clock() >= self._rest_until_s:
                start_s = self._cpu_clock()
                self._frame = to_json(self._describe(moment, members) | {"trouble": trouble})
                self._frame_of = subject
                self._costs_s.append(self._cpu_clock() - start_s)
                self._rest_until_s = self._clock() + min(self._costs_s) / MAX_CPU_SHARE
            return self._frame

    def _describe(self, moment: _Moment, members: dict[str, StationState]) -> Json:
        loop, result = self._loop, moment.result
        control = result.problem.control if result else loop.control  # a reload may lie between
        return {
            "epoch": loop.progress.epoch,
            "policy": loop.settings.policy,
            "clustering": control.clustering,
            "receiver": control.receiver,
            "timing": control.timing,
            "slot_s": control.slot_s,
            "timeout_s": control.timeout_s,
            "mean_cost": moment.mean_cost,
            "history": columns(_Point, moment.history),
            "stations": describe_stations(result, self._seen | members, members),
            "recent": moment.recent.describe() if result else {},
            **(describe_slot(result) if result else {"slot": None}),
        }


def _point(result: SlotResult, recent: RecentSlots) -> _Point:
    problem, backlogs = result.problem, result.problem.backlogs
    longest_s: list[float | None] = [None] * 3
    if backlogs:
        queues_s = backlogs.upload_s, backlogs.copy_s, backlogs.backhaul_s
        longest_s = [float(each.max(initial=0)) for each in queues_s]
    delays_s = *recent.newest_means_s(), *recent.quantiles_s(0.5, 0.95, 0.99)
    spending = result.cost, problem.control.budget, result.queue
    return _Point._make(
        (problem.slot, *delays_s, recent.handovers_per_user_s(), *longest_s, *spending)
    )
