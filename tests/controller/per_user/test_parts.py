from itertools import combinations
from math import comb

import numpy as np
import pytest

from support.cities import city
from support.instances import random_snapshot, to_problem
from support.milp import highs_optimum
from ucran_controller.kernels.cluster_tree import affordable_tree, options_of
from ucran_controller.kernels.links import make_links
from ucran_controller.kernels.mmse_table import sinr_table
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.effort import Effort
from ucran_controller.solvers.per_user.cuts import violated_cuts
from ucran_controller.solvers.per_user.descent import Descent
from ucran_controller.solvers.per_user.lagrangian import Lagrangian
from ucran_controller.solvers.per_user.search import PlanSearch
from ucran_controller.solvers.per_user.tables import make_tables
from ucran_model import evaluate, radio


def tabulate(problem):
    station = problem.ranked_stations.copy()
    tree, _ = affordable_tree(*station.shape, problem.control.max_cluster_size)
    links = make_links(problem, station)
    sinr = sinr_table(problem, links, tree, Effort().more)
    return make_tables(Coefficients.of(problem), station, tree, sinr), links, sinr


def awkward(seed, power_spread_db, **knobs):
    return to_problem(
        random_snapshot(
            seed,
            clustering="per-user",
            tasks=11,
            stations=5,
            max_cluster_size=3,
            rank_deficient=True,
            power_spread_db=power_spread_db,
            **knobs,
        )
    )


@pytest.mark.parametrize("power_spread_db", [10, 100, 200])
def test_the_table_is_the_models_mmse_sinr_and_never_less(power_spread_db):
    for seed in range(3):
        problem = awkward(seed, power_spread_db, bands=3)
        tables, _, table = tabulate(problem)
        for option, member in enumerate(tables.tree.member):
            serves = np.zeros(problem.channels.link.shape, dtype=bool)
            task, rank = np.nonzero(member & (tables.station >= 0))
            serves[task, tables.station[task, rank]] = True
            true = radio.sinr("mmse", problem.channels, problem.users.band, serves, len(table))
            assert table[:, option] == pytest.approx(true, rel=2e-6, abs=0)
            assert (table[:, option] >= true * (1 - 1e-9)).all()


@pytest.mark.parametrize("power_spread_db", [10, 100])
def test_a_zero_forcing_plan_is_valued_as_the_model_values_it(power_spread_db):
    for seed in range(10):
        problem = awkward(seed, power_spread_db, receiver="zf", loading=0.3)
        tables, links, _ = tabulate(problem)
        descent, start = Descent(tables, links), PlanSearch(tables).plan
        plans = descent.true_plan(start), descent.improve(start, Effort())
        for plan in plans:
            objective = evaluate(problem, tables.decision(plan, None)).objective
            assert tables.offset + plan.value == pytest.approx(objective, rel=1e-7)
        assert plans[1].value <= plans[0].value


@pytest.mark.parametrize(("storage_bits", "cpu_hz"), [(5e9, 2e10), (2e10, 6e9), (9e9, 9e9)])
def test_a_stations_knapsack_is_the_best_that_fits_storage_and_cpu(storage_bits, cpu_hz):
    for seed in range(5):
        problem = city(
            seed, 30, stations=1, services=10, storage_bits=[storage_bits], cpu_hz=cpu_hz
        )
        tables = tabulate(problem)[0]
        offers, copies = Lagrangian(tables).offers, tables.copies
        every = range(copies.start[0], copies.start[1])
        sets = [list(each) for size in range(len(every) + 1) for each in combinations(every, size)]
        best = max(
            offers.net_gain[each].sum()
            for each in sets
            if (copies.share[:, each].sum(axis=1) <= 1).all()
        )
        assert offers.gain[0] == pytest.approx(best)


def relaxed(problem):
    """The tables, and the Lagrangian close to the best bound that it has without cuts."""
    tables = tabulate(problem)[0]
    dual = Lagrangian(tables)
    dual.ascend(np.geomspace(0.15, 0.001, 600), long_run=True)
    return tables, dual


@pytest.mark.parametrize("tasks", [200, 700])
def test_a_cut_has_an_odd_set_of_tasks_whose_links_it_pairs_at_most_once(tasks):
    tables, dual = relaxed(city(0, tasks, stations=tasks // 6, services=3))
    offers, ranks = dual.offers, tables.station.shape[1]
    cuts = violated_cuts(
        tables, offers.popularity, offers.hosting, dual.responses.benefit, dual.hit.value
    )
    assert len(cuts.task_start) > 10
    sets, pairs = (
        np.split(cuts.task, cuts.task_start[1:-1]),
        np.split(cuts.pair, cuts.pair_start[1:-1]),
    )
    for members, pair in zip(sets, pairs, strict=True):
        links = pair[:, :2]
        assert len(set(members)) == len(members)
        assert len(members) % 2
        assert set(links.ravel() // ranks) <= set(members)
        assert len(np.unique(links)) == links.size
        assert (tables.tasks.copy.ravel()[links] == pair[:, 2:]).all()


def test_cuts_close_most_of_the_gap_to_the_optimum_of_highs_and_never_pass_it():
    before, after = [], []
    for seed in 1, 5, 6:
        problem = city(
            seed,
            50,
            stations=12,
            services=4,
            max_candidates=4,
            max_cluster_size=1,
            queue=15.0,
            timeout_s=60.0,
        )
        tables, dual = relaxed(problem)
        optimum = highs_optimum(problem) - tables.offset
        before.append(optimum - dual.bound)
        for _ in range(6):
            dual.add_cuts()
            dual.ascend(np.geomspace(0.03, 0.0003, 200), long_run=True)
        after.append(optimum - dual.bound)
    assert min(after) >= -1e-7
    assert sum(after) < sum(before) / 2
    assert sum(before) > 0.01


def test_the_tree_has_every_cluster_once_while_that_is_affordable():
    tree, complete = affordable_tree(240, 10, 3)
    assert complete
    assert len(np.unique(tree.member, axis=0)) == sum(comb(10, size) for size in range(4))
    assert (options_of(tree, tree.member) == np.arange(len(tree.size))).all()


@pytest.mark.parametrize(("candidates", "size"), [(30, 8), (1000, 1000)])
def test_a_tree_that_is_cut_down_keeps_each_station_alone(candidates, size):
    tree, complete = affordable_tree(10_000, candidates, size)
    assert not complete
    assert len(tree.size) <= max(256, candidates + 1)
    assert (tree.member[tree.size == 1] == np.eye(candidates, dtype=bool)).all()
