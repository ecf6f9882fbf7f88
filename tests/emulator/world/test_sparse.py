"""A sparse world is the dense one without its far links."""

import numpy as np
import pytest

from ucran.scenarios import load_scenario
from ucran_emulator.reception import true_sinr
from ucran_emulator.slot import EmulatedSlot
from ucran_emulator.world import World
from ucran_model import radio
from ucran_model.problem import Channels

TOWN = {"stations.count": 30, "users.count": 150, "area.size": "1 km", "stations.antennas": [2, 4]}
TOWN |= {"demand.activity": 0.9, "background.count": 5}


@pytest.mark.parametrize(
    "channel",
    [{}, {"channel.path_loss": "umi", "channel.shadowing": "3gpp", "channel.fading": "off"}],
)
def test_the_nearest_links_are_those_of_the_dense_world(channel):
    dense = World(load_scenario("campus", TOWN | channel))
    sparse = World(load_scenario("campus", TOWN | channel | {"channel.nearest_stations": 8}))
    whole, air = dense.at(7), sparse.at(7).dense()
    distance_m = np.linalg.norm(whole.user_xy_m[:, None] - dense.station_xy_m, axis=2)
    is_near = distance_m.argsort(axis=1).argsort(axis=1) < 8
    error = np.abs(air.channel - whole.channel * is_near[..., None]).max(axis=2)
    assert (error <= 1e-4 * np.abs(whole.channel).max(axis=2) * is_near).all()
    np.testing.assert_equal(air.heard, whole.heard & is_near)
    np.testing.assert_equal(air.estimate.any(axis=2), air.heard)


@pytest.mark.parametrize("receiver", ["mmse", "zf"])
@pytest.mark.parametrize("nearest", ["all", 8])
def test_uploads_have_the_sinr_of_the_reference(receiver, nearest):
    world = World(
        load_scenario("campus", TOWN | {"channel.nearest_stations": nearest, "users.bands": 40})
    )
    slot, air = EmulatedSlot(world, 3, ()), world.at(3).dense()
    count, scale = slot.task_count, np.sqrt(air.power_w[:, None] / world.noise_w)[..., None]
    clusters = air.heard[:count] & (np.random.default_rng(0).random((count, 30)) < 0.4)
    true, known = (
        Channels.from_dense(g * scale, np.ones_like(air.heard)) for g in (air.channel, air.estimate)
    )
    clusters[0] = False
    everyone = np.concatenate([clusters, (air.attached & air.heard)[count:]])
    expected = radio.sinr(
        receiver, true, air.band, everyone, count, known, 10**-2.5 / world.antennas
    )
    assert 0.5 * count < np.count_nonzero(expected) < count
    found = true_sinr(receiver, world.at(3), slot.links, world.antennas, clusters)
    np.testing.assert_allclose(found, expected, rtol=1e-6)
