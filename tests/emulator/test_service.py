import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ucran.scenarios import load_scenario
from ucran.simulation import simulate
from ucran_emulator.service import Emulator
from ucran_emulator.world import World
from ucran_protos.packing import unpack_csi
from ucran_protos.v1 import emulator_pb2 as pb

PERFECT = {"channel.estimation_error": "off", "channel.hearing_threshold": "off"}
SMALL = {"stations.count": 3, "stations.antennas": [2, 4], "users.count": 3, "users.bands": 1}


def listen(slot, ids=("bs0",), epoch=1, agent="a"):
    return pb.EmulatorRequest(
        agent=agent, listen={"epoch": epoch, "slot": slot, "station_ids": ids}
    )


def serve(slot, station, users, epoch=1, agent="a"):
    fields = {"epoch": epoch, "slot": slot, "station_id": station, "user_ids": users}
    return pb.EmulatorRequest(agent=agent, serve=fields)


@pytest.fixture(scope="module")
def world():
    overrides = {"channel.estimation_error": "-5 dB", "channel.hearing_threshold": "15 dB"}
    return World(load_scenario("campus", SMALL | overrides))


def test_a_station_is_told_its_estimates_of_the_users_that_it_hears(world):
    air, views = world.at(5), Emulator(world).handle(listen(5, world.station_ids)).views
    assert 0 < air.heard.sum() < air.heard.size
    for m, view in enumerate(views):
        users, antennas = np.flatnonzero(air.heard[:, m]), world.antennas[m]
        assert view.heard.user_ids == [air.user_ids[u] for u in users]
        assert view.heard.task_bits == air.bits[users].tolist()
        assert (unpack_csi(view.heard.csi, antennas) == air.estimate[users, m, :antennas]).all()


def test_an_uplink_meets_the_true_channel_with_the_combiner_of_the_estimates(world):
    emulator, air = Emulator(world), world.at(5)
    user = air.heard.sum(axis=1).argmax()
    cluster = np.flatnonzero(air.heard[user])[:2]
    assert len(cluster) == 2
    ids = [world.station_ids[m] for m in cluster]
    for each in ids:
        assert not emulator.handle(serve(5, each, [air.user_ids[user]])).refusal

    scale = np.sqrt(air.power_w / world.noise_w[0])[:, None]
    true, known = (scale * g[:, cluster].reshape(3, -1) for g in (air.channel, air.estimate))
    others = np.delete(known, user, axis=0)
    heard = (abs(others) ** 2).sum(axis=0).reshape(2, 4).sum(axis=1)
    noise = np.repeat(1 + 10**-0.5 * heard / world.antennas[cluster], 4)
    combiner = np.linalg.solve(np.diag(noise) + others.T @ others.conj(), known[user])
    power = abs(true @ combiner.conj()) ** 2
    sinr = power[user] / (np.vdot(combiner, combiner).real + np.delete(power, user).sum())
    expected_s = air.bits[user] / (10e6 * math.log2(1 + sinr))
    for view in emulator.handle(listen(6, ids)).views:
        assert view.uplinks.slot == 5
        assert view.uplinks.uplinks_s == pytest.approx([expected_s], rel=1e-6)


def test_a_request_may_be_repeated_but_not_for_a_slot_that_has_ended(world):
    emulator = Emulator(world)
    users = emulator.handle(listen(5)).views[0].heard.user_ids[:1]
    emulator.handle(serve(5, "bs0", users))
    first = emulator.handle(listen(6))
    assert "later slot" in emulator.handle(serve(5, "bs0", []), now_s=100).refusal
    assert emulator.handle(listen(6)) == first
    assert first.views[0].uplinks.user_ids == users


def test_looking_ahead_changes_no_reply(world):
    plain, eager = Emulator(world), Emulator(world)
    eager.prepare()
    for slot in (5, 6, 6, 9, 10):
        request = listen(slot, world.station_ids)
        assert eager.handle(request) == plain.handle(request)
        eager.look_ahead()


def test_an_older_epoch_is_served_only_once_the_newer_has_fallen_silent(world):
    emulator = Emulator(world)
    emulator.handle(listen(5, epoch=9), now_s=10)
    assert emulator.handle(listen(5, epoch=8), now_s=11).refusal
    assert emulator.handle(listen(5, epoch=8), now_s=12).views


def test_another_agent_can_neither_use_a_station_nor_end_its_slot(world):
    emulator = Emulator(world)
    emulator.handle(listen(5))
    assert not emulator.handle(listen(99, agent="b")).views
    assert "not leased" in emulator.handle(serve(99, "bs0", [], agent="b")).refusal
    assert emulator.handle(listen(5)).views


NUMBERS = st.integers(0, 3) | st.sampled_from([2**53 - 1, 2**53, 2**64 - 1])
AGENTS = st.sampled_from(["a", "b", ""])
STATIONS = st.sampled_from(["bs0", "bs1", "bs2", "nope", ""])
IDS = st.lists(STATIONS, max_size=4)
USERS = st.lists(st.sampled_from(["ue0", "ue1", "ue2", "nope"]), max_size=3)
LEASES = st.fixed_dictionaries(
    {"count": st.sampled_from([0, 1, 2, 2**32 - 1]), "held_ids": IDS, "eligible_ids": IDS}
)
REQUESTS = st.one_of(
    st.builds(listen, NUMBERS, IDS, st.integers(0, 1), AGENTS),
    st.builds(serve, NUMBERS, STATIONS, USERS, st.integers(0, 1), AGENTS),
    st.builds(pb.EmulatorRequest, agent=AGENTS, lease=st.none() | LEASES),
)


@settings(max_examples=150)
@given(st.lists(REQUESTS, max_size=12))
def test_no_request_crashes_the_emulator_or_gives_a_station_to_two(world, requests):
    emulator, leased = Emulator(world), {}
    for request in requests:
        reply = emulator.handle(request, now_s=10)
        if request.HasField("lease"):
            leased[request.agent] = {each.station_id for each in reply.stations}
            assert len(reply.stations) == len(leased[request.agent]) <= request.lease.count
        for view in reply.views:
            leased.setdefault(request.agent, set()).add(view.station_id)
            assert all(each > 0 for each in view.uplinks.uplinks_s)
        assert sum(map(len, leased.values())) == len(set().union(*leased.values()))


def predicted_and_measured(scenario, slots):
    """Each task's (uplink_s, processing_s, at the edge), as predicted and as reported."""
    predicted, measured = {}, {}

    def note(result):
        expected = result.predicted
        rows = zip(expected.uplink_s, expected.processing_s, expected.at_edge, strict=True)
        for user, row in zip(result.problem.users.ids, rows, strict=False):
            predicted[result.problem.slot, user] = row
        for task in result.ended:
            measured[task.slot, task.user_id] = (*task[3:5], task.outcome == "edge")

    summary = simulate(scenario, slots, on_slot=note)
    assert len(measured) >= 0.9 * summary.tasks
    return np.array([[each[key] for key in measured] for each in (predicted, measured)])


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("paper-multi", {}),
        ("paper-multi", {"control.receiver": "mmse", "stations.noise": ["-95 dBm", "-85 dBm"]}),
        ("campus", SMALL | PERFECT | {"stations.load_rate": "5 Gbit/s"}),
        ("campus", SMALL | PERFECT | {"control.receiver": "zf", "background.count": 2}),
    ],
)
def test_with_perfect_csi_each_measured_delay_is_the_predicted_one(name, overrides):
    predicted, measured = predicted_and_measured(load_scenario(name, overrides), 60)
    assert measured == pytest.approx(predicted, rel=1e-9)
    assert 0 < measured[:, 2].mean() < 1


def test_estimation_error_makes_uplinks_slower_than_predicted():
    scenario = load_scenario("campus", SMALL | {"channel.estimation_error": "-10 dB"})
    predicted, measured = predicted_and_measured(scenario, 30)
    assert measured[:, 0].mean() > 1.2 * predicted[:, 0].mean()
