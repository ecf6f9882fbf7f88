"""The channel models' statistics, against their formulas."""

import math

import numpy as np
import pytest
from scipy import special, stats

from support.worlds import PLAIN_RADIO, world
from ucran.scenarios import load_scenario
from ucran.simulation import simulate

STILL = PLAIN_RADIO | {"channel.fading": "off", "users.speed": 0, "stations.antennas": 1}


def distance_m(place, air):
    return np.maximum(np.linalg.norm(air.user_xy_m[:, None] - place.station_xy_m, axis=2), 10)


def loss_db(air):
    return -20 * np.log10(np.abs(air.channel[:, :, 0]).astype(float))


def shadowing_db(place, slot):
    air = place.at(slot)
    return loss_db(air) - (128.1 + 37.6 * np.log10(distance_m(place, air) / 1000))


def fading(place, slots):
    """[slots, U, M, A] channels with the paper's path loss divided out."""
    return np.array(
        [
            air.channel * 10 ** (6.405 + 1.88 * np.log10(distance_m(place, air) / 1000))[..., None]
            for air in map(place.at, slots)
        ]
    )


def tr38901_db(model, los, d2, ghz, h_bs, h_ut):
    """Table 7.4.1-1, one link at a time."""
    lg, d3 = math.log10, math.hypot(d2, h_bs - h_ut)
    bp = 4 * (h_bs - 1) * (h_ut - 1) * ghz * 1e9 / 3e8
    knee = lg(bp**2 + (h_bs - h_ut) ** 2)
    if model == "uma":
        clear = 28 + 20 * lg(ghz) + (22 * lg(d3) if d2 <= bp else 40 * lg(d3) - 9 * knee)
        blocked = 13.54 + 39.08 * lg(d3) + 20 * lg(ghz) - 0.6 * (h_ut - 1.5)
    else:
        clear = 32.4 + 20 * lg(ghz) + (21 * lg(d3) if d2 <= bp else 40 * lg(d3) - 9.5 * knee)
        blocked = 35.3 * lg(d3) + 22.4 + 21.3 * lg(ghz) - 0.3 * (h_ut - 1.5)
    return clear if los else max(clear, blocked)


def test_the_papers_path_loss():
    assert shadowing_db(world("campus", STILL), 3) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(("model", "h_bs"), [("uma", 25), ("umi", 10)])
@pytest.mark.parametrize("sight", ["always", "never"])
@pytest.mark.parametrize(("ghz", "h_ut"), [(3.5, 1.5), (0.7, 4)])
def test_3gpp_path_loss_on_both_sides_of_the_breakpoint(model, h_bs, sight, ghz, h_ut):
    radio = {"channel.path_loss": model, "channel.line_of_sight": sight, "area.size": "1.5 km"}
    radio |= {"channel.carrier": f"{ghz} GHz", "users.height": f"{h_ut} m"}
    place = world("campus", STILL | radio)
    air = place.at(0)
    los = sight == "always"
    expected = [tr38901_db(model, los, d, ghz, h_bs, h_ut) for d in distance_m(place, air).flat]
    assert loss_db(air).ravel() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("model", "decay_m", "nlos_db"), [("uma", 63, 6), ("umi", 36, 7.82)])
def test_3gpp_line_of_sight_probability_and_shadowing(model, decay_m, nlos_db):
    def losses(sight, shadowing="off"):
        radio = {"channel.path_loss": model, "channel.line_of_sight": sight}
        radio |= {"channel.shadowing": shadowing, "stations.count": 400, "users.count": 400}
        place = world("campus", STILL | radio)
        return loss_db(place.at(0)), distance_m(place, place.at(0))

    mixed, d = losses("random")
    clear, shadowed = losses("always")[0], losses("random", "3gpp")[0]
    los = np.isclose(mixed, clear, atol=1e-3, rtol=0)
    probability = np.where(d <= 18, 1, 18 / d + np.exp(-d / decay_m) * (1 - 18 / d))
    for near, far in [(0, 18), (18, 50), (50, 100), (100, 200), (200, 600)]:
        ring = (near < d) & (d <= far)
        assert los[ring].mean() == pytest.approx(probability[ring].mean(), abs=0.03)
    assert (shadowed - mixed)[los].std() == pytest.approx(4, rel=0.05)
    assert (shadowed - mixed)[~los].std() == pytest.approx(nlos_db, rel=0.05)


def test_shadowing_is_log_normal_and_decorrelates_exponentially():
    crowd = {"channel.shadowing": "8 dB", "users.count": 300, "stations.count": 400}
    place = world("campus", STILL | crowd)
    shadow, xy_m = shadowing_db(place, 0), place.at(0).user_xy_m
    assert stats.kstest(shadow.ravel(), "norm", (0, 8)).statistic < 0.015
    apart_m = np.linalg.norm(xy_m[:, None] - xy_m, axis=2)
    correlation = shadow @ shadow.T / (400 * 64)
    for near in (1, 15, 40, 90, 250):
        pairs = (near < apart_m) & (apart_m < near + 15)
        expected = np.exp(-apart_m[pairs] / 50).mean()
        assert correlation[pairs].mean() == pytest.approx(expected, abs=0.04)
    assert abs((shadow[:, 1:] * shadow[:, :-1]).mean() / 64) < 0.03  # between stations


@pytest.mark.parametrize("model", ["rayleigh", "jakes"])
def test_fading_is_rayleigh_and_independent_between_links(model):
    h = fading(world("campus", PLAIN_RADIO | {"channel.fading": model}), range(0, 3000, 10))
    assert stats.kstest(np.abs(h.ravel()) ** 2, "expon").statistic < 0.01
    assert stats.kstest(np.angle(h.ravel()), "uniform", (-np.pi, 2 * np.pi)).statistic < 0.01
    for axis in range(4):
        assert abs((h * np.roll(h, 1, axis).conj()).mean()) < (0.08 if axis < 3 else 0.02)


@pytest.mark.parametrize(
    "motion",
    [
        {"users.speed": "0.15 m/s", "channel.carrier": "2 GHz"},
        {"users.speed": 0, "channel.doppler": "1 Hz"},
    ],
)
def test_jakes_fading_has_the_bessel_autocorrelation(motion):
    h = fading(world("campus", PLAIN_RADIO | motion), range(50_000, 50_300))
    for lag in (1, 2, 4, 6, 11, 30):
        measured = (h[lag:] * h[:-lag].conj()).mean()
        assert measured == pytest.approx(special.j0(2 * np.pi * lag * 0.1), abs=0.03)


def test_estimation_error_has_the_set_power_and_spares_missing_antennas():
    settings = PLAIN_RADIO | {"channel.estimation_error": "-20 dB", "stations.antennas": [2, 4]}
    airs = [world("campus", settings | {"users.count": 200}).at(slot) for slot in range(5)]
    true, estimate = (np.array([getattr(air, n) for air in airs]) for n in ("channel", "estimate"))
    ratio = (np.abs(estimate - true) ** 2).sum(axis=3) / (np.abs(true) ** 2).sum(axis=3)
    assert ratio[:, :, 0::2].mean() == pytest.approx(0.01, rel=0.04)
    assert ratio[:, :, 1::2].mean() == pytest.approx(0.01, rel=0.04)
    assert not estimate[:, :, 0::2, 2:].any()
    assert not true[:, :, 0::2, 2:].any()


def test_stations_hear_exactly_the_links_above_the_threshold():
    settings = {"channel.hearing_threshold": "10 dB", "stations.antennas": [2, 4]}
    place = world("campus", PLAIN_RADIO | settings | {"stations.noise": ["-95 dBm", "-90 dBm"]})
    air = place.at(1)
    snr = 0.2 * (np.abs(air.channel) ** 2).sum(axis=2) / place.antennas / place.noise_w
    assert 0.2 < air.heard.mean() < 0.8
    assert (air.heard == (snr >= 10)).all()
    assert (air.estimate == air.channel * air.heard[..., None]).all()


@pytest.mark.parametrize("name", ["paper-multi", "campus"])
def test_measured_delay_equals_predicted_only_with_perfect_csi(name):
    def measured_over_predicted(error):
        settings = PLAIN_RADIO | {"channel.estimation_error": error, "control.policy": "cellular"}
        slots = []
        summary = simulate(load_scenario(name, settings), 15, on_slot=slots.append)
        return summary.mean_delay_s / np.mean([slot.predicted.mean_delay_s for slot in slots])

    assert measured_over_predicted("off") == pytest.approx(1, rel=1e-6)
    assert measured_over_predicted("-5 dB") > 1.02
