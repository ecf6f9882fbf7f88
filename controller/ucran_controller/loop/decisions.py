"""Decisions out: running the policy, falling back if it fails, and a message per station."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ucran_controller.loop.accounting import OpenTask
from ucran_controller.loop.reports import Merged
from ucran_controller.policies.base import Effort, Policy
from ucran_controller.solvers.strongest import strongest_clusters
from ucran_model import Decision, Problem, violation
from ucran_model.arrays import Bools, Ints, cached_property, true_columns, true_pairs
from ucran_model.objective import anchors_of
from ucran_model.plugins import describe
from ucran_model.routing import route
from ucran_protos.pools import Clusters, PoolDecision
from ucran_protos.v1 import station_pb2 as pb


class Failure(StrEnum):
    """Why a policy's decision was not used: the values of the fallback metric's `reason`."""

    ERROR = "error"
    INFEASIBLE = "infeasible"
    OVERRUN = "overrun"
    BUSY = "busy"  # still at work on an earlier slot, and so not asked


@dataclass(frozen=True, eq=False)
class PolicyResult:
    """A decision that is known to be feasible, and how it came about."""

    decision: Decision
    solve_s: float
    steps: int  # that the policy was granted
    failure: Failure | None = None
    reason: str = ""


def effort_until(end_s: float, clock: Callable[[], float]) -> Effort:
    """Grants a step if one as long as the last would still end by `end_s`."""
    asked_s = clock()

    def may_go_on(granted: int) -> bool:
        nonlocal asked_s
        before_s, asked_s = asked_s, clock()
        last_step_s = asked_s - before_s if granted else 0.0
        return asked_s + last_step_s < end_s

    return Effort(may_go_on)


def run_policy(
    policy: Policy, problem: Problem, effort: Effort, clock: Callable[[], float]
) -> PolicyResult:
    """The policy's decision if it is feasible, and the fallback otherwise."""
    start_s = clock()
    try:
        decision = policy.decide(problem, effort)
    except (Exception, SystemExit) as error:
        return fall_back(problem, Failure.ERROR, describe(error), clock() - start_s, effort.granted)
    solve_s = clock() - start_s
    if problem.runnable is not None and _has_caches_for(problem, decision):
        # A policy may have been written before stations could say what they cannot run.
        decision = replace(decision, holds=decision.holds & problem.runnable)
    if broken_rule := violation(problem, decision):
        return fall_back(problem, Failure.INFEASIBLE, broken_rule, solve_s, effort.granted)
    bound = None if decision.lower_bound is None else float(decision.lower_bound)
    # A copy, because the policy may reuse its arrays while others still read these.
    anchors = None if decision.anchors is None else decision.anchors.astype(int)
    own = Decision(decision.serves.copy(), decision.holds.copy(), bound, anchors)
    return PolicyResult(own, solve_s, effort.granted)


def _has_caches_for(problem: Problem, decision: object) -> bool:
    holds = decision.holds if isinstance(decision, Decision) else None
    return (
        isinstance(holds, np.ndarray) and holds.dtype == bool and holds.shape == problem.kept.shape
    )


def fall_back(
    problem: Problem, failure: Failure, reason: str, solve_s: float = 0.0, steps: int = 0
) -> PolicyResult:
    """The result that takes the place of a policy that overran, raised or broke a rule."""
    return PolicyResult(fallback_decision(problem), solve_s, steps, failure, reason)


def fallback_decision(problem: Problem) -> Decision:
    """Serve users from their strongest stations, and order nothing.

    What took time to load is kept. What loads in no time is dropped, so that a failing policy
    does not go on spending.
    """
    return Decision(strongest_clusters(problem, problem.control.max_cluster_size), problem.kept)


class Dispatch:
    """A decision as it is sent. Only the forms that somebody asks for are made."""

    def __init__(self, merged: Merged, decision: Decision, epoch: int) -> None:
        problem, self._merged, self._epoch = merged.problem, merged, epoch
        members = true_columns(decision.serves)
        self._plan = _Routes(decision.serves, members, *anchors_of(problem, decision, members))
        self.anchors = self._plan.anchors  # [T]
        self.holds: list[tuple[str, ...]] = [()] * len(merged.hellos)  # [M] service ids
        for station, service in _entries(decision.holds):
            self.holds[station] += (problem.services.ids[service],)
        self._gateway = np.array([hello.gateway for hello in merged.hellos], dtype=bool)
        self.has_gateways = bool(np.count_nonzero(self._gateway))
        self._waits = ~self._gateway  # for the Decision, before it serves a task
        self._now = self._plan  # for the tasks of this slot
        if problem.control.timing == "standing":
            self._waits &= np.array([not hello.standing for hello in merged.hellos], dtype=bool)
            self._now = _Routes.of(*_standing_routes(merged, self._waits))

    def tasks(self) -> list[OpenTask]:
        """The tasks that arose in this slot, less those at a gateway: it counts its own."""
        observed, anchors = self._merged.observed, self._now.anchors.tolist()
        waits = *self._waits.tolist(), True  # the last serves the anchor -1
        stations, services, tasks = (
            (*observed.stations.ids, ""),
            observed.services.ids,
            observed.tasks,
        )
        columns = zip(
            observed.users.ids,
            [services[service] for service in tasks.service.tolist()],
            [stations[anchor] for anchor in anchors],
            self._now.cluster_ids(stations),
            tasks.bits.tolist(),
            tasks.cycles.tolist(),
            [waits[anchor] for anchor in anchors],
            strict=False,
        )
        opened = list(map(OpenTask._make, columns))
        for row, (service_id, cycles) in self._merged.foreign.items():
            opened[row] = opened[row]._replace(service_id=service_id, cycles=cycles)
        if self.has_gateways:
            return list(compress(opened, observed.heard[:, self._gateway].sum(axis=1) == 0))
        return opened

    @cached_property
    def assignments(self) -> list[pb.Assignment]:
        """[T]; without stations or anchor where the cluster is empty."""
        return self._plan.assignments(self._merged.problem)

    @cached_property
    def by_station(self) -> dict[str, pb.Decision]:
        """One message for each station, in the form that its Hello asked for."""
        problem, assignments = self._merged.problem, self.assignments
        messages = [
            pb.Decision(epoch=self._epoch, slot=problem.slot, service_ids=ids) for ids in self.holds
        ]
        if self._now is not self._plan:
            members = self._plan.serves & ~self._gateway
            _hand_out(assignments, members, [each.standing for each in messages])
            assignments = self._now.assignments(self._merged.observed) if self._waits.any() else []
        _hand_out(
            assignments, self._now.serves & self._waits, [each.assignments for each in messages]
        )
        for station in np.flatnonzero(self._gateway).tolist():
            messages[station].standing.extend([each for each in self.assignments if each.anchor_id])
        return dict(zip(problem.stations.ids, messages, strict=True))

    @cached_property
    def for_pools(self) -> PoolDecision:
        problem = self._merged.problem
        user_ids = problem.users.ids[: problem.task_count]
        clusters = Clusters(problem.stations.ids, user_ids, self._plan.members, self.anchors)
        return PoolDecision(self._epoch, problem.slot, clusters, self.holds)


class _Routes(NamedTuple):
    serves: Bools  # [T, M]
    members: Ints  # [T, B] the same, padded with -1
    anchors: Ints  # [T]
    at_edge: Bools  # [T]

    @classmethod
    def of(cls, serves: Bools, anchors: Ints, at_edge: Bools) -> "_Routes":
        return cls(serves, true_columns(serves), anchors, at_edge)

    def cluster_ids(self, station_ids: tuple[str, ...]) -> list[tuple[str, ...]]:
        return [tuple([station_ids[m] for m in row if m >= 0]) for row in self.members.tolist()]

    def assignments(self, problem: Problem) -> list[pb.Assignment]:
        ids = *problem.stations.ids, ""  # the last serves the anchor -1
        columns = (
            problem.users.ids,
            self.cluster_ids(ids),
            self.anchors.tolist(),
            self.at_edge.tolist(),
        )
        return [
            pb.Assignment(user_id=user_id, station_ids=cluster, anchor_id=ids[anchor], at_edge=runs)
            for user_id, cluster, anchor, runs in zip(*columns, strict=False)
        ]


def _entries(mask: Bools) -> Iterable[tuple[int, int]]:
    rows, columns = true_pairs(mask)
    return zip(rows.tolist(), columns.tolist(), strict=True)


def _hand_out(assignments: list[pb.Assignment], receives: Bools, lists: list[Any]) -> None:
    """Add each of `assignments` [T] to those of `lists` [M] that `receives` [T, M] marks."""
    for row, station in _entries(receives):
        lists[station].append(assignments[row])


def _standing_routes(merged: Merged, waits: Bools) -> tuple[Bools, Ints, Bools]:
    """The cluster, anchor and `at_edge` that earlier decisions give each of this slot's tasks.

    A station that `waits` [M] for assignments can only be given tasks that it has reported, and no
    more than it has room for.
    """
    problem, observed = merged.problem, merged.observed
    clusters = problem.present_clusters[problem.requested] & (observed.heard | ~waits)
    anchors, snr = problem.present_anchors[problem.requested], observed.snr
    while True:
        serves, routed = route(clusters, anchors, snr)
        if not waits.any():
            return serves, routed, np.zeros(len(serves), dtype=bool)
        over = np.argwhere((observed.load(serves) > observed.room) & waits)
        if not len(over):
            break
        snr = snr.copy()
        for band, station in over.tolist():
            tasks = np.flatnonzero(serves[:, station] & (observed.band_index[: len(snr)] == band))
            members_first = tasks[np.argsort(~clusters[tasks, station], kind="stable")]
            excess = members_first[observed.room[band, station] :]
            clusters[excess, station], snr[excess, station] = False, 0
    return serves, *anchors_of(observed, Decision(serves, observed.caches.held, anchors=routed))
