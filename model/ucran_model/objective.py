"""What a decision is worth: delay, cost, the drift-plus-penalty objective and the queue."""

from dataclasses import dataclass

import numpy as np

from ucran_model import radio
from ucran_model.arrays import Bools, Floats, Ints, true_columns
from ucran_model.decision import Decision
from ucran_model.problem import NO_ANCHOR, Problem


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What the model predicts for a decision. Each array is [T]."""

    sinr: Floats  # linear
    uplink_s: Floats
    processing_s: Floats
    at_edge: Bools  # the cluster has the service ready, and that is no slower than the cloud
    unserved: Bools  # the uplink is at the timeout
    cost: float
    mean_delay_s: float
    objective: float


def evaluate(problem: Problem, decision: Decision) -> Evaluation:
    """Work out `queue * (cost - budget) + v * mean(uplink + processing)` (16, 35)."""
    control = problem.control
    clusters = np.concatenate([decision.serves, problem.users.background_clusters])
    sinr = radio.sinr(
        control.receiver, problem.channels, problem.users.band, clusters, problem.task_count
    )
    uplink_s = radio.uplink_s(problem.tasks.bits, sinr, control.bandwidth_hz, control.timeout_s)
    at_edge = edge_hosts(problem, decision).any(axis=1)
    processing_s = np.where(at_edge, problem.edge_s, problem.cloud_s)
    cost = float(decision.holds.sum(axis=0) @ problem.services.cost)
    mean_delay_s = float((uplink_s + processing_s).mean()) if problem.task_count else 0.0
    penalty = control.v * mean_delay_s if np.isfinite(mean_delay_s) else np.inf
    return Evaluation(
        sinr=sinr,
        uplink_s=uplink_s,
        processing_s=processing_s,
        at_edge=np.asarray(at_edge),
        unserved=uplink_s >= control.timeout_s,
        cost=cost,
        mean_delay_s=mean_delay_s,
        objective=problem.queue * (cost - control.budget) + penalty,
    )


def edge_hosts(problem: Problem, decision: Decision) -> Bools:
    """[T, M] the stations of each cluster that can run its task no slower than the cloud."""
    ready = decision.holds & (problem.instant[:, None] | problem.ready)
    worthwhile = problem.edge_s <= problem.cloud_s
    hosts: Bools = decision.serves & ready.T[problem.tasks.service] & worthwhile[:, None]
    return hosts


def anchors_of(problem: Problem, decision: Decision) -> tuple[Ints, Bools]:
    """[T] each task's anchor, -1 without a cluster, and [T] whether it would run the task itself.

    Where the decision names none, the anchor is the member at which the task would end soonest,
    backlogs included. Of equals it is one that can run the task, and then the strongest.
    """
    members = true_columns(decision.serves)
    if members.size == 0:
        return np.full(problem.task_count, NO_ANCHOR), np.zeros(problem.task_count, dtype=bool)
    rows, service = np.arange(problem.task_count), problem.tasks.service[:, None]
    ready = (decision.holds & (problem.instant[:, None] | problem.ready))[members, service]
    edge_s = problem.edge_s[:, None] + problem.waits.copy_s[members, service]
    backhaul_s = problem.tasks.bits[:, None] / problem.stations.backhaul_bps[members]
    cloud_s = problem.cloud_s[:, None] + backhaul_s + problem.waits.backhaul_s[members]
    runs = ready & (edge_s <= cloud_s) & (members >= 0)
    end_s = np.where(members >= 0, np.where(runs, edge_s, cloud_s), np.inf)
    if decision.anchors is not None:
        end_s[members == decision.anchors[:, None]] = -1
        end_s[members < 0] = np.inf
    snr = problem.channels.snr[problem.channels.link[rows[:, None], members]]
    best = np.lexsort((-snr, ~runs, end_s))[:, 0]
    return members[rows, best], runs[rows, best]


def next_queue(queue: float, cost: float, budget: float) -> float:
    """The virtual cost queue after a slot: max(0, queue + cost - budget) (13)."""
    return max(0.0, queue + cost - budget)


def gap(problem: Problem, objective: float, lower_bound: float) -> float:
    """(objective - lower bound) / (objective + queue * budget): 0 for a proven optimum."""
    scale = objective + problem.queue * problem.control.budget
    return max(0.0, objective - lower_bound) / scale if scale > 0 else 0.0
