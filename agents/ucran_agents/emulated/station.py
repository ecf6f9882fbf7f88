"""An emulated station: antennas that the emulator feeds, a cache, a CPU and scripted faults."""

import math
from collections.abc import Callable

from ucran_agents.backend import (
    Backend,
    Capacity,
    Decision,
    Holdings,
    Network,
    Outcome,
    Station,
    Tick,
    Unavailable,
)
from ucran_agents.emulated.cache import Cache
from ucran_agents.emulated.link import EmulatorLink
from ucran_agents.emulated.server import EdgeServer
from ucran_agents.session import AgentSession
from ucran_protos.v1 import station_pb2 as pb
from ucran_protos.v1.emulator_pb2 import StationView, Upload


class EmulatedStation(Backend):
    acts_on_standing = True
    _network: Network
    _server: EdgeServer
    _view: StationView  # of the present slot
    _capacity: Capacity

    def __init__(self, station: Station, link: EmulatorLink) -> None:
        self.station = station
        self.report_delay_s = 0.0  # of this slot's Report, in real time
        self._link = link
        self._cache = Cache()
        self._ready: set[str] = set()  # the copies that serve tasks of the present slot
        self._stamp = (-1, 0)  # (epoch, slot) up to which the cache has loaded
        self._uploading: dict[str, Upload] = {}  # the assigned tasks that it anchors, by user
        self._has_standing = False
        self._ended: list[Outcome] = []

    def join(self, network: Network) -> None:
        self._network, self._link.standing = network, network.standing
        if network.epoch != self._stamp[0]:
            self._forget_tasks()

    def hear(self, tick: Tick) -> pb.Heard:
        """The antenna model: the emulator's estimates of the users above the hearing threshold."""
        network = self._network
        self._view = view = self._link.view(
            self.station.id, network.epoch, tick.slot, self._timeout_s
        )
        if view.down:
            self._cache, self._ready = Cache(), set()
            self._forget_tasks()
            raise Unavailable("an outage in the scenario", down=True)
        given = view.capacity
        self._capacity = Capacity(
            storage_bits=given.storage_bits,
            cpu_hz=given.cpu_hz,
            max_users=given.max_users,
            load_bps=given.load_bps,
            backhaul_bps=given.backhaul_bps,
            queueing=given.queueing,
        )
        if (network.epoch, tick.slot) != self._stamp:  # a Tick may come twice
            self._run_tasks(view, tick)
            self._load_until(tick.slot)
            self._ready = self._cache.ready()
        self.report_delay_s = self._delay_or_absence(view.report_delay_s, tick)
        return view.heard

    def holdings(self) -> Holdings:
        backlogs_s = self._server.backlogs_s(self._stamp[1] * self._network.slot_s)
        return Holdings(self._capacity, self._cache.remaining_bits, *backlogs_s)

    def outcomes(self) -> list[Outcome]:
        if self.report_delay_s == math.inf:
            return []  # they wait for a Report that arrives, as they do in lockstep
        ended, self._ended = self._ended, []
        return ended

    def apply(self, decision: Decision) -> None:
        own_id, network = self.station.id, self._network
        if decision.assignments or decision.standing or self._has_standing:
            self._link.serve(own_id, network.epoch, decision, self._timeout_s)
        self._has_standing = bool(decision.standing)
        self._cache.hold(decision.services, instant=self._capacity.load_bps == 0)
        # Under standing timing this slot's tasks have not waited for what was just ordered.
        self._ready = self._ready if network.standing else self._cache.ready()
        self._uploading = {
            each.user_id: self._upload_of(each.user_id, decision.slot)
            for each in decision.assignments
            if each.anchor_id == own_id
        }

    @property
    def _timeout_s(self) -> float:
        """In lockstep a slow emulator must not change a result, so there is no limit."""
        return math.inf if self._network.lockstep else 0.8 * self._network.slot_s

    def _load_until(self, slot: int) -> None:
        epoch, slot_s = self._network.epoch, self._network.slot_s
        slots = slot - self._stamp[1] if epoch == self._stamp[0] else 1
        self._stamp = (epoch, slot)
        load_bps = self._capacity.load_bps
        self._cache.load(load_bps * slot_s * slots if load_bps else math.inf)

    def _upload_of(self, user_id: str, slot: int) -> Upload:
        heard = self._view.heard
        row = heard.user_ids[:].index(user_id)
        return Upload(
            slot=slot,
            user_id=user_id,
            service_id=heard.task_service_ids[row],
            bits=heard.task_bits[row],
            cycles=heard.task_cycles[row],
        )

    def _run_tasks(self, view: StationView, tick: Tick) -> None:
        """Take the last slot's uploads, and work until the start of this one."""
        uploads, uplinks, assigned = view.uploads[:], view.uplinks, self._uploading
        self._uploading = {}
        for row, user_id in enumerate(uplinks.user_ids[:] if assigned else ()):
            # If this station or the emulator missed a slot, the task is lost.
            if (upload := assigned.get(user_id)) and upload.slot == uplinks.slot:
                upload.uplink_s = uplinks.uplinks_s[row]
                upload.handover_s = uplinks.handovers_s[row] if uplinks.handovers_s else 0.0
                uploads.append(upload)
        for upload in uploads:
            self._server.take(upload, self._ready, self._capacity)
        now_s = math.inf if tick.last else tick.slot * self._network.slot_s
        self._ended += self._server.run_until(now_s, self._ready, self._capacity)

    def _forget_tasks(self) -> None:
        self._uploading, self._ended, self._server = {}, [], EdgeServer(self._network)

    def _delay_or_absence(self, delay_s: float, tick: Tick) -> float:
        """Lockstep waits for every answer, so there a Report that would miss is an Absence."""
        if not self._network.lockstep:
            return delay_s
        if delay_s > tick.report_within_s:
            raise Unavailable(
                f"a {'lost' if delay_s == math.inf else 'late'} report in the scenario"
            )
        return 0.0


class EmulatedSession(AgentSession):
    """A session whose Reports are as late as the scenario says."""

    def __init__(
        self, station: Station, link: EmulatorLink, clock: Callable[[], float] = lambda: 0.0
    ) -> None:
        self._emulated = EmulatedStation(station, link)
        super().__init__(self._emulated, link.agent, clock)

    def send_after_s(self, answer: pb.AgentMessage) -> float:
        delay_s = self._emulated.report_delay_s
        return delay_s if delay_s and answer.HasField("report") else 0.0

    def _drop_bad_users(self, report: pb.Report) -> None:
        """The emulator made it and the controller checks it: a third look only slows the slot."""
