"""The emulator's side of emulator.proto, without sockets or clocks.

What a station is told depends only on the world, the slot and what stations served in earlier
slots: not on the order of requests within a slot, nor on how often one is repeated.
"""

from ucran_emulator.leases import Leases
from ucran_emulator.slot import Delivered, EmulatedSlot
from ucran_emulator.uploads import StandingClusters, UploadQueues
from ucran_emulator.world import World
from ucran_model import InputError
from ucran_protos.v1 import emulator_pb2 as pb

# Once nobody has asked about the newest epoch for this long, an older one may take over.
_EPOCH_IDLE_S = 2.0
_MAX_SLOT = 2**53


class Emulator:
    def __init__(self, world: World, warmup_slots: int = 0) -> None:
        self._world, self._warmup_slots = world, warmup_slots
        self._control = world.scenario.to_control()
        self._service_ids = [service.id for service in world.scenario.catalogue()]
        self._index = {station_id: m for m, station_id in enumerate(world.station_ids)}
        self._leases = Leases(world.station_ids)
        self._slot: EmulatedSlot | None = None
        self._stamp = (-1, 0)  # its (epoch, slot)
        self._asked_s = 0.0  # when it was last asked about
        self._delivered = Delivered({}, {})  # of the slot before it
        self._standing, self._queues = StandingClusters(self._index), self._empty_queues()
        self._next: EmulatedSlot | None = None  # made ahead of time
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
                case "lease":
                    self._lease(request.agent, request.lease, reply, now_s)
                case _:
                    raise InputError("the emulator does not know this request")
        except InputError as error:
            return pb.EmulatorReply(id=request.id, refusal=str(error))
        return reply

    def look_ahead(self) -> None:
        """Once every station has heard this slot, use the lull to make the next one."""
        if self._slot and not self._untold and self._next is None:
            self._next = EmulatedSlot(self._world, self._slot.number + 1, self._service_ids)

    def _lease(self, agent: str, lease: pb.Lease, reply: pb.EmulatorReply, now_s: float) -> None:
        world, eligible_ids = self._world, set(lease.eligible_ids)
        for each in self._leases.assign(agent, lease.count, lease.held_ids, eligible_ids, now_s):
            m = self._index[each]
            station = reply.stations.add(station_id=each, antennas=world.antennas[m])
            if world.station_xy_m is not None:
                station.position.east_m, station.position.north_m = world.station_xy_m[m]

    def _listen(self, agent: str, listen: pb.Listen, reply: pb.EmulatorReply, now_s: float) -> None:
        asked_ids = dict.fromkeys(listen.station_ids[:])
        own_ids = [each for each in asked_ids if self._leases.claim(agent, each, now_s)]
        if not own_ids:
            return
        slot = self._advance(listen.epoch, listen.slot, now_s)
        for each in own_ids:
            m, view = self._index[each], reply.views.add(station_id=each)
            slot.describe(m, view)
            self._untold.discard(m)
            slot.acts_on_standing[m] = listen.standing
            if uplinks := self._delivered.uplinks.get(m):
                view.uplinks.CopyFrom(uplinks)
            if uploads := self._delivered.uploads.get(m):
                view.uploads.extend(uploads)

    def _serve(self, agent: str, serve: pb.Serve, now_s: float) -> None:
        if not self._leases.claim(agent, serve.station_id, now_s):
            raise InputError("the emulator has not leased the station to this agent")
        slot = self._advance(serve.epoch, serve.slot, now_s)
        if slot.acts_on_standing[station := self._index[serve.station_id]]:
            self._standing.announce(station, serve.standing)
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
            self._stamp, self._next, self._untold = stamp, None, set(self._index.values())
        self._asked_s = now_s
        return self._slot

    def _empty_queues(self) -> UploadQueues:
        return UploadQueues(self._control, self._world.scenario.stations.queueing)
