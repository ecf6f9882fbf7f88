"""What another policy would have made of the recorded channels and requests.

The slot loop and emulated stations run as in any simulation, with the recording in place of the
emulator. Nobody measured the other policy's clusters, so the recorded decisions are run in the
same way, and both sides are judged by the model on the channels as reported.
"""

import math
from collections.abc import Callable
from itertools import groupby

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
from ucran_model import Decision, InputError, evaluate
from ucran_protos.v1 import emulator_pb2 as pb


def what_if(recording: Recording, policy_name: str, step: Callable[[], None]) -> list[Summary]:
    """The summaries of the recorded decisions and of `policy_name`. Each slot is two steps."""
    return [_run(recording, name, step) for name in (None, policy_name)]


def _run(recording: Recording, policy_name: str | None, step: Callable[[], None]) -> Summary:
    """Queue, caches and policy carry on through the restarts of the recorded controller."""
    air, progress, policy, driver = _RecordedAir(), Progress(), None, None
    for _, slots in groupby(replayed(recording, recording.slots()), lambda slot: slot.row.epoch):
        for index, slot in enumerate(slots):
            row, control = slot.row, slot.merged.problem.control
            settings = Settings(row.budget, row.v, policy_name or row.policy)
            if driver is None:
                progress.queue = row.queue_before
                policy = ready_policy(policy_name, control) if policy_name else None
            if driver is None or index == 0:
                progress.epoch, progress.slots = progress.epoch + 1, row.slot
                catalogue = Catalogue(slot.epoch.catalogue)
                driver = LockstepDriver(SlotLoop(catalogue, control, settings, progress, True))
            driver.loop.settings = settings
            driver.connect(air.advance(slot))
            failure = Failure(row.failure) if row.failure else None
            recorded = PolicyResult(slot.decision, row.solve_s, row.steps, failure, "as recorded")
            driver.step(driver.decide(policy) if policy else recorded)
            step()
        assert driver is not None
        air.advance(None)
        driver.finish()
    if driver is None:
        raise InputError(f"{recording.path} has no slots")
    progress.slots = len(recording)
    return driver.loop.summary()


class _RecordedStation(EmulatedStation):
    def __init__(self, station: Station, link: EmulatorLink, cache: dict[str, float]) -> None:
        super().__init__(station, link)
        self._cache.remaining_bits = dict(cache)


class _RecordedAir:
    """Answers emulated stations as the emulator does, from what stations once reported."""

    def __init__(self) -> None:
        self._link = EmulatorLink(self._handle)
        self._agents: dict[str, AgentSession] = {}
        self._views: dict[str, pb.StationView] = {}
        self._slot: Replayed | None = None
        self._served: list[pb.Serve] = []

    def advance(self, slot: Replayed | None) -> dict[str, AgentSession]:
        """Move on to `slot`, or to one without users. Returns the stations that are connected."""
        for name, view in self._views.items():
            self._views[name] = pb.StationView(station_id=name, capacity=view.capacity)
        self._measure()
        self._slot, self._served = slot, []
        if slot is None:
            return {}
        for report in slot.merged.reports:
            name, message = report.hello.station_id, report.message
            station = Station(name, report.hello.antennas)
            if name not in self._agents or self._agents[name].station != station:
                backend = _RecordedStation(station, self._link, report.cache)
                self._agents[name] = AgentSession(backend)
            view = self._views.setdefault(name, pb.StationView(station_id=name))
            view.capacity.CopyFrom(message.capacity)
            view.heard.CopyFrom(message.heard)
        silent = [name for name in slot.row.left_out_ids if name in self._agents]
        for name in silent:
            self._views[name].report_delay_s = math.inf
            self._views[name].down = name in slot.row.down_ids
        return {name: self._agents[name] for name in (*slot.merged.problem.stations.ids, *silent)}

    def _measure(self) -> None:
        """Tell each station how the uploads went that it served in the slot now ending."""
        if self._slot is None:
            return
        problem = self._slot.merged.problem
        decision, rows = Decision.idle(problem), {n: u for u, n in enumerate(problem.users.ids)}
        for serve in self._served:
            column = problem.stations.ids.index(serve.station_id)
            decision.serves[[rows[name] for name in serve.user_ids], column] = True
        uplink_s = evaluate(problem, decision).uplink_s
        for serve in self._served:
            uplinks = self._views[serve.station_id].uplinks
            uplinks.slot = serve.slot
            uplinks.user_ids.extend(serve.user_ids)
            uplinks.uplinks_s.extend(uplink_s[rows[name]] for name in serve.user_ids)

    def _handle(self, request: pb.EmulatorRequest, timeout_s: float) -> pb.EmulatorReply:
        if request.HasField("serve"):
            self._served.append(request.serve)
            return pb.EmulatorReply()
        return pb.EmulatorReply(views=self._views.values())
