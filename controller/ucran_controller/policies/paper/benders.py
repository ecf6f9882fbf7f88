"""Algorithm 2, and the two searches for a target that it can meet."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from ucran_controller.policies.base import Effort
from ucran_controller.policies.paper.master import Master, Sample, gibbs, members
from ucran_controller.policies.paper.primal import TOLERANCE, CachingLp, Primal
from ucran_controller.solvers.capacity import eligible_stations
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.shared.uplink import Uplinks
from ucran_model import Problem
from ucran_model.arrays import Bools, Floats

# Table I
MAX_ROUNDS = 2000
BOUNDS_TOLERANCE = 1e-4
DICHOTOMY_STEPS = 10
DICHOTOMY_TOLERANCE_S = 1e-2

_PROBABILITIES = np.linspace(1, 0, 11).tolist()


class RelaxedPlan(NamedTuple):
    cluster: Bools  # [M]
    probability: Floats  # [J, M]


class Round(NamedTuple):
    """Algorithm 2 after one primal and one master. Bounds leave out the constants of (18a)."""

    plan: RelaxedPlan | None  # the best so far
    upper: float
    sample: Sample  # its value is what the paper calls the lower bound
    master: Master


class Benders:
    """The searches of one slot. The problem must have a task and an idle station."""

    def __init__(
        self, problem: Problem, primal_for: Callable[[int, int], Primal], effort: Effort
    ) -> None:
        self._problem, self._effort = problem, effort
        self._idle, self._uplinks = eligible_stations(problem), Uplinks(Coefficients.of(problem))
        self.caching = CachingLp.of(problem, self._idle)
        self._primal = primal_for(*self.caching.allowed.shape)
        self._rng = np.random.default_rng(problem.slot)
        self._uplink_term = cache(self._weighted_uplink)

    def rounds(self, target: float, start: RelaxedPlan | None = None) -> Iterator[Round]:
        """Algorithm 2, for caches that save the share `target` of what caching can save."""
        size = min(self._problem.control.max_cluster_size, len(self._idle))
        master = Master(self._idle, size, self._uplink_term)
        self._primal.pose(self.caching, target)
        first = np.flatnonzero(start.cluster) if start else self._rng.permutation(self._idle)[:size]
        cluster = sum(1 << station for station in first.tolist())
        plan, upper = None, math.inf
        for _ in range(MAX_ROUNDS):
            if not self._effort.more():
                return
            mask = self._mask(cluster)
            solution, cut = self._primal.solve(mask)
            master.add(cut, cluster, solution.drift if solution else math.inf)
            if solution and (value := master.value(cluster)) < upper:
                plan, upper = RelaxedPlan(mask, solution.probability), value
            sample = gibbs(master, self._rng, self._effort)
            yield Round(plan, upper, sample, master)
            if sample.value >= upper - BOUNDS_TOLERANCE:
                return
            cluster = sample.cluster

    def solve(self, target: float, start: RelaxedPlan | None = None) -> RelaxedPlan | None:
        plan = None
        for latest in self.rounds(target, start):
            plan = latest.plan
        return plan

    def relax(self) -> RelaxedPlan | None:
        """One service: lower its caching probability from 1 until (18) is feasible."""
        caching = self.caching
        for probability in _PROBABILITIES:
            # Algorithm 2 would take many rounds to learn that no station can be the host.
            fits = (probability * caching.need <= caching.capacity + TOLERANCE).all(axis=0)
            if probability and not (fits & caching.allowed[0]).any():
                continue
            if plan := self.solve(probability):
                return plan
        return None

    def dichotomy(self) -> RelaxedPlan | None:
        """Algorithm 3: bisect for the least mean processing delay that (36) can meet.

        The target stands for the delay: 0 for (38), all in the cloud, and 1 for (37).
        """
        span_s = float(self._problem.saving_s.mean())
        plan, met, missed = None, 0.0, 1.0
        for _ in range(DICHOTOMY_STEPS):
            target = (met + missed) / 2
            found = self.solve(target, start=plan)
            if not self._effort.more():
                return plan or found  # a search that was cut short may have a poor cluster
            if not found:
                missed = target
                continue
            plan, met = found, target
            if (missed - met) / 2 * span_s < DICHOTOMY_TOLERANCE_S:
                break
        return plan or self.solve(0.0)

    def _mask(self, cluster: int) -> Bools:
        mask = np.zeros(len(self._problem.stations.ids), dtype=bool)
        mask[list(members(cluster))] = True
        return mask

    def _weighted_uplink(self, cluster: int) -> float:
        return float(self._uplinks.costs(np.array([list(members(cluster))]))[0].sum())
