"""Queues, handovers and standing decisions, judged from the tasks that a run reports."""

import itertools
import json
import pickle
import time
from collections import defaultdict

import numpy as np
import pytest

from support.emulated import emulated_sessions
from support.stations import CONTROL
from ucran.scenarios import load_scenario
from ucran_controller import Effort, Policy
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.decisions import run_policy
from ucran_controller.loop.settings import Settings
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.loop.totals import Progress
from ucran_controller.policies.registry import ready_policy
from ucran_controller.storage import rows
from ucran_emulator.service import Emulator
from ucran_emulator.world import World
from ucran_model import Decision
from ucran_model.snapshot import parse_snapshot
from ucran_model.snapshot_writer import snapshot_of

SMALL = {"stations.count": 4, "users.count": 8, "area.size": "300 m", "services.count": 4}
SMALL |= {"demand.drift": "off", "demand.zipf": 1.5}
ALONE = {
    "stations.count": 1,
    "stations.load_rate": "instant",
    "users.count": 1,
    "users.speed": 0,
    "area.size": "50 m",
    "services.count": 1,
    "services.cpu": "1 GHz",
    "channel.fading": "off",
    "channel.estimation_error": "off",
    "demand.task_data": "1 Mbit",
}


class Strongest(Policy):
    """Follows the fading with clusters of two, and keeps the first service everywhere."""

    def decide(self, problem, effort):
        holds = np.zeros_like(problem.kept)
        holds[:, 0] = True
        return Decision(problem.candidates & (np.argsort(np.argsort(-problem.snr)) < 2), holds)


class Run:
    """A scenario's state machines. The first `released` stations know of no standing clusters."""

    def __init__(self, overrides, slots, policy=None, released=0):
        self.scenario = scenario = load_scenario("busy-campus", overrides)
        self.world, self.policy = World(scenario), policy or Strongest()
        self.emulator = Emulator(self.world)
        sessions = emulated_sessions(self.emulator.handle, released) if released else []
        sessions += emulated_sessions(self.emulator.handle, len(self.world.station_ids) - released)
        self.agents = {each.station.id: each for each in sessions}
        control, settings = scenario.to_control(), Settings.of(scenario)
        self.loop = SlotLoop(Catalogue.of(scenario), control, settings, Progress(epoch=1), True)
        for number, agent in enumerate(sessions):
            hello = agent.hello().hello
            hello.standing = number >= released
            welcome = self.loop.join(hello)
            welcome.welcome.standing &= hello.standing
            agent.receive(welcome)
        self.results = [self.step() for _ in range(slots)]

    def step(self):
        self.deliver(dict.fromkeys(self.agents, self.loop.open_slot()))
        decided = run_policy(self.policy, self.loop.close_reports(), Effort(), time.perf_counter)
        assert decided.failure is None, decided.reason
        self.deliver(self.loop.dispatch(decided))
        return self.loop.close_slot()

    def deliver(self, messages):
        for name, message in messages.items():
            assert self.loop.receive(name, self.agents[name].receive(message))

    def tasks(self):
        self.deliver(dict.fromkeys(self.agents, self.loop.open_slot(last=True)))
        ended = [task for result in self.results for task in result.ended] + self.loop.finish()
        assert self.loop.summary().unfinished == 0
        assert len({task[:2] for task in ended}) == len(ended)
        return sorted(ended)


def arrival_s(task):
    return task.slot * 0.1 + task.handover_s + task.uplink_s


@pytest.mark.parametrize("timing", ["standing", "same-slot"])
def test_waits_equal_a_first_come_first_served_replay(timing):
    busy = {"stations.backhaul": "40 Mbit/s", "demand.task_cycles": "90 Mcycles"}
    tasks = Run(SMALL | busy | {"control.timing": timing}, 200).tasks()
    assert len(tasks) == 8 * 200
    free_s, waited = defaultdict(float), defaultdict(int)
    for task in sorted(tasks, key=arrival_s):
        queue = task.anchor_id, task.service_id if task.outcome == "edge" else "backhaul"
        start_s = max(arrival_s(task), free_s[queue])
        assert task.queue_s == pytest.approx(start_s - arrival_s(task), abs=1e-9)
        if task.outcome == "cloud":
            assert task.processing_s == pytest.approx(task.bits / 40e6 + task.bits / 20e6)
        free_s[queue] = start_s + (
            task.processing_s if task.outcome == "edge" else task.bits / 40e6
        )
        waited[task.outcome] += task.queue_s > 0
    assert waited.keys() == {"edge", "cloud"}
    assert min(waited.values()) > 50


def test_a_single_copy_waits_as_queueing_theory_says():
    """Geo/D/1: a task of D slots, arriving with chance p, waits p D (D - 1) / (2 (1 - p D))."""
    load = {"demand.activity": 0.25, "demand.task_cycles": "200 Mcycles"}
    run = Run(ALONE | load | {"network.backbone": "1 kbit/s", "control.timeout": "1 h"}, 3000)
    waits_s = [task.queue_s for task in run.tasks() if task.outcome == "edge"]
    assert np.mean(waits_s) == pytest.approx(0.1 * 0.25 * 2 / (2 * 0.5), rel=0.2)
    assert run.loop.summary().copy_utilisation == pytest.approx(0.5, rel=0.06)


def test_a_user_uploads_one_task_at_a_time():
    overrides = ALONE | {"demand.task_data": {"min": "1 Mbit", "max": "35 Mbit"}}
    queued = Run(overrides, 100).tasks()
    free_s = 0.0
    for task, alone in zip(
        queued, Run(overrides | {"stations.queueing": False}, 100).tasks(), strict=True
    ):
        free_s = max(free_s, task.slot * 0.1) + alone.uplink_s
        assert arrival_s(task) == pytest.approx(free_s)
    assert max(task.uplink_s for task in queued) > 0.3


@pytest.mark.parametrize("timing", ["standing", "same-slot"])
def test_a_task_waits_for_a_handover_only_if_a_station_has_joined(timing):
    run = Run(SMALL | {"control.timing": timing}, 100)
    last, joins = {}, 0
    for task in run.tasks():
        joined = set(task.cluster) - set(last.get(task.user_id, task.cluster))
        assert task.handover_s == (0.03 if joined else 0)
        last[task.user_id], joins = task.cluster, joins + len(joined)
    assert joins > 50
    assert run.loop.summary().handovers_per_user_s == pytest.approx(joins / 80)


class WeakestAnchors(Strongest):
    def decide(self, problem, effort):
        decision = super().decide(problem, effort)
        anchors = np.where(decision.serves, problem.snr, np.inf).argmin(axis=1)
        return Decision(decision.serves, decision.holds, anchors=anchors)


def test_a_decision_governs_later_tasks_even_of_users_who_were_silent():
    run = Run(SMALL | {"demand.activity": 0.4}, 80, WeakestAnchors())
    from_silence = 0
    for task in run.tasks():
        before = run.results[task.slot - 1] if task.slot else None
        if before and task.user_id in before.problem.users.ids:
            row, ids = before.problem.users.ids.index(task.user_id), before.problem.stations.ids
            assert task.cluster == tuple(itertools.compress(ids, before.decision.serves[row]))
            assert task.anchor_id == ids[before.decision.anchors[row]]
            from_silence += not before.problem.requested[row]
        else:
            now = run.results[task.slot].merged.observed
            strongest = now.snr[now.users.ids.index(task.user_id)].argmax()
            assert task.cluster == (now.stations.ids[strongest],)
    assert from_silence > 100
    assert run.results[-1].problem.activity.mean() == pytest.approx(0.4, abs=0.1)


def test_stations_go_on_serving_while_their_reports_are_lost():
    lost = {"kind": "lost-reports", "stations": ["bs0", "bs1"], "start": 20, "slots": 1}
    tasks = Run(SMALL | {"faults": [lost]}, 25).tasks()
    assert {task.outcome for task in tasks} <= {"edge", "cloud"}
    assert {"bs0", "bs1"} & {task.anchor_id for task in tasks if task.slot == 20}


def test_an_outage_loses_only_what_its_station_held_and_its_users_move_at_once():
    busiest = Run(SMALL, 20, WeakestAnchors()).tasks()[-1].anchor_id
    outage = {"kind": "outage", "stations": [busiest], "start": 20, "slots": 10}
    tasks = Run(SMALL | {"faults": [outage]}, 40, WeakestAnchors()).tasks()
    lost = [task for task in tasks if task.outcome not in ("edge", "cloud")]
    assert lost
    assert all(task.anchor_id == busiest and task.slot < 20 for task in lost)
    assert not any(busiest in task.cluster for task in tasks if 20 <= task.slot < 30)


@pytest.mark.parametrize("released", [2, 4])
def test_stations_that_wait_for_assignments_serve_the_same_standing_clusters(released):
    overrides = SMALL | {"channel.hearing_threshold": "off", "stations.queueing": False}
    mixed, modern = Run(overrides, 40, released=released).tasks(), Run(overrides, 40).tasks()
    assert [(each.cluster, each.anchor_id, each.uplink_s, each.handover_s) for each in mixed] == [
        (each.cluster, each.anchor_id, each.uplink_s, each.handover_s) for each in modern
    ]


def test_past_saturation_tasks_go_unserved_in_bounded_memory_and_delay_recovers():
    services = [{"id": "small"}, {"id": "huge", "task_data": "60 Mbit", "size": "9 Gbit"}]
    crowd = {"service": "huge", "share": 1, "start": 50, "slots": 300}
    overload = {"services.list": services, "demand.zipf": 50, "demand.drift": "off"}
    overload |= {"demand.flash_crowds": [crowd], "control.timeout": "5 s"}
    run, sizes = Run({k: v for k, v in SMALL.items() if k != "services.count"} | overload, 0), []
    for slot in range(500):
        run.results.append(run.step())
        if slot in (199, 349):
            queues = [agent.backend._server for agent in run.agents.values()]
            sizes.append(len(pickle.dumps([queues, run.emulator._queues, run.loop._tasks._open])))
    assert sizes[1] < 1.3 * sizes[0]
    tasks = run.tasks()
    during = [task for task in tasks if 200 <= task.slot < 350]
    assert np.mean([task.outcome == "unserved" for task in during]) > 0.7
    assert all((task.delay_s >= 5) == (task.outcome == "unserved") for task in tasks)
    assert all(task.reason for task in during if task.outcome == "unserved")
    before, after = ([t.delay_s for t in tasks if a <= t.slot < a + 20] for a in (30, 480))
    assert np.mean(after) < 1.5 * np.mean(before)


def test_the_policy_sees_averaged_gains_and_the_backlogs():
    still = {"users.speed": 0, "channel.fading": "rayleigh", "channel.hearing_threshold": "off"}
    run = Run(SMALL | still | {"stations.backhaul": "20 Mbit/s"}, 60)
    problem, mean_snr = run.results[-1].problem, np.mean([r.problem.snr for r in run.results], 0)
    error_db, fading_db = (
        10 * np.log10(each / mean_snr) for each in (problem.mean_snr, problem.snr)
    )
    assert np.abs(error_db).max() < 1.5 < np.abs(fading_db).max()
    unserved_s = np.zeros(4)
    for task in run.tasks():
        if task.outcome == "cloud" and arrival_s(task) < 5.9:
            station = problem.stations.ids.index(task.anchor_id)
            leaves_s = arrival_s(task) + task.queue_s + task.bits / 20e6
            unserved_s[station] = max(unserved_s[station], leaves_s - 5.9)
    assert unserved_s.any()
    np.testing.assert_allclose(problem.waits.backhaul_s, unserved_s, atol=1e-9)


def assert_same(problem, other, rtol):
    facts = (
        "heard",
        "snr",
        "mean_snr",
        "present_clusters",
        "present_anchors",
        "activity",
        "requested",
    )
    for name in facts:
        np.testing.assert_allclose(getattr(other, name) + 0, getattr(problem, name) + 0, rtol=rtol)
    assert (other.control, other.users.ids) == (problem.control, problem.users.ids)
    for part in ("tasks", "waits", "stations", "history"):
        np.testing.assert_equal(vars(getattr(other, part)), vars(getattr(problem, part)))


@pytest.mark.parametrize("timing", ["standing", "same-slot"])
def test_recordings_and_snapshots_keep_all_that_the_policy_saw(timing):
    churn = {"users.churn": {"stay": "2 s", "away": "1 s"}, "demand.activity": 0.7}
    faults = {"faults": [{"kind": "lost-reports", "start": 0, "probability": 0.1}]}
    overrides = {"control.timing": timing, "background.count": 2, "stations.antennas": [2, 4]}
    overrides["stations.max_users"] = 10
    run = Run(SMALL | churn | faults | overrides, 70)
    catalogue = run.loop.catalogue
    epoch = rows.epoch_row(1, catalogue, run.loop.control, b"")
    for result in run.results:
        row = rows.slot_row(result, "strongest", 0)
        problem = rows.merged_from(row, epoch, catalogue).problem
        assert_same(result.problem, problem, rtol=0)
        decision = rows.decision_from(row, problem, catalogue)
        np.testing.assert_equal(decision.serves, result.decision.serves)
        np.testing.assert_equal(decision.anchors, result.dispatch.anchors)
        assert list(map(rows.ended_from, row.ended)) == result.ended
        noise_w = np.full(len(problem.stations.ids), 1e-13)
        snapshot = json.dumps(snapshot_of(problem, result.merged.power_w, noise_w))
        assert_same(problem, parse_snapshot(snapshot.encode()), rtol=1e-9)


def test_no_task_runs_on_a_copy_that_its_station_has_just_lost():
    flickering = {"stations.availability": 0.7, "stations.load_rate": "instant"}
    run = Run(
        SMALL | flickering | {"stations.queueing": False}, 60, ready_policy("dcc-lru", CONTROL)
    )
    at_edge = [task for task in run.tasks() if task.outcome == "edge"]
    assert len(at_edge) > 30
    for task in at_edge:
        air, station = run.world.at(task.slot), run.world.station_ids.index(task.anchor_id)
        assert air.cpu_hz[station] > 0
        assert air.storage_bits[station] > 0


def test_a_slot_without_reports_leaves_clusters_and_averages_as_they_were():
    run = Run(SMALL | {"faults": [{"kind": "lost-reports", "start": 30, "slots": 1}]}, 32)
    before, silent, after = run.results[-3:]
    assert silent.problem.stations.ids == ()
    np.testing.assert_equal(after.problem.present_clusters, before.decision.serves)
    np.testing.assert_equal(after.problem.present_anchors, before.dispatch.anchors)
    strong = before.problem.mean_snr > 100
    np.testing.assert_allclose(
        after.problem.mean_snr[strong], before.problem.mean_snr[strong], rtol=0.2
    )


def test_handovers_to_the_strongest_station_count_too():
    class Idle(Policy):
        def decide(self, problem, effort):
            return Decision.idle(problem)

    run = Run(SMALL, 50, Idle())
    paid = sum(task.handover_s > 0 for task in run.tasks())
    assert paid > 10
    assert run.loop.summary().handovers_per_user_s == pytest.approx(paid / 40)
