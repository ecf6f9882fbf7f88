"""What another policy would have made of the recorded channels and requests.

The slot loop, the stations and the emulator run as in any simulation, on a world that is read from
the recorded reports. Nobody measured the other policy's clusters, so the recorded decisions are
run in the same way, and both sides are judged by the model on the channels as reported.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import groupby
from operator import attrgetter
from types import SimpleNamespace
from typing import cast

import numpy as np

from ucran.experiments.replay.decisions import Replayed, replayed
from ucran.simulation import LockstepDriver
from ucran_agents.backend import Station
from ucran_agents.emulated.link import EmulatorLink
from ucran_agents.emulated.station import EmulatedStation
from ucran_agents.session import AgentSession
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.decisions import Failure, PolicyResult
from ucran_controller.loop.settings import Settings
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.loop.totals import Progress, Summary
from ucran_controller.policies.registry import ready_policy
from ucran_controller.storage.recording import Recording
from ucran_emulator.service import Emulator
from ucran_emulator.world import World
from ucran_emulator.world.air import Air
from ucran_model import InputError, Problem
from ucran_model.scenario import Scenario
from ucran_protos.v1.emulator_pb2 import EmulatorReply, EmulatorRequest


def what_if(recording: Recording, policy_name: str, step: Callable[[], None]) -> list[Summary]:
    """The summaries of the recorded decisions and of `policy_name`. Each slot is two steps."""
    antennas, noise_w = dict[str, int](), dict[str, float]()
    for station in (station for row in recording.slots() for station in row.stations):
        name, heard = station.hello.station_id, station.report.heard
        antennas[name] = max(station.hello.antennas, antennas.get(name, 0))
        if heard.user_ids:  # only gains over noise matter, so the first noise level can stay
            noise_w.setdefault(name, heard.noise_w)
    if not antennas:
        raise InputError(f"{recording.path} has no slot with a report")
    sides = None, policy_name
    return [_run(recording, _RecordedWorld(antennas, noise_w), name, step) for name in sides]


def _run(
    recording: Recording, world: "_RecordedWorld", policy_name: str | None, step: Callable[[], None]
) -> Summary:
    """Queue and caches carry on through the restarts and reloads of the recorded controller.

    So does the policy, unless the services or the control settings change.
    """
    progress, stations = Progress(queue=next(recording.slots()).queue_before), _Stations(world)
    policy, made_for = None, None
    for _, slots in groupby(replayed(recording, recording.slots()), attrgetter("setup")):
        for index, slot in enumerate(slots):
            world.move_to(slot)
            row, control = slot.row, slot.merged.problem.control
            settings = Settings(row.budget, row.v, policy_name or row.policy)
            if index == 0:
                progress.epoch, progress.slots = progress.epoch + 1, row.slot
                catalogue, stations.emulator = Catalogue(slot.setup.catalogue), Emulator(world)
                driver = LockstepDriver(SlotLoop(catalogue, control, settings, progress, True))
                setup = catalogue.messages, replace(control, v=0, budget=0)
                if policy_name and setup != made_for:
                    policy, made_for = ready_policy(policy_name, control), setup
            driver.loop.settings, progress.drained_ids = settings, row.drained_ids[:]
            driver.connect(stations.connected(slot))
            driver.step(driver.decide(policy) if policy else _as_recorded(slot, driver.problem()))
            step()
        driver.finish()
    progress.slots = len(recording)
    return driver.loop.summary()


def _as_recorded(slot: Replayed, problem: Problem) -> PolicyResult:
    """The recorded decision for `problem`, which has the same stations but may order users anew."""
    recorded, row = slot.decision, slot.row
    rows = {name: u for u, name in enumerate(slot.merged.problem.users.ids[: len(recorded.serves)])}
    users = [rows.get(name, -1) for name in problem.users.ids[: problem.task_count]]
    serves = np.pad(recorded.serves, ((0, 1), (0, 0)))[users]
    anchors = None if recorded.anchors is None else np.append(recorded.anchors, -1)[users]
    decision = replace(recorded, serves=serves, anchors=anchors)
    failure = Failure(row.failure) if row.failure else None
    return PolicyResult(decision, row.solve_s, row.steps, failure, "as recorded")


class _RecordedWorld(World):
    """Its true channels are those that were reported. `at` gives the slot of `move_to`."""

    def __init__(self, antennas: dict[str, int], noise_w: dict[str, float]) -> None:
        self.station_ids, self.station_xy_m = tuple(antennas), None
        self.antennas, count = np.array([*antennas.values()]), len(antennas)
        self.noise_w = np.array([noise_w.get(name, 1.0) for name in antennas])
        self.max_users = np.zeros(count, dtype=int)
        self.load_bps, self.backhaul_bps = np.zeros((2, count))
        self._capacity = np.zeros((2, count))
        self.estimation_error = np.zeros(count)  # the reported channels count as the true ones
        self.reported_errors: dict[str, float] = {}
        self._index = {name: m for m, name in enumerate(antennas)}

    def move_to(self, slot: Replayed) -> None:
        """A station that did not report keeps the capacity that it last gave."""
        self._slot, problem = slot, slot.merged.observed
        for report in slot.merged.reports:
            m, capacity = self._index[report.hello.station_id], report.message.capacity
            self._capacity[:, m] = capacity.storage_bits, capacity.cpu_hz
            self.max_users[m], self.load_bps[m] = capacity.max_users, capacity.load_bps
            self.backhaul_bps[m], heard = capacity.backhaul_bps, report.message.heard
            self.reported_errors[report.hello.station_id] = heard.estimation_error
        # All that the emulator reads of a scenario.
        settings = SimpleNamespace(
            to_control=lambda: problem.control,
            catalogue=lambda: slot.setup.catalogue,
            stations=SimpleNamespace(queueing=bool(problem.stations.queueing.any())),
        )
        self.scenario = cast(Scenario, settings)

    def at(self, slot: int) -> Air:
        merged, row = self._slot.merged, self._slot.row
        problem, count = merged.observed, len(self.station_ids)
        users, tasks = len(problem.users.ids), problem.task_count
        columns = [self._index[name] for name in problem.stations.ids]
        link = np.full((users, count), -1)
        link[:, columns] = problem.channels.link
        attached = np.zeros(link.shape, dtype=bool)
        attached[tasks:, columns] = problem.users.background_clusters
        by_user = dict(zip(merged.problem.users.ids, merged.power_w.tolist(), strict=True))
        power_w = np.array([by_user[name] for name in problem.users.ids])
        gain = problem.channels.gain
        gain = np.pad(gain, ((0, 0), (0, self.antennas.max() - gain.shape[1])))[link]
        channel = (gain * np.sqrt(self.noise_w / power_w[:, None])[..., None]).astype(np.complex64)
        return Air(
            user_ids=problem.users.ids,
            band=problem.users.band,
            power_w=power_w,
            user_xy_m=None,
            service=np.pad(problem.tasks.service, (0, users - tasks), constant_values=-1),
            bits=np.pad(problem.tasks.bits, (0, users - tasks)),
            cycles=np.pad(problem.tasks.cycles, (0, users - tasks)),
            attached=attached,
            channel=channel,
            estimate=channel,
            heard=link >= 0,
            storage_bits=self._capacity[0].copy(),
            cpu_hz=self._capacity[1].copy(),
            down=np.array([name in row.down_ids for name in self.station_ids]),
            report_lost=~np.isin(np.arange(count), columns),
            report_delay_s=np.zeros(count),
        )


class _RecordedStation(EmulatedStation):
    def __init__(self, station: Station, link: EmulatorLink, cache: dict[str, float]) -> None:
        super().__init__(station, link)
        self._cache.remaining_bits = dict(cache)


class _Stations:
    """An emulated station for each recorded one, which starts with what that first held."""

    emulator: Emulator

    def __init__(self, world: _RecordedWorld) -> None:
        self._world, self._link = world, EmulatorLink(self._ask)
        self._agents: dict[str, AgentSession] = {}

    def connected(self, slot: Replayed) -> dict[str, AgentSession]:
        for report in slot.merged.reports:
            if (name := report.hello.station_id) not in self._agents:
                station = Station(name, self._world.antennas[self._world.station_ids.index(name)])
                self._agents[name] = AgentSession(
                    _RecordedStation(station, self._link, report.cache)
                )
        names = [*slot.merged.problem.stations.ids, *slot.row.left_out_ids]
        agents = {name: self._agents[name] for name in names if name in self._agents}
        self._link.stations = [agent.station for agent in agents.values()]
        return agents

    def _ask(self, request: EmulatorRequest, timeout_s: float) -> EmulatorReply:
        reply = self.emulator.handle(request)
        for view in reply.views:  # a policy is told of the errors, though none is added here
            view.heard.estimation_error = self._world.reported_errors.get(view.station_id, 0.0)
        return reply
