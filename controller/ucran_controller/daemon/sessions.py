"""The StationService: admits agents, and carries messages between them and the slot loop."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import grpc
import structlog
from grpc import StatusCode

from ucran_controller.daemon.access import Access
from ucran_controller.daemon.metrics import Metrics
from ucran_controller.daemon.streams import Ending, StationStream, decode, decode_pool
from ucran_controller.loop.report_checks import StationFault
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_model.limits import MAX_STATIONS
from ucran_protos import PROTOCOL_VERSION
from ucran_protos.checks import BadMessageError, FaultKind, hello_fault
from ucran_protos.pools import MAX_POOL_MESSAGE_BYTES, PoolOrder
from ucran_protos.v1 import pool_pb2
from ucran_protos.v1 import station_pb2 as pb
from ucran_protos.v1.operator_pb2 import GoneStation

log = structlog.get_logger()

# Bytes, not messages: what cannot be decoded is then ours to explain and to count.
_Context: TypeAlias = "grpc.aio.ServicerContext[bytes, bytes]"

SERVICE_NAME = pb.DESCRIPTOR.services_by_name["StationService"].full_name
POOL_SERVICE_NAME = pool_pb2.DESCRIPTOR.services_by_name["PoolService"].full_name
# gRPC drops a message over its own limit without telling the server's code. Far above ours, it
# lets us count and explain any message that a faulty agent is likely to send.
MAX_RECEIVED_BYTES = MAX_POOL_MESSAGE_BYTES
_MAX_EPOCH = 2**52  # that a station can make the controller pass
_MOST_WAITING_REJECTIONS = 8
_HELLO_WITHIN_S = 5.0
_LAST_WORDS_WITHIN_S = 1.0
_CLOSED_BY_AGENT = Ending(
    StatusCode.OK,
    "the agent closed its stream, the connection broke, "
    f"or a message was over {MAX_RECEIVED_BYTES >> 20} MiB",
)


class Sessions:
    def __init__(self, loop: SlotLoop, metrics: Metrics, access: Access) -> None:
        self._loop, self._metrics, self._access = loop, metrics, access
        self._streams: dict[str, StationStream] = {}
        self._changed = asyncio.Event()
        self.last_join_s = 0.0
        self._start_s = time.monotonic()
        self.epoch_to_pass = 0  # that of an earlier controller, whose clock was ahead of ours
        self.gone: dict[str, GoneStation] = {}  # the latest last
        loop.on_fault = self._tell_of_fault

    def handlers(self) -> "list[grpc.GenericRpcHandler]":
        methods = {SERVICE_NAME: "Session", POOL_SERVICE_NAME: "PoolSession"}
        handlers = []
        for service, method in methods.items():
            session: grpc.RpcMethodHandler[bytes, bytes]
            serve = partial(self._session, pooled=service == POOL_SERVICE_NAME)
            session = grpc.stream_stream_rpc_method_handler(serve)
            handlers.append(grpc.method_handlers_generic_handler(service, {method: session}))
        return handlers

    def send_tick(self, tick: pb.ControllerMessage) -> None:
        now_s = time.monotonic()
        for stream in dict.fromkeys(self._streams.values()):
            stream.send_tick(tick, now_s)

    def send(self, orders: dict[str, PoolOrder]) -> None:
        for stream, order in {self._streams[name]: each for name, each in orders.items()}.items():
            stream.send(order)

    def send_welcome(self) -> None:
        for stream in dict.fromkeys(self._streams.values()):
            stream.send(self._welcome())

    async def wait_until(self, condition: Callable[[], object], deadline_s: float) -> None:
        """Wait for a `condition` on the loop's stations or `waiting_for`, or for the deadline."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(deadline_s - time.monotonic()):
                while not condition():
                    self._changed.clear()
                    await self._changed.wait()

    def drop_silent(self, since_s: float) -> None:
        """Free the ids of agents that are alive but stuck."""
        for station_id, stream in list(self._streams.items()):
            if stream.silent_since_s is not None and stream.silent_since_s <= since_s:
                self.drop_stalled(station_id)

    def drop_stalled(self, station_id: str) -> None:
        if stream := self._streams.get(station_id):  # or it has gone with its pool
            stream.end(
                Ending(StatusCode.DEADLINE_EXCEEDED, "the agent stopped answering", "stalled")
            )
            self._remove(stream)

    def close(self) -> None:
        for stream in self._streams.values():
            stream.end(Ending(StatusCode.UNAVAILABLE, "the controller is stopping"))

    async def _session(self, _requests: object, context: _Context, pooled: bool) -> None:
        hellos = await self._read_hellos(context, pooled)
        if isinstance(hellos, Ending):
            ending, station_id = hellos, None
        else:
            stream = StationStream(hellos, pooled)
            station_id = stream.name
            ending = self._refusal(stream, context) or await self._serve(stream, context)
        if ending.error:
            self._metrics.session_errors[ending.error].inc()
            event = f"session refused: {ending.error}"
            log.warning(event, station=station_id, peer=context.peer(), why=ending.reason)
        if ending.code is not StatusCode.OK:
            # The status queues behind whatever an agent has not read.
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LAST_WORDS_WITHIN_S):
                    await context.abort(ending.code, ending.reason)

    async def _read_hellos(self, context: _Context, pooled: bool) -> list[pb.Hello] | Ending:
        try:
            async with asyncio.timeout(_HELLO_WITHIN_S):
                data = await context.read()
            if not isinstance(data, bytes):
                return _CLOSED_BY_AGENT
            messages = list(decode_pool(data).by_station.values()) if pooled else [decode(data)]
        except TimeoutError:
            return Ending(StatusCode.DEADLINE_EXCEEDED, "no Hello came", "hello")
        except BadMessageError as error:
            return Ending(StatusCode.INVALID_ARGUMENT, str(error), "hello")
        hellos = [
            m.hello for m in messages if isinstance(m, pb.AgentMessage) and m.HasField("hello")
        ]
        if not hellos or len({hello.station_id for hello in hellos}) < len(messages):
            return Ending(StatusCode.INVALID_ARGUMENT, "the first message must be a Hello", "hello")
        return hellos

    def _refusal(self, stream: StationStream, context: _Context) -> Ending | None:
        for name, hello in stream.hellos.items():
            reason = hello_fault(hello)
            if stream.pooled and (hello.gateway or not hello.standing):
                reason = reason or "a pool's stations set standing, and are no gateways"
            if reason:
                known = hello.protocol_version == PROTOCOL_VERSION
                code = StatusCode.INVALID_ARGUMENT if known else StatusCode.FAILED_PRECONDITION
                return Ending(code, reason, "hello")
            holder = self._streams.get(name)
            if reason := self._access.refuses_station(context, name):
                return Ending(StatusCode.PERMISSION_DENIED, reason, "certificate")
            if holder and not (hello.instance and hello.instance == holder.hellos[name].instance):
                reason = f"another live agent is station {name!r}; give each its own id"
                return Ending(StatusCode.ALREADY_EXISTS, reason, "duplicate_id")
        if len(self._streams.keys() | stream.hellos.keys()) > MAX_STATIONS:
            reason = f"the limit of {MAX_STATIONS:,} stations is reached"
            return Ending(StatusCode.RESOURCE_EXHAUSTED, reason, "over_limit")
        return None

    async def _serve(self, stream: StationStream, context: _Context) -> Ending:
        for name, hello in stream.hellos.items():
            if predecessor := self._streams.get(name):
                predecessor.end(Ending(StatusCode.UNAVAILABLE, "the agent opened a newer stream"))
            self._streams[name] = stream
            self.gone.pop(name, None)
            self._note_epoch(hello)
            self._loop.join(hello, stream.pooled)
        stream.send(self._welcome())
        self.last_join_s = time.monotonic()
        self._changed.set()
        antennas = sum(hello.antennas for hello in stream.hellos.values())
        log.info("station connected", station=stream.name, antennas=antennas)
        pumps = [asyncio.create_task(pump(stream, context)) for pump in (self._read, self._write)]
        try:
            return await stream.ending
        finally:
            for task in pumps:
                task.cancel()
            self._remove(stream)

    def _welcome(self) -> pb.ControllerMessage:
        message = self._loop.welcome()
        message.welcome.uptime_s = time.monotonic() - self._start_s
        return message

    def _note_epoch(self, hello: pb.Hello) -> None:
        """A station that follows a later epoch would ignore this controller."""
        if not self._loop.progress.epoch < hello.newest_epoch < _MAX_EPOCH:
            return
        if hello.newest_epoch_age_s > time.monotonic() - self._start_s:
            self.epoch_to_pass = max(self.epoch_to_pass, hello.newest_epoch)
        else:
            log.warning("a newer controller has superseded this one", station=hello.station_id)

    def _remove(self, stream: StationStream) -> None:
        is_told = stream.ending.done() and not stream.ending.cancelled()
        reason = (stream.ending.result() if is_told else _CLOSED_BY_AGENT).reason
        own_ids = [name for name in stream.hellos if self._streams.get(name) is stream]
        for name in own_ids:
            del self._streams[name]
            self._loop.leave(name)
            self.gone[name] = GoneStation(station_id=name, time_s=time.time(), reason=reason)
            if len(self.gone) > MAX_STATIONS:
                del self.gone[next(iter(self.gone))]
        if own_ids:
            self._changed.set()
            log.info("station disconnected", station=stream.name, why=reason)

    async def _read(self, stream: StationStream, context: _Context) -> None:
        try:
            while isinstance(data := await context.read(), bytes) and not stream.ending.done():
                self._take(stream, data)
        finally:
            stream.end(_CLOSED_BY_AGENT)

    def _take(self, stream: StationStream, data: bytes) -> None:
        station_id, stream.silent_since_s = next(iter(stream.hellos)), None
        try:
            if not stream.pooled:
                useful = self._loop.receive(station_id, decode(data))
            elif (answer := decode_pool(data)).by_station.keys() <= stream.hellos.keys():
                useful = self._loop.receive_pool(answer)
            else:
                raise BadMessageError(FaultKind.BAD_ID, "a pool speaks only for its own stations")
        except BadMessageError as error:
            self._loop.reject(StationFault(station_id, error.kind, str(error)), stream.hellos)
            useful = False
        if not useful:
            stream.count_useless_message()
        if not self._loop.waiting_for:
            self._changed.set()

    async def _write(self, stream: StationStream, context: _Context) -> None:
        try:
            while True:
                await context.write(await stream.outbox.get())
        except (grpc.aio.BaseError, asyncio.InvalidStateError):
            stream.end(_CLOSED_BY_AGENT)

    def _tell_of_fault(self, fault: StationFault) -> None:
        self._metrics.rejected[fault.kind].inc(fault.entries)
        if stream := self._streams.get(fault.station_id):
            # A fault from each of a pool's stations would fill the outbox.
            if stream.pooled and stream.outbox.qsize() > _MOST_WAITING_REJECTIONS:
                return
            reason = f"{fault.station_id}: " * stream.pooled + fault.reason
            rejection = pb.Rejection(slot=self._loop.progress.slots, reason=reason)
            stream.send(pb.ControllerMessage(rejection=rejection))
