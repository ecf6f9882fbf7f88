"""Benders' subproblem, the best caches for a given cluster, and the cuts that it yields.

A cluster's gain is what its anchors take off the objective, less the cost of its new copies.
"""

from typing import NamedTuple

import numpy as np

from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.shared.packing import Packing, PackingItems, gains_alone
from ucran_model.arrays import Bools, Floats, Ints


class GainCut(NamedTuple):
    """No cluster gains more than `offset + per_station[cluster].sum()`."""

    offset: float
    per_station: Floats  # [M + 1], never negative; the last entry is 0, for padding

    def ceilings(self, clusters: Ints) -> Floats:
        """[n] the most that each of `clusters` [n, B] can gain."""
        summed: Floats = self.per_station.take(clusters).dot(np.ones(clusters.shape[1]))
        return summed + self.offset


class CachingSubproblem:
    """One problem's requested services, laid out for packing."""

    def __init__(self, coefficients: Coefficients) -> None:
        problem, self._kept = coefficients.problem, coefficients.kept
        self.anchors = anchors = coefficients.anchor_gains(
            np.where(problem.heard, np.arange(len(self._kept)), -1)
        )
        wanted, gain, price = problem.tasks.service, anchors.most, coefficients.copy_costs
        total = np.bincount(wanted, gain, len(price))
        net = total - price
        asked = total.nonzero()[0]
        self._services = asked = asked[(-net[asked]).argsort(kind="stable")]
        tasks = gain.nonzero()[0]
        rank = np.empty(len(total), dtype=int)
        rank[asked] = np.arange(len(asked))
        tasks = tasks[rank[wanted[tasks]].argsort(kind="stable")]
        self._rank, need = rank[wanted[tasks]], coefficients.need.take(asked, axis=1)
        assured, hosted = anchors.assured[tasks].T.copy(), anchors.hosted[tasks].T.copy()
        without_copies = np.bincount(self._rank, assured.max(axis=0, initial=0.0), len(asked))
        self._most = float(np.maximum(net[asked], without_copies).sum())
        first_task = self._rank.searchsorted(np.arange(len(asked) + 1))
        by_density = np.arctan2(need, net[asked]).argsort(axis=1, kind="stable").copy()
        self._items = PackingItems(
            assured, hosted, first_task, price[asked], need, coefficients.capacity, by_density
        )

    def packing(self, cluster: Ints, to_beat: float = -np.inf) -> Packing:
        """The search for the best caches of `cluster` [B]; `advance` it until it ends."""
        return Packing(self._items, cluster, to_beat)

    def holds(self, cluster: Ints, packing: Packing) -> Bools:
        """[M, K] what all stations hold under the best packing that was found for `cluster`."""
        holds = self._kept.copy()
        service, position = packing.holds.nonzero()
        holds[cluster[position], self._services[service]] = True
        return holds

    def first_cuts(self, allowance: float) -> tuple[list[GainCut], float]:
        """Two cuts that need no visit, and the work.

        A cluster gains no more than its stations would each alone, and no more than if one copy
        of each service reached everyone.
        """
        each_alone, work = self._cut(np.zeros(len(self._rank)), allowance)
        return [each_alone, GainCut(self._most, np.zeros(len(each_alone.per_station)))], work

    def cut_at(self, cluster: Ints, packing: Packing, allowance: float) -> tuple[GainCut, float]:
        """The cut that a cluster's packing suggests, and the work.

        Tasks withhold what they gain in it, less their share of what their copies cost, so that
        a second host is worth nothing.
        """
        items, held = self._items, packing.holds
        assured = items.assured[cluster[cluster >= 0]].max(axis=0, initial=0.0)
        hosted = (held[self._rank].T * items.hosted[cluster]).max(axis=0, initial=0.0)
        extra = np.maximum(hosted - assured, 0.0)
        earned = np.bincount(self._rank, extra, len(held))
        left = np.maximum(earned - items.price * held.sum(axis=1), 0.0) / np.maximum(earned, 1e-300)
        return self._cut(assured + extra * left[self._rank], allowance)

    def _cut(self, withheld: Floats, allowance: float) -> tuple[GainCut, float]:
        """gain(cluster) <= sum_t withheld_t + the sum over its stations of what each gains alone.

        This holds for any `withheld` [T] >= 0, as a task pays the rest of its gain to its anchor.
        """
        stations, tasks = self._items.assured.shape
        node_work = 10 + 2 * len(self._services)
        nodes = min(
            int(allowance / max(stations, 1) / node_work), 2 ** min(len(self._services), 20)
        )
        alone = gains_alone(*self._items[:-1], withheld, nodes + 2)
        return GainCut(float(withheld.sum()), alone), stations * (3 * tasks + nodes * node_work)
