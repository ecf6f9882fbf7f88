import json
from dataclasses import replace

import numpy as np
import pytest

from support import brute_force, needs
from support.cities import city
from support.instances import CORNERS, random_snapshot, to_problem
from support.milp import highs_optimum
from support.per_slot import PerSlot
from ucran_controller.kernels import cluster_tree, mmse_table
from ucran_controller.loop.decisions import fallback_decision
from ucran_controller.policies.base import Effort
from ucran_controller.policies.uplink_optimal import UplinkOptimal
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.per_user import (
    beliefs,
    caches,
    clusters,
    cuts,
    descent,
    exact,
    lagrangian,
    solver,
)
from ucran_model import Decision, evaluate, violation
from ucran_model.objective import gap
from ucran_model.problem import Caches, Channels
from ucran_model.snapshot import parse_snapshot

RECEIVERS = ["mmse", "zf"]
KERNEL_MODULES = [beliefs, caches, clusters, cuts, descent, exact, mmse_table, lagrangian]
MORE_CORNERS = {
    "delay is worth nothing": {"v": 0.0},
    "few candidates": {"max_candidates": 2},
    "clusters of any size": {"max_cluster_size": 9, "stations": 3},
    "crowded": {"tasks": 5, "stations": 3, "bands": 1, "full": 0.8, "services": 2},
    "crowded, no timeout": {"tasks": 4, "stations": 3, "full": 0.6, "timeout_s": None},
    "massive arrays": {"antennas": 70, "unequal": False, "rank_deficient": True, "bands": 1},
    "endless timeout": {"timeout_s": 1e30, "full": 0.5, "bands": 1},
}


def steps(count):
    return Effort(lambda granted: granted < count)


def solve(problem, effort=None, policy=None):
    """The objective and the bound of a decision that is checked to be feasible."""
    decision = (policy or PerSlot()).decide(problem, effort or Effort())
    assert violation(problem, decision) is None
    return evaluate(problem, decision).objective, decision.lower_bound


def best_caches(problem, serves, effort):
    return solver.PerUserSolver().best_caches(Coefficients.of(problem), serves, effort)


def small(seed, receiver, **knobs):
    return random_snapshot(seed, clustering="per-user", receiver=receiver, **knobs)


def shared_case(name):
    problem = parse_snapshot(needs.shared(f"slots/{name}.json").read_bytes())
    return problem, json.loads(needs.shared(f"slots/{name}.expected.json").read_text())


def with_control(problem, **settings):
    return replace(problem, control=replace(problem.control, **settings))


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_shared_cases_reach_their_expected_objective(receiver, number):
    problem, expected = shared_case(f"per-user-{receiver}-{number}")
    assert solve(problem) == pytest.approx((expected["objective"],) * 2, rel=1e-8)


@pytest.mark.parametrize(("users", "most_gap"), [(60, 0.005), (240, 0.01), (800, 0.0)])
def test_shared_cities_come_close_to_the_best_known(users, most_gap):
    problem, expected = shared_case(f"city-{users}")
    objective, bound = solve(problem)
    assert gap(problem, objective, expected["objective"]) <= most_gap
    assert objective >= expected["lower_bound"] - 1e-9
    assert bound <= min(objective, expected["objective"])
    assert gap(problem, objective, bound) < 0.02


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("corner", CORNERS | MORE_CORNERS)
def test_optimum_and_bound_agree_with_brute_force(receiver, corner):
    warm = PerSlot()
    for seed in range(5):
        snapshot = small(seed, receiver, **(CORNERS | MORE_CORNERS)[corner])
        problem, optimum = to_problem(snapshot), brute_force.solve(snapshot).objective
        if np.isinf(optimum):
            assert solve(problem) == (np.inf, None)
            continue
        ceiling = optimum + 1e-12 * abs(optimum)
        for policy in None, warm:
            objective, bound = solve(problem, policy=policy)
            assert objective == pytest.approx(optimum, rel=1e-8), seed
            assert optimum - 1e-6 * abs(optimum) <= bound <= ceiling, seed
        for count in 0, 1, 2, 5:
            objective, bound = solve(problem, steps(count))
            assert np.isinf(objective) if bound is None else bound <= ceiling, seed


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_branch_and_bound_needs_no_good_start(receiver, monkeypatch):
    monkeypatch.setattr(solver.PlanSearch, "run", lambda search, effort: None)
    for seed in range(12):
        snapshot = small(seed, receiver, tasks=4, stations=3, full=0.3, loading=0.2)
        optimum = brute_force.solve(snapshot).objective
        assert solve(to_problem(snapshot)) == pytest.approx((optimum, optimum), rel=1e-7), seed


@pytest.mark.parametrize(
    "knobs",
    [{}, {"max_users": 1}, {"queue": 0.02}, {"loading": 0.5}, {"loading": 1.0, "max_users": 2}],
    ids=str,
)
def test_forty_users_are_within_two_percent_of_highs(knobs):
    problem = city(1, 40, band_size=10, services=12, max_candidates=4, timeout_s=60.0, **knobs)
    optimum = highs_optimum(problem)
    objective, bound = solve(problem)
    assert bound <= optimum + 1e-7 <= objective + 2e-7
    assert gap(problem, objective, optimum) < 0.02
    assert gap(problem, optimum, bound) < 0.03


@pytest.mark.parametrize(("users", "stations"), [(300, 45), (800, 125)])
def test_cities_that_are_short_of_storage_are_proven_within_two_percent(users, stations):
    problem = city(1, users, stations=stations, v=1000.0)
    assert 0 <= gap(problem, *solve(problem)) < 0.02


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_the_bound_holds_where_not_all_clusters_are_listed(receiver, monkeypatch):
    monkeypatch.setattr(cluster_tree, "_MOST_OPTIONS", 8)
    for seed in range(6):
        snapshot = small(seed, receiver, tasks=2, stations=5, max_cluster_size=4, unreported=0)
        objective, bound = solve(to_problem(snapshot))
        optimum = brute_force.solve(snapshot).objective
        assert bound < optimum <= objective + 1e-9


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize(
    "knobs",
    [
        {"stations": 30, "heard": 30, "max_candidates": 30, "max_cluster_size": 30, "antennas": 1},
        {"stations": 20, "heard": 20, "max_candidates": 20, "max_cluster_size": 8, "antennas": 2},
        {"antennas": 32, "band_size": 36, "heard": 18},
    ],
    ids=["any cluster", "large clusters", "massive arrays"],
)
def test_huge_searches_end_with_a_decision_and_a_bound(receiver, knobs):
    problem = city(2, 36, receiver=receiver, timeout_s=60.0, **{"band_size": 6} | knobs)
    objective, bound = solve(problem)
    assert bound <= objective < evaluate(problem, fallback_decision(problem)).objective


def test_everyone_is_served_when_only_a_long_chain_of_moves_allows_it():
    """User u hears station u + 1 best and station u too, but the last hears only its own."""
    count = 40
    problem = city(0, count, stations=count, band_size=count, max_users=1)
    user = np.append(np.arange(count), np.arange(count - 1))
    station = np.append(np.arange(count), np.arange(1, count))
    gain = (
        np.random.default_rng(0).normal(size=(len(user), 4)) * (1 + 99 * (station > user))[:, None]
    )
    channels = Channels.from_links((count, count), user, station, gain.astype(complex))
    decision = PerSlot().decide(replace(problem, channels=channels), steps(0))
    assert (decision.serves == np.eye(count, dtype=bool)).all()


def test_an_overloaded_network_fills_every_station_and_knows_its_gap():
    problem = city(3, 60, stations=12, band_size=30, max_users=2, heard=12, timeout_s=60.0)
    decision = PerSlot().decide(problem, Effort())
    assert decision.serves.any(axis=1).sum() == problem.room.sum() == 48
    assert gap(problem, evaluate(problem, decision).objective, decision.lower_bound) < 0.02


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_a_decision_depends_only_on_the_problems_and_the_steps_granted(receiver):
    problems = [city(seed, 80, receiver=receiver, max_users=2) for seed in range(3)]

    def run():
        policy = PerSlot()
        return [solve(problem, steps(3 + 2 * n), policy) for n, problem in enumerate(problems)]

    assert run() == run()


def test_more_effort_narrows_the_gap():
    problem = city(4, queue=0.1)
    gaps = [gap(problem, *solve(problem, steps(count))) for count in (0, 5, 1000)]
    assert gaps[0] > gaps[1] > gaps[2]
    assert gaps[2] < 0.015


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_the_warm_start_follows_ids_when_stations_and_users_change(receiver):
    snapshot = small(5, receiver, tasks=40, stations=12, bands=8, services=8, antennas=4, queue=0.1)
    policy = PerSlot()
    solved, _ = solve(to_problem(snapshot), policy=policy)
    newcomer = {"id": "new", "antennas": 1, "storage_bits": 0, "cpu_hz": 0}
    changed = to_problem(
        snapshot
        | {key: snapshot[key][::-1] for key in ("users", "services")}
        | {"stations": [newcomer, *snapshot["stations"][::-1]]}
    )
    tabulate_only = 1
    assert solve(changed, steps(tabulate_only), policy)[0] <= solved + 1e-9
    assert solve(changed, steps(tabulate_only))[0] > solved + 1e-3


@pytest.mark.parametrize("seed", [0, 1])
def test_zero_forcing_beats_best_radio_clusters_followed_by_caching(seed):
    problem = city(seed, 120, receiver="zf")
    assert solve(problem)[0] < solve(problem, policy=UplinkOptimal())[0]


def test_the_best_caches_for_given_clusters_agree_with_brute_force():
    for seed in range(12):
        snapshot = small(seed, "mmse", tasks=5, loading=0.3, unreported=0.4)
        problem, reference = to_problem(snapshot), brute_force.Reference(snapshot)
        serves = fallback_decision(problem).serves
        chosen = {
            user: [problem.stations.ids[station] for station in np.flatnonzero(row)]
            for user, row in zip(problem.users.ids, serves, strict=False)
        }
        least = min(reference.objective(chosen, each) for each in reference.feasible_caches(chosen))
        decision = Decision(serves, best_caches(problem, serves, Effort()))
        assert violation(problem, decision) is None
        assert evaluate(problem, decision).objective == pytest.approx(least, rel=1e-9)


def test_nothing_is_compiled_after_prepare():
    problem = city(6, 10, receiver="zf", loading=0.5)
    policy = PerSlot()
    policy.prepare(problem.control)
    before = compiled_signatures()
    link, gain = problem.channels.link, problem.channels.gain
    odd_layout = Channels(np.asfortranarray(link, np.int32), np.asfortranarray(gain, np.complex64))
    for each in (
        problem,
        with_control(problem, receiver="mmse", v=3, timeout_s=60),
        replace(problem, channels=odd_layout, queue=1),
        replace(problem, caches=Caches.empty(*problem.kept.shape)),
        city(6, 1, receiver="zf"),
        city(6, 400, stations=62),
        city(6, 50, receiver="zf", loading=1.0, max_users=1),
    ):
        best_caches(each, policy.decide(each, Effort()).serves, Effort())
    assert compiled_signatures() == before > 0


def compiled_signatures():
    kernels = [value for module in KERNEL_MODULES for value in vars(module).values()]
    return sum(len(getattr(kernel, "signatures", ())) for kernel in kernels)
