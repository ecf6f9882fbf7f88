"""Each baseline does all that its name promises, by the brute-force reference."""

from functools import partial

import numpy as np
import pytest

from support.brute_force import Reference
from support.instances import CORNERS, random_snapshot, to_problem
from ucran_controller import Effort
from ucran_controller.policies.block_descent import BlockDescent
from ucran_controller.policies.cellular import Cellular
from ucran_controller.policies.instant_optimal import InstantOptimal
from ucran_controller.policies.uplink_optimal import UplinkOptimal
from ucran_model import InputError, evaluate

both_clusterings = pytest.mark.parametrize("clustering", ["shared", "per-user"])


def run(policy, snapshot):
    """The clusters as the reference takes them, and what the decision is worth."""
    problem = to_problem(snapshot)
    decision = policy.decide(problem, Effort())
    clusters = {
        user: tuple(problem.stations.ids[station] for station in np.flatnonzero(row))
        for user, row in zip(problem.users.ids, decision.serves, strict=False)
    }
    return clusters, evaluate(problem, decision)


def with_best_caches(reference, clusters):
    return min(map(partial(reference.objective, clusters), reference.feasible_caches(clusters)))


@pytest.mark.parametrize("corner", [name for name in CORNERS if "loading" not in name])
def test_instant_optimal_is_optimal(corner):
    for seed in range(3):
        snapshot = random_snapshot(seed, **CORNERS[corner])
        optimum = Reference(snapshot).optimum().objective
        assert run(InstantOptimal(), snapshot)[1].objective == pytest.approx(optimum)


def test_instant_optimal_refuses_a_list_that_it_cannot_finish():
    snapshot = random_snapshot(0, stations=60, tasks=1, max_cluster_size=6)
    with pytest.raises(InputError, match="clusters for instant-optimal to try is over the limit"):
        run(InstantOptimal(), snapshot)


@both_clusterings
def test_uplink_optimal_has_the_least_uplink_delay(clustering):
    for seed in range(6):
        snapshot = random_snapshot(seed, clustering=clustering)
        only_uplink = snapshot | {"queue": 0, "v": 1, "backbone_bps": 1e29}
        least_s = Reference(only_uplink).optimum().objective
        assert run(UplinkOptimal(), snapshot)[1].uplink_s.mean() == pytest.approx(least_s)


@both_clusterings
def test_cellular_serves_from_the_strongest_station(clustering):
    for seed in range(6):
        snapshot = random_snapshot(seed, clustering=clustering, tasks=1, background=0, unreported=0)
        reference = Reference(snapshot)
        power = {m: np.sum(abs(reference.channel("ue0", [m])) ** 2) for m in reference.stations}
        assert run(Cellular(), snapshot)[0] == {"ue0": (max(power, key=power.get),)}


@both_clusterings
@pytest.mark.parametrize("policy", [UplinkOptimal, Cellular, BlockDescent])
def test_clusters_get_their_best_caches(policy, clustering):
    for seed in range(8):
        snapshot = random_snapshot(seed, clustering=clustering)
        clusters, worth = run(policy(), snapshot)
        assert worth.objective == pytest.approx(with_best_caches(Reference(snapshot), clusters))


def test_block_descent_ends_where_no_one_station_can_be_changed_for_the_better():
    for seed in range(6):
        snapshot = random_snapshot(seed, stations=6, tasks=2, unreported=0)
        reference = Reference(snapshot)
        clusters, worth = run(BlockDescent(), snapshot)
        ours = set(clusters["ue0"])
        for other in reference.feasible_clusterings():
            if max(len(ours - set(other["ue0"])), len(set(other["ue0"]) - ours)) <= 1:
                assert worth.objective <= with_best_caches(reference, other) + 1e-9


def test_per_user_block_descent_improves_on_its_first_step():
    snapshots = [random_snapshot(seed, clustering="per-user", tasks=6) for seed in range(20)]
    gains = [
        run(UplinkOptimal(), each)[1].objective - run(BlockDescent(), each)[1].objective
        for each in snapshots
    ]
    assert min(gains) >= -1e-9
    assert max(gains) > 0.01
