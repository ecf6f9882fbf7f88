"""The search for the best plan by the table: multipliers, caches and clusters, in rounds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ucran_controller.kernels.cluster_tree import options_of
from ucran_controller.solvers.effort import Effort
from ucran_controller.solvers.per_user.beliefs import propagate
from ucran_controller.solvers.per_user.caches import anneal, tidy_copies
from ucran_controller.solvers.per_user.clusters import assign, match
from ucran_controller.solvers.per_user.exact import FEW_TASKS, MOST_TASKS, TOLERANCE
from ucran_controller.solvers.per_user.lagrangian import Lagrangian
from ucran_controller.solvers.per_user.tables import FIRST_COPY, Plan, SlotTables
from ucran_model.arrays import Bools, Floats, Ints


class _SearchRound(NamedTuple):
    rates: Floats  # of its subgradient steps
    moves: int  # of annealing, per task
    enough: float  # a smaller gap than this ends the search before it
    sweeps: int = 0  # of belief propagation, from which annealing then starts
    cuttings: int = 0  # how often cuts are added


_JOINT_ROUNDS = (
    _SearchRound(np.geomspace(0.06, 0.005, 50), moves=50, enough=0.0),
    _SearchRound(np.geomspace(0.02, 0.002, 40), moves=80, enough=0.0125),
    _SearchRound(np.geomspace(0.01, 0.002, 20), moves=160, enough=0.015),
)
_MANY_TASKS = 400  # for which annealing is slow beside belief propagation
_FIRST_OF_MANY = _SearchRound(np.geomspace(0.15, 0.008, 70), moves=2, enough=0.0, sweeps=20)
_LAST_OF_MANY = _SearchRound(np.geomspace(0.02, 0.003, 10), moves=10, enough=0.004, sweeps=15)
_CUT_ROUND = _SearchRound(np.geomspace(0.06, 0.002, 80), 5, enough=0.015, sweeps=100, cuttings=3)
_CUT_AGAIN = _CUT_ROUND._replace(enough=0.02, cuttings=1)
_CUT_RATES = np.geomspace(0.06, 0.005, 40)  # between two cuttings
_RETRY = _SearchRound(np.geomspace(0.1, 0.003, 150), moves=100, enough=0.015)
_CLUSTER_ROUNDS = (
    _SearchRound(np.geomspace(0.06, 0.02, 12), moves=0, enough=0.0),
    _SearchRound(np.geomspace(0.04, 0.005, 30), moves=0, enough=0.0002),
    *[_SearchRound(np.geomspace(0.01, 0.002, 15), moves=0, enough=0.001)] * 3,
)
_MOST_RETRIES, _RETRY_TASKS = 4, 200  # only few tasks can afford retries
_HEAT, _POLISHING_HEAT = 0.2, 0.03  # where annealing starts, in mean savings
# Mending is for plans that fall short of what the Lagrangian promised by this share.
_SHORTFALL, _MENDS, _MEND_MOVES, _MEND_HEAT = 0.003, 2, 10, 0.01
_MEND_RATES = np.geomspace(0.06, 0.01, 20)
_ENTRIES_PER_STEP = 1_500_000  # of the table, between two questions to the effort
_MOVES_PER_STEP = 20_000
_QUICK_SWEEPS = 2


class PlanSearch:
    """Has a feasible `plan` and a true `dual.bound` from the start."""

    def __init__(self, tables: SlotTables) -> None:
        self.tables = tables
        self.dual = Lagrangian(tables)
        self._random = np.random.default_rng(abs(tables.problem.slot))
        self.has_copies = len(tables.copies.cost) > FIRST_COPY
        self.plan = self._associate(self.dual.offers.chosen.copy(), self.dual.capacity.value)
        if not self.closed and self._someone_is_left_out():
            matched, multipliers = match(tables)
            self.consider(self.plan.held, options_of(tables.tree, matched))
            self.dual.try_multipliers(multipliers)

    @property
    def closed(self) -> bool:
        at_stake = abs(self.dual.bound) + self.tables.tasks.saving.sum()
        return bool(self.plan.value - self.dual.bound <= TOLERANCE * at_stake)

    def consider(self, held: Bools, wishes: Ints | None = None) -> Plan:
        """Find clusters for the copies `held`, and keep the plan if it is the best so far."""
        return self._keep(self._associate(held, self.dual.capacity.value, wishes))

    def run(self, effort: Effort) -> None:
        for each in self._rounds():
            if self.closed or self.share(self.plan.value - self.dual.bound) < each.enough:
                return
            if not self._tighten(each, effort):
                return
            if self.has_copies:
                self._place(each, effort)
            else:
                self.consider(self.plan.held)

    def lead(self) -> float:
        """How far the plan is ahead of a quick block descent: clusters, then copies, in turn."""
        held = self.tables.no_copies()
        for _ in range(_QUICK_SWEEPS):
            rival = self._associate(held, self.dual.capacity.value)
            held = rival.held
        return rival.value - self.plan.value

    def _tighten(self, steps: _SearchRound, effort: Effort) -> bool:
        """Raise the bound. Returns whether the effort allowed all of the round's steps."""
        for rates in [_CUT_RATES] * (steps.cuttings - 1) + [steps.rates]:
            if steps.cuttings and effort.more():
                self.dual.add_cuts()
            if not raise_bound(self.tables, self.dual, rates, effort, long_run=steps.sweeps > 0):
                return False
        return True

    def _someone_is_left_out(self) -> bool:
        uplink, unserved = self.tables.tasks.cluster, self.tables.unserved
        failing = uplink[np.arange(len(uplink)), self.plan.choice] >= unserved
        return bool((uplink[failing] < unserved[failing, None]).any())

    def _rounds(self) -> Iterator[_SearchRound]:
        count = len(self.tables.station)
        if not self.has_copies:
            yield from _CLUSTER_ROUNDS
        elif count >= _MANY_TASKS:
            yield _FIRST_OF_MANY
            narrow = self.share(self.plan.value - self.dual.bound) < _CUT_ROUND.enough
            yield from [_LAST_OF_MANY] if narrow else [_CUT_ROUND, _CUT_AGAIN, _CUT_AGAIN]
        elif count <= FEW_TASKS:
            yield _JOINT_ROUNDS[0]
        else:
            yield from _JOINT_ROUNDS
            yield from [_CUT_ROUND] * (count > MOST_TASKS)
            yield from [_RETRY] * min(_MOST_RETRIES, _RETRY_TASKS // count)

    def _place(self, steps: _SearchRound, effort: Effort) -> None:
        """Choose copies at the present multipliers, and then clusters for them."""
        tables, dual = self.tables, self.dual
        benefit = dual.responses.benefit
        if steps.sweeps:
            start = propagate(tables, dual, steps.sweeps, self._random, effort.more)
            held = self.anneal(benefit, start, steps.moves, _POLISHING_HEAT, effort)
        else:
            held = self.anneal(benefit, dual.offers.chosen.copy(), steps.moves, _HEAT, effort)
        plan = self.consider(held)
        gain = (benefit * held[tables.tasks.copy]).max(axis=1)
        promised = (dual.responses.base - gain).sum() + tables.copies.cost @ held
        promised -= dual.capacity.value @ tables.tasks.room
        for _ in range(_MENDS):
            if self.share(plan.value - promised) < _SHORTFALL:
                return
            # Tasks compete for room at their hosts. Price that room for these very copies, and
            # let those who still lose look for another host.
            fixed = tables.with_fixed(held)
            for_fixed = Lagrangian(fixed, dual.capacity.value.copy())
            if not raise_bound(fixed, for_fixed, _MEND_RATES, effort):
                return
            plan = self._keep(self._associate(held, for_fixed.capacity.value))
            within_reach = benefit * self._reachable(plan)
            held = self.anneal(within_reach, plan.held, _MEND_MOVES, _MEND_HEAT, effort)
            plan = self.consider(held, plan.choice)

    def _reachable(self, plan: Plan) -> Bools:
        """[T, C] where the room is not all taken by other tasks that are anchored there."""
        tasks = self.tables.tasks
        gains = self.tables.tree.member[plan.choice] * self.tables.gains(plan.held)
        hosts = (gains > 0) & (np.arange(gains.shape[1]) == gains.argmax(axis=1)[:, None])
        taken = np.bincount(tasks.station_band[hosts], minlength=len(tasks.room))
        reachable: Bools = hosts | (taken < tasks.room)[tasks.station_band]
        return reachable

    def anneal(
        self, benefit: Floats, held: Bools, moves: int, heat: float, effort: Effort
    ) -> Bools:
        """Try most often the copies that stations chose most often in the relaxation."""
        appeal = np.sqrt(self.dual.offers.popularity)
        if not appeal.any():
            return held
        repeats = np.ceil(appeal * (moves * len(benefit) / appeal.sum())).astype(int)
        proposals = self._random.permutation(np.repeat(np.arange(len(appeal)), repeats))
        cooling = np.linspace(1, 0, len(proposals)) ** 2
        tolerances = heat * self.tables.tasks.saving.mean() * cooling
        tolerances *= self._random.standard_exponential(len(proposals))
        for first in range(0, len(proposals), _MOVES_PER_STEP):
            if not effort.more():
                break
            part = slice(first, first + _MOVES_PER_STEP)
            held = anneal(self.tables, benefit, held, proposals[part], tolerances[part])
        return held

    def _associate(self, held: Bools, multipliers: Floats, wishes: Ints | None = None) -> Plan:
        tables = self.tables
        choice = assign(
            tables, held, multipliers, self._random.permutation(len(tables.station)), wishes
        )
        return tables.plan(choice, tidy_copies(tables, choice, held))

    def _keep(self, plan: Plan) -> Plan:
        if plan.value < self.plan.value:
            self.plan = plan
        return plan

    def share(self, value: float) -> float:
        """`value` on the scale of the model's gap."""
        budget_term = self.tables.coefficients.queue * self.tables.problem.control.budget
        scale = self.plan.value + self.tables.offset + budget_term
        return value / scale if scale > 0 else np.inf


def raise_bound(
    tables: SlotTables, dual: Lagrangian, rates: Floats, effort: Effort, *, long_run: bool = False
) -> bool:
    """Take a subgradient step for each of `rates`. Returns whether the effort allowed them all."""
    stride = max(1, _ENTRIES_PER_STEP // tables.tasks.cluster.size)
    for first in range(0, len(rates), stride):
        if not effort.more():
            return False
        dual.ascend(rates[first : first + stride], long_run=long_run)
    return True
