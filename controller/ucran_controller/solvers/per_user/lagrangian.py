"""The Lagrangian relaxation, raised by subgradient steps. It bounds and guides the search.

Two rules tie tasks together, and multipliers >= 0 take their place. A station band charges each
user a capacity multiplier, instead of limiting their number. A task keeps its hit multiplier out
of what a new copy would gain it, and offers the rest to every such copy at once. Then

    bound = sum_t (base_t - hit_t) - sum_b capacity_b * room_b - sum_m knapsack_m

where base_t is the task's cheapest option with those charges and without new copies. A copy at
rank r would lower that by benefit[t, r], so it nets sum_t max(benefit - hit, 0) less its cost.

Odd-set cuts may be added, each with a multiplier too. It is a toll on both links of each of the
cut's pairs and a rebate on their copy, and the bound falls by (n - 1) / 2 times it.
"""

from typing import NamedTuple

import numpy as np

from ucran_controller.kernels.cluster_tree import EMPTY, ClusterTree
from ucran_controller.kernels.knapsack import knapsack
from ucran_controller.solvers.per_user.cuts import OddCuts, violated_cuts
from ucran_controller.solvers.per_user.tables import FIRST_COPY, Copies, SlotTables, TaskCosts
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.kernels.compiler import inlined, kernel, subroutine

_STAY = np.zeros(1)  # rates that only work out the bound
_ROUNDING = 1e-14  # multipliers cancel against the tasks' bases, however high they are
_FORGETTING = 0.1  # of running means, per step
# A long run lets stations choose among all copies only every few steps, and these give the bound.
_LONG_FORGETTING, _FULL_EVERY, _FORGOTTEN = 0.04, 4, 0.002
_CUT_UNIT = 2.0  # in mean savings
_MOMENTUM, _STEEPEST = 0.75, 3.0
KNAPSACK_NODES = 400
# A multiplier may have to reach the cost of a timeout, so steps grow while a slope keeps its sign.
_PATIENCE, _GROW, _SHRINK = 4, 1.4, 0.8


class Multipliers(NamedTuple):
    value: Floats
    unit: Floats  # of its steps
    slope: Floats  # of the bound
    momentum: Floats  # a running mean of the slope
    run: Floats  # for how many steps the slope has kept its sign, with that sign
    boost: Floats
    best: Floats  # `value` at the best bound so far


class Responses(NamedTuple):
    """What tasks would do at the multipliers `seen`."""

    seen: Floats  # [T, C]
    base: Floats  # [T]
    base_option: Ints  # [T]
    benefit: Floats  # [T, C]
    option: Ints  # [T, C] the cheapest that includes rank r
    priced: Floats  # [O] scratch
    cheapest: Ints  # [O] scratch


class Offers(NamedTuple):
    """What stations would do."""

    net_gain: Floats  # [copies]
    chosen: Bools  # [copies]
    popularity: Floats  # [copies] a running mean of `chosen`
    gain: Floats  # [M] no less than the best knapsack
    offer: Floats  # [T, C] benefit - hit - tolls
    hosting: Floats  # [T, C] a running mean of whether the offer is positive and its copy chosen


class _PricedCuts(NamedTuple):
    sets: OddCuts
    value: Floats  # [J] the multipliers
    slope: Floats  # [J]
    momentum: Floats  # [J]
    unit: float


_NO_CUTS = _PricedCuts(OddCuts.none(), np.zeros(0), np.zeros(0), np.zeros(0), 0.0)


class Lagrangian:
    """Raises the bound step by step."""

    def __init__(self, tables: SlotTables, start: Floats | None = None) -> None:
        self._tables = tables
        tasks, copies = tables.tasks, len(tables.copies.cost)
        count, options = tasks.cluster.shape
        self.bound = -np.inf
        cheapest = tasks.cluster.min(axis=1)
        typical = np.sort(cheapest)[np.count_nonzero(cheapest < tables.unserved) // 2]
        unit = typical + 0.1 * tasks.saving.mean() or tables.unserved.max()
        self.capacity = _multipliers(np.zeros(len(tasks.room)) if start is None else start, unit)
        self.hit = _multipliers(np.zeros(count), tasks.saving)
        self.responses = Responses(
            seen=np.full(tasks.station_band.shape, -1.0),
            base=np.empty(count),
            base_option=np.empty(count, dtype=np.int64),
            benefit=np.empty(tasks.station_band.shape),
            option=np.empty(tasks.station_band.shape, dtype=np.int64),
            priced=np.empty(options),
            cheapest=np.empty(options, dtype=np.int64),
        )
        gain = np.zeros(len(tables.copies.start) - 1)
        offer, hosting = np.zeros((2, *tasks.copy.shape))
        self.offers = Offers(
            np.empty(copies), tables.no_copies(), np.zeros(copies), gain, offer, hosting
        )
        self._cuts = _NO_CUTS
        self._scratch = np.empty((2, copies), dtype=np.int64)
        self.ascend(_STAY)
        if copies > FIRST_COPY:
            self._offer_fair_shares()

    def ascend(self, rates: Floats, *, long_run: bool = False) -> None:
        """Take one step for each of `rates`, which scale the steps."""
        tables = self._tables
        self.bound = _ascend(
            tables.tree, tables.tasks, tables.copies, self.capacity, self.hit, self._cuts,
            self.responses, self.offers, self._scratch, rates, long_run, self.bound,
        )  # fmt: skip

    def add_cuts(self) -> None:
        """Add cuts that recent steps have broken, in place of those that have no multiplier."""
        offers, old, kept = self.offers, self._cuts, self._cuts.value > 0
        new = violated_cuts(
            self._tables, offers.popularity, offers.hosting, self.responses.benefit, self.hit.value
        )
        value = np.append(old.value[kept], np.zeros(len(new.task_start) - 1))
        slope, momentum = np.zeros((2, len(value)))
        unit = _CUT_UNIT * float(self._tables.tasks.saving.mean())
        self._cuts = _PricedCuts(old.sets.replaced(kept, new), value, slope, momentum, unit)

    def return_to_best(self) -> None:
        """Make the responses and offers those of the best bound."""
        self.capacity.value[:], self.hit.value[:] = self.capacity.best, self.hit.best
        self.ascend(_STAY)

    def try_multipliers(self, multipliers: Floats) -> None:
        """Go on from `multipliers` if that raises the bound."""
        if (multipliers == self.capacity.value).all():
            return
        before, self.capacity.value[:] = self.bound, multipliers
        self.ascend(_STAY)
        if self.bound == before:
            self.return_to_best()

    def _offer_fair_shares(self) -> None:
        """A start near the optimum: each task offers its share of the copy that is cheapest."""
        copy, benefit = self._tables.tasks.copy, self.responses.benefit
        users = np.bincount(copy.ravel(), benefit.ravel() > 0)[copy]
        share = np.where(benefit > 0, self._tables.copies.cost[copy] / np.maximum(users, 1), np.inf)
        self.hit.value[:] = np.maximum(benefit.max(axis=1) - share.min(axis=1), 0.0)
        self.ascend(_STAY)


def _multipliers(start: Floats, unit: Floats | float) -> Multipliers:
    units, slope, momentum, run, boost, best = np.zeros((6, len(start)))
    units[:], boost[:] = unit, 1.0
    return Multipliers(start, units, slope, momentum, run, boost, best)


@kernel
def _ascend(
    tree: ClusterTree,
    tasks: TaskCosts,
    copies: Copies,
    capacity: Multipliers,
    hit: Multipliers,
    cuts: _PricedCuts,
    responses: Responses,
    offers: Offers,
    scratch: Ints,
    rates: Floats,
    long_run: bool,
    best: float,
) -> float:
    """Step along the slopes, and return the best bound."""
    count, has_copies = len(tasks.saving), len(copies.cost) > FIRST_COPY
    forgetting = _LONG_FORGETTING if long_run else _FORGETTING
    for step, rate in enumerate(rates):
        sloping = _step_cuts(cuts, rate, hit.value)
        sloping |= _step(capacity, rate, _GROW) | _step(hit, rate, 1.0)
        done = rate > 0 and not sloping  # the bound is at its maximum, or so it seems
        full = done or not long_run or (len(rates) - step) % _FULL_EVERY == 1
        bound = 0.0
        for station_band in range(len(tasks.room)):
            bound -= capacity.value[station_band] * tasks.room[station_band] * (1 + _ROUNDING)
            capacity.slope[station_band] = -tasks.room[station_band]
        for task in range(count):
            _respond(tree, tasks, capacity.value, task, responses)
            bound += responses.base[task] - hit.value[task]
        if has_copies:
            bound -= _make_offers(tasks, copies, hit.value, cuts, responses.benefit, offers)
            bound -= _choose_copies(copies, offers, scratch, full, forgetting)
        for task in range(count):
            hosts, bands = 0.0, tasks.station_band[task]
            for rank in range(len(bands) * has_copies):
                used = (offers.offer[task, rank] > 0) & offers.chosen[tasks.copy[task, rank]]
                offers.hosting[task, rank] += forgetting * (used - offers.hosting[task, rank])
                if used:
                    hosts += 1
                    _count(tree, bands, responses.option[task, rank], 1.0, capacity.slope)
            _count(tree, bands, responses.base_option[task], 1 - hosts, capacity.slope)
            hit.slope[task] = hosts - 1
        _slope_cuts(cuts, offers, hit)
        if full and bound > best:
            best = bound
            _keep(capacity)
            _keep(hit)
        if done:
            break
    return best


@subroutine
def _make_offers(
    tasks: TaskCosts, copies: Copies, hit: Floats, cuts: _PricedCuts, benefit: Floats, out: Offers
) -> float:
    """Fill `out.offer` and `out.net_gain`. Returns what the cuts take off the bound."""
    for copy in range(len(copies.cost)):
        out.net_gain[copy] = -copies.cost[copy]
    for task in range(len(hit)):
        for rank in range(benefit.shape[1]):
            out.offer[task, rank] = benefit[task, rank] - hit[task]
    sets, offer, owed = cuts.sets, out.offer.flat, 0.0
    for cut, toll in enumerate(cuts.value):
        owed += toll * ((sets.task_start[cut + 1] - sets.task_start[cut]) // 2)
        for pair in range(sets.pair_start[cut], sets.pair_start[cut + 1] if toll else 0):
            offer[sets.pair[pair, 0]] -= toll
            offer[sets.pair[pair, 1]] -= toll
            out.net_gain[sets.pair[pair, 2]] += toll
    for task in range(len(hit)):
        for rank in range(benefit.shape[1]):
            out.net_gain[tasks.copy[task, rank]] += max(out.offer[task, rank], 0.0)
    return owed


@subroutine
def _choose_copies(
    copies: Copies, offers: Offers, scratch: Ints, full: bool, forgetting: float
) -> float:
    """What stations gain in all. Unless `full`, they pass over copies not chosen lately."""
    for copy in range(0 if full else len(copies.cost)):
        offers.net_gain[copy] *= offers.popularity[copy] > _FORGOTTEN
    total = 0.0
    for station in range(len(offers.gain)):
        items = copies.start[station], copies.start[station + 1]
        offers.gain[station] = knapsack(
            offers.net_gain, copies.share, (1.0, 1.0), items, KNAPSACK_NODES, scratch, offers.chosen
        )
        total += offers.gain[station]
    for copy in range(FIRST_COPY, len(copies.cost)):
        offers.popularity[copy] += forgetting * (offers.chosen[copy] - offers.popularity[copy])
    return total


@subroutine
def _slope_cuts(cuts: _PricedCuts, offers: Offers, hit: Multipliers) -> None:
    """The slopes in the directions that `_step_cuts` takes."""
    sets, offer = cuts.sets, offers.offer.flat
    for cut in range(len(cuts.value)):
        together, slope = 0, 0.5
        for pair in range(sets.pair_start[cut], sets.pair_start[cut + 1]):
            hosted = (offer[sets.pair[pair, 0]] > 0) + (offer[sets.pair[pair, 1]] > 0)
            together += offers.chosen[sets.pair[pair, 2]] * (hosted - 1)
        for task in sets.task[sets.task_start[cut] : sets.task_start[cut + 1]]:
            slope -= 0.5 + 0.5 * hit.slope[task] * (hit.value[task] > 0)
        cuts.slope[cut] = together + slope


@subroutine
def _step_cuts(cuts: _PricedCuts, rate: float, hit: Floats) -> bool:
    """Tasks pay half of a new toll out of `hit`, so that it leaves a pair's copy as it was."""
    sets, moving = cuts.sets, False
    for cut in range(len(cuts.value)):
        cuts.momentum[cut] += (1 - _MOMENTUM) * (cuts.slope[cut] - cuts.momentum[cut])
        change = max(rate * cuts.unit * cuts.momentum[cut], -cuts.value[cut])
        cuts.value[cut] += change
        moving |= change != 0
        for task in sets.task[sets.task_start[cut] : sets.task_start[cut + 1]]:
            hit[task] = max(hit[task] - change / 2, 0.0)
    return moving


@subroutine
def _step(each: Multipliers, rate: float, grow: float) -> bool:
    """Returns whether any slope was left to follow."""
    sloping = False
    for index in range(len(each.value)):
        slope = min(max(each.slope[index], -_STEEPEST), _STEEPEST)
        if slope <= 0 and each.value[index] == 0:
            each.momentum[index] = each.run[index] = 0.0
            continue
        sloping |= slope != 0
        sign = np.sign(slope)
        if sign * each.run[index] < 0:
            each.boost[index] = max(each.boost[index] * _SHRINK, 1.0)
        each.run[index] = each.run[index] + sign if sign * each.run[index] > 0 else sign
        if abs(each.run[index]) > _PATIENCE:
            each.boost[index] *= grow
        each.momentum[index] += (1 - _MOMENTUM) * (slope - each.momentum[index])
        step = rate * each.unit[index] * each.boost[index] * each.momentum[index]
        each.value[index] = max(each.value[index] + step, 0.0)
    return sloping


@subroutine
def _keep(each: Multipliers) -> None:
    for index in range(len(each.value)):
        each.best[index] = each.value[index]


@inlined
def _count(tree: ClusterTree, station_bands: Ints, option: int, users: float, load: Floats) -> None:
    while option != EMPTY:
        load[station_bands[tree.last[option]]] += users
        option = tree.parent[option]


@inlined
def _respond(tree: ClusterTree, tasks: TaskCosts, price: Floats, task: int, out: Responses) -> None:
    """Bring the task's response up to date, if one of its capacity multipliers has changed."""
    seen, through, priced, cheapest = out.seen[task], out.benefit[task], out.priced, out.cheapest
    changed = False
    for rank in range(len(seen)):
        changed |= seen[rank] != price[tasks.station_band[task, rank]]
        seen[rank] = price[tasks.station_band[task, rank]]
    if not changed:
        return
    priced[EMPTY] = 0.0
    for option in range(1, len(priced)):
        priced[option] = priced[tree.parent[option]] + seen[tree.last[option]]
    for option in range(len(priced)):
        priced[option] += tasks.cluster[task, option]
        cheapest[option] = option
    for rank in range(len(seen)):
        through[rank] = np.inf
    for option in range(len(priced) - 1, 0, -1):  # each becomes the best of its subtree
        rank, parent = tree.last[option], tree.parent[option]
        if priced[option] < through[rank]:
            through[rank], out.option[task, rank] = priced[option], cheapest[option]
        if priced[option] < priced[parent]:
            priced[parent], cheapest[parent] = priced[option], cheapest[option]
    base = priced[EMPTY]
    out.base_option[task] = cheapest[EMPTY]
    for rank in range(len(seen)):
        if through[rank] - tasks.assured[task, rank] < base:
            base = through[rank] - tasks.assured[task, rank]
            out.base_option[task] = out.option[task, rank]
    out.base[task] = base
    for rank in range(len(seen)):
        hosted = tasks.hosted[task, rank]
        out.benefit[task, rank] = max(base - through[rank] + hosted, 0.0) if hosted else 0.0
