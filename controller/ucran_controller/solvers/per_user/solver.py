"""Solves a slot with per-user clusters: tabulate, search, and then try to prove the result."""

import sys
from dataclasses import replace

import numpy as np

from ucran_controller.kernels.average_sinr import AverageChannels
from ucran_controller.kernels.cluster_tree import affordable_tree, single_stations
from ucran_controller.kernels.links import HeardLinks, make_links
from ucran_controller.kernels.mmse_table import sinr_table
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.effort import Effort
from ucran_controller.solvers.per_user.beliefs import propagate
from ucran_controller.solvers.per_user.descent import Descent
from ucran_controller.solvers.per_user.exact import MOST_TASKS, branch_and_bound
from ucran_controller.solvers.per_user.lagrangian import Lagrangian
from ucran_controller.solvers.per_user.search import PlanSearch, raise_bound
from ucran_controller.solvers.per_user.tables import SlotTables, make_tables
from ucran_controller.solvers.per_user.warm_start import WarmStart
from ucran_controller.solvers.per_user.zf_search import search_with_nulls
from ucran_model import Decision, Problem
from ucran_model.arrays import Bools, Floats, Ints, true_columns
from ucran_model.problem import Caches, Channels, Control, Services, Stations, Tasks, Users

_ROUNDING = 1e-12  # of the sums behind a bound
_DOUBTFUL_GAPS = ((16, 1e-8), (64, 0.15))  # under zero-forcing, for up to so many tasks
_SAFE_LEAD, _SAFE_GAPS = 0.1, 4.0  # a lead is safe if it is above that share and so many gaps
_COARSE_RATES = np.geomspace(0.06, 0.005, 50)


class PerUserSolver:
    """Minimises the objective over per-user clusters and the caches of instant stations."""

    def __init__(self) -> None:
        self._last: WarmStart | None = None
        self.in_doubt = False  # a simpler method might do better on the last slot

    def prepare(self, control: Control) -> None:
        """Compile the kernels that `control` needs, or load them from the cache."""
        tables, links, _ = _tabulate(Coefficients.of(_warm_up_problem(control)), Effort())
        search = PlanSearch(tables)
        branch_and_bound(tables, search.dual, search.plan, None, Effort())
        if links and control.receiver == "zf":
            descent = Descent(tables, links)
            plan = descent.improve(search.plan, Effort())
            branch_and_bound(tables, search.dual, plan, descent.zf, Effort())
        search.dual.add_cuts()
        propagate(tables, search.dual, 1, np.random.default_rng(0), Effort().more)

    def solve(self, coefficients: Coefficients, effort: Effort) -> Decision:
        problem, self.in_doubt = coefficients.problem, False
        if not problem.ranked_stations.size:
            nobody = coefficients.uplink_costs(np.zeros(problem.task_count)).sum()
            baseline = coefficients.anchor_gains(problem.ranked_stations).baseline
            objective = coefficients.kept_cost + baseline + float(nobody)
            serves = np.zeros_like(problem.heard)
            return Decision(serves, coefficients.kept, objective if objective < np.inf else None)
        if not coefficients.v:  # delay is worth nothing, yet users are served well if that is free
            decision = self.solve(
                replace(coefficients.for_caches(coefficients.kept), v=1.0), effort
            )
            bound = None if decision.lower_bound is None else coefficients.kept_cost
            return replace(decision, lower_bound=bound)
        tables, links, complete = _tabulate(coefficients, effort)
        descent = Descent(tables, links) if links and problem.control.receiver == "zf" else None
        search, previous = PlanSearch(tables), None
        if self._last and (descent or not search.closed):
            multipliers, previous = self._last.recall(tables)
            search.dual.try_multipliers(multipliers)
            search.consider(previous.held, previous.choice)
        search.run(effort)
        plan, bound = search.plan, search.dual.bound
        if descent:
            plan, bound = search_with_nulls(search, descent, previous, effort)
        elif not search.closed:
            plan, bound = branch_and_bound(tables, search.dual, plan, None, effort)
        self.in_doubt = _in_doubt(search, plan.value - bound, nulling=descent is not None)
        if not complete:
            bound = _bound_of_all_clusters(coefficients, tables.station, effort)
        self._last = WarmStart(tables, plan, search.dual.capacity.best)
        if np.isinf(coefficients.timeout_s) and plan.value > tables.unserved[0] / 2:
            return tables.decision(plan, None)
        bound -= _ROUNDING * (abs(bound) + abs(tables.offset) + tables.tasks.saving.sum())
        return tables.decision(plan, float(tables.offset + bound))

    def best_caches(self, coefficients: Coefficients, serves: Bools, effort: Effort) -> Bools:
        station = true_columns(serves)
        if not (station.size and coefficients.v and coefficients.instant.any()):
            return coefficients.kept
        no_uplink = replace(coefficients, timeout_s=sys.float_info.epsilon, handovers=False)
        search = PlanSearch(_anchors_only(no_uplink, station, np.full((len(station), 1), np.inf)))
        search.run(effort)
        plan = search.plan
        if not search.closed:
            plan, _ = branch_and_bound(search.tables, search.dual, plan, None, effort)
        return search.tables.decision(plan, None).holds


def _in_doubt(search: PlanSearch, gap: float, *, nulling: bool) -> bool:
    """Whether a baseline may land within the `gap` between the plan and its bound.

    Baselines start from clusters that ignore new copies, which mostly leaves them far behind.
    """
    count, share = len(search.plan.choice), search.share(gap)
    if nulling and any(count <= most and share > least for most, least in _DOUBTFUL_GAPS):
        return True
    if not (search.has_copies and share > _DOUBTFUL_GAPS[0][1]):
        return False
    return count <= MOST_TASKS or search.share(search.lead()) < max(_SAFE_LEAD, _SAFE_GAPS * share)


def _tabulate(
    coefficients: Coefficients, effort: Effort
) -> tuple[SlotTables, HeardLinks | None, bool]:
    """The tables, who is heard where, and whether every cluster is listed.

    On this slot's channels the tables hold for MMSE, and bound zero-forcing. On averaged channels
    they hold for either receiver, and nothing needs to know who is heard where.
    """
    problem = coefficients.problem
    station = np.array(problem.ranked_stations, dtype=np.int64, order="C")
    size = problem.control.max_cluster_size
    tree, complete = affordable_tree(len(station), station.shape[1], size)
    if coefficients.averaged:
        sinr = AverageChannels(problem).sinr(station, true_columns(tree.member), effort.more)
        return make_tables(coefficients, station, tree, sinr), None, complete
    links = make_links(problem, station)
    sinr = sinr_table(problem, links, tree, effort.more)
    return make_tables(coefficients, station, tree, sinr), links, complete


def _anchors_only(coefficients: Coefficients, station: Ints, sinr: Floats) -> SlotTables:
    """The tables in which a task picks one station of `station`, and has `sinr` [T, 1] with any."""
    tree = single_stations(station.shape[1])
    return make_tables(coefficients, station, tree, np.where(tree.size > 0, sinr, 0.0))


def _bound_of_all_clusters(coefficients: Coefficients, station: Ints, effort: Effort) -> float:
    """A bound that lists no clusters: its anchor stands for each, and nothing interferes."""
    snr = np.take_along_axis(coefficients.snr, station, axis=1) * (station >= 0)
    strongest = snr[:, : coefficients.problem.control.max_cluster_size]
    tables = _anchors_only(coefficients, station, strongest.sum(axis=1, keepdims=True))
    dual = Lagrangian(tables)
    raise_bound(tables, dual, _COARSE_RATES, effort)
    return dual.bound


def _warm_up_problem(control: Control) -> Problem:
    """One task and a loud interferer at one station: enough to call every kernel."""
    one, first, both = np.ones(1), np.zeros(1, dtype=np.int64), np.zeros(2, dtype=np.int64)
    return Problem(
        control=replace(control, v=1.0, bandwidth_hz=1.0, backbone_bps=0.5, timeout_s=10.0),
        queue=0.0,
        services=Services(("service",), size_bits=one, cpu_hz=one, cost=one),
        stations=Stations(("station",), first + 2, first + 1, one, one, load_bps=one * np.inf),
        caches=Caches.empty(1, 1),
        users=Users(("user", "loud"), band=both, background_clusters=np.zeros((1, 1), dtype=bool)),
        tasks=Tasks(service=first, bits=one, cycles=one),
        channels=Channels.from_links((2, 1), np.arange(2), both, np.diag([1, 1e6 + 0j])),
    )
