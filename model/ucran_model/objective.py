"""What a decision is worth: delay, cost, the Lyapunov drift-plus-penalty objective and the queue.

In a busy network a task is charged more than its own delay: for the backlogs that it meets, for
the waits that it causes, and for a handover. docs/busy-solver.md gives the reasons for each price.
Without queues, handovers, backhaul limits and standing timing, all of that is zero.
"""

from dataclasses import dataclass

import numpy as np

from ucran_model import radio
from ucran_model.arrays import Bools, Floats, Ints, true_columns
from ucran_model.decision import Decision
from ucran_model.problem import NO_ANCHOR, Problem

LEAST_ACTIVITY = 0.02  # so that a silent user still gets a good cluster
CLUSTER_LIFE_S = 4.5  # a standing cluster's handover is spread over this time
OVERLOAD_SLOPE = 4.0  # what a second of work costs once a queue cannot finish it within the slot
UPLOAD_HEADROOM = 0.5  # of a slot; an expected upload beyond it will often outlast the slot
SERVER_HEADROOM = 0.8  # the same, for the work of a copy or a backhaul
COLLISION_SHARE = 0.6  # of another user's work that a task waits for, as uploads end apart


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What the model predicts for a decision. Each array is [T]."""

    sinr: Floats  # linear; under standing timing, on averaged channels
    uplink_s: Floats  # the time that the upload takes
    processing_s: Floats  # at the edge or in the cloud
    at_edge: Bools  # the anchor has the service ready, and that is no slower than the cloud
    unserved: Bools  # the uplink is at the timeout
    cost: float  # of all the services that are held
    mean_delay_s: float  # of uplink and processing
    objective: float  # the drift plus penalty


def evaluate(problem: Problem, decision: Decision) -> Evaluation:
    """Work out `queue * (cost - budget) + v * mean charge` (Qin et al., equations 16 and 35).

    A task's charge is `weight * (upload + anchor) + handover`, by the functions below. In the
    paper's model that is its uplink delay plus its processing delay.
    """
    control, serves, count = problem.control, decision.serves, problem.task_count
    if control.timing == "standing":
        sinr = radio.average_sinr(problem, serves)
    else:
        clusters = np.concatenate([serves, problem.users.background_clusters])
        sinr = radio.sinr(control.receiver, problem.channels, problem.users.band, clusters, count)
    uplink_s = radio.uplink_s(problem.tasks.bits, sinr, control.bandwidth_hz, control.timeout_s)
    anchors, at_edge = anchors_of(problem, decision)
    backhaul_s = problem.tasks.bits / np.append(problem.stations.backhaul_bps, np.inf)[anchors]
    processing_s = np.where(at_edge, problem.edge_s, problem.cloud_s + backhaul_s)

    anchor_s = processing_s
    if anchors_differ(problem):
        stations = true_columns(problem.candidates)
        ready = ready_copies(problem, decision.holds)
        charges_s, _, slowest_s = anchor_charges_s(problem, ready, stations)
        chosen = (stations == anchors[:, None]) & (stations >= 0)
        anchor_s = np.where(anchors >= 0, (charges_s * chosen).sum(axis=1), slowest_s)
    joined = (serves & ~problem.present_clusters).any(axis=1)
    charge_s = task_weights(problem) * (upload_charges_s(problem, uplink_s) + anchor_s)
    mean_charge_s = (
        float((charge_s + joined * handover_charges_s(problem)).mean()) if count else 0.0
    )
    penalty = control.v * mean_charge_s if np.isfinite(mean_charge_s) else np.inf
    cost = float(decision.holds.sum(axis=0) @ problem.services.cost)
    return Evaluation(
        sinr=sinr,
        uplink_s=uplink_s,
        processing_s=processing_s,
        at_edge=at_edge,
        unserved=uplink_s >= control.timeout_s,
        cost=cost,
        mean_delay_s=float((uplink_s + processing_s).mean()) if count else 0.0,
        objective=problem.queue * (cost - control.budget) + penalty,
    )


def ready_copies(problem: Problem, holds: Bools) -> Bools:
    """[M, K] the part of `holds` [M, K] that can run the tasks which are being decided.

    Under standing timing they arise in the next slot, so a load that ends in this one is in time.
    """
    ready = problem.instant[:, None] | problem.ready
    if problem.control.timing == "standing":
        left_bits, slot_s = problem.caches.remaining_bits, problem.control.slot_s
        under_way = problem.caches.held & (left_bits < problem.services.size_bits)
        ready |= under_way & (left_bits <= slot_s * problem.stations.load_bps[:, None])
    return holds & ready


def task_weights(problem: Problem) -> Floats:
    """[T] the chance that each task arises."""
    return np.maximum(problem.activity, LEAST_ACTIVITY)


def handover_charges_s(problem: Problem) -> Floats:
    """[T] what it costs if a station joins each user's cluster. A first cluster is free."""
    control = problem.control
    standing = control.timing == "standing"
    share = min(control.slot_s / CLUSTER_LIFE_S, 1.0) if standing else 1.0
    return np.where(problem.present_clusters.any(axis=1), share * control.handover_s, 0.0)


def upload_charges_s(problem: Problem, uplink_s: Floats) -> Floats:
    """[..., T] an upload's own time `uplink_s`, its wait, and the waits that it causes later."""
    if problem.backlogs is None:
        return uplink_s
    overload_s = np.maximum(uplink_s - upload_slack_s(problem), 0.0)
    return uplink_s + problem.backlogs.upload_s + OVERLOAD_SLOPE * overload_s


def upload_slack_s(problem: Problem) -> Floats:
    """[T] the longest upload that holds up none of its user's later tasks."""
    headroom = UPLOAD_HEADROOM if problem.control.timing == "standing" else 1.0
    between_s = headroom * problem.control.slot_s / task_weights(problem)
    return np.maximum(between_s - problem.waits.upload_s, 0.0)


def anchors_differ(problem: Problem) -> bool:
    """Whether an anchor's charge depends on more than whether it has the task's service ready."""
    if problem.backlogs is not None or problem.control.timing == "standing":
        return True
    return bool(problem.stations.backhaul_bps.min(initial=np.inf) < np.inf)


def anchor_charges_s(
    problem: Problem, ready: Bools, stations: Ints
) -> tuple[Floats, Floats, Floats]:
    """What it costs to run or forward each task at each of its candidates `stations` [T, C].

    Returns that [T, C] where stations have `ready` [M, K]; the same [T, C] if each had the task's
    service; and [T] the most that forwarding costs, which a task without a cluster is charged.
    Entries for the station -1 are at that most.
    """
    tasks, service = problem.tasks, problem.tasks.service[:, None]
    backhaul_s = tasks.bits[:, None] / problem.stations.backhaul_bps[stations]
    forward_s, run_s = problem.cloud_s[:, None] + backhaul_s, problem.edge_s[:, None]
    if problem.backlogs is not None and stations.size:
        copy_wait_s, backhaul_wait_s = _queue_charges_s(problem, stations, backhaul_s)
        forward_s, run_s = forward_s + backhaul_wait_s, run_s + copy_wait_s
    slowest_s = np.maximum((forward_s * (stations >= 0)).max(axis=1, initial=0.0), problem.cloud_s)
    hosted_s = np.minimum(run_s, forward_s)
    charge_s = np.where(ready[stations, service], hosted_s, forward_s)
    if problem.control.timing == "standing":
        # The next task may be for another service, which the anchor has by that one's popularity.
        other_run_s = tasks.cycles * (problem.popularity @ (1 / problem.services.cpu_hz))
        other_saving_s = np.maximum(forward_s - other_run_s[:, None], 0.0)
        other_s = forward_s - (ready @ problem.popularity)[stations] * other_saving_s
        same = problem.persistence[:, None]
        charge_s, hosted_s = (same * each + (1 - same) * other_s for each in (charge_s, hosted_s))
    padding, slowest = stations < 0, slowest_s[:, None]
    return np.where(padding, slowest, charge_s), np.where(padding, slowest, hosted_s), slowest_s


def crowding_s(others_s: Floats, own_s: Floats, slot_s: float) -> Floats:
    """The wait that `own_s` of work a slot adds to a queue that has `others_s` of work a slot."""
    overload_s = np.maximum(others_s + own_s - SERVER_HEADROOM * slot_s, 0.0)
    return COLLISION_SHARE * others_s + OVERLOAD_SLOPE * np.minimum(overload_s, others_s)


def _queue_charges_s(problem: Problem, stations: Ints, backhaul_s: Floats) -> tuple[Floats, Floats]:
    """[T, C] the charge for waiting at each station's copy, and [T, C] at its backhaul.

    Each is the reported backlog, and the crowding by the users who are anchored there now.
    Those users take turns to be charged for staying, one a slot, or all would leave at once.
    """
    anchors, service, slot_s = (
        problem.present_anchors,
        problem.tasks.service,
        problem.control.slot_s,
    )
    services, stays = len(problem.services.ids), stations == anchors[:, None]
    tasks, standing = problem.activity * (anchors >= 0), problem.control.timing == "standing"
    # A user who mostly changes its service will be anchored anew, and only seems to crowd a queue.
    same = tasks * problem.persistence * (standing | (problem.persistence > 0.5))
    has_own = (problem.caches.held & (problem.caches.remaining_bits == 0))[anchors, service]
    forwarded = (tasks if standing else same) - same * has_own
    forwarding_s = forwarded * problem.tasks.bits / problem.stations.backhaul_bps[anchors]
    running_s = same * np.minimum(problem.edge_s, problem.cloud_s)

    def charge_s(
        queue: Ints, wanted: Ints, work_s: Floats, own_s: Floats, wait_s: Floats
    ) -> Floats:
        """Users are in `queue` [T] with `work_s` [T] a slot, and consider `wanted` [T, C]."""
        order = queue.argsort(kind="stable")
        first, end = (queue.searchsorted(wanted, side, order) for side in ("left", "right"))
        total_s = np.append(0.0, work_s[order].cumsum())
        others_s = np.maximum(total_s[end] - total_s[first] - stays * work_s[:, None], 0.0)
        crowd_s = problem.stations.queueing[stations] * crowding_s(others_s, own_s, slot_s)
        turn = order.argsort()[:, None] == first + problem.slot % np.maximum(end - first, 1)
        return np.where(stays & ~turn, 0.0 if standing else wait_s, wait_s + crowd_s)

    own, waits = service[:, None], problem.waits
    copies = anchors * services + service, stations * services + own
    return (
        charge_s(*copies, running_s, running_s[:, None], waits.copy_s[stations, own]),
        charge_s(anchors, stations, forwarding_s, backhaul_s, waits.backhaul_s[stations]),
    )


def anchors_of(
    problem: Problem, decision: Decision, members: Ints | None = None
) -> tuple[Ints, Bools]:
    """[T] each task's anchor, -1 without a cluster, and [T] whether it would run the task itself.

    Where the decision names none, the anchor is the member at which the task would end soonest,
    backlogs included. Of equals it is one that can run the task, and then the strongest.
    `members` [T, B] are the `true_columns` of its clusters, if the caller has them.
    """
    members = true_columns(decision.serves) if members is None else members
    if members.size == 0:
        return np.full(problem.task_count, NO_ANCHOR), np.zeros(problem.task_count, dtype=bool)
    rows, copies = np.arange(problem.task_count), (members, problem.tasks.service[:, None])
    caches, is_member = problem.caches, members >= 0
    loaded = caches.held[copies] & (caches.remaining_bits[copies] == 0)
    ready = decision.holds[copies] & (loaded | problem.instant[members]) & is_member
    backhaul_s = problem.tasks.bits[:, None] / problem.stations.backhaul_bps[members]
    edge_s, cloud_s = problem.edge_s[:, None], problem.cloud_s[:, None] + backhaul_s
    if waits := problem.backlogs:
        edge_s, cloud_s = edge_s + waits.copy_s[copies], cloud_s + waits.backhaul_s[members]
    runs = ready & (edge_s <= cloud_s)
    end_s = np.where(runs, edge_s, cloud_s)
    if decision.anchors is not None:
        end_s[members == decision.anchors[:, None]] = -1
    snr = problem.channels.snr[problem.channels.link[rows[:, None], members]]
    best = np.lexsort((-snr, ~runs, end_s, ~is_member))[:, 0]
    return members[rows, best], runs[rows, best]


def next_queue(queue: float, cost: float, budget: float) -> float:
    """The virtual cost queue after a slot: max(0, queue + cost - budget) (13)."""
    return max(0.0, queue + cost - budget)


def gap(problem: Problem, objective: float, lower_bound: float) -> float:
    """(objective - lower bound) / (objective + queue * budget): 0 for a proven optimum."""
    scale = objective + problem.queue * problem.control.budget
    return max(0.0, objective - lower_bound) / scale if scale > 0 else 0.0
