"""Choosing copies by simulated annealing, given what each would gain each task.

Maximises sum_t max_{held r} benefit[t, r] - the cost of the held copies.
"""

from typing import NamedTuple

import numpy as np

from ucran_controller.solvers.per_user.tables import FIRST_COPY, NO_COPY, Copies, Groups, SlotTables
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.kernels.compiler import inlined, kernel, subroutine


class _CacheState(NamedTuple):
    copy: Ints  # [T, C]
    benefit: Floats  # [T, C]
    held: Bools  # [copies]
    gain: Floats  # [T] the largest benefit among held copies
    host: Ints  # [T] the copy that gives it
    storage: Floats  # [M] share in use
    cpu: Floats  # [M] share in use
    flipped: Ints  # scratch: the copies that the present move has changed


def anneal(
    tables: SlotTables, benefit: Floats, held: Bools, proposals: Ints, tolerances: Floats
) -> Bools:
    """Try to add each of `proposals` to `held`, if the loss stays under its tolerance.

    The result has no copy that gains less than it costs.
    """
    count, stations = len(benefit), len(tables.copies.start) - 1
    state = _CacheState(
        copy=tables.tasks.copy,
        benefit=benefit,
        held=tables.no_copies(),
        gain=np.zeros(count),
        host=np.full(count, NO_COPY),
        storage=np.zeros(stations),
        cpu=np.zeros(stations),
        flipped=np.empty(2 * len(held) + count, dtype=np.int64),
    )
    _anneal(tables.copies, tables.copy_users, state, held, proposals, tolerances)
    return state.held


def tidy_copies(tables: SlotTables, choice: Ints, held: Bools) -> Bools:
    """Copies that are no worse than `held` for the clusters `choice`."""
    if len(held) == FIRST_COPY:
        return held
    tasks, member = tables.tasks, tables.tree.member[choice]
    benefit = np.maximum(tasks.hosted - (tasks.assured * member).max(axis=1, keepdims=True), 0)
    benefit *= member
    proposals = tasks.copy[(benefit > 0) & ~held[tasks.copy]]
    return anneal(tables, benefit, held, proposals, np.zeros(len(proposals)))


@kernel
def _anneal(
    copies: Copies,
    users: Groups,
    state: _CacheState,
    start: Bools,
    proposals: Ints,
    tolerances: Floats,
) -> None:
    for copy in range(FIRST_COPY, len(start)):
        if start[copy]:
            _flip(copies, users, state, copy)
    for move in range(len(proposals)):
        profit, flips = _move(copies, users, state, proposals[move], move)
        if profit < -tolerances[move]:
            for index in range(flips - 1, -1, -1):
                _flip(copies, users, state, state.flipped[index])
    for copy in range(FIRST_COPY, len(start)):
        if state.held[copy] and _flip(copies, users, state, copy) < 0:
            _flip(copies, users, state, copy)


@subroutine
def _move(
    copies: Copies, users: Groups, state: _CacheState, new: int, turn: int
) -> tuple[float, int]:
    """Flip `new`, then evict and replace. Returns the profit, and how many were flipped."""
    station, flipped = copies.station[new], state.flipped
    flips = 1
    flipped[0] = new
    adding = not state.held[new]
    if adding:  # the hosts that it takes users from may no longer pay
        for entry in range(users.start[new], users.start[new + 1]):
            task = users.task[entry]
            if state.host[task] != NO_COPY and state.benefit[task, users.rank[entry]] > 0:
                flipped[flips] = state.host[task]
                flips += 1
    profit = _flip(copies, users, state, new)
    rivals, flips = flips, 1
    for index in range(1, rivals):
        copy = flipped[index]
        if state.held[copy] and _net_gain(users, state, copy) < copies.cost[copy]:
            profit += _flip(copies, users, state, copy)
            flipped[flips] = copy
            flips += 1
    first_lost = flips if adding else 0
    first, count = copies.start[station], copies.start[station + 1] - copies.start[station]
    copy = first + turn % count
    while state.storage[station] > 1 or state.cpu[station] > 1:
        count -= 1
        if count < 0:  # only rounding can leave a copy too large by itself
            return -np.inf, flips
        if state.held[copy] and copy != new:
            profit += _flip(copies, users, state, copy)
            flipped[flips] = copy
            flips += 1
        copy = copy + 1 if copy + 1 < copies.start[station + 1] else first
    for index in range(first_lost, flips):
        copy = _replacement(copies, users, state, flipped[index], turn)
        if copy != NO_COPY:
            profit += _flip(copies, users, state, copy)
            flipped[flips] = copy
            flips += 1
    return profit, flips


@inlined
def _replacement(copies: Copies, users: Groups, state: _CacheState, lost: int, turn: int) -> int:
    """The most profitable copy with space among those of one user of `lost`, or NO_COPY."""
    task = users.task[users.start[lost] + turn % (users.start[lost + 1] - users.start[lost])]
    best, best_profit = NO_COPY, 0.0
    for rank in range(state.copy.shape[1]):
        copy = state.copy[task, rank]
        station = copies.station[copy]
        if (
            state.benefit[task, rank] > state.gain[task]
            and copy != lost
            and state.storage[station] + copies.share[0, copy] <= 1
            and state.cpu[station] + copies.share[1, copy] <= 1
        ):
            profit = _net_gain(users, state, copy) - copies.cost[copy]
            if profit > best_profit:
                best, best_profit = copy, profit
    return best


@inlined
def _net_gain(users: Groups, state: _CacheState, copy: int) -> float:
    """How much more its users gain with `copy` than without it."""
    net_gain = 0.0
    for entry in range(users.start[copy], users.start[copy + 1]):
        task = users.task[entry]
        without = _best_host(state, task, copy)[0] if state.host[task] == copy else state.gain[task]
        net_gain += max(state.benefit[task, users.rank[entry]] - without, 0.0)
    return net_gain


@inlined
def _best_host(state: _CacheState, task: int, but: int) -> tuple[float, int]:
    gain, host = 0.0, NO_COPY
    for rank in range(state.copy.shape[1]):
        copy = state.copy[task, rank]
        if state.held[copy] & (copy != but) & (state.benefit[task, rank] > gain):
            gain, host = state.benefit[task, rank], copy
    return gain, host


@inlined
def _flip(copies: Copies, users: Groups, state: _CacheState, copy: int) -> float:
    """Add or drop `copy`, and return the profit."""
    adding = not state.held[copy]
    sign = 1.0 if adding else -1.0
    state.held[copy] = adding
    state.storage[copies.station[copy]] += sign * copies.share[0, copy]
    state.cpu[copies.station[copy]] += sign * copies.share[1, copy]
    profit = -sign * copies.cost[copy]
    for entry in range(users.start[copy], users.start[copy + 1]):
        task = users.task[entry]
        before, benefit = state.gain[task], state.benefit[task, users.rank[entry]]
        if adding and benefit > before:
            state.gain[task], state.host[task] = benefit, copy
        elif state.host[task] == copy:
            state.gain[task], state.host[task] = _best_host(state, task, copy)
        profit += state.gain[task] - before
    return float(profit)
