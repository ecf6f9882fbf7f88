"""User association: every task's option for given caches, within each station band's room."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from ucran_controller.kernels.cluster_tree import EMPTY, ClusterTree
from ucran_controller.solvers.per_user.tables import Groups, SlotTables, TaskCosts
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.kernels.compiler import inlined, kernel, subroutine

_NOISE = 1e-12  # relative; a smaller gain may be rounding


class Association(NamedTuple):
    choice: Ints  # [T]
    spare: Ints  # [station bands] room that is left
    held: Bools  # [copies]

    @classmethod
    def empty(cls, tables: SlotTables, held: Bools) -> "Association":
        return cls(np.full(len(tables.station), EMPTY), tables.tasks.room.copy(), held)


class _ChoiceScratch(NamedTuple):
    price: Floats  # [C]
    gain: Floats  # [C]
    prices: Floats  # [O]
    gains: Floats  # [O]
    ideal: Floats  # [T] each task's value if it were alone


def assign(
    tables: SlotTables,
    held: Bools,
    multipliers: Floats,
    order: Ints,
    wishes: Ints | None,
    passes: int = 8,
) -> Ints:
    """[T] options: one task at a time in `order`, and then `passes` of pairwise swaps.

    A task gets its entry of `wishes` [T] if that fits, and else its cheapest option at the
    capacity `multipliers`.
    """
    count, options = tables.tasks.cluster.shape
    state = Association.empty(tables, held)
    ranks = tables.station.shape[1]
    scratch = _ChoiceScratch(*map(np.zeros, (ranks, ranks, options, options, count)))
    wishes = np.full(count, -1) if wishes is None else wishes
    _assign(
        tables.tree,
        tables.tasks,
        tables.band_users,
        state,
        scratch,
        multipliers,
        order,
        wishes,
        passes,
    )
    return state.choice


def match(tables: SlotTables) -> tuple[Bools, Floats]:
    """Serve as many tasks as can be served, by a maximum matching of tasks to station bands.

    Returns at most one rank for each task [T, C], and capacity multipliers. Those bands are short
    of room that a task left over could reach by displacing others (Hall's theorem), so room for
    one more user there is worth about one more task served.
    """
    tasks = tables.tasks
    count, bands = len(tasks.station_band), len(tasks.room)
    alone = tasks.cluster[:, tables.tree.size == 1]
    usable = alone < tables.unserved[:, None]
    task, band = np.nonzero(usable)[0], tasks.station_band[usable]
    source, sink = count + bands, count + bands + 1
    tails = np.concatenate([np.full(count, source), task, count + np.arange(bands)])
    heads = np.concatenate([np.arange(count), count + band, np.full(bands, sink)])
    capacity = np.append(np.ones(count + len(task)), np.minimum(tasks.room, count))
    network = csr_array((capacity.astype(np.int32), (tails, heads)), shape=(sink + 1, sink + 1))
    flow = maximum_flow(network, source, sink).flow.tocoo()
    used = (flow.data > 0) & (flow.row < count)
    matched_band = np.full(count, -1)
    matched_band[flow.row[used]] = flow.col[used] - count
    matched = tasks.station_band == matched_band[:, None]

    short, reached = np.zeros(bands, dtype=bool), matched_band < 0
    while reached.any():
        new = np.zeros(bands + 1, dtype=bool)
        new[tasks.station_band[usable & reached[:, None]]] = True
        new[:bands] &= ~short
        short |= new[:bands]
        reached = new[matched_band]
    rivals = (matched & short[tasks.station_band]).any(axis=1)
    typical = np.median(alone[rivals].min(axis=1)) if rivals.any() else 0.0
    return matched, short * max(tables.unserved.min() - typical, 0.0)


@inlined
def associate(
    tree: ClusterTree, tasks: TaskCosts, state: Association, task: int, option: int
) -> bool:
    """Move `task` to `option`. Returns whether that overfills no station band."""
    old, fits = state.choice[task], True
    state.choice[task] = option
    while old != EMPTY:
        state.spare[tasks.station_band[task, tree.last[old]]] += 1
        old = tree.parent[old]
    while option != EMPTY:
        band = tasks.station_band[task, tree.last[option]]
        state.spare[band] -= 1
        fits &= state.spare[band] >= 0
        option = tree.parent[option]
    return fits


@inlined
def anchor_gain(tree: ClusterTree, tasks: TaskCosts, held: Bools, task: int, option: int) -> float:
    """The gain of the best anchor in `option`."""
    best = 0.0
    while option != EMPTY:
        best, option = max(best, _gain(tasks, held, task, tree.last[option])), tree.parent[option]
    return best


@inlined
def _gain(tasks: TaskCosts, held: Bools, task: int, rank: int) -> float:
    return float((tasks.hosted if held[tasks.copy[task, rank]] else tasks.assured)[task, rank])


@kernel
def _assign(
    tree: ClusterTree,
    tasks: TaskCosts,
    users: Groups,
    state: Association,
    scratch: _ChoiceScratch,
    multipliers: Floats,
    order: Ints,
    wishes: Ints,
    passes: int,
) -> None:
    for task in order:
        if wishes[task] < 0 or not associate(tree, tasks, state, task, wishes[task]):
            associate(tree, tasks, state, task, EMPTY)
            _price_ranks(tree, tasks, state, scratch, task)
            for rank in range(len(scratch.price)):
                scratch.price[rank] += multipliers[tasks.station_band[task, rank]]
            associate(tree, tasks, state, task, _cheapest(tree, tasks, scratch, task)[1])
        _price_ranks(tree, tasks, state, scratch, task)
        for rank in range(len(scratch.price)):
            scratch.price[rank] = 0.0
        scratch.ideal[task] = _cheapest(tree, tasks, scratch, task)[0]
    for _ in range(passes):
        moved = False
        for task in order:
            moved |= _improve(tree, tasks, users, state, scratch, task)
        if not moved:
            return


@subroutine
def _improve(
    tree: ClusterTree,
    tasks: TaskCosts,
    users: Groups,
    state: Association,
    scratch: _ChoiceScratch,
    task: int,
) -> bool:
    """Make the task's best move, for which one other task may have to choose again."""
    best = start = state.choice[task]
    now = _value(tree, tasks, state, task)
    if now <= scratch.ideal[task]:
        return False
    best_gain = _NOISE * (abs(now) + tasks.saving[task])
    displaced, its_option = -1, EMPTY
    for rank in range(-1, len(scratch.price)):  # the full band that it may enter; first none
        associate(tree, tasks, state, task, EMPTY)
        band = tasks.station_band[task, max(rank, 0)]
        if rank >= 0 and (state.spare[band] > 0 or tasks.room[band] == 0):
            continue
        _price_ranks(tree, tasks, state, scratch, task)
        if rank >= 0:
            scratch.price[rank] = 0.0
        value, option = _cheapest(tree, tasks, scratch, task)
        if now - value <= best_gain:
            continue
        if associate(tree, tasks, state, task, option):
            best_gain, best, displaced = now - value, option, -1
            continue
        for entry in range(users.start[band], users.start[band + 1]):
            other = users.task[entry]
            if other != task and tree.member[state.choice[other], users.rank[entry]]:
                _price_ranks(tree, tasks, state, scratch, other)
                after, moved = _cheapest(tree, tasks, scratch, other)
                gain = now - value - (after - _value(tree, tasks, state, other))
                if gain > best_gain:
                    best_gain, best, displaced, its_option = gain, option, other, moved
    associate(tree, tasks, state, task, best)
    if displaced >= 0:
        associate(tree, tasks, state, displaced, its_option)
    return bool(best != start)


@inlined
def _value(tree: ClusterTree, tasks: TaskCosts, state: Association, task: int) -> float:
    option = state.choice[task]
    return float(tasks.cluster[task, option] - anchor_gain(tree, tasks, state.held, task, option))


@subroutine
def _price_ranks(
    tree: ClusterTree, tasks: TaskCosts, state: Association, scratch: _ChoiceScratch, task: int
) -> None:
    """Note what each rank would gain the task, and bar those that have no room for it."""
    for rank in range(len(scratch.price)):
        spare = state.spare[tasks.station_band[task, rank]] + tree.member[state.choice[task], rank]
        scratch.price[rank] = 0.0 if spare > 0 else np.inf
        scratch.gain[rank] = _gain(tasks, state.held, task, rank)


@subroutine
def _cheapest(
    tree: ClusterTree, tasks: TaskCosts, scratch: _ChoiceScratch, task: int
) -> tuple[float, int]:
    """The least cluster cost + multipliers - gain, and its option."""
    least, best = tasks.cluster[task, EMPTY], EMPTY
    for option in range(1, len(tree.last)):
        parent, rank = tree.parent[option], tree.last[option]
        price = scratch.prices[option] = scratch.prices[parent] + scratch.price[rank]
        gain = scratch.gains[option] = max(scratch.gains[parent], scratch.gain[rank])
        if tasks.cluster[task, option] + price - gain < least:
            least, best = tasks.cluster[task, option] + price - gain, option
    return least, best
