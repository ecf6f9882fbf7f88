"""What the emulated stations of one process ask the emulator."""

import secrets
from collections.abc import Callable, Iterable
from typing import TypeAlias

from ucran_agents.backend import Decision, Station, Unavailable
from ucran_protos.pools import (
    Clusters,
    PooledView,
    ReportedLinks,
    UploadedTask,
    pack_clusters,
    unpack_links,
)
from ucran_protos.v1 import emulator_pb2 as pb

# Takes a request and the seconds to wait for its reply; raises Unavailable if none comes.
Exchange: TypeAlias = Callable[[pb.EmulatorRequest, float], pb.EmulatorReply]


def uploads_of(view: pb.StationView) -> list[UploadedTask]:
    return [
        UploadedTask(
            u.slot,
            u.user_id,
            u.service_id,
            u.bits,
            u.cycles,
            u.handover_s,
            u.uplink_s,
            tuple(u.station_ids),
        )
        for u in view.uploads
    ]


class EmulatorLink:
    """Fetches each slot once for all of `stations`, so that a pool costs one round trip."""

    def __init__(self, exchange: Exchange) -> None:
        self.agent = secrets.token_hex(16)
        self.stations: list[Station] = []
        self.standing = False  # its stations act on standing clusters
        self._exchange = exchange
        self._stamp: tuple[int, int] | None = None  # (epoch, slot) of the fields below
        self._views: dict[str, pb.StationView | None] = {}
        self._failure = ""  # spares the rest of a pool from each waiting in turn

    def lease_request(self, count: int, eligible_ids: Iterable[str] = ()) -> pb.EmulatorRequest:
        held_ids = [station.id for station in self.stations]
        lease = pb.Lease(count=count, held_ids=held_ids, eligible_ids=eligible_ids)
        return pb.EmulatorRequest(agent=self.agent, lease=lease)

    @staticmethod
    def leased(reply: pb.EmulatorReply) -> list[Station]:
        return [
            Station(
                each.station_id,
                each.antennas,
                (each.position.east_m, each.position.north_m)
                if each.HasField("position")
                else None,
            )
            for each in reply.stations
        ]

    def view(self, station_id: str, epoch: int, slot: int, timeout_s: float) -> pb.StationView:
        if (epoch, slot) != self._stamp or station_id not in self._views:
            ids = [station.id for station in self.stations]
            self._stamp, self._views, self._failure = (epoch, slot), dict.fromkeys(ids), ""
            request = pb.EmulatorRequest(agent=self.agent)
            listen = request.listen
            listen.epoch, listen.slot, listen.standing = epoch, slot, self.standing
            listen.station_ids.extend(ids)
            reply = self._ask(request, timeout_s)
            self._failure = reply.refusal
            self._views |= {each.station_id: each for each in reply.views}
        if (view := self._views.get(station_id)) is None:
            raise Unavailable(self._failure or "the emulator has not leased it to this agent")
        return view

    def serve(self, station_id: str, epoch: int, decision: Decision, timeout_s: float) -> None:
        request = pb.EmulatorRequest(agent=self.agent)
        serve = request.serve
        serve.epoch, serve.slot, serve.station_id = epoch, decision.slot, station_id
        serve.user_ids.extend([each.user_id for each in decision.assignments])
        for each in decision.standing:
            serve.standing.add(user_id=each.user_id, anchor_id=each.anchor_id)
        self._insist(request, timeout_s)

    def listen_all(
        self, epoch: int, slot: int, standing: bool, timeout_s: float
    ) -> tuple[list[PooledView], ReportedLinks | None]:
        self._failure, ids = "", [station.id for station in self.stations]
        listen = pb.Listen(epoch=epoch, slot=slot, station_ids=ids, standing=standing, pooled=True)
        reply = self._insist(pb.EmulatorRequest(agent=self.agent, listen=listen), timeout_s)
        views = [
            PooledView(
                each.station_id, each.capacity, each.down, each.report_delay_s, uploads_of(each)
            )
            for each in reply.views
        ]
        return views, unpack_links(reply.links) if reply.HasField("links") else None

    def serve_all(
        self, epoch: int, slot: int, station_ids: list[str], clusters: Clusters, timeout_s: float
    ) -> None:
        packed = pack_clusters(clusters)
        serve = pb.ServeAll(epoch=epoch, slot=slot, station_ids=station_ids, clusters=packed)
        self._insist(pb.EmulatorRequest(agent=self.agent, serve_all=serve), timeout_s)

    def _insist(self, request: pb.EmulatorRequest, timeout_s: float) -> pb.EmulatorReply:
        if (reply := self._ask(request, timeout_s)).refusal:
            raise Unavailable(reply.refusal)
        return reply

    def _ask(self, request: pb.EmulatorRequest, timeout_s: float) -> pb.EmulatorReply:
        if self._failure:
            raise Unavailable(self._failure)
        try:
            return self._exchange(request, timeout_s)
        except Unavailable as error:
            self._failure = str(error)
            raise
