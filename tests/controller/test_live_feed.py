import json
import math

import pytest

from support.stations import ack, hello, report, slot_loop
from ucran_controller.live import frames as live
from ucran_controller.loop.decisions import PolicyResult
from ucran_model import Decision
from ucran_model.limits import MAX_STATIONS
from ucran_protos.v1 import station_pb2 as pb


class Watched:
    """A slot loop whose stations all hear ue0 and are told to hold s1, and its feed."""

    def __init__(self, *station_ids, **clocks):
        self.loop = slot_loop(*station_ids)
        self.feed = live.LiveFrames(self.loop, **{"cpu_clock": lambda: 0.0} | clocks)

    def run(self, answer=lambda name, tick: report(tick), acks=lambda name, sent: ack(sent)):
        loop = self.loop
        tick = loop.open_slot().tick
        self._receive({name: answer(name, tick) for name in loop.stations})
        problem = loop.close_reports()
        decision = Decision(problem.heard, Decision.idle(problem).holds | [True, False, False])
        sent = loop.dispatch(PolicyResult(decision, solve_s=0, steps=0))
        self._receive({name: acks(name, sent[name].decision) for name in sent})
        self.feed.observe(loop.close_slot())

    def _receive(self, messages):
        for name in filter(messages.get, messages):
            self.loop.receive(name, messages[name])

    def frame(self):
        return json.loads(self.feed.frame(), parse_constant=pytest.fail)

    def stations(self, field):
        return {station["id"]: station[field] for station in self.frame()["stations"]}


def test_a_slot_is_shown_with_the_outcomes_that_came_one_slot_later():
    watched = Watched("bs0")
    watched.run()
    assert watched.frame()["slot"] is None

    outcome = pb.Outcome(user_id="ue0", result="TASK_RESULT_CLOUD", uplink_s=0.5, processing_s=0.25)
    watched.run(lambda name, tick: report(tick, gain=1e-7, outcomes=[outcome]))
    frame = watched.frame()
    snr = 0.2 * 2 * 1e-5**2 / 1e-13
    assert frame["slot"] == 0
    assert frame["links"] == {"user": [0], "station": [0], "snr_db": [26.0], "serves": [True]}
    assert frame["tasks"]["sinr_db"] == pytest.approx([10 * math.log10(snr)], abs=0.05)
    assert frame["tasks"]["uplink_s"] == pytest.approx([1e6 / 1e7 / math.log2(1 + snr)])
    assert (frame["tasks"]["outcome"], frame["measured"]["outcome"]) == (["edge"], ["cloud"])
    assert (frame["measured"]["uplink_s"], frame["measured"]["processing_s"]) == ([0.5], [0.25])
    assert frame["history"] == {
        "slot": [0],
        "uplink_s": [0.5],
        "processing_s": [0.25],
        "cost": [0.25],
        "budget": [0.5],
        "queue": [0],
    }

    watched.run(lambda name, tick: report(tick, gain=0))
    assert watched.frame()["measured"]["outcome"] == []
    watched.run()
    assert watched.frame()["tasks"]["outcome"] == ["unserved"]


def test_every_state_of_a_station_is_told_apart():
    states = ["up", "down", "absent", "late", "refused", "unconfirmed", "disconnected"]
    watched = Watched(*states)

    def answer(name, tick):
        if name in ("down", "absent"):
            absence = pb.Absence(epoch=tick.epoch, slot=tick.slot, down=name == "down")
            return pb.AgentMessage(absence=absence)
        return name != "late" and report(tick)

    def acks(name, sent):
        return name != "unconfirmed" and ack(sent, refusal="no" * (name == "refused"))

    watched.run(answer, acks)
    watched.run()
    assert watched.stations("state")["disconnected"] == "up"
    watched.loop.leave("disconnected")  # and no slot follows
    watched.loop.join(hello("waiting"))
    assert watched.stations("state") == {state: state for state in [*states, "waiting"]}
    assert [name for name, cache in watched.stations("cache").items() if cache] == ["up"]


def test_caches_and_positions_are_those_of_the_slot_shown():
    watched = Watched("unplaced")
    watched.loop.join(hello("at the origin", position=pb.Position()))

    def loading(name, tick):
        message = report(tick, users=("a", "b") if name == "unplaced" else ("c", "b"))
        message.report.capacity.load_bps = 1e8
        message.report.cache.add(service_id="s1", remaining_bits=6e8 - 1e7 * tick.slot)
        if name == "at the origin":
            message.report.heard.positions_m[:] = 1, 2, 3, 4 + tick.slot
        return message

    watched.run(loading)
    watched.run(loading)
    held = {"id": "s1", "size_bits": 1e9, "remaining_bits": 6e8}
    assert watched.stations("cache")["unplaced"] == [held]
    assert watched.stations("position") == {"unplaced": None, "at the origin": [0, 0]}
    users = watched.frame()["users"]
    assert (users["id"], users["position"]) == (["a", "b", "c"], [None, [3, 4], [1, 2]])


def test_a_frame_is_built_only_when_asked_for_and_within_its_share_of_the_cpu():
    now_s, cpu_readings = 0.0, []

    def cpu_clock():
        cpu_readings.append(0.01 * len(cpu_readings))
        return cpu_readings[-1]

    watched = Watched("bs0", clock=lambda: now_s, cpu_clock=cpu_clock)
    for _ in range(3):
        watched.run()
    assert not cpu_readings
    first = watched.feed.frame()
    watched.run()
    now_s = 0.009 / live.MAX_CPU_SHARE
    assert watched.feed.frame() is first
    now_s = 0.011 / live.MAX_CPU_SHARE
    second = watched.feed.frame()
    assert json.loads(second)["slot"] == 2
    now_s = 100
    assert watched.feed.frame() is second


def test_neither_history_nor_departed_stations_grow_for_ever(monkeypatch):
    monkeypatch.setattr(live, "HISTORY_SLOTS", 3)
    watched = Watched()
    for slot in range(12):
        names = [f"bs{slot}.{index}" for index in range(MAX_STATIONS // 10)]
        for name in names:
            watched.loop.join(hello(name))
        watched.run(lambda name, tick: None)
        for name in names:
            watched.loop.leave(name)
    assert watched.frame()["history"]["slot"] == [8, 9, 10]
    assert 0 < len(watched.frame()["stations"]) <= MAX_STATIONS
