import json
import math
from dataclasses import replace

import numpy as np
import pytest

from support.needs import ROOT
from support.stations import CATALOGUE, CONTROL, ack, hello, report, slot_loop
from ucran import Simulation
from ucran.scenarios import load_scenario
from ucran.simulation import play
from ucran_controller.live import frames as live
from ucran_controller.live import recent
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.decisions import PolicyResult
from ucran_emulator.world import World
from ucran_model import Decision
from ucran_model.limits import MAX_STATIONS
from ucran_protos.v1 import station_pb2 as pb


class Watched:
    """A slot loop whose stations all hear ue0 and are told to hold s1, and its feed."""

    def __init__(self, *station_ids, **options):
        self.loop = slot_loop(*station_ids)
        self.feed = live.LiveFrames(self.loop, **{"cpu_clock": lambda: 0.0} | options)

    def run(self, answer=lambda name, tick: report(tick), acks=lambda name, sent: ack(sent)):
        loop = self.loop
        tick = loop.open_slot().tick
        self._receive({name: answer(name, tick) for name in loop.stations})
        problem = loop.close_reports()
        wanted = [name == "s1" for name in problem.services.ids]
        decision = Decision(problem.heard, Decision.idle(problem).holds | wanted)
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
    measured = frame["recent"]["newest"]
    assert (frame["tasks"]["outcome"], measured["outcome"]) == (["edge"], ["cloud"])
    assert (measured["uplink_s"], measured["processing_s"]) == ([0.5], [0.25])
    assert frame["history"] == {
        "slot": [0],
        "handover_s": [0],
        "uplink_s": [0.5],
        "queue_s": [0],
        "processing_s": [0.25],
        **{f"p{share}_s": [0.75] for share in (50, 95, 99)},
        "handovers_per_user_s": [0],
        **{f"{queue}_backlog_s": [None] for queue in ("upload", "copy", "backhaul")},
        "cost": [0.25],
        "budget": [0.5],
        "queue": [0],
    }

    watched.run(lambda name, tick: report(tick, gain=0))
    assert watched.frame()["recent"]["newest"]["slot"] == [0]  # slot 1 has no outcome yet
    watched.run()
    assert watched.frame()["tasks"]["outcome"] == ["unserved"]


def test_every_state_of_a_station_is_told_apart():
    states = ["up", "down", "absent", "late", "refused", "unconfirmed", "disconnected", "drained"]
    watched = Watched(*states)
    watched.loop.drain("drained")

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
    holding = [name for name, cache in watched.stations("cache").items() if cache]
    assert holding == ["up", "drained"]  # this test's policy takes no notice of a drain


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
    held = {"id": "s1", "size_bits": 1e9, "remaining_bits": 6e8, "backlog_s": 0}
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


def test_a_busy_campus_agrees_with_its_own_tasks_decisions_and_world():
    scenario, slots = load_scenario("busy-campus"), 70
    simulation = Simulation(scenario, slots=slots, warmup=10)
    feed, results = live.LiveFrames(simulation._loop), []
    for result in play(simulation, f"{ROOT}/examples/greedy_policy.py:Greedy"):
        feed.observe(result)
        results.append(result)
    frame, shown = json.loads(feed.frame(), parse_constant=pytest.fail), results[-2]
    now = {name: values[-1] for name, values in frame["history"].items()}
    assert "reports" not in vars(shown.merged), "too slow for a pool"
    assert "assignments" not in vars(shown.dispatch)

    # A task counts in the slot before the one that brought its outcome, or else in its own.
    window = range(slots - 51, slots - 1)
    ended = [(max(each.problem.slot - 1, t.slot), t) for each in results for t in each.ended]
    tasks = [task for slot, task in ended if slot in window]
    assert any(slot > task.slot and task.queue_s for slot, task in ended)
    delays_s = [task.delay_s for task in tasks]
    expected_s = np.quantile(delays_s, [0.5, 0.95, 0.99], method="inverted_cdf")
    assert [now["p50_s"], now["p95_s"], now["p99_s"]] == pytest.approx(expected_s)
    for table, column in (("users", "user_id"), ("anchors", "anchor_id")):
        means = frame["recent"][table]
        assert sum(means["tasks"]) == len(tasks)
        for row, name in enumerate(means["id"]):
            own = [task for task in tasks if getattr(task, column) == name]
            for stage in ("handover_s", "uplink_s", "queue_s", "processing_s"):
                mean_s = np.mean([getattr(task, stage) for task in own])
                assert means[stage][row] == pytest.approx(mean_s, abs=1e-7)

    newest = frame["recent"]["newest"]
    for name, slot in zip(newest["user_id"], newest["slot"], strict=True):
        assert slot == max(task.slot for task in tasks if task.user_id == name)

    serves = [results[slot].decision.serves for slot in (window[0] - 1, *window)]
    joins = (np.diff(np.array(serves, int), axis=0) > 0).sum()
    assert now["handovers_per_user_s"] == pytest.approx(joins / 20 / 5)
    copies_s = [held["backlog_s"] for each in frame["stations"] for held in each["cache"]]
    assert now["copy_backlog_s"] == shown.problem.waits.copy_s.max() >= max(copies_s, default=0)
    backhauls_s = [each["backhaul_backlog_s"] for each in frame["stations"]]
    assert now["backhaul_backlog_s"] == max(backhauls_s)
    assert frame["mean_cost"] == pytest.approx(np.mean([each.cost for each in results[10:-1]]))
    true_m = World(scenario).at(frame["slot"]).user_xy_m
    assert np.array(frame["users"]["position"]) == pytest.approx(true_m, abs=0.01)


def test_all_of_a_gateway_users_tasks_count_and_a_failure_is_charged():
    watched = Watched()
    watched.loop.join(hello("gw", gateway=True, instance="a"))
    watched.run()
    results = ["TASK_RESULT_EDGE", "TASK_RESULT_UNSERVED", "TASK_RESULT_CLOUD"]
    outcomes = [
        pb.Outcome(user_id="ue0", result=result, processing_s=0.1, sequence=number)
        for number, result in enumerate(results, 1)
    ]
    watched.run(lambda name, tick: report(tick, outcomes=outcomes))
    frame = watched.frame()
    users = frame["recent"]["users"]
    assert (users["id"], users["tasks"], users["unserved"]) == (["ue0"], [3], [1])
    assert frame["history"]["p99_s"] == pytest.approx([CONTROL.timeout_s + 0.1])
    assert frame["recent"]["newest"]["outcome"] == ["cloud"]
    assert watched.stations("gateway") == {"gw": True}


def test_a_slot_from_before_a_reload_keeps_its_own_catalogue_and_settings():
    watched = Watched("bs0")
    watched.run()
    watched.loop.reconfigure(Catalogue(CATALOGUE.messages[1:]), replace(CONTROL, timeout_s=3))
    watched.run()
    assert (watched.frame()["timeout_s"], watched.frame()["tasks"]["service"]) == (1, ["s1"])
    assert [held["id"] for held in watched.stations("cache")["bs0"]] == ["s1"]
    watched.run()
    assert (watched.frame()["timeout_s"], watched.frame()["tasks"]["service"]) == (3, [None])
    assert watched.stations("cache") == {"bs0": []}


def test_trouble_shows_although_no_slot_follows():
    trouble = ""
    watched = Watched("bs0", trouble=lambda: trouble)
    assert watched.frame()["trouble"] == ""
    trouble = "slots are not advancing"
    assert watched.frame()["trouble"] == trouble


def test_many_tasks_shorten_the_window(monkeypatch):
    monkeypatch.setattr(recent, "MOST_TASKS", 3)
    watched = Watched("bs0")

    def answer(name, tick):
        done = pb.Outcome(slot=max(tick.slot - 1, 0), user_id="ue0", result="TASK_RESULT_EDGE")
        return report(tick, outcomes=[done])

    for _ in range(8):
        watched.run(answer)
    assert watched.frame()["recent"]["users"]["tasks"] == [3]
    assert watched.frame()["recent"]["duration_s"] == pytest.approx(0.3)
