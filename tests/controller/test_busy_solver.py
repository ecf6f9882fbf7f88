"""`jo-cdsd` and `dcc-lru` where tasks queue, handovers take time and decisions stand."""

from dataclasses import replace

import numpy as np
import pytest

import ucran
from support.busy_brute_force import EFFECTS, BusyReference, make_busy
from support.instances import CORNERS, random_snapshot, to_problem
from support.per_slot import PerSlot
from ucran.scenarios import load_scenario
from ucran.simulation import simulate
from ucran_controller import Effort, repair
from ucran_controller.policies import BUILT_IN
from ucran_controller.policies.jo_cdsd import JoCdsd
from ucran_controller.policies.registry import load_policy
from ucran_model import Decision, InputError, evaluate, radio, violation
from ucran_model.problem import Channels

both_clusterings = pytest.mark.parametrize("clustering", ["shared", "per-user"])
both_receivers = pytest.mark.parametrize("receiver", ["mmse", "zf"])
MIXES = [*((each,) for each in EFFECTS), EFFECTS[1:], EFFECTS]


def busy(seed, effects=EFFECTS, **knobs):
    return make_busy(random_snapshot(seed, **{"loading": 0.6} | knobs), seed, effects)


def assert_optimal(snapshot):
    problem, optimum = to_problem(snapshot), BusyReference(snapshot).optimum().objective
    decision = PerSlot().decide(problem, Effort())
    assert violation(problem, decision) is None
    assert evaluate(problem, decision).objective == pytest.approx(optimum, rel=1e-7)
    assert decision.lower_bound == (pytest.approx(optimum, rel=1e-6) if optimum < np.inf else None)
    for steps in (0, 2):
        bound = PerSlot().decide(problem, Effort(lambda n, steps=steps: n < steps)).lower_bound
        assert bound is None or bound <= optimum + 1e-9 * abs(optimum)


@both_clusterings
@both_receivers
@pytest.mark.parametrize("effects", MIXES, ids="+".join)
def test_optimum_and_bound_equal_brute_force(clustering, receiver, effects):
    for seed in range(3):
        assert_optimal(busy(seed, effects, clustering=clustering, receiver=receiver, services=2))


@both_clusterings
@pytest.mark.parametrize("effects", MIXES[-2:], ids="+".join)
def test_so_they_do_in_every_corner(clustering, effects):
    for seed, corner in enumerate([*CORNERS.values(), {"max_candidates": 2}]):
        knobs = {"clustering": clustering, "receiver": ("zf", "mmse")[seed % 2], "stations": 3}
        assert_optimal(busy(seed, effects, **knobs | corner))


def test_evaluate_charges_the_anchor_that_a_decision_names():
    snapshot = busy(4, clustering="per-user", tasks=1, unreported=0, background=0)
    problem, reference = to_problem(snapshot), BusyReference(snapshot)
    serves, cache = np.array([[True, True, False, False]]), reference.feasible_caches({})[0]
    first, second = (
        evaluate(problem, Decision(serves, problem.kept, anchors=np.array([m]))).objective
        for m in (0, 1)
    )
    apart_s = reference.anchor_s("ue0", "bs0", cache) - reference.anchor_s("ue0", "bs1", cache)
    weight = snapshot["v"] * max(problem.activity[0], 0.02)
    assert first - second == pytest.approx(weight * apart_s) != 0


@both_receivers
def test_the_average_sinr_foretells_the_rate_under_rayleigh_fading(receiver):
    """Against 200 draws of channels and of their estimates, in a cluster of twelve antennas."""
    rng, error = np.random.default_rng(0), 10**-2.5
    sizes = {"stations": 3, "tasks": 5, "background": 0, "bands": 1, "antennas": 4}
    problem = to_problem(busy(0, receiver=receiver, unequal=False, unreported=0, **sizes))
    stations = replace(problem.stations, estimation_error=np.full(3, error))
    problem, serves, rates = replace(problem, stations=stations), np.ones((5, 3), dtype=bool), []
    for _ in range(200):
        true, noise = np.sqrt(problem.mean_snr / 8)[..., None] * (
            rng.normal(size=(2, 5, 3, 4, 2)) @ [1, 1j]
        )
        true, known = (Channels.from_dense(x, serves) for x in (true, true + error**0.5 * noise))
        sinr = radio.sinr(
            receiver, true, problem.users.band, serves, 5, known, np.full(3, error / 4)
        )
        rates.append(np.log2(1 + sinr))
    foretold = np.log2(1 + radio.average_sinr(problem, serves))
    assert foretold == pytest.approx(np.mean(rates, axis=0), rel=0.1)


@both_clusterings
@pytest.mark.parametrize("name", sorted(BUILT_IN.keys() - {"jo-cdsd-paper", "instant-optimal"}))
def test_every_policy_is_feasible_and_orders_only_what_a_station_can_run(name, clustering):
    policy = load_policy(name)
    for seed, corner in enumerate(CORNERS.values()):
        snapshot = busy(seed, MIXES[seed % len(MIXES)], clustering=clustering, **corner)
        for station in snapshot["stations"][::2]:
            station["runnable"] = ["s1"]
        problem = to_problem(snapshot)
        for _ in range(2):
            decision = policy.decide(problem, Effort())
            assert violation(problem, decision) is None
            if decision.lower_bound is not None:
                assert decision.lower_bound <= evaluate(problem, decision).objective + 1e-9


def test_repair_keeps_only_the_anchors_that_are_in_their_clusters():
    problem = to_problem(busy(0, clustering="per-user", unreported=0, background=0, bands=9))
    serves = np.eye(3, 4, dtype=bool)
    mended = repair(problem, Decision(serves, problem.kept, anchors=np.array([0, 3, 99])))
    assert mended.anchors.tolist() == [0, -1, -1]


def test_dcc_lru_changes_a_member_only_for_a_station_that_is_stronger_by_the_hysteresis():
    snapshot = busy(0, clustering="per-user", tasks=1, background=0, unreported=0)
    means = {"bs0": 900.0, "bs1": 100.0, "bs2": 10**2.5, "bs3": 1.0}
    snapshot["users"][0]["history"] |= {"mean_snr": means, "stale": [*means], "anchor": None}
    snapshot["users"][0]["history"]["cluster"] = ["bs0", "bs1"]
    for hysteresis_db, members in (6, [0, 1]), (4, [0, 2]):
        policy = load_policy(f"dcc-lru(hysteresis_db={hysteresis_db})")
        assert (
            np.flatnonzero(policy.decide(to_problem(snapshot), Effort()).serves).tolist() == members
        )
    with pytest.raises(InputError, match="averaging_s > 0"):
        load_policy("dcc-lru(averaging_s=0)")


def test_a_crowded_service_gets_more_copies_and_its_users_spread_over_them():
    one_service = {
        "services.count": 1,
        "users.count": 12,
        "stations.count": 5,
        "area.size": "300 m",
    }
    slots = []
    simulate(load_scenario("busy-campus", one_service), 80, on_slot=slots.append)
    assert np.bincount(slots[-1].decision.anchors).max() <= 4
    assert slots[-1].predicted.at_edge.all()
    assert not slots[-1].problem.waits.copy_s.max() > 0.1


def test_jo_cdsd_beats_dcc_lru_with_few_handovers_and_within_the_budget():
    small = {"stations.count": 5, "users.count": 8, "area.size": "420 m", "control.budget": 5}
    ours, theirs = (
        simulate(
            load_scenario("busy-campus", small | {"demand.session": "8 s"}),
            250,
            policy=load_policy(name),
        )
        for name in ("jo-cdsd", "dcc-lru")
    )
    assert ours.fallbacks == theirs.fallbacks == ours.unserved == 0
    assert ours.mean_delay_s < 0.95 * theirs.mean_delay_s
    assert ours.handovers_per_user_s < 0.5
    assert ours.mean_cost < 1.05 * ours.budget


def test_a_first_task_is_forwarded_only_for_as_long_as_its_service_loads():
    settings = {"users.count": 1, "demand.session": "1000 h", "services.size": "325 Mbit"}
    tasks = ucran.simulate(ucran.load("busy-campus", settings), slots=20).tasks
    assert list(tasks.outcome == "edge") == [False] * 7 + [True] * 13  # at 50 Mbit a slot


def test_the_forecast_learns_how_long_sessions_last():
    policy = JoCdsd()
    ucran.simulate(ucran.load("busy-campus", {"demand.session": "2 s"}), policy, slots=200)
    saved = policy.save()
    switches = saved["switches"] / (saved["switches"] + saved["repeats"])
    drawn_again = 0.06  # the sum of the squared shares of 40 services under Zipf's law
    assert switches == pytest.approx(0.1 / 2 * (1 - drawn_again), rel=0.25)


def test_a_newcomer_is_taken_to_keep_its_service_as_often_as_the_others_do():
    comings = {"demand.session": "off", "users.churn": {"stay": "1 s", "away": "0.5 s"}}
    slots = []
    simulate(load_scenario("busy-campus", comings), 30, on_slot=slots.append)
    known = set(slots[9].problem.users.ids)
    guesses = []
    for problem in (each.problem for each in slots[10:]):
        guesses += [
            problem.persistence[t] for t, u in enumerate(problem.users.ids) if u not in known
        ]
        known.update(problem.users.ids)
    assert len(guesses) > 10
    assert max(guesses) < 0.25  # requests are drawn afresh, and repeat 6% of the time
