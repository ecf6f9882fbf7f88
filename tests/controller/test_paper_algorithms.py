"""Algorithms 1 to 3, against the problems that the paper states, solved by listing."""

import math
from itertools import combinations, permutations

import numpy as np
import pytest

from support.brute_force import Reference
from support.instances import random_snapshot, to_problem
from ucran_controller import Effort
from ucran_controller.policies.paper import master as gibbs_module
from ucran_controller.policies.paper.benders import Benders
from ucran_controller.policies.paper.master import Master, gibbs
from ucran_controller.policies.paper.policy import JoCdsdPaper, round_placement
from ucran_controller.policies.paper.primal import CachingLp, Primal
from ucran_model import evaluate, violation

POLICY = JoCdsdPaper()


def snapshot_with(capacities_gbit, requests, seed=0, **settings):
    """Services of 1 Gbit, all heard everywhere; user t asks for service `requests[t]`."""
    snapshot = random_snapshot(
        seed, stations=len(capacities_gbit), tasks=len(requests), background=0, unreported=0
    )
    for service in snapshot["services"]:
        service |= {"size_bits": 1e9, "cpu_hz": 1e9}
    for station, gbit in zip(snapshot["stations"], capacities_gbit, strict=True):
        station |= {"storage_bits": gbit * 1e9, "cpu_hz": 1e10, "max_users": 9}
    for index, (user, service) in enumerate(zip(snapshot["users"], requests, strict=True)):
        user["band"] = index
        user["task"] = {"service": f"s{service}", "bits": 1e8 * (service + 1), "cycles": 1e8}
    return snapshot | settings


def decide(snapshot):
    problem = to_problem(snapshot)
    decision = POLICY.decide(problem, Effort())
    assert violation(problem, decision) is None
    return decision, evaluate(problem, decision)


def forced_optimum(snapshot):
    """(18) and (36) at the least delay: every requested service is held in the cluster."""
    reference = Reference(snapshot)
    wanted = {task["service"] for task in reference.tasks.values()}
    return min(
        (
            reference.objective(clusters, cache)
            for clusters in reference.feasible_clusterings()
            for cache in reference.feasible_caches(clusters)
            if wanted <= {service for held in cache.values() for service in held}
        ),
        default=None,
    )


def test_one_user_gets_the_optimum_of_the_forced_problem():
    snapshots = [random_snapshot(seed, stations=6, tasks=1, queue=30.0) for seed in range(25)]
    solvable = [(each, best) for each in snapshots if (best := forced_optimum(each)) is not None]
    assert len(solvable) > 15
    for snapshot, best in solvable:
        assert decide(snapshot)[1].objective == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_dichotomy_reaches_the_optimum_of_the_forced_problem(seed):
    snapshot = snapshot_with([1, 0, 2, 0, 1], [0, 1, 2], seed, queue=30.0)
    assert decide(snapshot)[1].objective == pytest.approx(forced_optimum(snapshot), abs=1e-4)


def test_dichotomy_holds_what_saves_most_where_not_all_fits():
    decision, _ = decide(snapshot_with([0, 1, 0, 1], [0, 3, 2]))
    assert decision.holds.sum(axis=0).tolist() == [0, 0, 1, 1]


def test_no_queue_stops_it_from_caching():
    assert decide(snapshot_with([1, 1], [1], queue=1e9))[1].at_edge.all()


@pytest.mark.parametrize(
    ("capacities", "probability"), [([0.2, 0.65, 0.5], 0.6), ([0.5, 0.5], 0.5), ([0, 0], 0)]
)
def test_probability_is_lowered_until_one_host_can_bear_it(capacities, probability):
    problem = to_problem(snapshot_with(capacities, [0]))
    plan = Benders(problem, Primal, Effort()).relax()
    assert plan.probability.max() == pytest.approx(probability)
    assert plan.probability.sum() == pytest.approx(probability)
    assert not decide(snapshot_with(capacities, [0]))[0].holds.any()


def test_rounding_takes_the_likeliest_and_passes_no_capacity():
    problem = to_problem(snapshot_with([1.5, 4], [0]))
    probability = np.array([[0.6, 0], [0.9, 0], [0, 0.5], [0, 0.49]])
    holds = round_placement(problem, np.arange(4), probability)
    assert np.argwhere(holds).tolist() == [[0, 1], [1, 2]]


def test_every_cut_is_true_of_every_cluster_and_tight_at_its_own():
    kinds = set()
    for seed in range(3):
        problem = to_problem(random_snapshot(seed, stations=5, tasks=4, queue=2.0))
        caching = CachingLp.of(problem, np.arange(5))
        primal = Primal(*caching.allowed.shape)
        masks = np.array([np.isin(range(5), each) for each in combinations(range(5), 2)])
        primal.pose(caching, 0.7)
        verdicts = [primal.solve(mask) for mask in masks]
        for own, (_, cut) in enumerate(verdicts):
            kinds.add(cut.feasibility)
            bounds = cut.constant - masks @ cut.credit
            for bound, (solution, _) in zip(bounds, verdicts, strict=True):
                if solution:
                    assert bound <= (0 if cut.feasibility else solution.drift) + 1e-6
            assert bounds[own] > 1e-6
    assert kinds == {True, False}


def test_gibbs_climbs_as_often_as_equation_34_says(monkeypatch):
    """With these flips, the best state is met only after a step uphill from {0} to {0, 1}."""
    monkeypatch.setattr(gibbs_module, "GIBBS_STEPS", 3)
    monkeypatch.setattr(gibbs_module, "TEMPERATURES", np.full(3, 0.4))

    class FixedFlips:
        logistic = np.random.default_rng(0).logistic

        def choice(self, stations, size):
            return np.array([0, 1, 2])

    for rise, counted in [(0.2, 0.2), (100.0, 0.5)]:  # rho caps the second
        values = {0b001: 1.0, 0b011: 1 + rise, 0b111: 0.0}
        master = Master(np.arange(3), 3, lambda cluster, values=values: values.get(cluster, 1e3))
        found = [gibbs(master, FixedFlips(), Effort()).value == 0 for _ in range(4000)]
        assert np.mean(found) == pytest.approx(1 / (1 + math.exp(counted / 0.4)), abs=0.025)


def test_a_decision_does_not_depend_on_earlier_slots():
    problems = [to_problem(snapshot_with([1, 1, 1], [0, 1], seed, queue=0.0)) for seed in range(2)]
    for first, second in permutations(problems):
        POLICY.decide(first, Effort())
        used, new = POLICY.decide(second, Effort()), JoCdsdPaper().decide(second, Effort())
        assert (used.holds == new.holds).all()
        assert (used.serves == new.serves).all()
        assert used.lower_bound is None
