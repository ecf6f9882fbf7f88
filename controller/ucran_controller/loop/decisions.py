"""Decisions out: running the policy, falling back if it fails, and a message per station."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ucran_controller.policies.base import Effort, Policy
from ucran_controller.solvers.strongest import strongest_clusters
from ucran_model import Decision, Problem, violation
from ucran_model.arrays import true_columns
from ucran_model.objective import edge_hosts
from ucran_model.plugins import describe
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
    if broken_rule := violation(problem, decision):
        return fall_back(problem, Failure.INFEASIBLE, broken_rule, solve_s, effort.granted)
    bound = None if decision.lower_bound is None else float(decision.lower_bound)
    # A copy, because the policy may reuse its arrays while others still read these.
    own = Decision(decision.serves.copy(), decision.holds.copy(), bound)
    return PolicyResult(own, solve_s, effort.granted)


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


class Dispatch(NamedTuple):
    by_station: dict[str, pb.Decision]
    assignments: list[pb.Assignment]  # [T]; without stations or anchor if the cluster is empty


def split_decision(problem: Problem, decision: Decision, epoch: int) -> Dispatch:
    """A task's anchor is its strongest station, out of those that can run it if any can."""
    stations, services = problem.stations.ids, problem.services.ids
    by_station = {name: pb.Decision(epoch=epoch, slot=problem.slot) for name in stations}
    for station, service in np.argwhere(decision.holds).tolist():
        by_station[stations[station]].service_ids.append(services[service])

    assignments = [pb.Assignment(user_id=name) for name in problem.users.ids[: problem.task_count]]
    if not decision.serves.any():
        return Dispatch(by_station, assignments)
    hosts = edge_hosts(problem, decision)
    at_edge = hosts.sum(axis=1, keepdims=True) > 0
    anchors = np.where(np.where(at_edge, hosts, decision.serves), problem.snr, -1).argmax(axis=1)
    for task, members in enumerate(true_columns(decision.serves).tolist()):
        if cluster := [stations[member] for member in members if member >= 0]:
            assignment = assignments[task]
            assignment.station_ids.extend(cluster)
            assignment.anchor_id = stations[anchors[task]]
            assignment.at_edge = bool(at_edge[task, 0])
            for name in cluster:
                by_station[name].assignments.append(assignment)
    return Dispatch(by_station, assignments)
