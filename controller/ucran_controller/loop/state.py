"""What is known about each connected station, and about a slot once it has closed."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ucran_controller.loop.accounting import EndedTask
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.decisions import Dispatch, PolicyResult
from ucran_controller.loop.reports import Merged
from ucran_model import Decision, Evaluation, Problem, evaluate
from ucran_model.arrays import cached_property
from ucran_model.objective import gap
from ucran_protos.pools import StationReport
from ucran_protos.v1 import station_pb2 as pb


@dataclass
class StationState:
    """`capacity` and `cache` are replaced, never changed, so other threads may read them."""

    hello: pb.Hello
    next_answer_slot: int  # an answer to an earlier tick is a repeat, or was never asked for
    pooled: bool = False  # it shares its stream with others
    capacity: pb.Capacity = field(default_factory=pb.Capacity)
    cache: dict[str, float] = field(default_factory=dict)  # confirmed: service id -> bits to load
    copy_backlog_s: float = 0.0  # the longest of its copies'
    backhaul_backlog_s: float = 0.0
    ordered_slot: int = -1  # of the last decision sent, until it is acknowledged
    ordered: tuple[str, ...] = ()  # the services in that decision

    def take(self, report: StationReport) -> None:
        self.capacity, self.cache = report.capacity, report.cache
        self.copy_backlog_s = max(report.backlogs_s.values()) if report.backlogs_s else 0.0
        self.backhaul_backlog_s = report.backhaul_backlog_s

    def work_left(self, last: "SlotResult | None", open_tasks: int) -> str:
        """What keeps it from being switched off once it is drained, as of the `last` slot."""
        name = self.hello.station_id
        if not (last and name in last.merged.drained_ids and name in last.applied):
            return "it has yet to confirm a decision"
        if users := sum(name in each.station_ids for each in last.dispatch.assignments):
            return f"no other station hears {users} of its users"
        if open_tasks:
            return f"{open_tasks} of its tasks have yet to end"
        busy = self.cache or self.copy_backlog_s or self.backhaul_backlog_s
        return "it is still at work" if busy else ""

    def confirm_order(self, catalogue: Catalogue) -> None:
        """It now holds just what was ordered, and what is new has yet to load."""
        if self.cache.keys() != set(self.ordered):
            loads = self.capacity.load_bps > 0
            self.cache = {
                name: self.cache.get(name, catalogue.by_id[name].size_bits * loads)
                for name in self.ordered
            }


class Usage(NamedTuple):
    """How busy the network was, as integrals over time. They add up from slot to slot."""

    handovers: float = 0.0  # stations that joined a user's cluster
    user_s: float = 0.0  # of the users heard lately
    copy_s: float = 0.0  # of the copies that were ready
    copy_busy_s: float = 0.0
    backhaul_s: float = 0.0  # of the backhauls that have a limit
    backhaul_busy_s: float = 0.0
    upload_backlog_s2: float = 0.0
    copy_backlog_s2: float = 0.0
    backhaul_backlog_s2: float = 0.0

    @classmethod
    def of(
        cls,
        problem: Problem,
        stations: dict[str, StationState],
        ended: list[EndedTask],
        users: int,
        handovers: int,
    ) -> "Usage":
        """That of one slot, in which the tasks `ended` have ended."""
        control, backlogs = problem.control, problem.backlogs
        ready = sum(list(each.cache.values()).count(0) for each in stations.values())
        rates_bps = {name: each.capacity.backhaul_bps for name, each in stations.items()}
        forwarded = [
            each for each in ended if each.outcome == "cloud" and rates_bps.get(each.anchor_id)
        ]
        backlogs_s = (backlogs.upload_s, backlogs.copy_s, backlogs.backhaul_s) if backlogs else ()
        return cls(
            handovers,
            users * control.slot_s,
            ready * control.slot_s,
            math.fsum([each.processing_s for each in ended if each.outcome == "edge"]),
            sum(map(bool, rates_bps.values())) * control.slot_s,
            math.fsum([each.bits / rates_bps[each.anchor_id] for each in forwarded]),
            *(
                float(each.clip(max=control.timeout_s).sum()) * control.slot_s
                for each in backlogs_s
            ),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SlotResult:
    """Never changes, so other threads may read it."""

    epoch: int
    revision: int  # of the catalogue and the control settings
    catalogue: Catalogue
    merged: Merged
    policy_result: PolicyResult
    dispatch: Dispatch
    late: frozenset[str]  # stations that did not answer the tick in time
    absent: frozenset[str]  # stations that answered with an Absence
    down: frozenset[str]  # those of them that are out of service
    applied: frozenset[str]  # stations that confirmed their decision within the slot
    refusals: dict[str, str]  # station id -> why it refused its decision
    load_failures: int
    ended: list[EndedTask]  # tasks of this slot or earlier ones
    caches: dict[str, dict[str, float]]  # each station's confirmed `cache` as the slot closed
    cost: float  # of what stations confirmed that they hold
    queue: float  # after the slot
    missed_deadline: bool
    real_time: bool
    usage: Usage

    @property
    def problem(self) -> Problem:
        return self.merged.problem

    @property
    def decision(self) -> Decision:
        return self.policy_result.decision

    @property
    def solve_s(self) -> float:
        return self.policy_result.solve_s

    @property
    def is_behind(self) -> bool:
        """Whether the clock spoilt it: it missed its deadline, or most stations did not report."""
        silent = len(self.late) + len(self.absent - self.down)
        return self.missed_deadline or (self.real_time and silent > len(self.problem.stations.ids))

    @cached_property
    def unacknowledged(self) -> set[str]:
        return set(self.problem.stations.ids) - self.applied - self.refusals.keys()

    @cached_property
    def predicted(self) -> Evaluation:
        """What the model expects of the decision, on the channels as reported."""
        return evaluate(self.problem, self.decision)

    @property
    def prediction_work(self) -> int:
        """About how many multiplications `predicted` takes: a QR factor for each served task."""
        sizes, problem = self.decision.serves.sum(axis=1), self.problem
        antennas = int(sizes.max(initial=0)) * problem.channels.gain.shape[1]
        antennas = max(antennas, 12)  # below that, moving the data takes the time
        return int((sizes > 0).sum()) * antennas**2 * (len(problem.users.ids) + antennas)

    @property
    def gap(self) -> float | None:
        """How far the decision may be from the optimum, if the policy gave a bound."""
        bound = self.decision.lower_bound
        return None if bound is None else gap(self.problem, self.predicted.objective, bound)
