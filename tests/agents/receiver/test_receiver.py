"""The receiver without GNU Radio, on samples that are made here, against the model's formulas."""

import json
import re
import struct
import subprocess
import sys
from itertools import combinations, count
from pathlib import Path

import numpy as np
import pytest
import zmq
from structlog.testing import capture_logs

from support.needs import ROOT
from support.processes import Processes, wait_for
from ucran.gnuradio.testbed import FreePorts
from ucran_agents.host.pmt import serialise
from ucran_agents.receiver.combining import decode, fit_flat_channels
from ucran_agents.receiver.config import parse_receiver_config
from ucran_agents.receiver.joint import JointReceiver
from ucran_agents.receiver.ofdm import Waveform
from ucran_agents.receiver.streams import parse_samples
from ucran_model import InputError

EXAMPLE = (ROOT / "examples" / "gnuradio" / "receiver.toml").read_text()
BINS, FRAME = np.r_[-26:0, 1:27], 48 * 80
STATIONS = np.repeat(np.eye(3, dtype=bool), 2, axis=1)
CLUSTERS = [list(each) for size in (1, 2, 3) for each in combinations(range(3), size)]
MULTIPATH, FLAT = (0, 2, 5), (0, 0, 0)


def parse(text=EXAMPLE):
    return parse_receiver_config(text.encode(), Path("receiver.toml"))


WAVEFORM = Waveform(parse().frame, users=4)


def gaussian(random, *shape):
    return random.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def decibels(ratio):
    return 10 * np.log10(ratio)


class Air:
    """Four users reach six antennas over three paths, at 18 dB above noise of unit power."""

    def __init__(self, delays, seed=0):
        self.random, self.delays = np.random.default_rng(seed), delays
        self.paths = gaussian(self.random, 3, 4, 6) * (10**1.8 / 3) ** 0.5
        symbols = np.concatenate([WAVEFORM.pilots, WAVEFORM.payloads], axis=1)
        tones = np.exp(2j * np.pi * np.outer(BINS, np.arange(-16, 64)) / 64) / 8
        self.sent = (symbols @ tones).reshape(4, FRAME)

    @property
    def channels(self):
        turns = np.exp(-2j * np.pi * np.outer(BINS, self.delays) / 64)
        return np.tensordot(turns, self.paths, 1)

    def samples(self, start=0, length=FRAME):
        times = np.arange(start, start + length)
        paths = zip(self.delays, self.paths, strict=True)
        signal = sum(self.sent[:, (times - delay) % FRAME].T @ gains for delay, gains in paths)
        return signal + gaussian(self.random, length, 6)


def band_sinr(channels, user, cluster):
    """h'(I + sum of the others' h h')^-1 h on each subcarrier, averaged as a rate."""
    rates = []
    for flat in channels[..., STATIONS[cluster].any(axis=0)]:
        own, others = flat[user], np.delete(flat, user, axis=0)
        covariance = np.eye(len(own)) + others.T @ others.conj()
        rates.append(np.log1p(np.vdot(own, np.linalg.solve(covariance, own)).real))
    return np.expm1(np.mean(rates))


def test_channels_are_estimated_relative_to_each_antenna_s_own_noise():
    air = Air(MULTIPATH)
    frame = WAVEFORM.receive(air.samples() * [1, 1e-4, 30, 1, 2, 1e3])
    assert decibels(np.mean(abs(frame.channels - air.channels) ** 2) / 10**1.8) < -28


@pytest.mark.parametrize("start", [0, 3, 1234, FRAME - 1])
def test_a_frame_is_found_with_all_its_paths_inside_the_prefix(start):
    found = WAVEFORM.find_start(Air(MULTIPATH).samples(-start))
    assert 0 <= (start - found) % FRAME <= 16 - max(MULTIPATH)


def test_noise_and_silence_are_no_frame():
    assert WAVEFORM.find_start(gaussian(np.random.default_rng(0), FRAME, 1)) is None
    assert WAVEFORM.find_start(np.zeros((FRAME, 6), complex)) is None


@pytest.mark.parametrize("delays", [FLAT, MULTIPATH])
def test_decoded_symbols_have_the_sinr_of_the_formula(delays):
    air = Air(delays)
    frame = WAVEFORM.receive(air.samples())
    for cluster in CLUSTERS:
        for user, sent in enumerate(WAVEFORM.payloads):
            measured = decode(frame, user, STATIONS[cluster].any(axis=0), sent)
            error_db = decibels(measured.sinr / band_sinr(air.channels, user, cluster))
            assert -1 < error_db < 0.4
    everywhere = np.ones(6, bool)
    assert decode(frame, 0, everywhere, WAVEFORM.payloads[0]).symbol_error_rate == 0
    wrong = decode(frame, 0, everywhere, WAVEFORM.payloads[1])
    assert wrong.symbol_error_rate == pytest.approx(0.75, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_the_fitted_flat_channel_has_every_cluster_s_rate_and_every_link_s_power(seed):
    channels = Air(MULTIPATH, seed).channels
    flat = fit_flat_channels(channels, STATIONS, np.ones((4, 3), bool), max_cluster_size=3)
    errors_db = [
        decibels(band_sinr(flat[None], user, cluster) / band_sinr(channels, user, cluster))
        for cluster in CLUSTERS
        for user in range(4)
    ]
    alone, together = np.split(np.abs(errors_db), [3 * 4])
    assert together.max() < 1
    assert alone.mean() < 2  # on no flat channel do two antennas serve four users so well
    powers = np.mean(abs(channels) ** 2, axis=0)
    assert abs(flat) ** 2 @ STATIONS.T == pytest.approx(powers @ STATIONS.T)


def test_a_flat_channel_is_left_as_it_is_and_an_unheard_link_is_zero():
    channels, heard = Air(FLAT).channels, np.ones((4, 3), bool)
    channels[:, 1, 2:4], heard[1, 1] = 0, False
    assert fit_flat_channels(channels, STATIONS, heard, 2) == pytest.approx(channels[0])


def stream_message(first, samples, tags=()):
    header = bytes.fromhex("f05f01") + struct.pack("<QQ", first, len(tags))
    tagged = b"".join(bytes(8) + b"".join(map(serialise, tag)) for tag in tags)
    return header + tagged + np.asarray(samples, "<c8").tobytes()


def test_tags_before_the_samples_are_skipped():
    message = stream_message(7, [[1, 2j]], [("rx_time", (3, 0.5), "usrp"), ("rx_rate", 1e6, False)])
    first, samples = parse_samples(message, antennas=2)
    assert (first, samples.tolist()) == (7, [[1, 2j]])


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (bytes(16), "set Pass Tags"),
        (stream_message(0, [1, 2, 3]), "vectors of length 2"),
        (stream_message(0, [1, np.nan]), "NaN"),
        (stream_message(0, [], [("key", 1, "source")])[:-1], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_samples_are_named(message, words):
    with pytest.raises(InputError, match=words):
        parse_samples(message, antennas=2)


class Loop:
    """Plays the flowgraph and the agents to a JointReceiver."""

    def __init__(self):
        self.air, self.receiver, self.now = Air(MULTIPATH), JointReceiver(parse()), 1000
        services = [{"id": "detector", "cpu_hz": 1e9}]
        self.publish(0, "network", backbone_bps=1e6, timeout_s=2, services=services)

    def publish(self, station, kind, /, **fields):
        message = {"type": kind, "station": f"bs{station}", "epoch": 1} | fields
        self.receiver.receive_published(station, json.dumps(message).encode())

    def decide(self, cluster, slot=5):
        names = [f"bs{station}" for station in cluster]
        assignment = {"user": "ue0", "service": "detector", "stations": names, "at_edge": True}
        for station in cluster:
            self.publish(
                station, "decision", slot=slot, assignments=[assignment | {"anchor": names[0]}]
            )

    def play(self, frames=3, stations=range(3)):
        """Sends samples, cut differently at each station. Returns what is then measured."""
        samples = self.air.samples(self.now, frames * FRAME)
        for station in stations:
            cuts = range(0, len(samples), size := 777 + station)
            for at in cuts:
                own = samples[at : at + size, STATIONS[station]]
                self.receiver.receive_samples(station, stream_message(self.now + at, own))
        self.now += len(samples)
        self.receiver.outbox.clear()
        return self.receiver.step()

    def sent(self, kind):
        messages = [(at, json.loads(first), rest) for at, (first, *rest) in self.receiver.outbox]
        return [each for each in messages if each[1]["type"] == kind]

    def hearing(self):
        return {
            station for station, _, (csi,) in self.sent("csi") if any(np.frombuffer(csi, "<c8"))
        }


def test_a_decision_is_measured_once_on_later_samples_and_reported_by_its_anchor():
    loop = Loop()
    assert loop.play() == []
    assert (len(loop.sent("csi")), loop.sent("request")) == (12, [])
    loop.decide([2, 0])
    assert loop.receiver.step() == []
    assert sorted(station for station, *_ in loop.sent("request")) == [0] * 4 + [2] * 4

    (uplink,) = loop.play()
    rate_bps = 52 * 32 / 0.05 * np.log2(1 + band_sinr(loop.air.channels, 0, [0, 2]))
    assert uplink.rate_bps == pytest.approx(rate_bps, rel=0.05)
    ((station, outcome, _),) = loop.sent("outcome")
    assert (station, outcome["slot"], outcome["result"]) == (2, 5, "edge")
    assert outcome["uplink_s"] == pytest.approx(1e4 / uplink.rate_bps)
    assert outcome["processing_s"] == pytest.approx(2e6 / 1e9)
    assert (loop.play(), loop.sent("request")) == ([], [])


def test_an_upload_is_unserved_when_the_transmitters_have_stopped():
    loop = Loop()
    loop.play()
    loop.decide([0, 1])
    loop.air.paths *= 0
    with capture_logs() as logs:
        assert [each.rate_bps for each in loop.play()] == [0]
    assert "found no pilots" in logs[0]["event"]
    assert [(each["result"], each["uplink_s"]) for _, each, _ in loop.sent("outcome")] == [
        ("unserved", 2)
    ]
    assert loop.hearing() == set()


def test_a_silent_station_a_gap_and_a_restart_cost_only_their_own_samples():
    loop = Loop()
    loop.play()
    loop.play(frames=17, stations=[0, 2])
    assert loop.hearing() == {0, 2}
    with capture_logs() as logs:
        loop.play()
        assert loop.hearing() == {0, 1, 2}
        loop.now = 0
        loop.play(frames=17, stations=[1, 2])
    assert loop.hearing() == {1, 2}
    assert [each["event"] for each in logs] == [
        "samples were lost",
        "the samples have started again",
    ]


def test_the_command_answers_samples_with_csi_and_outlives_a_bad_message(tmp_path):
    with FreePorts() as ports, Processes() as processes, zmq.Context() as context:
        text = re.sub(r"127.0.0.1:\d+", lambda _: str(ports.take()), EXAMPLE)
        (tmp_path / "receiver.toml").write_text(text)
        station, air = parse(text).stations[1], Air(MULTIPATH)
        with context.socket(zmq.PUSH) as samples, context.socket(zmq.PULL) as feed:
            samples.linger = 0
            samples.bind(f"tcp://{station.samples}")
            feed.bind(f"tcp://{station.listen}")
            receiver = processes.ucran("receiver", tmp_path / "receiver.toml")
            samples.send(b"no header")
            starts = count(0, FRAME)

            def answered():
                samples.send(stream_message(start := next(starts), air.samples(start)[:, 2:4]))
                return feed.poll(0)

            wait_for(answered, "CSI")
            header, csi = feed.recv_multipart()
        assert "set Pass Tags" in receiver.log
    assert (json.loads(header)["user"], receiver.returncode) == ("ue0", 0)
    snr = np.mean(abs(air.channels[:, 0, 2:4]) ** 2)
    assert np.mean(abs(np.frombuffer(csi, "<c8")) ** 2) == pytest.approx(snr, rel=0.2)


def test_an_agent_that_does_not_match_the_config_is_named():
    with pytest.raises(InputError, match="the agent at that address is 'bs9'"):
        Loop().publish(0, "decision", station="bs9", slot=1, assignments=[])
    with pytest.raises(InputError, match="publish_format"):
        Loop().receiver.receive_published(0, serialise({"type": "decision"}))


def test_the_example_s_commented_values_are_the_defaults():
    spelt_out, keys = re.subn(r"(?m)^# (\w+) =", r"\1 =", EXAMPLE)
    assert keys == 8
    assert parse(spelt_out) == parse()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            "# pilot_symbols = 16",
            "pilot_symbols = 4",
            "frame.pilot_symbols: 4 users need at least 5",
        ),
        ("# subcarriers = 52", "subcarriers = 64", "frame.subcarriers: .* below fft_size"),
        ('"ue3"', '"ue1"', "users: 'ue1' is used 2 times"),
        (":7421", ":7420", "stations: '127.0.0.1:7420' is used 2 times"),
        ('"76.8 kHz"', "76800", "sample_rate: 76800 has no unit"),
    ],
)
def test_a_mistake_in_the_config_is_named(old, new, words):
    with pytest.raises(InputError, match=f"^receiver.toml: {words}"):
        parse(EXAMPLE.replace(old, new))


def test_an_agent_does_not_import_the_receiver():
    code = "import sys, ucran.cli.agent_process, ucran_agents.host.station; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "ucran_agents.host.feed" in modules
    assert "ucran_agents.receiver" not in modules
