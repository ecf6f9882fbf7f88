"""The totals of a run, and its summary. Every figure that ucran prints comes from here."""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field

from ucran_controller.loop.accounting import EndedTask
from ucran_controller.loop.state import SlotResult, Usage

_BINS_PER_E = 100
# Slots that may be behind before a run counts as overloaded.
_START_UP_SLOTS = 3
_TOLERATED_SHARE = 0.02


def count_durations(counts: dict[int, int], durations_s: Iterable[float]) -> None:
    """Add to a histogram whose bins are 1% wide, so its size does not grow with the count."""
    for duration_s in durations_s:
        level = round(math.log(duration_s if duration_s > 1e-9 else 1e-9) * _BINS_PER_E)
        counts[level] = counts.get(level, 0) + 1


def quantile_s(counts: dict[int, int], share: float) -> float | None:
    """A quantile of the durations in `counts`, to within 0.5%. None if there are none."""
    rank = share * sum(counts.values())
    for level, count in sorted(counts.items()):
        if (rank := rank - count) <= 0:
            return math.exp(level / _BINS_PER_E)
    return None


@dataclass
class Progress:
    """Everything that a restarted controller needs to go on counting."""

    epoch: int = 0
    slots: int = 0  # finished so far, and so the number of the next
    queue: float = 0.0
    warmup_slots: int = 0  # the first slots and their tasks, which the sums below leave out
    cost: float = 0.0
    tasks: int = 0
    hits: int = 0
    unserved: int = 0
    handover_s: float = 0.0
    uplink_s: float = 0.0
    queue_s: float = 0.0
    processing_s: float = 0.0
    delays: dict[int, int] = field(default_factory=dict)  # a histogram
    usage: Usage = field(default_factory=Usage)
    missed_deadlines: int = 0
    slots_behind: int = 0
    fallbacks: int = 0
    unfinished: int = 0  # tasks that were still open at a stop; they are not among `tasks`
    open_tasks: int = 0  # now; after a crash they are unfinished
    drained_ids: list[str] = field(default_factory=list)
    # By gateway: its instance, and the number of its last outcome that is in these sums.
    sequences: dict[str, tuple[str, int]] = field(default_factory=dict)

    def add_slot(self, result: SlotResult) -> None:
        if self.slots >= self.warmup_slots:
            self.cost += result.cost
            self.missed_deadlines += result.missed_deadline
            self.slots_behind += result.is_behind
            self.fallbacks += result.policy_result.failure is not None
            self.usage = Usage(*map(operator.add, self.usage, result.usage))
        self.add_tasks(result.ended)
        self.slots += 1
        self.queue = result.queue

    def add_tasks(self, ended: list[EndedTask]) -> None:
        if not (ended := [task for task in ended if task.slot >= self.warmup_slots]):
            return
        _, _, outcomes, uplink_s, processing_s, handover_s, queue_s, *_ = zip(*ended, strict=True)
        self.tasks += len(ended)
        self.hits += outcomes.count("edge")
        self.unserved += outcomes.count("unserved") + outcomes.count("lost")
        # fsum is exact, so the totals do not depend on which station answered first.
        self.handover_s += math.fsum(handover_s)
        self.uplink_s += math.fsum(uplink_s)
        self.queue_s += math.fsum(queue_s)
        self.processing_s += math.fsum(processing_s)
        count_durations(self.delays, [task.delay_s for task in ended])


@dataclass(frozen=True)
class Summary:
    """What `--json` prints at the end of a run. A mean or a percentile of nothing is None."""

    slots: int  # the slots that were counted
    tasks: int  # the tasks that ended, served or not
    unserved: int  # those of them that were unserved or lost
    mean_delay_s: float | None  # over `tasks`; the sum of the four stages
    mean_uplink_s: float | None  # the stage of the upload, with any wait for earlier ones
    hit_ratio: float | None  # the share of `tasks` that ran at the edge
    mean_cost: float | None  # per slot
    budget: float  # the limit on the mean cost, as it was at the end
    final_queue: float  # the cost queue at the end
    solve_p50_s: float | None  # the median time that the policy took to decide
    solve_p99_s: float | None  # the 99th percentile of that time
    missed_deadlines: int  # slots whose decision was not ready, or not sent, in time
    fallbacks: int  # slots in which the policy failed, and the fallback decided
    unfinished: int  # tasks that had not ended when the run stopped; they are in no mean
    p50_delay_s: float | None  # the median delay
    p95_delay_s: float | None  # its 95th percentile
    p99_delay_s: float | None  # its 99th percentile
    mean_handover_s: float | None  # the stage in which a task waits for a handover
    mean_queue_s: float | None  # the stage in which it waits for a copy or a backhaul
    mean_processing_s: float | None  # the stage on the copy, or on the way to the cloud
    handovers_per_user_s: float | None  # stations that join a cluster, per user and second
    copy_utilisation: float | None  # the share of their time that ready copies run tasks
    backhaul_utilisation: float | None  # likewise for the backhauls that have a limit
    mean_upload_backlog_s: float | None  # the wait that an upload would meet, per user
    mean_copy_backlog_s: float | None  # the same for a task, per ready copy
    mean_backhaul_backlog_s: float | None  # the same, per backhaul that has a limit
    overloaded: bool  # so many real-time slots were not held that the figures are affected
    unheard: int | None = None  # tasks that were in no report; only an emulator knows of them

    @classmethod
    def of(cls, progress: Progress, budget: float, solves: dict[int, int]) -> "Summary":
        """`solves` is a histogram of the time that decisions took."""
        slots, tasks = max(progress.slots - progress.warmup_slots, 0), progress.tasks
        usage, waits_s = progress.usage, progress.handover_s + progress.queue_s
        return cls(
            slots=slots,
            tasks=tasks,
            unserved=progress.unserved,
            mean_delay_s=_ratio(progress.uplink_s + progress.processing_s + waits_s, tasks),
            mean_uplink_s=_ratio(progress.uplink_s, tasks),
            hit_ratio=_ratio(progress.hits, tasks),
            mean_cost=_ratio(progress.cost, slots),
            budget=budget,
            final_queue=progress.queue,
            solve_p50_s=quantile_s(solves, 0.5),
            solve_p99_s=quantile_s(solves, 0.99),
            missed_deadlines=progress.missed_deadlines,
            fallbacks=progress.fallbacks,
            unfinished=progress.unfinished,
            p50_delay_s=quantile_s(progress.delays, 0.5),
            p95_delay_s=quantile_s(progress.delays, 0.95),
            p99_delay_s=quantile_s(progress.delays, 0.99),
            mean_handover_s=_ratio(progress.handover_s, tasks),
            mean_queue_s=_ratio(progress.queue_s, tasks),
            mean_processing_s=_ratio(progress.processing_s, tasks),
            handovers_per_user_s=_ratio(usage.handovers, usage.user_s),
            copy_utilisation=_ratio(usage.copy_busy_s, usage.copy_s),
            backhaul_utilisation=_ratio(usage.backhaul_busy_s, usage.backhaul_s),
            mean_upload_backlog_s=_ratio(usage.upload_backlog_s2, usage.user_s),
            mean_copy_backlog_s=_ratio(usage.copy_backlog_s2, usage.copy_s),
            mean_backhaul_backlog_s=_ratio(usage.backhaul_backlog_s2, usage.backhaul_s),
            overloaded=progress.slots_behind > _START_UP_SLOTS + _TOLERATED_SHARE * slots,
        )


def _ratio(total: float, count: float) -> float | None:
    return total / count if count else None
