"""An emulated station: antennas that the emulator feeds, a cache, a CPU and scripted faults."""

import math
from collections.abc import Callable, Iterable, Sequence

from ucran_agents import wire
from ucran_agents.admission import still_fitting
from ucran_agents.backend import (
    Backend,
    Capacity,
    Decision,
    Holdings,
    Network,
    Outcome,
    Service,
    Station,
    Tick,
    Unavailable,
)
from ucran_agents.emulated.cache import Cache
from ucran_agents.emulated.link import EmulatorLink, uploads_of
from ucran_agents.emulated.server import EdgeServer
from ucran_agents.session import AgentSession
from ucran_protos.pools import PooledView, StationReport, TaskOutcome, UploadedTask
from ucran_protos.v1 import station_pb2 as pb
from ucran_protos.v1.emulator_pb2 import StationView

_RESULT_NAMES = {number: name for name, number in wire.RESULTS.items()}


def emulator_timeout_s(network: Network) -> float:
    """In lockstep a slow emulator must not change a result, so there is no limit."""
    return math.inf if network.lockstep else 0.8 * network.slot_s


class StationModel:
    """How a station behaves, whether it has a stream of its own or is one of a pool."""

    _network: Network
    _server: EdgeServer

    def __init__(self, station: Station) -> None:
        self.station = station
        self.capacity = pb.Capacity()
        self.ordered_ids: tuple[str, ...] | None = ()  # None once the cache has lost any of them
        self._cache = Cache()
        self._ready: set[str] = set()  # the copies that serve tasks of the present slot
        self._fits: pb.Capacity | None = None  # the cache is known to fit this
        self._stamp = (-1, 0)  # (epoch, slot) up to which the cache has loaded
        self._ended: list[TaskOutcome] = []

    @property
    def held_ids(self) -> Iterable[str]:
        return self._cache.remaining_bits

    def join(self, network: Network) -> None:
        self._network, self._fits = network, None
        if network.epoch != self._stamp[0]:
            self._forget_tasks()
        self._server.network = network

    def begin_slot(
        self, view: PooledView | StationView, uploads: Iterable[UploadedTask], tick: Tick
    ) -> float:
        """Take the last slot's `uploads`, and work and load until the start of this one.

        Returns how late its Report is, in real time. Raises Unavailable if there is none.
        """
        network = self._network
        if view.down:
            self._cache, self._ready, self.ordered_ids = Cache(), set(), None
            self._forget_tasks()
            raise Unavailable("an outage in the scenario", down=True)
        self.capacity = capacity = view.capacity
        if (network.epoch, tick.slot) != self._stamp:  # a Tick may come twice
            for upload in uploads:
                self._server.take(upload, self._ready, capacity)
            now_s = math.inf if tick.last else tick.slot * network.slot_s
            self._ended += self._server.run_until(now_s, self._ready, capacity)
            self._load_until(tick.slot)
        if (delay_s := view.report_delay_s) and network.lockstep:
            # Lockstep waits for every answer, so there a Report that would miss is an Absence.
            if delay_s > tick.report_within_s:
                raise Unavailable(
                    f"a {'lost' if delay_s == math.inf else 'late'} report in the scenario"
                )
            delay_s = 0.0
        if self._cache.remaining_bits and self._fits is not capacity:
            self._fit()
        return delay_s

    def report(self) -> StationReport:
        """What is held, and which tasks have ended since the last report."""
        held = dict(self._cache.remaining_bits)
        backlogs_s, backhaul_s = self._server.backlogs_s(self._stamp[1] * self._network.slot_s)
        if backlogs_s:
            backlogs_s = {name: wait_s for name, wait_s in backlogs_s.items() if name in held}
        ended, self._ended = self._ended, []
        return StationReport(*self._stamp, self.capacity, held, backlogs_s, backhaul_s, ended)

    def hold(self, services: Sequence[Service]) -> None:
        self._cache.hold(services, instant=self.capacity.load_bps == 0)
        self.ordered_ids, self._fits = tuple(each.id for each in services), self.capacity
        if not self._network.standing:  # or this slot's tasks have not waited for it
            self._ready = self._cache.ready()

    def _fit(self) -> None:
        """Evict what the capacity or the catalogue no longer allows."""
        held, self._fits = self._cache.remaining_bits, self.capacity
        kept = still_fitting(held, self.capacity, self._network.catalogue)
        if len(kept) < len(held):
            self.hold(kept)
            self.ordered_ids = None
            self._ready = self._ready & self._cache.ready()
        for each in kept:  # a reload may have made it smaller
            self._cache.remaining_bits[each.id] = min(held[each.id], each.size_bits)

    def _load_until(self, slot: int) -> None:
        epoch, slot_s = self._network.epoch, self._network.slot_s
        slots = slot - self._stamp[1] if epoch == self._stamp[0] else 1
        self._stamp = (epoch, slot)
        if any((held := self._cache.remaining_bits).values()):
            load_bps = self.capacity.load_bps
            self._cache.load(load_bps * slot_s * slots if load_bps else math.inf)
            self._ready = self._cache.ready()
        elif held.keys() != self._ready:
            self._ready = set(held)

    def _forget_tasks(self) -> None:
        self._ended, self._server = [], EdgeServer(self._network)


class EmulatedStation(StationModel, Backend):
    """A station with a stream of its own."""

    acts_on_standing = True
    _view: StationView  # of the present slot

    def __init__(self, station: Station, link: EmulatorLink) -> None:
        super().__init__(station)
        self.report_delay_s = 0.0  # of this slot's Report, in real time
        self._link = link
        self._uploading: dict[str, UploadedTask] = {}  # the assigned tasks that it anchors, by user
        self._has_standing = self._is_late = False

    def join(self, network: Network) -> None:
        super().join(network)
        self._link.standing = network.standing

    def hear(self, tick: Tick) -> pb.Heard:
        """The antenna model: the emulator's estimates of the users above the hearing threshold."""
        network = self._network
        self._view = view = self._link.view(
            self.station.id, network.epoch, tick.slot, emulator_timeout_s(network)
        )
        is_new = (network.epoch, tick.slot) != self._stamp
        self.report_delay_s = self.begin_slot(view, self._uploaded(view) if is_new else (), tick)
        self._is_late = self.report_delay_s > tick.report_within_s
        return view.heard

    def holdings(self) -> Holdings:
        given = self.capacity
        capacity = Capacity(
            storage_bits=given.storage_bits,
            cpu_hz=given.cpu_hz,
            max_users=given.max_users,
            load_bps=given.load_bps,
            backhaul_bps=given.backhaul_bps,
            queueing=given.queueing,
        )
        backlogs_s = self._server.backlogs_s(self._stamp[1] * self._network.slot_s)
        return Holdings(capacity, self._cache.remaining_bits, *backlogs_s)

    def outcomes(self) -> list[Outcome]:
        if self._is_late:
            return []  # they wait for a Report that comes in time, as they do in lockstep
        ended, self._ended = self._ended, []
        return [
            Outcome(each.slot, each.user_id, _RESULT_NAMES[each.result], *each[3:8])
            for each in ended
        ]

    def apply(self, decision: Decision) -> None:
        own_id, network = self.station.id, self._network
        if decision.assignments or decision.standing or self._has_standing:
            self._link.serve(own_id, network.epoch, decision, emulator_timeout_s(network))
        self._has_standing = bool(decision.standing)
        self.hold(decision.services)
        self._uploading = {
            each.user_id: self._upload_of(each.user_id, decision.slot)
            for each in decision.assignments
            if each.anchor_id == own_id
        }

    def _upload_of(self, user_id: str, slot: int) -> UploadedTask:
        heard = self._view.heard
        row = heard.user_ids[:].index(user_id)
        sizes = heard.task_bits[row], heard.task_cycles[row]
        return UploadedTask(slot, user_id, heard.task_service_ids[row], *sizes, 0.0, math.inf, ())

    def _uploaded(self, view: StationView) -> list[UploadedTask]:
        """The last slot's tasks that have come to this station."""
        uploads, uplinks, assigned = uploads_of(view), view.uplinks, self._uploading
        self._uploading = {}
        for row, user_id in enumerate(uplinks.user_ids[:] if assigned else ()):
            # If this station or the emulator missed a slot, the task is lost.
            if (upload := assigned.get(user_id)) and upload.slot == uplinks.slot:
                handover_s = uplinks.handovers_s[row] if uplinks.handovers_s else 0.0
                uploads.append(
                    upload._replace(handover_s=handover_s, uplink_s=uplinks.uplinks_s[row])
                )
        return uploads

    def _forget_tasks(self) -> None:
        super()._forget_tasks()
        self._uploading = {}


class EmulatedSession(AgentSession):
    """A session whose Reports are as late as the scenario says."""

    def __init__(
        self, station: Station, link: EmulatorLink, clock: Callable[[], float] = lambda: 0.0
    ) -> None:
        self.emulated = EmulatedStation(station, link)
        super().__init__(self.emulated, link.agent, clock)

    def send_after_s(self, answer: pb.AgentMessage) -> float:
        delay_s = self.emulated.report_delay_s
        return delay_s if delay_s and answer.HasField("report") else 0.0

    def _drop_bad_users(self, report: pb.Report) -> None:
        """The emulator made it and the controller checks it: a third look only slows the slot."""
