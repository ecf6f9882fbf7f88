"""Benders' primal, the best caches for a given cluster, and the cuts that it yields.

A gain is what caching takes off the objective: `v / T * saved delay - queue * cost`, counting the
cost of `instant` stations only.
"""

from typing import NamedTuple

import numpy as np

from ucran_controller.policies.packing import Goods, Packing, density_order
from ucran_controller.solvers.capacity import capacities, needs
from ucran_model import Problem
from ucran_model.arrays import Bools, Floats, Ints


class Cut(NamedTuple):
    """No cluster gains more than `offset + per_station[cluster].sum()`."""

    offset: float
    per_station: Floats  # [M + 1], never negative; the last entry is 0, for padding

    def ceilings(self, clusters: Ints) -> Floats:
        """[n] the most that each of `clusters` [n, B] can gain."""
        summed: Floats = self.per_station.take(clusters).dot(np.ones(clusters.shape[1]))
        return summed + self.offset


class Caching:
    """One problem's requested services, laid out for packing."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        services, wanted = problem.services, problem.tasks.service
        gain = problem.saving_s * (problem.control.v / max(problem.task_count, 1))
        total = np.bincount(wanted, gain, len(services.ids))
        price = float(problem.queue) * services.cost
        net = total - price
        asked = total.nonzero()[0]
        self._services = asked = asked[(-net[asked]).argsort(kind="stable")]
        tasks = gain.nonzero()[0]
        rank = np.empty(len(total), dtype=int)
        rank[asked] = np.arange(len(asked))
        tasks = tasks[rank[wanted[tasks]].argsort(kind="stable")]
        self._gain, self._rank = gain[tasks], rank[wanted[tasks]]
        need, capacity = needs(problem).take(asked, axis=1), capacities(problem)
        hears = problem.heard[tasks].T.copy()
        if problem.instant.all():
            has_ready, most = np.zeros(hears.shape, dtype=bool), np.maximum(net, 0)
        else:
            has_ready = np.ascontiguousarray(hears & problem.ready[:, wanted[tasks]])
            most = np.maximum(net, total * problem.ready.any(axis=0))
            capacity[:, ~problem.instant] = -1
        self._most = float(most.sum())
        first_task = self._rank.searchsorted(np.arange(len(asked) + 1))
        by_density = density_order(net[asked], need)
        self._goods = Goods(first_task, price[asked], need, by_density, capacity, hears, has_ready)

    def packing(self, cluster: Ints, to_beat: float = -np.inf) -> Packing:
        """The search for the best caches of `cluster` [B]; `advance` it until it ends."""
        return Packing(self._goods, self._gain, cluster[None], to_beat)

    def holds(self, cluster: Ints, packing: Packing) -> Bools:
        """[M, K] what all stations hold under the best packing that was found for `cluster`."""
        holds = self._problem.kept.copy()
        service, position = packing.holds[0].nonzero()
        holds[cluster[position], self._services[service]] = True
        return holds

    def first_cuts(self, allowance: float) -> tuple[list[Cut], float]:
        """Two cuts that need no visit, and the work.

        A cluster gains no more than its stations would each alone, and no more than if one copy
        of each service reached everyone.
        """
        each_alone, work = self._cut(self._gain, allowance)
        return [each_alone, Cut(self._most, np.zeros(len(each_alone.per_station)))], work

    def cut_at(self, cluster: Ints, packing: Packing, allowance: float) -> tuple[Cut, float]:
        """The cut that a cluster's packing suggests, and the work.

        Tasks that it serves at the edge offer other stations only what their copies cost, so that
        a second host is worth nothing. The other tasks offer their whole gain.
        """
        goods, held = self._goods, packing.holds[0]
        for_free = goods.has_ready[cluster[cluster >= 0]].any(axis=0)
        paying = (held[self._rank] & goods.hears[cluster].T).any(axis=1) & ~for_free
        earned = np.bincount(self._rank, self._gain * paying, len(held))[self._rank]
        spent = (goods.price * held.sum(axis=1))[self._rank]
        share = np.where(for_free, 0.0, 1.0)
        np.divide(spent, earned, out=share, where=paying & (earned > spent))
        return self._cut(self._gain * share, allowance)

    def _cut(self, offer: Floats, allowance: float) -> tuple[Cut, float]:
        """gain(cluster) <= sum_t (gain_t - offer_t) + sum_m knapsack_m(offer).

        This holds for any 0 <= `offer` [T] <= gain: a task that is served at the edge keeps
        gain - offer, and pays its offer to at least one station.
        """
        stations = np.arange(len(self._goods.hears) + 1)
        stations[-1] = -1
        alone = Packing(self._goods, offer, stations[:, None])
        work = alone.advance(allowance)
        return Cut(float((self._gain - offer).sum()), alone.ceiling), work
