"""Carries sessions to the controller over gRPC, for ever."""

import asyncio
import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import grpc
import structlog
from google.protobuf.message import Message

from ucran_agents.session import AgentSession
from ucran_agents.wire import reason_text
from ucran_model import InputError
from ucran_protos.addresses import Address
from ucran_protos.options import CHANNEL_OPTIONS
from ucran_protos.pools import MAX_POOL_MESSAGE_BYTES
from ucran_protos.tls import Credentials, explain_failure
from ucran_protos.v1 import station_pb2 as pb
from ucran_protos.v1.pool_pb2_grpc import PoolServiceStub
from ucran_protos.v1.station_pb2_grpc import StationServiceStub

_RETRY_AFTER_S = 0.25
_MAX_HELD_BACK = 1000
# Each stream has a connection, and so a fate, of its own.
_OPTIONS = [
    *(
        dict(CHANNEL_OPTIONS)
        | {
            "grpc.use_local_subchannel_pool": 1,
            "grpc.max_send_message_length": MAX_POOL_MESSAGE_BYTES,
        }
    ).items()
]
_MOST_POOL_REFUSALS = 20  # which outlast the stream of a frozen predecessor

log = structlog.get_logger()


class Session(Protocol):
    """The state machine behind a stream: an AgentSession, or a pool's like."""

    def hello(self) -> Any: ...

    def receive(self, message: Any) -> Any | None: ...

    def send_after_s(self, answer: Any) -> float: ...


class Controller:
    """Where stations connect, and with what credentials."""

    def __init__(self, address: Address, tls: Path | None = None) -> None:
        self._address, self._tls = address, tls
        self._credentials = Credentials.read(tls) if tls else None

    async def keep(self, session: AgentSession) -> None:
        """Keep `session` connected until cancelled."""
        await self._keep(
            session, session.station.id, lambda channel: StationServiceStub(channel).Session()
        )

    async def keep_pool(self, pool: Session, name: str) -> None:
        """Keep a pool connected. Returns only if the controller will not take it as a whole."""
        await self._keep(
            pool, name, lambda channel: PoolServiceStub(channel).PoolSession(), _MOST_POOL_REFUSALS
        )

    async def _keep(
        self,
        session: Session,
        name: str,
        call: Callable[[grpc.aio.Channel], Any],
        most_refusals: float = math.inf,
    ) -> None:
        logger = log.bind(station=name, controller=str(self._address))
        logged, refusals = None, 0
        while refusals < most_refusals:
            # A new channel each time looks the name up again, and has no back-off to sit out.
            async with self._channel() as channel:
                stream = _Stream(call(channel), session)
                code, reason = await stream.run(logger)
            is_refused = not stream.welcomed and code != grpc.StatusCode.UNAVAILABLE
            refusals = (refusals + 1) * is_refused
            if code == grpc.StatusCode.UNIMPLEMENTED and most_refusals < math.inf:
                return
            reason = reason_text(explain_failure(self._credentials, reason))
            if stream.welcomed:
                logger.warning("lost the controller", reason=reason)
            elif reason != logged:
                logger.info("waiting for the controller", reason=reason)
            logged = None if stream.welcomed else reason
            await asyncio.sleep(_RETRY_AFTER_S)

    def _channel(self) -> grpc.aio.Channel:
        target = f"dns:///{self._address}"
        if self._tls and self._credentials:  # they may have been renewed
            try:
                self._credentials = Credentials.read(self._tls)
            except InputError as error:
                log.warning("keeping the old certificate", reason=str(error))
        if self._credentials is None:
            return grpc.aio.insecure_channel(target, _OPTIONS)
        return grpc.aio.secure_channel(target, self._credentials.for_channel(), _OPTIONS)


class _Stream:
    def __init__(self, call: "grpc.aio.StreamStreamCall[Any, Any]", session: Session) -> None:
        self.welcomed = False
        self._call, self._session = call, session
        self._writing = asyncio.Lock()  # gRPC allows one write at a time
        self._held_back: set[asyncio.Task[None]] = set()

    async def run(
        self, logger: structlog.typing.FilteringBoundLogger
    ) -> tuple[grpc.StatusCode, str]:
        """Answer the controller until the stream ends, and return why it did."""
        try:
            await self._write(self._session.hello())
            while isinstance(message := await self._call.read(), Message):
                if not self.welcomed:  # a controller says nothing before its Welcome
                    self.welcomed = True
                    logger.info("connected", epoch=_welcome(message).epoch)
                if (answer := self._session.receive(message)) is None:
                    continue
                if (delay_s := self._session.send_after_s(answer)) == 0:
                    await self._write(answer)
                elif delay_s < math.inf and len(self._held_back) < _MAX_HELD_BACK:
                    task = asyncio.create_task(self._write_later(answer, delay_s))
                    self._held_back.add(task)
                    task.add_done_callback(self._held_back.discard)
        except grpc.aio.AioRpcError as error:
            return error.code(), error.details() or error.code().name
        finally:
            self._call.cancel()
            for task in self._held_back:
                task.cancel()
        return grpc.StatusCode.OK, "the controller ended the stream"

    async def _write(self, message: Message) -> None:
        async with self._writing:
            # If the stream has ended, the next read says why.
            with contextlib.suppress(asyncio.InvalidStateError, grpc.aio.AioRpcError):
                await self._call.write(message)

    async def _write_later(self, message: Message, delay_s: float) -> None:
        await asyncio.sleep(delay_s)
        await self._write(message)


def _welcome(message: Any) -> pb.Welcome:
    plain: pb.ControllerMessage = getattr(message, "shared", message)
    return plain.welcome
