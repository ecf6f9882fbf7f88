"""Given the time, `jo-cdsd` is behind no built-in baseline, and no baseline is below its bound."""

import numpy as np
import pytest

from support.cities import city
from ucran_controller import Effort
from ucran_controller.policies import BUILT_IN
from ucran_controller.policies.registry import policy_class
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.shared import solver as shared_solver
from ucran_controller.solvers.shared import trials
from ucran_controller.solvers.shared.caching import CachingSubproblem
from ucran_model import evaluate, violation

BASELINES = [name for name in BUILT_IN if not name.startswith("jo-cdsd")]


def random_slot(seed, clustering, receiver):
    """Stations load in no time, as otherwise a policy pays now for what later slots gain."""
    rng = np.random.default_rng(seed)
    choices = {
        "users": (14, 20, 30, 50, 80),
        "stations": (3, 5, 8),
        "services": (3, 10, 40, 300),
        "max_cluster_size": (2, 3),
        "queue": (0.0, 0.01, 1.0),
        "band_size": (2, 8, 16),
        "antennas": (2, 4),
        "max_users": (2, 4, 8) if clustering == "per-user" else (100,),
        "storage_bits": ((0.0, 4e9, 6e9), (8e9, 16e9)),
        "cpu_hz": (6e9, 2e10),
        "zipf": (0.0, 0.8),
        "heard": (3, 10),
    }
    knobs = {key: values[rng.integers(len(values))] for key, values in choices.items()}
    return city(seed, clustering=clustering, receiver=receiver, timeout_s=60.0, **knobs)


@pytest.mark.parametrize("receiver", ["zf", "mmse"])
@pytest.mark.parametrize("clustering", ["shared", "per-user"])
def test_no_baseline_is_ahead_on_random_slots(clustering, receiver, monkeypatch):
    monkeypatch.setattr(shared_solver, "MAX_WORK", 1e6)  # runs out sooner, and more often
    monkeypatch.setattr(trials, "_MAX_PACKING_STEPS", 5)
    unproven = 0
    for seed in range(10):
        problem = random_slot(seed, clustering, receiver)
        decision = policy_class("jo-cdsd")().decide(problem, Effort())
        assert violation(problem, decision) is None
        ours = evaluate(problem, decision).objective
        unproven += ours > decision.lower_bound + 1e-6 * abs(ours)
        for name in BASELINES:
            if clustering == "shared" or name != "instant-optimal":
                theirs = evaluate(problem, policy_class(name)().decide(problem, Effort())).objective
                assert decision.lower_bound <= ours <= theirs + 1e-9 * abs(theirs), (seed, name)
    assert unproven


def test_an_unfinished_packing_gains_what_it_says_and_no_swap_at_one_station_gains_more():
    settings = {"clustering": "shared", "max_users": 100, "queue": 0.01, "timeout_s": 60.0}
    problem = city(8, 120, stations=3, services=40, heard=2, storage_bits=[9e9], **settings)
    coefficients, cluster = Coefficients.of(problem), np.arange(3)
    caching = CachingSubproblem(coefficients)
    packing = caching.packing(cluster)
    packing.advance(1.0)
    assert packing.gain < packing.ceiling

    def gain(holds):
        decision, bare = (
            coefficients.decision(problem.heard, each, None) for each in (holds, holds & False)
        )
        if violation(problem, decision):
            return -np.inf
        return evaluate(problem, bare).objective - evaluate(problem, decision).objective

    holds = caching.holds(cluster, packing)
    assert gain(holds) == pytest.approx(packing.gain)
    for station, old in zip(*holds.nonzero(), strict=True):
        for new in np.flatnonzero(~holds[station])[:8]:
            swapped = holds.copy()
            swapped[station, [old, new]] = False, True
            assert gain(swapped) <= packing.gain + 1e-9
