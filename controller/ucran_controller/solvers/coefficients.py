"""What each cluster, anchor and copy costs. A term of the objective is written here, and only here.

Each slot minimises Lyapunov drift plus penalty, `queue * (cost - budget) + v * mean delay` (Qin et
al., equations 16 and 35), which `ucran_model.evaluate` works out for a given decision. To the
solvers it is

    constant + sum over tasks of (cluster cost - anchor gain) + sum over new copies of copy cost

A copy is one service at one station. A task's anchor is the station of its cluster that runs it,
or forwards it to the cloud. Shapes: T tasks, M stations, K services.
"""

from dataclasses import dataclass, replace

import numpy as np

from ucran_controller.solvers.capacity import capacities, needs, runnable
from ucran_model import Problem, radio
from ucran_model.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A slot's objective. Solvers read `problem` only for its channels and its limits."""

    problem: Problem
    v: float
    queue: float
    timeout_s: float
    instant: Bools  # [M] the stations whose caches the solver chooses
    kept: Bools  # [M, K] what the other stations hold
    ready: Bools  # [M, K] the part of that which can serve

    need: Floats  # [2, K] storage and CPU
    capacity: Floats  # [2, M]

    @classmethod
    def of(cls, problem: Problem) -> "Coefficients":
        control, caches = problem.control, (problem.instant, problem.kept, problem.ready)
        limits = needs(problem), capacities(problem)
        return cls(problem, control.v, float(problem.queue), control.timeout_s, *caches, *limits)

    def for_caches(self, holds: Bools) -> "Coefficients":
        """The same objective over clusters alone, where stations hold `holds` [M, K]."""
        ready = holds & (self.instant[:, None] | self.ready)
        return replace(self, instant=np.zeros_like(self.instant), kept=holds, ready=ready)

    def uplink_only(self) -> "Coefficients":
        """The mean delay if nothing could be cached."""
        return replace(self.for_caches(np.zeros_like(self.kept)), v=1.0, queue=0.0)

    @property
    def weight(self) -> float:
        """What one second of one task's delay costs."""
        return self.v / max(self.problem.task_count, 1)

    @property
    def all_in_cloud(self) -> float:
        """What processing costs if no anchor gains anything."""
        return self.weight * float(self.problem.cloud_s.sum())

    @property
    def constant(self) -> float:
        kept_cost = float(self.problem.services.cost[self.kept.nonzero()[1]].sum())
        return self.queue * (kept_cost - self.problem.control.budget) + self.all_in_cloud

    @property
    def copy_costs(self) -> Floats:
        """[K] of each copy that the solver adds."""
        return self.queue * self.problem.services.cost

    @property
    def most_gains(self) -> Floats:
        """[T] no anchor gains more."""
        return self.weight * self.problem.saving_s

    def uplink_costs(self, sinr: Floats) -> Floats:
        """[..., T] a cluster's cost at `sinr` [..., T]: the weighted time that the upload takes."""
        problem = self.problem
        delay_s = radio.uplink_s(
            problem.tasks.bits, sinr, problem.control.bandwidth_hz, self.timeout_s
        )
        return self.weight * delay_s if self.v else np.where(np.isinf(delay_s), np.inf, 0.0)

    def anchor_gains(self, station: Ints) -> tuple[Floats, Floats]:
        """Two arrays [T, C]: what each of `station` [T, C] gains as the task's anchor.

        The first is with what the station is known to hold. The second is with a new copy of the
        task's service, and 0 where none can be added. The station -1 gains nothing.
        """
        service = self.problem.tasks.service[:, None]
        gain = self.most_gains[:, None] * (station >= 0)
        fits = self.need.take(service, axis=1) <= self.capacity.take(station, axis=1)
        addable = (
            fits[0] & fits[1] & self.instant[station] & runnable(self.problem)[station, service]
        )
        return gain * self.ready[station, service], gain * addable
