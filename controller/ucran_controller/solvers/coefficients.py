"""What each cluster, anchor and copy costs. Every term reaches the solvers through this file.

Each slot minimises Lyapunov drift plus penalty, `queue * (cost - budget) + v * mean delay` (Qin et
al., equations 16 and 35), which `ucran_model.evaluate` works out for a given decision. To the
solvers it is

    constant + sum over tasks of (cluster cost - anchor gain) + sum over new copies of copy cost

A copy is one service at one station. A task's anchor is the station of its cluster that runs it,
or forwards it to the cloud. The charges of a busy network, in seconds, come from
`ucran_model.objective`, and are weighted here. Shapes: T tasks, M stations, K services.
"""

from dataclasses import dataclass, replace

import numpy as np

from ucran_controller.solvers.capacity import capacities, needs
from ucran_model import Decision, Problem, objective, radio
from ucran_model.arrays import Bools, Floats, Ints, true_columns
from ucran_model.problem import NO_ANCHOR


@dataclass(frozen=True, eq=False)
class AnchorGains:
    """What each task's candidates `station` [T, C] gain as its anchor. The station -1 gains 0."""

    station: Ints
    assured: Floats  # [T, C] with what the station is known to hold
    hosted: Floats  # [T, C] with a new copy of the task's service; 0 where none can be added
    most: Floats  # [T] no gain is larger
    baseline: float  # what the anchors cost in all if they gain nothing


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A slot's objective. Solvers read `problem` only for its channels and its limits."""

    problem: Problem
    v: float
    queue: float
    timeout_s: float
    instant: Bools  # [M] the stations whose caches the solver chooses
    kept: Bools  # [M, K] what the other stations hold
    need: Floats  # [2, K] storage and CPU
    capacity: Floats  # [2, M]
    handovers: bool = True  # whether they cost anything

    @classmethod
    def of(cls, problem: Problem, placed: Bools | None = None) -> "Coefficients":
        """`placed` [M, K] is what the stations hold whose caches are not chosen slot by slot."""
        instant, control = chosen_per_slot(problem), problem.control
        kept = problem.caches.held & ~instant[:, None] if placed is None else placed
        limits = needs(problem), capacities(problem)
        return cls(
            problem, control.v, float(problem.queue), control.timeout_s, instant, kept, *limits
        )

    def for_caches(self, holds: Bools) -> "Coefficients":
        """The same objective over clusters alone, where stations hold `holds` [M, K]."""
        return replace(self, instant=np.zeros_like(self.instant), kept=holds)

    def uplink_only(self) -> "Coefficients":
        """The mean charge if nothing could be cached."""
        return replace(self.for_caches(np.zeros_like(self.kept)), v=1.0, queue=0.0)

    @property
    def averaged(self) -> bool:
        """Whether clusters are judged on averaged channels, since the fading will have changed."""
        return self.problem.control.timing == "standing"

    @property
    def snr(self) -> Floats:
        """[T, M] no cluster's SINR is above the sum of this over its stations."""
        return self.problem.mean_snr * self.problem.heard if self.averaged else self.problem.snr

    @property
    def weight(self) -> float:
        """What one second of one task's charge costs, if the task is sure to arise."""
        return self.v / max(self.problem.task_count, 1)

    @property
    def weights(self) -> Floats | float:
        """[T] the same, by each task's chance to arise."""
        return self.weight * objective.task_weights(self.problem) if self.averaged else self.weight

    @property
    def kept_cost(self) -> float:
        """The objective's constant, but for the anchors' baseline."""
        cost = float(self.problem.services.cost[self.kept.nonzero()[1]].sum())
        return self.queue * (cost - self.problem.control.budget)

    @property
    def copy_costs(self) -> Floats:
        """[K] of each copy that the solver adds."""
        return self.queue * self.problem.services.cost

    def uplink_costs(self, sinr: Floats) -> Floats:
        """[..., T] the cost of the upload at `sinr` [..., T]. It never rises with the SINR."""
        problem, control = self.problem, self.problem.control
        delay_s = radio.uplink_s(problem.tasks.bits, sinr, control.bandwidth_hz, self.timeout_s)
        if not self.v:
            return np.where(np.isinf(delay_s), np.inf, 0.0)
        return self.weights * objective.upload_charges_s(problem, delay_s)

    def uplink_curve(self) -> Floats:
        """[4, T] `uplink_costs` for kernels: with u = row 0 / ln(1 + SINR), but for the timeout,

        the cost is u + row 1 + row 2 * max(u - row 3, 0).
        """
        problem, curve = self.problem, np.zeros((4, self.problem.task_count))
        curve[0] = self.weights * problem.tasks.bits * np.log(2) / problem.control.bandwidth_hz
        if problem.backlogs is not None:
            curve[1], curve[2] = self.weights * problem.backlogs.upload_s, objective.OVERLOAD_SLOPE
            curve[3] = self.weights * objective.upload_slack_s(problem)
        return curve

    def joining_costs(self, station: Ints) -> Floats:
        """[T, C] a cluster's handover costs the most of this over its `station` [T, C]."""
        problem = self.problem
        if not (problem.control.handover_s and self.handovers):
            return np.zeros(station.shape)
        new = ~np.take_along_axis(problem.present_clusters, station, axis=1) & (station >= 0)
        return self.weight * objective.handover_charges_s(problem)[:, None] * new

    def anchor_gains(self, station: Ints) -> AnchorGains:
        """For each task's candidates `station` [T, C], which are padded with -1."""
        problem, service = self.problem, self.problem.tasks.service[:, None]
        ready = objective.ready_copies(problem, self.kept)
        if objective.anchors_differ(problem):
            *charges_s, slowest_s = objective.anchor_charges_s(problem, ready, station)
            weights = np.reshape(self.weights, (-1, 1))
            assured, hosted = (weights * np.maximum(slowest_s[:, None] - x, 0) for x in charges_s)
            most, baseline = np.maximum(assured, hosted).max(axis=1, initial=0.0), slowest_s
        else:
            most, baseline = self.weight * problem.saving_s, problem.cloud_s
            hosted = most[:, None] * (station >= 0)
            assured = hosted * ready[station, service]
        fits = self.need.take(service, axis=1) <= self.capacity.take(station, axis=1)
        addable = fits[0] & fits[1] & self.instant[station]
        if problem.runnable is not None:
            addable &= problem.runnable[station, service]
        hosted = hosted * (addable & (hosted > assured))
        return AnchorGains(station, assured, hosted, most, float((self.weights * baseline).sum()))

    def decision(
        self, serves: Bools, holds: Bools, bound: float | None, gains: AnchorGains | None = None
    ) -> Decision:
        """The decision in which each cluster's anchor is the member that gains the most."""
        if not (objective.anchors_differ(self.problem) and serves.any()):
            return Decision(serves, holds, bound)
        gains = gains or self.anchor_gains(true_columns(serves))
        station, rows = gains.station, np.arange(len(serves))
        has_copy = holds[station, self.problem.tasks.service[:, None]]
        gain = np.maximum(gains.assured, gains.hosted * has_copy)
        member = serves[rows[:, None], station] & (station >= 0)
        anchors = station[rows, np.where(member, gain, -1.0).argmax(axis=1)]
        return Decision(serves, holds, bound, np.where(member.any(axis=1), anchors, NO_ANCHOR))


def chosen_per_slot(problem: Problem) -> Bools:
    """[M] the stations at which an order serves the very tasks that are being decided.

    Under standing timing there are none: those tasks are yet to come, and need a forecast.
    """
    return problem.instant & (problem.control.timing != "standing")
