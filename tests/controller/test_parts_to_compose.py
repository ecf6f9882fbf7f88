"""The planners and `repair`, against the brute-force reference."""

import subprocess
import sys

import numpy as np
import pytest

from support.brute_force import Reference
from support.instances import CORNERS, random_snapshot, to_problem
from ucran.scenarios import load_scenario
from ucran.simulation import simulate
from ucran_controller import CachePlanner, ClusterPlanner, Policy, repair
from ucran_model import Decision, InputError, evaluate, violation

both_clusterings = pytest.mark.parametrize("clustering", ["shared", "per-user"])


def anything(problem, rng, share):
    shapes = problem.heard.shape, problem.caches.held.shape
    return Decision(*(rng.random(shape) < share for shape in shapes))


@both_clusterings
def test_repair_makes_any_decision_feasible_and_leaves_a_feasible_one_alone(clustering):
    rng = np.random.default_rng(0)
    for seed, corner in enumerate([*CORNERS.values(), {"stations": 0}, {"max_candidates": 1}]):
        problem = to_problem(random_snapshot(seed, clustering=clustering, **corner))
        for share in (0.0, 0.2, 0.6, 1.0):
            wish = anything(problem, rng, share)
            mended = repair(problem, wish)
            assert violation(problem, mended) is None
            assert repair(problem, mended) is mended
            assert not (mended.holds & ~wish.holds).any()
            as_numbers = repair(problem, Decision(mended.serves * 0.7, mended.holds.tolist()))
            assert np.array_equal(as_numbers.serves, mended.serves)
            assert np.array_equal(as_numbers.holds, mended.holds)


def test_repair_keeps_the_strongest_stations_and_serves_whoever_lost_all():
    knobs = {"tasks": 2, "stations": 5, "max_candidates": 3, "max_cluster_size": 2, "bands": 9}
    plain = {"background": 0, "unreported": 0, "full": 0, "antennas": 4, "unequal": False}
    problem = to_problem(random_snapshot(0, clustering="per-user", **knobs, **plain))
    wish, by_strength = Decision.idle(problem), np.argsort(-problem.snr)
    wish.serves[0], wish.serves[1, by_strength[1, -1]] = True, True
    first, second = map(np.flatnonzero, repair(problem, wish).serves)
    assert (set(first), set(second)) == (set(by_strength[0, :2]), {by_strength[1, 0]})


def test_repair_names_an_array_of_the_wrong_shape():
    problem = to_problem(random_snapshot(0))
    with pytest.raises(InputError, match=r"holds must be .* \(stations, services\)"):
        repair(problem, Decision(problem.heard, np.zeros(3)))


@both_clusterings
def test_each_planner_completes_the_other_half_optimally(clustering):
    rng = np.random.default_rng(1)
    for seed in range(6):
        snapshot = random_snapshot(seed, clustering=clustering)
        problem, reference = to_problem(snapshot), Reference(snapshot)
        wish = anything(problem, rng, 0.5)
        stations, services = np.array(problem.stations.ids), np.array(problem.services.ids)

        ours = CachePlanner().decide(problem, wish.serves)
        clusters = {
            u: tuple(stations[row]) for u, row in zip(problem.users.ids, ours.serves, strict=False)
        }
        least = min(reference.objective(clusters, x) for x in reference.feasible_caches(clusters))
        assert np.array_equal(ours.serves, repair(problem, wish).serves)
        assert evaluate(problem, ours).objective == pytest.approx(least)

        ours = ClusterPlanner().decide(problem, wish.holds)
        caches = {m: tuple(services[row]) for m, row in zip(stations, ours.holds, strict=True)}
        least = min(reference.objective(x, caches) for x in reference.feasible_clusterings())
        assert np.array_equal(ours.holds, repair(problem, wish).holds)
        assert evaluate(problem, ours).objective == pytest.approx(least)


def test_services_are_placed_where_a_policys_own_clusters_can_use_them():
    class FirstStationOnly(Policy):
        def __init__(self):
            self.caches = CachePlanner()

        def decide(self, problem, effort):
            serves = problem.heard & (np.arange(len(problem.stations.ids)) == 0)
            return self.caches.decide(problem, serves, effort)

    slots, small = [], {"stations.count": 3, "users.count": 4, "area.size": "200 m"}
    simulate(load_scenario("campus", small), 60, policy=FirstStationOnly(), on_slot=slots.append)
    assert slots[-1].decision.holds.any(axis=1).tolist() == [True, False, False]


def test_importing_the_package_loads_no_solver():
    code = (
        "import sys, ucran_controller; sys.exit('numba' in sys.modules or 'scipy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
