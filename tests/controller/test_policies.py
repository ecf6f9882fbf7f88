"""What every policy must do, whether it is built in or an example."""

import re
from functools import cache

import pytest

from support import brute_force, known_optima
from support.instances import CORNERS, random_snapshot, to_problem
from support.needs import ROOT
from support.per_slot import PerSlot
from ucran.scenarios import load_scenario
from ucran.simulation import simulate
from ucran_controller import Effort
from ucran_controller.policies import BUILT_IN
from ucran_controller.policies.registry import load_policy
from ucran_controller.solvers.per_user import solver as per_user_solver
from ucran_controller.solvers.shared import solver as shared_solver
from ucran_model import InputError, evaluate, violation

EXAMPLES = {
    name: f"{path}:{name}"
    for path in sorted((ROOT / "examples").glob("*.py"))
    for name in re.findall(r"^class (\w+)\(Policy\)", path.read_text(), re.MULTILINE)
}
POLICIES = {name: name for name in BUILT_IN} | EXAMPLES
SHARED_ONLY = {"jo-cdsd-paper", "instant-optimal"}
CASES = [
    (name, clustering)
    for name in POLICIES
    for clustering in ("shared", "per-user")
    if clustering == "shared" or name not in SHARED_ONLY
]


def decide(name, problem, effort=None):
    policy = load_policy(POLICIES[name])
    policy.prepare(problem.control)
    decision = policy.decide(problem, effort or Effort())
    assert violation(problem, decision) is None
    return decision


def objective(name, problem):
    return evaluate(problem, decide(name, problem)).objective


@cache
def corners(clustering):
    """Each corner's problem, with the least objective that there is."""
    snapshots = [
        random_snapshot(seed, clustering=clustering, receiver=("zf", "mmse")[seed % 2], **corner)
        for seed, corner in enumerate([*CORNERS.values(), {"v": 0.0}, {"max_cluster_size": 1}])
    ]
    return [(to_problem(each), brute_force.solve(each).objective) for each in snapshots]


def test_the_examples_are_found():
    assert "Greedy" in EXAMPLES


@pytest.mark.parametrize(("name", "clustering"), CASES)
def test_decisions_are_feasible_and_never_beat_jo_cdsd(name, clustering):
    for problem, optimum in corners(clustering):
        value = objective(name, problem)
        if problem.instant.all():  # otherwise a policy may evict or order for later slots
            assert objective("jo-cdsd", problem) == pytest.approx(optimum, abs=1e-6)
            assert value >= optimum - 1e-6


@pytest.mark.parametrize(("name", "clustering"), CASES)
def test_a_policy_that_is_stopped_early_is_feasible_and_repeatable(name, clustering):
    problem = to_problem(
        random_snapshot(3, clustering=clustering, stations=8, tasks=5, loading=0.3)
    )
    for steps in (0, 1, 7, 100):
        first, second = (
            decide(name, problem, Effort(lambda granted, steps=steps: granted < steps))
            for _ in range(2)
        )
        assert (first.serves == second.serves).all()
        assert (first.holds == second.holds).all()


@pytest.mark.parametrize(("name", "clustering"), CASES)
def test_one_policy_object_copes_as_stations_and_users_come_and_go(name, clustering):
    policy = load_policy(POLICIES[name])
    for seed, (stations, tasks) in enumerate([(4, 3), (6, 1), (0, 2), (2, 5), (5, 0), (4, 3)]):
        size = {"stations": stations, "tasks": tasks}
        problem = to_problem(random_snapshot(seed, clustering=clustering, loading=0.4, **size))
        if seed == 0:
            policy.prepare(problem.control)
        assert violation(problem, policy.decide(problem, Effort())) is None


@pytest.mark.parametrize("name", sorted(SHARED_ONLY))
def test_a_policy_with_no_per_user_form_says_so(name):
    problem, policy = to_problem(random_snapshot(0, clustering="per-user")), load_policy(name)
    with pytest.raises(InputError, match=f"{name} has no per-user form"):
        policy.prepare(problem.control)
    with pytest.raises(InputError, match=f"{name} has no per-user form"):
        policy.decide(problem, Effort())


@pytest.mark.parametrize(
    ("source", "family"),
    [("generated", family) for family in known_optima.FAMILIES]
    + [("outside", family) for family in ("single", "shared", "mixed", "munich", "techtile")]
    + [("outside", "per-user-zf")],
)
def test_no_policy_beats_jo_cdsd_on_the_reference_snapshots(source, family):
    snapshot, _ = known_optima.case(source, family)
    problem = to_problem(snapshot)
    least = objective("jo-cdsd", problem)
    for name, clustering in CASES:
        if clustering == problem.control.clustering:
            assert objective(name, problem) >= least - 1e-6, name


@pytest.mark.parametrize(
    ("overrides", "rival"),
    [
        (
            {"control.receiver": "zf", "users.count": 6, "users.bands": 1, "stations.count": 6}
            | {"stations.antennas": 2, "channel.estimation_error": "off"}
            | {"channel.hearing_threshold": "off"},
            "uplink-optimal",
        ),
        (
            {"control.clustering": "shared", "users.count": 40, "users.bands": 10, "seed": 2}
            | {"services.count": 100, "stations.storage": "4 Gbit", "stations.cpu": "10 GHz"},
            "block-descent",
        ),
    ],
)
def test_a_search_that_cannot_finish_keeps_up_with_a_baseline(overrides, rival):
    scenario, slots = load_scenario("campus", overrides | {"stations.load_rate": "instant"}), []
    for name in ("jo-cdsd", rival):
        simulate(scenario, 1, policy=load_policy(name), on_slot=slots.append)
    ours, theirs = (slot.predicted.objective for slot in slots)
    assert slots[0].decision.lower_bound <= ours <= theirs * (1 + 1e-9)


@pytest.mark.parametrize("clustering", ["shared", "per-user"])
def test_a_search_that_is_left_in_doubt_restarts_from_the_baselines(clustering, monkeypatch):
    monkeypatch.setattr(shared_solver, "MAX_WORK", 1.0)
    monkeypatch.setattr(shared_solver, "STEP_WORK", 1.0)
    monkeypatch.setattr(
        per_user_solver, "search_with_nulls", lambda s, d, *_: (d.true_plan(s.plan), s.dual.bound)
    )
    knobs = {"clustering": clustering, "tasks": 6, "stations": 5, "bands": 1, "services": 8}
    improved = 0
    for seed in range(6):
        problem = to_problem(random_snapshot(seed, **knobs))
        ours = objective("jo-cdsd", problem)
        for rival in ("uplink-optimal", "block-descent", "cellular", "dcc-lru"):
            assert ours <= objective(rival, problem) + 1e-9
        improved += ours < evaluate(problem, PerSlot().decide(problem, Effort())).objective - 1e-9
    assert improved
