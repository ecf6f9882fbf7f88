"""One agent's stream: that of a station, or of a pool of them."""

import asyncio
from typing import NamedTuple

from google.protobuf.message import DecodeError
from grpc import StatusCode

from ucran_protos import MAX_MESSAGE_BYTES
from ucran_protos.checks import BadMessageError, FaultKind
from ucran_protos.pools import PoolAnswer, PoolDecision, PoolOrder, pack_order, unpack_answer
from ucran_protos.v1 import station_pb2 as pb
from ucran_protos.v1.pool_pb2 import PoolAgentMessage

_OUTBOX_MESSAGES = 256
# A station may be wrong in every slot and stay, so that it keeps being told why. It may not flood.
_USELESS_MESSAGES_BURST = 20
_USELESS_MESSAGES_PER_TICK = 3


class Ending(NamedTuple):
    code: StatusCode
    reason: str
    error: str | None = None  # the `reason` label under which it counts as a session error


class StationStream:
    def __init__(self, hellos: list[pb.Hello], pooled: bool) -> None:
        self.hellos, self.pooled = {hello.station_id: hello for hello in hellos}, pooled
        self.name = hellos[0].station_id[:128] + f" and {len(hellos) - 1} more" * pooled
        self.outbox: asyncio.Queue[bytes] = asyncio.Queue(_OUTBOX_MESSAGES)
        self.ending: asyncio.Future[Ending] = asyncio.get_running_loop().create_future()
        self.silent_since_s: float | None = None  # the first tick since its last message
        self._allowance = _USELESS_MESSAGES_BURST

    def send(self, order: PoolOrder) -> None:
        message = pack_order(order) if self.pooled or isinstance(order, PoolDecision) else order
        try:
            self.outbox.put_nowait(message.SerializeToString())
        except asyncio.QueueFull:
            reason = "the agent does not read its stream"
            self.end(Ending(StatusCode.RESOURCE_EXHAUSTED, reason, "stalled"))

    def send_tick(self, tick: pb.ControllerMessage, now_s: float) -> None:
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


def decode(data: bytes) -> pb.AgentMessage:
    if len(data) > MAX_MESSAGE_BYTES:
        reason = f"a message of {len(data):,} bytes is over the limit of {MAX_MESSAGE_BYTES:,}"
        raise BadMessageError(FaultKind.OVER_LIMIT, reason)
    try:
        return pb.AgentMessage.FromString(data)
    except DecodeError:
        raise BadMessageError(FaultKind.MALFORMED, "the bytes are not an AgentMessage") from None


def decode_pool(data: bytes) -> PoolAnswer:
    try:
        return unpack_answer(PoolAgentMessage.FromString(data))
    except DecodeError:
        raise BadMessageError(FaultKind.MALFORMED, "the bytes are no PoolAgentMessage") from None
