"""Accounting: following each task to its outcome, and the totals and summary of a run."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias, get_args

from ucran_protos.v1 import station_pb2 as pb

Outcome: TypeAlias = Literal["edge", "cloud", "unserved", "lost"]
OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)

_MAX_WAIT_SLOTS = 10_000  # bounds memory however short the slots are


class EndedTask(NamedTuple):
    slot: int
    user_id: str
    outcome: Outcome
    uplink_s: float
    processing_s: float


class _OpenTask(NamedTuple):
    anchor_id: str
    cloud_s: float


class TaskTracker:
    """A task that is unserved or lost is charged the timeout, so that dropping it is no gain."""

    def __init__(self, timeout_s: float, slot_s: float) -> None:
        self._timeout_s = timeout_s
        self._wait_slots = 2 + math.ceil(min(timeout_s / slot_s, _MAX_WAIT_SLOTS))
        self._open: dict[int, dict[str, _OpenTask]] = {}
        self._ended: list[EndedTask] = []

    def open(self, slot: int, assignments: list[pb.Assignment], cloud_s: list[float]) -> None:
        """Start following a slot's tasks, and give up on those that are long overdue."""
        self._lose(slot - self._wait_slots)
        tasks = self._open[slot] = {}
        for assignment, delay_s in zip(assignments, cloud_s, strict=True):
            if assignment.anchor_id:
                tasks[assignment.user_id] = _OpenTask(assignment.anchor_id, delay_s)
            else:
                self._time_out(slot, assignment.user_id, "unserved", delay_s)

    def settle(self, station_id: str, outcomes: Iterable[pb.Outcome]) -> None:
        """Take a station's word for the open tasks that it anchors, and for no others."""
        for outcome in outcomes:
            tasks = self._open.get(outcome.slot, {})
            task = tasks.get(outcome.user_id)
            if task is None or task.anchor_id != station_id:
                continue
            del tasks[outcome.user_id]
            if outcome.result == pb.TASK_RESULT_UNSERVED or outcome.uplink_s >= self._timeout_s:
                self._time_out(outcome.slot, outcome.user_id, "unserved", outcome.processing_s)
            else:
                where: Outcome = "edge" if outcome.result == pb.TASK_RESULT_EDGE else "cloud"
                delays_s = outcome.uplink_s, outcome.processing_s
                self._ended.append(EndedTask(outcome.slot, outcome.user_id, where, *delays_s))

    def refused(self, slot: int, station_id: str) -> None:
        """The tasks of an anchor that refused its decision go unserved."""
        self._fail(slot, station_id, "unserved")

    def went_down(self, station_id: str) -> None:
        """The tasks of an anchor that is out of service are lost."""
        for slot in self._open:
            self._fail(slot, station_id, "lost")

    def drop_open(self) -> int:
        """Stop following the open tasks, and say how many there were."""
        count = sum(map(len, self._open.values()))
        self._open.clear()
        return count

    def take_ended(self) -> list[EndedTask]:
        """The tasks that have ended since the last call."""
        ended, self._ended = self._ended, []
        return ended

    def _fail(self, slot: int, station_id: str, outcome: Outcome) -> None:
        tasks = self._open.get(slot, {})
        for user_id in [name for name, task in tasks.items() if task.anchor_id == station_id]:
            self._time_out(slot, user_id, outcome, tasks.pop(user_id).cloud_s)

    def _lose(self, slot: int) -> None:
        for user_id, task in self._open.pop(slot, {}).items():
            self._time_out(slot, user_id, "lost", task.cloud_s)

    def _time_out(self, slot: int, user_id: str, outcome: Outcome, processing_s: float) -> None:
        self._ended.append(EndedTask(slot, user_id, outcome, self._timeout_s, processing_s))


@dataclass
class Progress:
    """Everything that a restarted controller needs to go on counting."""

    epoch: int = 0
    slots: int = 0  # finished so far, and so the number of the next
    queue: float = 0.0
    cost: float = 0.0  # this and the rest are sums over the run
    tasks: int = 0
    hits: int = 0
    unserved: int = 0
    uplink_s: float = 0.0
    processing_s: float = 0.0
    missed_deadlines: int = 0
    fallbacks: int = 0
    unfinished: int = 0  # tasks that were still open at a stop; they are not among `tasks`

    def add_tasks(self, ended: list[EndedTask]) -> None:
        outcomes = [task.outcome for task in ended]
        self.tasks += len(ended)
        self.hits += outcomes.count("edge")
        self.unserved += outcomes.count("unserved") + outcomes.count("lost")
        # fsum is exact, so the totals do not depend on which station answered first.
        self.uplink_s += math.fsum(task.uplink_s for task in ended)
        self.processing_s += math.fsum(task.processing_s for task in ended)


class Durations:
    """Quantiles of durations to within 0.5%, in memory that does not grow with their number."""

    _BINS_PER_E = 100

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()

    def add(self, duration_s: float) -> None:
        self._counts[round(math.log(max(duration_s, 1e-9)) * self._BINS_PER_E)] += 1

    def quantile_s(self, share: float) -> float:
        rank = share * self._counts.total()
        for level, count in sorted(self._counts.items()):
            if (rank := rank - count) <= 0:
                return math.exp(level / self._BINS_PER_E)
        return 0.0


@dataclass(frozen=True)
class Summary:
    """What `--json` prints at the end of a run."""

    slots: int
    tasks: int
    unserved: int
    mean_delay_s: float
    mean_uplink_s: float
    hit_ratio: float
    mean_cost: float
    budget: float
    final_queue: float
    solve_p50_s: float
    solve_p99_s: float
    missed_deadlines: int
    fallbacks: int
    unfinished: int

    @classmethod
    def of(cls, progress: Progress, budget: float, solves: Durations) -> "Summary":
        tasks = max(progress.tasks, 1)
        return cls(
            slots=progress.slots,
            tasks=progress.tasks,
            unserved=progress.unserved,
            mean_delay_s=(progress.uplink_s + progress.processing_s) / tasks,
            mean_uplink_s=progress.uplink_s / tasks,
            hit_ratio=progress.hits / tasks,
            mean_cost=progress.cost / max(progress.slots, 1),
            budget=budget,
            final_queue=progress.queue,
            solve_p50_s=solves.quantile_s(0.5),
            solve_p99_s=solves.quantile_s(0.99),
            missed_deadlines=progress.missed_deadlines,
            fallbacks=progress.fallbacks,
            unfinished=progress.unfinished,
        )
