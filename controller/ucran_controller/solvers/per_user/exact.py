"""Branch and bound, which proves small problems' optimum or finds a better plan.

Tasks are decided one by one. A branch is an option, and the new copy that is to host the task,
if any. What is still undecided is bounded by the Lagrangian, at its best multipliers.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucran_controller.kernels.cluster_tree import EMPTY, ClusterTree
from ucran_controller.solvers.effort import Effort
from ucran_controller.solvers.per_user.clusters import Association, associate
from ucran_controller.solvers.per_user.descent import ZeroForcing, serve, slowness, zf_cost
from ucran_controller.solvers.per_user.lagrangian import Lagrangian
from ucran_controller.solvers.per_user.tables import NO_COPY, Copies, Plan, SlotTables, TaskCosts
from ucran_model.arrays import Floats, Ints
from ucran_model.kernels.compiler import inlined, kernel, subroutine

FEW_TASKS = 6  # for which branch and bound is quicker than more rounds of search
MOST_TASKS = 32  # its bound knows nothing of cuts, so those are for more tasks only
TOLERANCE = 1e-10  # of the values at stake; a gap this small is closed

_NODES_PER_STEP = 3000
_STEPS = {FEW_TASKS: 1000, 8: 100, 12: 10, MOST_TASKS: 1}  # for up to so many tasks
_BRIEF_STEPS = 10
_MOST_NULLING_TASKS = 12  # beyond that, the MMSE table prunes too little


class _Branches(NamedTuple):
    """Those of depth d are start[d] up to start[d + 1], by rising regret."""

    task: Ints  # [T] by depth
    start: Ints  # [T + 1]
    option: Ints
    copy: Ints
    value: Floats  # cluster cost - anchor gain
    offer: Floats  # what the task offers the copy
    regret: Floats  # the least by which the branch raises the bound


class _Undecided(NamedTuple):
    """By depth, about the tasks from there on."""

    base: Floats  # [T + 1] sum of base - hit multiplier
    offers: Floats  # [T + 1, M] sum of offers
    demand: Ints  # [T + 1, station bands] how many could use each
    congested: Ints  # the station bands with a capacity multiplier
    multiplier: Floats  # [station bands]
    gain: Floats  # [M] of the best knapsack


class _Path(NamedTuple):
    depth: Ints  # [1]
    cursor: Ints  # [T + 1] the branch in use at each depth
    value: Floats  # [T + 1] of the branches above, and of their copies
    regret: Floats  # [T + 1]
    excess: Floats  # [T + 1, T] by how much zero-forcing is known to exceed the table
    users: Ints  # [copies]
    storage: Floats  # [M]
    cpu: Floats  # [M]
    earned: Floats  # [M] offers taken - costs paid
    best: Ints  # [T] the branches of the best plan found, or -1


def branch_and_bound(
    tables: SlotTables,
    dual: Lagrangian,
    plan: Plan,
    zf: ZeroForcing | None,
    effort: Effort,
    *,
    brief: bool = False,
) -> tuple[Plan, float]:
    """The best plan, and a lower bound: its value if the search ends within its steps."""
    count, stations = len(plan.choice), len(dual.offers.gain)
    steps = next((steps for most, steps in _STEPS.items() if count <= most), 0)
    steps = min(steps, _BRIEF_STEPS) if brief else steps
    if not steps or (zf and count > _MOST_NULLING_TASKS) or not effort.more():
        return plan, dual.bound
    dual.return_to_best()
    margin = TOLERANCE * (abs(dual.bound) + tables.tasks.saving.sum())
    branches, rest = _lay_out(tables, dual, plan.value - margin - dual.bound)
    path = _Path(
        depth=np.zeros(1, dtype=np.int64),
        cursor=branches.start.copy(),
        value=np.zeros(count + 1),
        regret=np.full(count + 1, dual.bound),
        excess=np.zeros((count + 1, count)),
        users=np.zeros(len(plan.held), dtype=np.int64),
        storage=np.zeros(stations),
        cpu=np.zeros(stations),
        earned=np.zeros(stations),
        best=np.full(count, -1),
    )
    state, value = Association.empty(tables, plan.held), plan.value
    nodes = _NODES_PER_STEP
    if zf is not None:
        nodes = max(nodes // slowness(zf), count)
        zf.serves[:count], zf.undecided[:count] = False, True
    while steps and path.depth[0] >= 0 and effort.more():
        steps -= 1
        value = _explore(
            tables.tree, tables.tasks, tables.copies, branches, rest, path, state, zf,
            nodes, value, margin,
        )  # fmt: skip
    if zf is not None:
        zf.undecided[:] = False  # a descent may use it next
    if path.best[0] >= 0:
        plan = Plan(value, np.empty_like(plan.choice), tables.no_copies())
        plan.choice[branches.task] = branches.option[path.best]
        plan.held[branches.copy[path.best]] = True
        plan.held[NO_COPY] = False
    return plan, value - margin if path.depth[0] < 0 else dual.bound


def _lay_out(
    tables: SlotTables, dual: Lagrangian, most_regret: float
) -> tuple[_Branches, _Undecided]:
    tasks, member, multiplier = tables.tasks, tables.tree.member, dual.capacity.value
    count = len(tasks.saving)
    order = np.lexsort((-tasks.saving, tables.problem.band_index[:count]))
    copy, band, hosted = tasks.copy[order], tasks.station_band[order], tasks.hosted[order]
    base = (dual.responses.base - dual.hit.value)[order]
    offers = np.maximum(dual.responses.benefit - dual.hit.value[:, None], 0.0)[order]
    gain = np.zeros(tasks.cluster.shape)  # [T, O] without a new copy
    for each in np.flatnonzero(tasks.assured.any(axis=0)):
        np.maximum(gain, tasks.assured[order, each, None] * member[:, each], out=gain)
    value = tasks.cluster[order] - gain
    regret = value + multiplier[band] @ member.T - base[:, None]
    plain = np.nonzero(regret < most_regret)
    hopeful = np.nonzero(regret + gain - hosted.max(axis=1, keepdims=True) < most_regret)
    row, rank = np.nonzero(member[hopeful[1]] & (hosted[hopeful[0]] > gain[hopeful][:, None]))
    host_depth = hopeful[0][row]
    depth, option = np.append(plain[0], host_depth), np.append(plain[1], hopeful[1][row])
    host = np.append(np.full(len(plain[0]), NO_COPY), copy[host_depth, rank])
    offer = np.append(np.zeros(len(plain[0])), offers[host_depth, rank])
    saved = np.append(np.zeros(len(plain[0])), hosted[host_depth, rank] - gain[hopeful][row])
    regrets = regret[depth, option] - saved + offer
    ranked = np.lexsort((regrets, depth))
    start = np.searchsorted(depth[ranked], np.arange(count + 1))
    columns: tuple[NDArray[Any], ...] = option, host, value[depth, option] - saved, offer, regrets

    def from_here(values: Floats) -> Floats:
        totals = np.zeros((count + 1, *values.shape[1:]))
        totals[:count] = values[::-1].cumsum(axis=0)[::-1]
        return totals

    rows = np.arange(count)[:, None]
    by_station = np.zeros((count, len(dual.offers.gain) + 1))
    by_band = np.zeros((count, len(multiplier)))
    by_station[rows, tables.station[order]], by_band[rows, band] = offers, 1
    rest = _Undecided(
        base=from_here(base),
        offers=from_here(by_station[:, :-1]),
        demand=from_here(by_band).astype(np.int64),
        congested=np.flatnonzero(multiplier),
        multiplier=multiplier,
        gain=dual.offers.gain,
    )
    return _Branches(order, start, *(column[ranked] for column in columns)), rest


@kernel
def _explore(
    tree: ClusterTree,
    tasks: TaskCosts,
    copies: Copies,
    branches: _Branches,
    rest: _Undecided,
    path: _Path,
    state: Association,
    zf: ZeroForcing | None,
    nodes: int,
    best: float,
    margin: float,
) -> float:
    """Go on for `nodes` nodes, or until the depth is -1. Returns the best value."""
    depth, count = path.depth[0], len(branches.task)
    for _ in range(nodes):
        branch, task = path.cursor[depth], branches.task[depth]
        if (
            branch < branches.start[depth + 1]
            and path.regret[depth] + branches.regret[branch] < best - margin
        ):
            path.regret[depth + 1] = path.regret[depth] + branches.regret[branch]
            cost = _host(copies, branches, path, branch, 1.0)
            path.value[depth + 1] = path.value[depth] + branches.value[branch] + cost
            station = copies.station[branches.copy[branch]]
            fits = associate(tree, tasks, state, task, branches.option[branch])
            fits &= max(path.storage[station], path.cpu[station]) <= 1
            bound = _bound(rest, path, state, depth + 1) if fits else np.inf
            if zf is not None and bound < best - margin:
                bound += _excess(tree, tasks, branches.task, path, state, zf, depth)
            if bound < best - margin:
                if depth + 1 < count:
                    depth += 1
                    path.cursor[depth] = branches.start[depth]
                    continue
                best = bound
                for each in range(count):
                    path.best[each] = path.cursor[each]
        else:
            associate(tree, tasks, state, task, EMPTY)
            if zf is not None:
                serve(tree, zf, task, EMPTY)
                zf.undecided[task] = True
            depth -= 1
            if depth < 0:
                break
        _host(copies, branches, path, path.cursor[depth], -1.0)
        path.cursor[depth] += 1
    path.depth[0] = depth
    return best


@inlined
def _host(copies: Copies, branches: _Branches, path: _Path, branch: int, sign: float) -> float:
    """Enter (`sign` 1) or leave (-1) the branch's copy. Returns what that adds to the cost."""
    copy = branches.copy[branch]
    station = copies.station[copy]
    path.users[copy] += int(sign)
    opened = sign if path.users[copy] == (sign > 0) else 0.0
    path.storage[station] += opened * copies.share[0, copy]
    path.cpu[station] += opened * copies.share[1, copy]
    path.earned[station] += sign * branches.offer[branch] - opened * copies.cost[copy]
    return float(opened * copies.cost[copy])


@inlined
def _bound(rest: _Undecided, path: _Path, state: Association, depth: int) -> float:
    """No plan that goes on from `depth` is better by the table. At a leaf, this is its value."""
    bound = path.value[depth] + rest.base[depth]
    for band in rest.congested:
        bound -= rest.multiplier[band] * min(state.spare[band], rest.demand[depth, band])
    for station in range(len(rest.gain)):
        left = max(rest.gain[station] - path.earned[station], 0.0)
        bound -= min(left, rest.offers[depth, station])
    return float(bound)


@subroutine
def _excess(
    tree: ClusterTree,
    tasks: TaskCosts,
    order: Ints,
    path: _Path,
    state: Association,
    zf: ZeroForcing,
    depth: int,
) -> float:
    """What zero-forcing must add to the table for the tasks down to `depth`."""
    newest, links, total = order[depth], zf.links, 0.0
    serve(tree, zf, newest, state.choice[newest])
    zf.undecided[newest] = False
    for each in range(depth + 1):
        task = order[each]
        option, excess = state.choice[task], path.excess[depth, each]
        if each == depth or links.band[task] == links.band[newest]:
            excess = max(zf_cost(tree, zf, task, option) - tasks.cluster[task, option], 0.0)
        path.excess[depth + 1, each] = excess
        total += excess
    return total
