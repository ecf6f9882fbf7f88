"""The StationService: admits agents, and carries messages between them and the slot loop."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import grpc
import structlog
from google.protobuf.message import DecodeError
from grpc import StatusCode

from ucran_controller.daemon.access import Access
from ucran_controller.daemon.metrics import Metrics
from ucran_controller.loop.reports import StationFault
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_model.limits import MAX_STATIONS
from ucran_protos import MAX_MESSAGE_BYTES, PROTOCOL_VERSION
from ucran_protos.checks import BadMessageError, FaultKind, hello_fault
from ucran_protos.v1 import station_pb2 as pb
from ucran_protos.v1.operator_pb2 import GoneStation

log = structlog.get_logger()

_OUTBOX_MESSAGES = 256
# A station may be wrong in every slot and stay, so that it keeps being told why. It may not flood.
_USELESS_MESSAGES_BURST = 20
_USELESS_MESSAGES_PER_TICK = 3


class Ending(NamedTuple):
    code: StatusCode
    reason: str
    error: str | None = None  # the `reason` label under which it counts as a session error


class StationStream:
    def __init__(self, hello: pb.Hello) -> None:
        self.hello = hello
        self.outbox: asyncio.Queue[bytes] = asyncio.Queue(_OUTBOX_MESSAGES)
        self.ending: asyncio.Future[Ending] = asyncio.get_running_loop().create_future()
        self.silent_since_s: float | None = None  # the first tick since its last message
        self._allowance = _USELESS_MESSAGES_BURST

    def send(self, message: bytes) -> None:
        try:
            self.outbox.put_nowait(message)
        except asyncio.QueueFull:
            reason = "the agent does not read its stream"
            self.end(Ending(StatusCode.RESOURCE_EXHAUSTED, reason, "stalled"))

    def send_tick(self, tick: bytes, now_s: float) -> None:
        self._allowance = min(self._allowance + _USELESS_MESSAGES_PER_TICK, _USELESS_MESSAGES_BURST)
        if self.silent_since_s is None:
            self.silent_since_s = now_s
        self.send(tick)

    def count_useless_message(self) -> None:
        self._allowance -= 1
        if self._allowance < 0:
            reason = "the agent floods the controller with messages that cannot be used"
            self.end(Ending(StatusCode.RESOURCE_EXHAUSTED, reason, "flood"))

    def end(self, ending: Ending) -> None:
        if not self.ending.done():
            self.ending.set_result(ending)


# Bytes, not messages: what cannot be decoded is then ours to explain and to count.
_Context: TypeAlias = "grpc.aio.ServicerContext[bytes, bytes]"

SERVICE_NAME = pb.DESCRIPTOR.services_by_name["StationService"].full_name
# gRPC drops a message over its own limit without telling the server's code. Far above ours, it
# lets us count and explain any message that a faulty agent is likely to send.
MAX_RECEIVED_BYTES = 16 * MAX_MESSAGE_BYTES
_MAX_EPOCH = 2**52  # that a station can make the controller pass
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

    def handler(self) -> "grpc.GenericRpcHandler":
        session: grpc.RpcMethodHandler[bytes, bytes]
        session = grpc.stream_stream_rpc_method_handler(self._session)
        return grpc.method_handlers_generic_handler(SERVICE_NAME, {"Session": session})

    def send_tick(self, tick: pb.ControllerMessage) -> None:
        data, now_s = tick.SerializeToString(), time.monotonic()
        for stream in self._streams.values():
            stream.send_tick(data, now_s)

    def send(self, messages: dict[str, pb.ControllerMessage]) -> None:
        for station_id, message in messages.items():
            self._streams[station_id].send(message.SerializeToString())

    def send_welcome(self) -> None:
        data = self._stamped(self._loop.welcome())
        for stream in self._streams.values():
            stream.send(data)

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
        stream = self._streams[station_id]
        stream.end(Ending(StatusCode.DEADLINE_EXCEEDED, "the agent stopped answering", "stalled"))
        self._remove(stream)

    def close(self) -> None:
        for stream in self._streams.values():
            stream.end(Ending(StatusCode.UNAVAILABLE, "the controller is stopping"))

    async def _session(self, _requests: object, context: _Context) -> None:
        hello = await self._read_hello(context)
        if isinstance(hello, Ending):
            ending, station_id = hello, None
        else:
            station_id = hello.station_id[:128]
            ending = self._refusal(hello, context) or await self._serve(
                StationStream(hello), context
            )
        if ending.error:
            self._metrics.session_errors[ending.error].inc()
            event = f"session refused: {ending.error}"
            log.warning(event, station=station_id, peer=context.peer(), why=ending.reason)
        if ending.code is not StatusCode.OK:
            # The status queues behind whatever an agent has not read.
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LAST_WORDS_WITHIN_S):
                    await context.abort(ending.code, ending.reason)

    async def _read_hello(self, context: _Context) -> pb.Hello | Ending:
        try:
            async with asyncio.timeout(_HELLO_WITHIN_S):
                data = await context.read()
            if not isinstance(data, bytes):
                return _CLOSED_BY_AGENT
            message = _decode(data)
        except TimeoutError:
            return Ending(StatusCode.DEADLINE_EXCEEDED, "no Hello came", "hello")
        except BadMessageError as error:
            return Ending(StatusCode.INVALID_ARGUMENT, str(error), "hello")
        if not message.HasField("hello"):
            return Ending(StatusCode.INVALID_ARGUMENT, "the first message must be a Hello", "hello")
        return message.hello

    def _refusal(self, hello: pb.Hello, context: _Context) -> Ending | None:
        if reason := hello_fault(hello):
            known = hello.protocol_version == PROTOCOL_VERSION
            code = StatusCode.INVALID_ARGUMENT if known else StatusCode.FAILED_PRECONDITION
            return Ending(code, reason, "hello")
        if reason := self._access.refuses_station(context, hello.station_id):
            return Ending(StatusCode.PERMISSION_DENIED, reason, "certificate")
        holder = self._streams.get(hello.station_id)
        if holder and not (hello.instance and hello.instance == holder.hello.instance):
            reason = f"another live agent is station {hello.station_id!r}; give each its own id"
            return Ending(StatusCode.ALREADY_EXISTS, reason, "duplicate_id")
        if not holder and len(self._streams) >= MAX_STATIONS:
            reason = f"the limit of {MAX_STATIONS:,} stations is reached"
            return Ending(StatusCode.RESOURCE_EXHAUSTED, reason, "over_limit")
        return None

    async def _serve(self, stream: StationStream, context: _Context) -> Ending:
        station_id = stream.hello.station_id
        if predecessor := self._streams.get(station_id):
            predecessor.end(Ending(StatusCode.UNAVAILABLE, "the agent opened a newer stream"))
        self._streams[station_id] = stream
        self.gone.pop(station_id, None)
        self._note_epoch(stream.hello)
        stream.send(self._stamped(self._loop.join(stream.hello)))
        self.last_join_s = time.monotonic()
        self._changed.set()
        log.info("station connected", station=station_id, antennas=stream.hello.antennas)
        pumps = [asyncio.create_task(pump(stream, context)) for pump in (self._read, self._write)]
        try:
            return await stream.ending
        finally:
            for task in pumps:
                task.cancel()
            self._remove(stream)

    def _stamped(self, welcome: pb.ControllerMessage) -> bytes:
        welcome.welcome.uptime_s = time.monotonic() - self._start_s
        return welcome.SerializeToString()

    def _note_epoch(self, hello: pb.Hello) -> None:
        """A station that follows a later epoch would ignore this controller."""
        if not self._loop.progress.epoch < hello.newest_epoch < _MAX_EPOCH:
            return
        if hello.newest_epoch_age_s > time.monotonic() - self._start_s:
            self.epoch_to_pass = max(self.epoch_to_pass, hello.newest_epoch)
        else:
            log.warning("a newer controller has superseded this one", station=hello.station_id)

    def _remove(self, stream: StationStream) -> None:
        station_id = stream.hello.station_id
        if self._streams.get(station_id) is stream:
            del self._streams[station_id]
            self._loop.leave(station_id)
            self._changed.set()
            is_told = stream.ending.done() and not stream.ending.cancelled()
            reason = (stream.ending.result() if is_told else _CLOSED_BY_AGENT).reason
            self.gone[station_id] = GoneStation(
                station_id=station_id, time_s=time.time(), reason=reason
            )
            if len(self.gone) > MAX_STATIONS:
                del self.gone[next(iter(self.gone))]
            log.info("station disconnected", station=station_id, why=reason)

    async def _read(self, stream: StationStream, context: _Context) -> None:
        try:
            while isinstance(data := await context.read(), bytes) and not stream.ending.done():
                self._take(stream, data)
        finally:
            stream.end(_CLOSED_BY_AGENT)

    def _take(self, stream: StationStream, data: bytes) -> None:
        station_id = stream.hello.station_id
        stream.silent_since_s = None
        try:
            useful = self._loop.receive(station_id, _decode(data))
        except BadMessageError as error:
            self._loop.reject(StationFault(station_id, error.kind, str(error)))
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
            rejection = pb.Rejection(slot=self._loop.progress.slots, reason=fault.reason)
            stream.send(pb.ControllerMessage(rejection=rejection).SerializeToString())


def _decode(data: bytes) -> pb.AgentMessage:
    if len(data) > MAX_MESSAGE_BYTES:
        reason = f"a message of {len(data):,} bytes is over the limit of {MAX_MESSAGE_BYTES:,}"
        raise BadMessageError(FaultKind.OVER_LIMIT, reason)
    try:
        return pb.AgentMessage.FromString(data)
    except DecodeError:
        raise BadMessageError(FaultKind.MALFORMED, "the bytes are not an AgentMessage") from None
