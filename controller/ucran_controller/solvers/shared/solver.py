"""The optimum for a shared cluster by Benders decomposition, or the best so far and its gap.

The search is a generator that yields after every millisecond or so of work. Whenever it has
yielded, each cluster is either known to be no better than the best, or covered by the bound of
an open family or of an unfinished packing. So it can be stopped anywhere.
"""

import heapq
from collections import deque
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from ucran_controller.solvers.capacity import eligible_stations
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.effort import Effort
from ucran_controller.solvers.shared.caching import CachingSubproblem
from ucran_controller.solvers.shared.master import ClusterFamily, MasterBounds
from ucran_controller.solvers.shared.packing import Packing
from ucran_controller.solvers.shared.trials import CALL_WORK, MAX_WORK, STEP_WORK, ClusterTrials
from ucran_controller.solvers.shared.uplink import Uplinks
from ucran_model import Control, Decision
from ucran_model.arrays import Bools, Floats, Ints

MAX_BATCH = 512  # clusters that are listed at once
MAX_BATCH_ENTRIES = 2**17  # clusters x stations x tasks
TOLERANCE = 1e-12  # relative; closer values count as equal


class SharedSolver:
    """Minimises the objective over one shared cluster and the caches of instant stations."""

    in_doubt = False  # the last search ran out of work

    def prepare(self, control: Control) -> None:
        """Its kernels were compiled on import."""

    def solve(self, coefficients: Coefficients, effort: Effort) -> Decision:
        search = _BendersSearch(coefficients)
        for _ in search.steps():
            if search.best and (search.work > MAX_WORK or not effort.more()):
                break
        self.in_doubt = search.work > MAX_WORK
        return search.decision()

    def best_caches(self, coefficients: Coefficients, serves: Bools, effort: Effort) -> Bools:
        trials = ClusterTrials(coefficients, effort)
        trials.run(np.flatnonzero(serves.any(axis=0))[None])
        return trials.decision().holds


class _Visit(NamedTuple):
    """A cluster whose caching is solved, or being solved."""

    cluster: Ints
    uplink: float  # the sum of its tasks' cluster costs
    packing: Packing
    first_bound: float  # on its value, from the cuts

    @property
    def bound(self) -> float:
        return max(self.first_bound, self.uplink - self.packing.ceiling)


class _BendersSearch:
    def __init__(self, coefficients: Coefficients) -> None:
        self._problem = problem = coefficients.problem
        self._coefficients = coefficients
        self._uplinks, self._caching = Uplinks(coefficients), CachingSubproblem(coefficients)
        self._all_in_cloud = self._caching.anchors.baseline
        cuts, self.work = self._caching.first_cuts(STEP_WORK)
        self._master = MasterBounds(coefficients, cuts)

        stations = eligible_stations(problem)
        size = min(problem.control.max_cluster_size, len(stations))
        self._everything = ClusterFamily(stations[:0], stations, size)
        self._batch = min(MAX_BATCH, MAX_BATCH_ENTRIES // (size * problem.task_count + 1) + 1)
        # A packing fills stations in order, and wastes fewer copies if the first hear the most.
        self._fill_order = np.append(-problem.heard.sum(axis=0), 1)  # padding stays last
        self._order = count()  # breaks ties in the heap
        self._families = [(-np.inf, next(self._order), self._everything)]
        self._unfinished: deque[_Visit] = deque()
        self._visited: set[frozenset[int]] = set()
        self.best: _Visit | None = None
        self._value = self._cutoff = np.inf  # of the best, and what it takes to beat it

    def steps(self) -> Iterator[None]:
        if not self._everything.has_at_most(self._batch):
            yield from self._start_well()
        while self._families and self._families[0][0] < self._cutoff:
            bound, _, family = self._families[0]  # it stays open until it is dealt with
            if family.has_at_most(self._batch):
                yield from self._examine(family.clusters())
                heapq.heappop(self._families)
            else:
                self._split(bound, family)
                yield
        while self._unfinished:
            visit = self._unfinished.popleft()
            if visit.bound < self._cutoff:
                self._advance(visit)
                yield

    def decision(self) -> Decision:
        assert self.best
        problem, cluster = self._problem, self.best.cluster
        chosen = np.zeros(len(problem.stations.ids) + 1, dtype=bool)
        chosen[cluster] = True
        holds = self._caching.holds(cluster, self.best.packing)
        least = min([self._cutoff, *(each.bound for each in self._unfinished)])
        if self._families:
            bound, _, family = self._families[0]
            least = min(least, bound if bound > -np.inf else self._narrow(family, np.inf)[0])
        charges = max(least + self._all_in_cloud, 0.0)  # no delay is negative
        lower = charges + self._coefficients.kept_cost if self._value < np.inf else None
        serves = problem.heard & chosen[:-1]
        return self._coefficients.decision(serves, holds, lower, self._caching.anchors)

    def _start_well(self) -> Iterator[None]:
        """Follow the bounds down to one cluster, then swap stations for as long as that helps."""
        bound, family = self._narrow(self._everything, np.inf)
        self._families = [(bound, next(self._order), family)]
        while (family := family.with_first(1 + family.spare // 8)).spare:
            family = self._narrow(family, np.inf)[1]
        yield from self._examine(family.chosen[None])
        before = np.inf
        while self.best and self._value < before:
            before = self._value
            for position in range(self._everything.spare):
                rest = np.delete(self.best.cluster, position)
                swaps = ClusterFamily(rest, np.setdiff1d(self._everything.free, rest), 1).clusters()
                for start in range(0, len(swaps), self._batch):
                    yield from self._examine(swaps[start : start + self._batch])

    def _narrow(self, family: ClusterFamily, cutoff: float) -> tuple[float, ClusterFamily]:
        """Its bound, and the family with the free stations that might beat `cutoff`, best first."""
        first, second = self._master.station_bounds(family)
        tasks = self._problem.task_count
        self.work += CALL_WORK * (5 + min(tasks / 3, 8)) + 60 * len(family.free) * tasks
        bounds = np.maximum(first, second)
        order = np.lexsort((second, bounds))
        free = family.free[order[bounds[order] <= cutoff]]
        return float(bounds[order[0]]), family._replace(free=free)

    def _split(self, bound: float, family: ClusterFamily) -> None:
        """Replace the first open family by two: with its most promising station, and without."""
        new_bound, family = self._narrow(family, self._cutoff)
        heapq.heappop(self._families)
        bound = max(bound, new_bound)
        if bound >= self._cutoff:
            return
        parts = [family]
        if not family.has_at_most(self._batch):
            parts = [family.with_first(1), family._replace(free=family.free[1:])]
        for part in parts:
            heapq.heappush(self._families, (bound, next(self._order), part))

    def _examine(self, clusters: Ints) -> Iterator[None]:
        """Benders' loop over `clusters` [n, B]: visit the one with the lowest bound, and cut."""
        if self.best:
            self.work += 2 * CALL_WORK + clusters.size * (20 + 10 * self._problem.task_count)
            bounds = self._master.cluster_bounds(clusters)
            clusters = clusters[bounds.argsort(kind="stable")[: (bounds < self._cutoff).sum()]]
            yield
        while len(clusters):
            costs, work = self._uplinks.costs(clusters, 2 * STEP_WORK)
            self.work += work + CALL_WORK
            yield from self._cut_down(clusters[: len(costs)], costs.sum(axis=1))
            clusters = clusters[len(costs) :]
            if len(clusters):
                yield

    def _cut_down(self, clusters: Ints, uplink: Floats) -> Iterator[None]:
        bounds = uplink - self._master.gain_ceilings(clusters)
        while bounds[index := bounds.argmin()] < self._cutoff or not self.best:
            cluster, bound = clusters[index].copy(), float(bounds[index])
            bounds[index] = np.inf
            if (members := frozenset(cluster.tolist()) - {-1}) in self._visited:
                continue
            self._visited.add(members)
            cluster = cluster[self._fill_order[cluster].argsort(kind="stable")]
            to_beat = uplink[index] - self._cutoff if self._value < np.inf else -np.inf
            packing = self._caching.packing(cluster, to_beat)
            self._advance(_Visit(cluster, float(uplink[index]), packing, bound))
            if bounds.min() >= self._cutoff:
                return
            if packing.gain > to_beat:
                cut, work = self._caching.cut_at(cluster, packing, STEP_WORK)
                self.work += work + CALL_WORK
                self._master.add(cut)
                bounds = np.maximum(bounds, uplink - cut.ceilings(clusters))
            yield

    def _advance(self, visit: _Visit) -> None:
        """Take a step of a cluster's packing, and put it aside if that does not end it."""
        packing = visit.packing
        before = packing.gain
        self.work += packing.advance(STEP_WORK) + CALL_WORK
        value = visit.uplink - packing.gain
        if not self.best or (packing.gain > before and value < self._value):
            self.best, self._value = visit, value
            if value < np.inf:
                self._cutoff = value - TOLERANCE * (visit.uplink + self._all_in_cloud)
        if packing.gain < packing.ceiling:
            self._unfinished.append(visit)
