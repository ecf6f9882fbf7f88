"""Many emulated stations on one stream: pool.proto's agent, without sockets or clocks."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import structlog

from ucran_agents import wire
from ucran_agents.admission import admit_services
from ucran_agents.backend import Network, Service, Tick, Unavailable
from ucran_agents.emulated.station import StationModel, emulator_timeout_s
from ucran_agents.epochs import NewestSlot
from ucran_protos.checks import BadMessageError
from ucran_protos.pools import (
    Clusters,
    PoolAnswer,
    PoolDecision,
    PooledView,
    PoolOrder,
    ReportedLinks,
    pack_answer,
    unpack_order,
)
from ucran_protos.v1 import station_pb2 as pb
from ucran_protos.v1.pool_pb2 import PoolAgentMessage, PoolControllerMessage

log = structlog.get_logger()


class PoolAir(Protocol):
    """The emulator, as a pool meets it. Each call may raise Unavailable."""

    def listen_all(
        self, epoch: int, slot: int, standing: bool, timeout_s: float
    ) -> tuple[Sequence[PooledView], ReportedLinks | None]: ...

    def serve_all(
        self, epoch: int, slot: int, station_ids: list[str], clusters: Clusters, timeout_s: float
    ) -> None: ...


class StationPool:
    """Does for all of `stations` at once what an AgentSession does for one."""

    def __init__(
        self,
        stations: Sequence[StationModel],
        air: PoolAir,
        instance: str,
        clock: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self.stations = {each.station.id: each for each in stations}
        self.name = f"{stations[0].station.id} and {len(stations) - 1} more"
        self.hold_back_s = 0.0  # the last answer, for the slowest of its Reports
        self._air, self._instance, self._newest = air, instance, NewestSlot(clock)
        self._network: Network | None = None
        self._reported: tuple[tuple[int, int], set[str]] = (-1, 0), set()  # stamp, and by whom

    def hellos(self) -> list[pb.Hello]:
        hellos = [wire.pack_hello(each.station, self._instance) for each in self.stations.values()]
        for hello, station in zip(hellos, self.stations.values(), strict=True):
            hello.standing = True
            hello.held_service_ids.extend(station.held_ids)
            self._newest.tell(hello)
        return hellos

    def receive(self, order: PoolOrder) -> PoolAnswer | None:
        """The answer to `order`, if it needs one."""
        self.hold_back_s, network = 0.0, self._network
        if isinstance(order, PoolDecision):
            if network and self._newest.is_current(order.epoch, order.slot):
                return self._answer_decision(order, network)
        elif (kind := order.WhichOneof("kind")) == "tick":
            if network and self._newest.is_current(order.tick.epoch, order.tick.slot):
                return self._answer_tick(order.tick, network)
        elif kind == "welcome" and self._newest.follows(order.welcome, self.name):
            self._network = network = wire.unpack_network(order.welcome)
            for station in self.stations.values():
                station.join(network)
        elif kind == "rejection":
            reason = wire.reason_text(order.rejection.reason)
            log.warning("the controller rejected a message", station=self.name, reason=reason)
        return None

    def _answer_tick(self, message: pb.Tick, network: Network) -> PoolAnswer:
        epoch, slot = self._newest.stamp
        tick, reported = Tick(slot, message.report_within_s, message.last), set[str]()
        self._reported = (epoch, slot), reported

        def absence(error: Unavailable) -> pb.AgentMessage:
            reason = wire.reason_text(error)
            absent = pb.Absence(epoch=epoch, slot=slot, reason=reason, down=error.down)
            return pb.AgentMessage(absence=absent)

        try:
            timeout_s = emulator_timeout_s(network)
            views, links = self._air.listen_all(epoch, slot, network.standing, timeout_s)
        except Unavailable as error:
            return PoolAnswer(dict.fromkeys(self.stations, absence(error)))
        answer = PoolAnswer({}, links)
        if len(views) < len(self.stations):
            not_leased = absence(Unavailable("the emulator has not leased it to this agent"))
            answer.by_station.update(dict.fromkeys(self.stations, not_leased))
        for view in views:
            if (station := self.stations.get(name := view.station_id)) is None:
                continue
            try:
                delay_s = station.begin_slot(view, view.uploads, tick)
            except Unavailable as error:
                answer.by_station[name] = absence(error)
                continue
            if delay_s > tick.report_within_s or delay_s == math.inf:
                answer.by_station.pop(name, None)  # it is late, and keeps its outcomes till later
                continue
            answer.by_station[name] = station.report()
            self.hold_back_s = max(self.hold_back_s, delay_s)
            reported.add(name)
        return answer

    def _answer_decision(self, decision: PoolDecision, network: Network) -> PoolAnswer:
        epoch, slot, clusters, holds = decision
        reported = self._reported[1] if self._reported[0] == (epoch, slot) else set()

        def ack(refusal: str = "") -> pb.AgentMessage:
            message = pb.AgentMessage()
            message.ack.epoch, message.ack.slot, message.ack.refusal = epoch, slot, refusal
            return message

        answer = PoolAnswer({})
        changes: dict[str, list[Service] | None] = {}  # None where the cache stays as it is
        for name, service_ids in zip(clusters.station_ids, holds, strict=False):
            if station := self.stations.get(name):
                try:
                    if name not in reported:
                        raise Unavailable("the station sent no Report for this slot")
                    changes[name] = None
                    if service_ids != station.ordered_ids:
                        changes[name] = admit_services(
                            service_ids, station.capacity, network.catalogue
                        )
                except Unavailable as error:
                    changes.pop(name, None)
                    answer.by_station[name] = ack(wire.reason_text(error))
        try:
            self._air.serve_all(epoch, slot, list(changes), clusters, emulator_timeout_s(network))
        except Unavailable as error:
            return PoolAnswer(
                answer.by_station | dict.fromkeys(changes, ack(wire.reason_text(error)))
            )
        for name, services in changes.items():
            if services is not None:
                self.stations[name].hold(services)
        return PoolAnswer(answer.by_station | dict.fromkeys(changes, ack()))


class PackedPool:
    """A StationPool as a gRPC stream meets it."""

    def __init__(self, pool: StationPool) -> None:
        self._pool = pool

    def hello(self) -> PoolAgentMessage:
        hellos = self._pool.hellos()
        return pack_answer(
            PoolAnswer({each.station_id: pb.AgentMessage(hello=each) for each in hellos})
        )

    def receive(self, message: PoolControllerMessage) -> PoolAgentMessage | None:
        try:
            answer = self._pool.receive(unpack_order(message))
        except BadMessageError as error:
            log.warning("a decision cannot be read", station=self._pool.name, reason=str(error))
            return None
        return answer and pack_answer(answer)

    def send_after_s(self, answer: PoolAgentMessage) -> float:
        return self._pool.hold_back_s
