"""The emulator's side of emulator.proto, without sockets or clocks.

What a station is told depends only on the world, the slot and what stations served in earlier
slots: not on the order of requests within a slot, nor on how often one is repeated.
"""

import contextlib
from collections.abc import Iterable

import numpy as np

from ucran_emulator.leases import Leases
from ucran_emulator.slot import Delivered, EmulatedSlot
from ucran_emulator.uploads import StandingClusters, UploadQueues
from ucran_emulator.world import World
from ucran_model import InputError
from ucran_model.arrays import Bools
from ucran_protos.checks import BadMessageError
from ucran_protos.pools import Clusters, PooledView, ReportedLinks, pack_links, unpack_clusters
from ucran_protos.v1 import emulator_pb2 as pb

# Once nobody has asked about the newest epoch for this long, an older one may take over.
_EPOCH_IDLE_S = 2.0
_MAX_SLOT = 2**53


class Emulator:
    def __init__(self, world: World, warmup_slots: int = 0) -> None:
        self._world, self._warmup_slots = world, warmup_slots
        self._control = world.scenario.to_control()
        self._service_ids = tuple(service.id for service in world.scenario.catalogue())
        self._index = {station_id: m for m, station_id in enumerate(world.station_ids)}
        self._leases = Leases(world.station_ids)
        self._slot: EmulatedSlot | None = None
        self._stamp = (-1, 0)  # its (epoch, slot)
        self._asked_s = 0.0  # when it was last asked about
        self._delivered = Delivered({}, {})  # of the slot before it
        self._standing, self._queues = StandingClusters(len(self._index)), self._empty_queues()
        self._next: EmulatedSlot | None = None  # made ahead of time
        self._all_served = False  # a pool has said whom every station serves in this slot
        self._views: list[PooledView] = []
        self._untold: set[int] = set()  # the stations that have not asked about this slot
        self.slots_ended = 0  # after the warm-up
        self.tasks_asked = 0  # in those slots, whether a station heard them or not

    def handle(self, request: pb.EmulatorRequest, now_s: float = 0.0) -> pb.EmulatorReply:
        """The reply to any request. `now_s` counts from the start; without it no lease lapses."""
        reply = pb.EmulatorReply(id=request.id)
        try:
            match request.WhichOneof("kind"):
                case "listen":
                    self._listen(request.agent, request.listen, reply, now_s)
                case "serve":
                    self._serve(request.agent, request.serve, now_s)
                case "serve_all":
                    asked = request.serve_all
                    clusters = unpack_clusters(asked.clusters)
                    stamp = asked.epoch, asked.slot
                    self.serve_all(request.agent, *stamp, asked.station_ids[:], clusters, now_s)
                case "lease":
                    self._lease(request.agent, request.lease, reply, now_s)
                case _:
                    raise InputError("the emulator does not know this request")
        except (InputError, BadMessageError) as error:
            return pb.EmulatorReply(id=request.id, refusal=str(error))
        return reply

    def prepare(self) -> None:
        """Make the first slot before any station waits for it, since it takes the longest."""
        with contextlib.suppress(InputError):  # as below
            self._next = EmulatedSlot(self._world, 0, self._service_ids)

    def look_ahead(self) -> None:
        """Once every station has heard this slot, use the lull for the next one's work."""
        if self._slot and not self._untold:
            with contextlib.suppress(InputError):  # a user's model; it is told when that slot comes
                if self._next is None:
                    self._next = EmulatedSlot(self._world, self._slot.number + 1, self._service_ids)
                    self._next.prepare_like(self._slot)
            if self._all_served or self._slot.acts_on_standing.all():
                self._slot.anticipate(self._control, self._standing)

    def listen_all(
        self,
        agent: str,
        epoch: int,
        number: int,
        ids: Iterable[str],
        standing: bool,
        now_s: float = 0.0,
    ) -> tuple[list[PooledView], ReportedLinks | None]:
        """What those of the stations `ids` that are the agent's meet. Raises InputError."""
        if not (stations := self._claimed(agent, ids, now_s)):
            return [], None
        links = self._tell(stations, epoch, number, standing, now_s).links
        if len(stations) < len(self._views):
            links = links.of_stations(self._marked(stations)[:-1])
        return [self._views[m] for m in stations], links

    def serve_all(
        self,
        agent: str,
        epoch: int,
        number: int,
        ids: list[str],
        clusters: Clusters,
        now_s: float = 0.0,
    ) -> None:
        """The stations `ids` take their places in `clusters`. Raises InputError."""
        if len(stations := self._claimed(agent, ids, now_s)) < len(ids):
            raise InputError("the emulator has not leased the station to this agent")
        slot = self._advance(epoch, number, now_s)
        # The last entry of each table serves the index -1.
        place = np.array([*(self._index.get(name, -1) for name in clusters.station_ids), -1])
        members, anchors = place[clusters.members], place[clusters.anchors]
        members[~self._marked(stations)[members]] = -1
        if np.count_nonzero(slot.acts_on_standing[stations]):
            by_station: dict[int, dict[str, int]] = {m: {} for m in (*stations, -1)}
            for user_id, row, anchor in zip(
                clusters.user_ids, members.tolist(), anchors.tolist(), strict=True
            ):
                for m in row:
                    by_station[m][user_id] = anchor
            for m in stations:
                self._standing.announce(m, by_station[m])
        elif not slot.serve_all(clusters.user_ids, members, anchors):
            raise InputError("in the emulator, the station hears no task of one of these users")
        self._all_served = len(stations) >= len(clusters.station_ids)

    def _tell(
        self, stations: list[int], epoch: int, number: int, standing: bool, now_s: float
    ) -> EmulatedSlot:
        slot = self._advance(epoch, number, now_s)
        slot.acts_on_standing[stations] = standing
        self._untold.difference_update(stations)
        return slot

    def _claimed(self, agent: str, ids: Iterable[str], now_s: float) -> list[int]:
        claim, index = self._leases.claim, self._index
        return [index[name] for name in dict.fromkeys(ids) if claim(agent, name, now_s)]

    def _marked(self, stations: list[int]) -> Bools:
        """[M + 1] which stations are among `stations`; the last entry is False."""
        marked = np.zeros(len(self._index) + 1, dtype=bool)
        marked[stations] = True
        return marked

    def _lease(self, agent: str, lease: pb.Lease, reply: pb.EmulatorReply, now_s: float) -> None:
        reply.serves_pools = True
        world, eligible_ids = self._world, set(lease.eligible_ids)
        for each in self._leases.assign(agent, lease.count, lease.held_ids, eligible_ids, now_s):
            m = self._index[each]
            station = reply.stations.add(station_id=each, antennas=world.antennas[m])
            if world.station_xy_m is not None:
                station.position.east_m, station.position.north_m = world.station_xy_m[m]

    def _listen(self, agent: str, listen: pb.Listen, reply: pb.EmulatorReply, now_s: float) -> None:
        if not (stations := self._claimed(agent, listen.station_ids[:], now_s)):
            return
        slot = self._tell(stations, listen.epoch, listen.slot, listen.standing, now_s)
        for m in stations:
            each = self._views[m]
            view = reply.views.add(station_id=each.station_id)
            if uplinks := self._delivered.uplinks.get(m):
                view.uplinks.CopyFrom(uplinks)
            for upload in each.uploads:
                view.uploads.add(**upload._asdict())
            view.down = each.down
            if not each.down:
                view.capacity.CopyFrom(each.capacity)
                view.report_delay_s = each.report_delay_s
                if not listen.pooled:
                    view.heard.CopyFrom(slot.heard(m))
        if listen.pooled:
            reply.links.CopyFrom(pack_links(slot.links.of_stations(self._marked(stations)[:-1])))

    def _serve(self, agent: str, serve: pb.Serve, now_s: float) -> None:
        if not self._leases.claim(agent, serve.station_id, now_s):
            raise InputError("the emulator has not leased the station to this agent")
        slot = self._advance(serve.epoch, serve.slot, now_s)
        if slot.acts_on_standing[station := self._index[serve.station_id]]:
            anchors = {each.user_id: self._index.get(each.anchor_id, -1) for each in serve.standing}
            self._standing.announce(station, anchors)
        elif not slot.serve(station, serve.user_ids[:]):
            raise InputError("in the emulator, the station hears no task of one of these users")

    def _advance(self, epoch: int, number: int, now_s: float) -> EmulatedSlot:
        """The slot that is asked about. Moving on to it ends the present one."""
        stamp = (epoch, number)
        superseded = epoch == self._stamp[0] or now_s - self._asked_s < _EPOCH_IDLE_S
        if stamp < self._stamp and superseded:
            raise InputError("the emulator has moved on to a later slot")
        if number >= _MAX_SLOT:
            raise InputError("the slot's number is over the emulator's limit of 2^53")
        if self._slot is None or stamp != self._stamp:
            if self._slot and epoch == self._stamp[0]:
                if self._slot.number >= self._warmup_slots:
                    self.slots_ended += 1
                    self.tasks_asked += self._slot.task_count
                self._delivered = self._slot.measure(self._control, self._standing, self._queues)
            else:  # a new epoch may count its slots from anywhere
                self._delivered, self._queues = Delivered({}, {}), self._empty_queues()
            ahead = self._next if self._next and self._next.number == number else None
            self._slot = ahead or EmulatedSlot(self._world, number, self._service_ids)
            self._slot.note_backlogs(self._queues)
            self._views, self._all_served = self._slot.views(self._delivered), False
            self._stamp, self._next, self._untold = stamp, None, set(self._index.values())
        self._asked_s = now_s
        return self._slot

    def _empty_queues(self) -> UploadQueues:
        return UploadQueues(self._control, self._world.scenario.stations.queueing)
