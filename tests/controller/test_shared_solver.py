import json
import math
from itertools import product

import numpy as np
import pytest

from support import brute_force, needs
from support.instances import CORNERS, random_snapshot, to_problem
from ucran_controller.policies.base import Effort
from ucran_controller.policies.jo_cdsd import JoCdsd
from ucran_controller.solvers.placement.review import best_set
from ucran_controller.solvers.shared import solver
from ucran_model import evaluate, violation
from ucran_model.arrays import read_only
from ucran_model.kernels.compiler import reads, typed_kernel

RECEIVERS = ["zf", "mmse"]


def decide(snapshot, steps=math.inf):
    """The objective and the bound of a decision that is checked to be feasible."""
    problem = to_problem(snapshot)
    decision = JoCdsd().decide(problem, Effort(lambda granted: granted < steps))
    assert violation(problem, decision) is None
    return evaluate(problem, decision).objective, decision.lower_bound


def assert_optimal(snapshot):
    optimum = brute_force.solve(snapshot).objective
    objective, bound = decide(snapshot)
    assert objective == pytest.approx(optimum, rel=1e-8, abs=1e-9)
    assert bound == (None if optimum == math.inf else pytest.approx(optimum, rel=1e-8, abs=1e-9))


@pytest.fixture
def tiny_steps(monkeypatch):
    """Makes small problems take the way of large ones: split families and resumed packings."""
    monkeypatch.setattr(solver, "MAX_BATCH", 2)
    monkeypatch.setattr(solver, "STEP_WORK", 1.0)


@pytest.mark.parametrize("family", ["single", "shared", "mixed", "munich", "techtile"])
def test_known_optima(family):
    answers = sorted(needs.shared("slots").glob(f"{family}-*.expected.json"))
    assert answers
    for answer in answers:
        snapshot = json.loads(answer.with_name(answer.name.replace(".expected", "")).read_text())
        expected = json.loads(answer.read_text())["objective"]
        assert decide(snapshot) == pytest.approx((expected, expected), abs=1e-7)
        assert brute_force.solve(snapshot).objective == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("corner", CORNERS)
def test_optimum_equals_brute_force(corner, receiver):
    for seed in range(8):
        assert_optimal(
            random_snapshot(seed, receiver=receiver, **{"stations": 5} | CORNERS[corner])
        )


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("corner", CORNERS)
def test_tree_search_is_exact_and_its_bound_true_wherever_it_stops(corner, receiver, tiny_steps):
    for seed in range(10, 13):
        snapshot = random_snapshot(seed, receiver=receiver, **{"stations": 6} | CORNERS[corner])
        assert_optimal(snapshot)
        optimum = brute_force.solve(snapshot).objective
        for steps in (0, 1, 3, 10, 20, 40):
            objective, bound = decide(snapshot, steps)
            assert bound <= optimum + 1e-9 if objective < math.inf else bound is None


@pytest.mark.parametrize("seed", range(6))
def test_many_services_compete_for_storage_and_cpu(seed, tiny_steps):
    crowded = {"stations": 3, "tasks": 7, "bands": 20, "services": 12, "unreported": 0.3}
    assert_optimal(random_snapshot(seed, queue=0.05, **crowded))


@pytest.mark.parametrize(
    "change", [{"v": 0.0}, {"queue": 1e9}, {"max_cluster_size": 1000}], ids=str
)
def test_extreme_settings(change):
    for seed in range(4):
        assert_optimal(random_snapshot(seed, **change))
        assert_optimal(random_snapshot(seed, timeout_s=None, unreported=0.6, **change))


@pytest.mark.parametrize("tasks", [3, 60])
def test_a_search_too_large_to_finish_ends_by_itself_with_a_gap(tasks, monkeypatch):
    monkeypatch.setattr(solver, "MAX_WORK", 1e8)
    snapshot = random_snapshot(
        0, stations=125, max_cluster_size=6, tasks=tasks, bands=tasks, services=200, queue=0.01
    )
    (early, early_bound), (late, late_bound) = decide(snapshot, steps=0), decide(snapshot)
    assert early_bound <= late_bound <= late <= early
    assert late_bound > 0.5 * late


def test_knapsack_equals_the_best_of_all_subsets():
    rng = np.random.default_rng(0)
    subsets = np.array(list(product([0, 1], repeat=9)))
    for _ in range(100):
        profit, need = rng.normal(1, 1, 9), rng.integers(0, 5, (2, 9)).astype(float)
        capacity = rng.integers(0, 14, 2).astype(float)
        chosen = best_set(profit, need, capacity)
        assert (need @ chosen <= capacity).all()
        fitting = subsets[(subsets @ need.T <= capacity).all(axis=1)]
        assert profit @ chosen == pytest.approx((fitting @ profit).max())


def test_kernels_compile_where_no_cache_can_be_kept():
    namespace = {}
    exec("def twice(values): return 2 * values[0]", namespace)  # has no file to cache beside
    twice = typed_kernel(reads(float, 1))(namespace["twice"])
    assert twice(np.ones(1)) == twice(read_only(np.ones(1))) == 2
    assert len(twice.signatures) == 1
