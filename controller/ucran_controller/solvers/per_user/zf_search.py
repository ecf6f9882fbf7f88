"""The search under zero-forcing: descents from the MMSE plan, and from changes to their result."""

from functools import partial

import numpy as np

from ucran_controller.solvers.effort import Effort
from ucran_controller.solvers.per_user.caches import tidy_copies
from ucran_controller.solvers.per_user.clusters import assign
from ucran_controller.solvers.per_user.descent import Descent
from ucran_controller.solvers.per_user.exact import branch_and_bound
from ucran_controller.solvers.per_user.search import PlanSearch
from ucran_controller.solvers.per_user.tables import FIRST_COPY, Plan, SlotTables

_KICKED_COUNTS = range(5, 17)  # fewer tasks are left to branch and bound, and more take too long
_KICKS, _TASKS_PER_KICK = 30, 3
_WIDE_GAP, _MORE_KICKS = 0.15, 1000
_PROVABLE_TASKS = 8  # for more, branch and bound is always brief
_MOVES, _HEAT = 10, 0.02


def search_with_nulls(
    search: PlanSearch, descent: Descent, previous: Plan | None, effort: Effort
) -> tuple[Plan, float]:
    """The best plan found, at its true value, and a lower bound."""
    tables, count = search.tables, len(search.plan.choice)
    best = descent.improve(search.plan, effort)
    if previous and descent.true_plan(previous).value < best.value:
        best = descent.improve(previous, effort)
    random = np.random.default_rng(abs(tables.problem.slot))
    best = _with_copies(search, descent, best, effort)
    if count in _KICKED_COUNTS:
        best = _kick(descent, best, _KICKS, random, effort)
    prove = partial(branch_and_bound, tables, search.dual, zf=descent.zf, effort=effort)
    best, bound = prove(best, brief=True)
    if bound != search.dual.bound:  # proven
        return best, bound
    # Far above the MMSE bound, users are short of antennas, and local optima differ widely.
    if count in _KICKED_COUNTS and search.share(best.value - bound) > _WIDE_GAP:
        kicks = _MORE_KICKS if count <= _PROVABLE_TASKS else _MORE_KICKS // 5
        # Tasks move more freely while no new copy ties them down.
        free = Descent(tables.with_fixed(tables.no_copies()), descent.zf.links)
        start = free.true_plan(best._replace(held=free.tables.no_copies()))
        rival = _kick(free, start, kicks, random, effort)._replace(held=tables.no_copies())
        rival = _with_copies(search, descent, descent.true_plan(rival), effort)
        best = _kick(descent, _better(best, rival), kicks // 5, random, effort)
    return prove(best) if count <= _PROVABLE_TASKS else (best, bound)


def _with_copies(search: PlanSearch, descent: Descent, plan: Plan, effort: Effort) -> Plan:
    """`plan`, or a better one with copies chosen by their gain under zero-forcing."""
    if len(plan.held) <= FIRST_COPY or not effort.more():
        return plan
    held = search.anneal(descent.benefit(plan, effort), plan.held, _MOVES, _HEAT, effort)
    return _better(plan, descent.improve(plan._replace(held=held), effort, settled=plan))


def _kick(
    descent: Descent, plan: Plan, times: int, random: np.random.Generator, effort: Effort
) -> Plan:
    for _ in range(times):
        if not effort.more():
            break
        plan = _better(plan, descent.improve(_kicked(descent.tables, plan, random), effort, plan))
    return plan


def _better(plan: Plan, rival: Plan) -> Plan:
    return rival if rival.value < plan.value else plan


def _kicked(tables: SlotTables, plan: Plan, random: np.random.Generator) -> Plan:
    """`plan` with random options, the good ones more likely, for a few tasks of one band."""
    band = tables.problem.band_index[: len(plan.choice)]
    kicked = random.permutation(np.flatnonzero(band == random.choice(band)))[:_TASKS_PER_KICK]
    uplink, wishes = tables.tasks.cluster[kicked], plan.choice.copy()
    wishes[kicked] = (uplink * random.exponential(size=uplink.shape)).argmin(axis=1)
    order = np.append(kicked, np.delete(np.arange(len(wishes)), kicked))
    choice = assign(tables, plan.held, np.zeros(len(tables.tasks.room)), order, wishes, passes=0)
    return tables.plan(choice, tidy_copies(tables, choice, plan.held))
