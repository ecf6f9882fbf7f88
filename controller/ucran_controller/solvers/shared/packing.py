"""Which services to put at which stations of a shared cluster: a depth-first branch and bound.

Each task gains what its best anchor offers, and each copy costs its price. Shapes: K services,
T tasks, M stations, and a cluster of B stations that is padded with -1.
"""

from typing import NamedTuple

import numpy as np

from ucran_controller.kernels.knapsack import knapsack
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.kernels.compiler import reads, subroutine, typed_kernel, writes


class PackingItems(NamedTuple):
    """What there is to pack. Services are tried in order, so the most promising come first."""

    assured: Floats  # [M, T] an anchor's gain without a new copy
    hosted: Floats  # [M, T] its gain with one
    first_task: Ints  # [K + 1] service k is asked for by tasks first_task[k]:first_task[k + 1]
    price: Floats  # [K]
    need: Floats  # [2, K] storage and CPU
    capacity: Floats  # [2, M]
    by_density: Ints  # [2, K] services by falling gain per need; other orders only slow the search


_ITEMS = (*[reads(float, 2)] * 2, reads(int, 1), reads(float, 1), *[reads(float, 2)] * 2)
_REPACK_NODES, _REPACK_PASSES = 200, 6


class Packing:
    """The search for the best caches of `cluster` [B] that gain more than `to_beat`."""

    def __init__(self, items: PackingItems, cluster: Ints, to_beat: float = -np.inf) -> None:
        self._items, self._cluster = items, np.ascontiguousarray(cluster)
        self._barred = np.zeros((len(items.price), len(cluster)), dtype=bool)
        self.holds = self._barred.copy()  # [K, B] the best packing so far
        self.gain = to_beat  # what it gains
        self.ceiling = np.inf  # none gains more; equals `gain` once the search has ended
        self._repacked: float | None = None  # the gain that `_repack` could not raise

    def advance(self, allowance: float) -> float:
        """Search on, for about `allowance` of work. Returns the work."""
        self.gain, self.ceiling, work = _pack(
            *self._items, self._cluster, self.holds, self._barred, self.gain, allowance
        )
        if self.gain < self.ceiling and self._repacked != self.gain:
            # Going back changes only the last services, so it is slow to mend an early choice.
            holds = self.holds.copy()
            gain, more_work = _repack(*self._items[:-1], self._cluster, holds)
            if gain > self.gain:
                self.holds, self.gain = holds, min(gain, self.ceiling)
            self._repacked, work = self.gain, work + more_work
        return work


@typed_kernel(*_ITEMS, reads(float, 1), int)
def gains_alone(
    assured: Floats,
    hosted: Floats,
    first_task: Ints,
    price: Floats,
    need: Floats,
    capacity: Floats,
    withheld: Floats,
    most_nodes: int,
) -> Floats:
    """[M + 1] no less than each station gains alone, if tasks keep `withheld` [T]; and then 0."""
    services = len(price)
    gains, profit = np.zeros(len(assured) + 1), np.empty(services)
    scratch, chosen = np.empty((2, services), np.int64), np.empty(services, np.bool_)
    for station in range(len(assured)):
        for k in range(services):
            profit[k] = -price[k]
            for task in range(first_task[k], first_task[k + 1]):
                gains[station] += max(assured[station, task] - withheld[task], 0.0)
                floor = max(assured[station, task], withheld[task])
                profit[k] += max(hosted[station, task] - floor, 0.0)
        room = capacity[0, station], capacity[1, station]
        gains[station] += knapsack(profit, need, room, (0, services), most_nodes, scratch, chosen)
    return gains


@typed_kernel(*_ITEMS, reads(int, 1), writes(bool, 2))
def _repack(
    assured: Floats,
    hosted: Floats,
    first_task: Ints,
    price: Floats,
    need: Floats,
    capacity: Floats,
    cluster: Ints,
    holds: Bools,
) -> tuple[float, float]:
    """Give one station after another its best knapsack, with the others as they are in `holds`.

    Returns the gain of the new `holds` [K, B], and the work.
    """
    services, size = holds.shape
    profit, chosen = np.empty(services), np.empty(services, np.bool_)
    scratch, gain, turns, settled = np.empty((2, services), np.int64), 0.0, 0, 0
    while settled < size and turns < _REPACK_PASSES * size:
        j, turns, settled = turns % size, turns + 1, settled + 1
        station = cluster[j]
        if station < 0:
            continue
        gain = before = after = 0.0
        for k in range(services):
            profit[k] = -price[k]
            for other in range(size):
                gain -= price[k] * (holds[k, other] and other != j)
            for task in range(first_task[k], first_task[k + 1]):
                without = 0.0
                for other in range(size):
                    if cluster[other] >= 0:
                        offers = hosted if holds[k, other] and other != j else assured
                        without = max(without, assured[cluster[other], task])
                        without = max(without, offers[cluster[other], task])
                gain += without
                profit[k] += max(hosted[station, task] - without, 0.0)
        room = capacity[0, station], capacity[1, station]
        knapsack(profit, need, room, (0, services), _REPACK_NODES, scratch, chosen)
        for k in range(services):
            before, after = before + profit[k] * holds[k, j], after + profit[k] * chosen[k]
        if after > before:
            settled = 1
            for k in range(services):
                holds[k, j] = chosen[k]
        gain += max(before, after)
    return gain, turns * (3.0 * size * assured.shape[1] + services * (services + _REPACK_NODES))


@subroutine
def _most_to_come(
    first: int, most: Floats, free: Floats, need: Floats, by_density: Ints, fits: Bools
) -> float:
    """A bound on what services `first` and later add, with the `free` [2, B] capacity pooled.

    For any multiplier r >= 0 on one resource, it is r * free + sum_k max(0, most_k - r * need_k).
    """
    services = len(most)
    for k in range(services):
        fits[k] = False
        if k >= first and most[k] > 0:
            for j in range(free.shape[1]):
                fits[k] |= need[0, k] <= free[0, j] and need[1, k] <= free[1, j]
    least = np.inf
    for resource in range(2):
        pool = used = multiplier = 0.0
        for j in range(free.shape[1]):
            pool += max(free[resource, j], 0.0)
        for k in by_density[resource]:
            if fits[k]:
                used += need[resource, k]
                if used > pool:
                    multiplier = most[k] / need[resource, k]
                    break
        bound = multiplier * pool
        for k in range(first, services):
            if fits[k]:
                bound += max(most[k] - multiplier * need[resource, k], 0.0)
        least = min(least, bound)
    return least


@typed_kernel(*_ITEMS, reads(int, 2), reads(int, 1), writes(bool, 2), writes(bool, 2), float, float)
def _pack(
    assured: Floats,
    hosted: Floats,
    first_task: Ints,
    price: Floats,
    need: Floats,
    capacity: Floats,
    by_density: Ints,
    cluster: Ints,
    holds: Bools,
    barred: Bools,
    best: float,
    allowance: float,
) -> tuple[float, float, float]:
    """Advance the search by `allowance`. Returns the best gain, a ceiling on it, and the work.

    A dive takes every copy (service k, position j) that fits, pays and is not barred. Going back
    bars the last copy that was taken, so `barred` alone says where the search stands.
    """
    services, size, tasks = len(price), len(cluster), assured.shape[1]
    free, most, fits = np.full((2, size), -1.0), np.empty(services), np.empty(services, np.bool_)
    gain, gain_before = np.zeros(tasks), np.empty((size, tasks))
    taken = np.empty(services * size, np.int64)  # a stack of k * size + j
    before = np.empty((services * size, 3))  # value and free capacity, to undo without rounding
    value = 0.0
    for j in range(size):
        if cluster[j] >= 0:
            free[0, j], free[1, j] = capacity[0, cluster[j]], capacity[1, cluster[j]]
    for k in range(services):
        most[k] = -price[k]
        for task in range(first_task[k], first_task[k + 1]):
            with_copy = 0.0
            for station in cluster:
                if station >= 0:
                    gain[task] = max(gain[task], assured[station, task])
                    with_copy = max(with_copy, hosted[station, task])
            value += gain[task]
            most[k] += max(with_copy - gain[task], 0.0)
    ceiling = value + _most_to_come(0, most, free, need, by_density, fits)
    step_work = 30.0 + services * (6 + 2 * size)
    work, depth, place, dived = 2 * step_work + 3 * tasks * size, 0, 0, False
    while best < ceiling:
        while place < services * size:
            k, j = divmod(place, size)
            if j == 0 and dived and most[k] > 0:
                work += step_work
                if value + _most_to_come(k, most, free, need, by_density, fits) <= best:
                    break
            if need[0, k] <= free[0, j] and need[1, k] <= free[1, j] and not barred[k, j]:
                station, profit = cluster[j], -price[k]
                for task in range(first_task[k], first_task[k + 1]):
                    profit += max(hosted[station, task] - gain[task], 0.0)
                work += 5 * (first_task[k + 1] - first_task[k])
                if profit > 0:
                    taken[depth], before[depth, 0] = place, value
                    for resource in range(2):
                        before[depth, 1 + resource] = free[resource, j]
                        free[resource, j] -= need[resource, k]
                    for task in range(first_task[k], first_task[k + 1]):
                        gain_before[j, task] = gain[task]
                        gain[task] = max(gain[task], hosted[station, task])
                    value += profit
                    depth += 1
            place += 1
        dived = True
        if value > best:
            best = value
            holds.fill(False)
            for level in range(depth):
                holds[taken[level] // size, taken[level] % size] = True
        if depth == 0:
            return best, best, work
        depth -= 1
        k, j = divmod(taken[depth], size)
        value, free[0, j], free[1, j] = before[depth, 0], before[depth, 1], before[depth, 2]
        for task in range(first_task[k], first_task[k + 1]):
            gain[task] = gain_before[j, task]
        place = taken[depth] + 1
        barred[k, j] = True
        for later in range(place, services * size):
            barred[later // size, later % size] = False
        work += 2 * step_work
        if work > allowance:
            break
    return best, max(ceiling, best), work
