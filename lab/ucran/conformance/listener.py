"""The kit's sockets: the gRPC port that agents dial, and an HTTP port for its one artifact."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator
from urllib.parse import unquote

import grpc
from google.protobuf.message import DecodeError

from ucran.conformance.orders import ARTIFACT
from ucran_model import InputError
from ucran_protos.addresses import Address
from ucran_protos.options import SERVER_OPTIONS
from ucran_protos.v1 import station_pb2 as pb

_Context = grpc.aio.ServicerContext[bytes, bytes]
_INBOX_MESSAGES = 16  # a flooding agent is held back by gRPC's flow control


class AgentStream:
    """One Session call."""

    def __init__(self, context: _Context, first: pb.AgentMessage) -> None:
        self.first = first
        self.peer = Address.parse(unquote(context.peer()).partition(":")[2])
        names = dict(context.auth_context()).get("x509_subject_alternative_name", [])
        self.certified_names = [name.decode(errors="replace") for name in names]
        self.inbox: asyncio.Queue[pb.AgentMessage | None] = asyncio.Queue(_INBOX_MESSAGES)
        self._outbox: asyncio.Queue[bytes | None] = asyncio.Queue()
        self._context = context

    def send(self, data: bytes) -> None:
        self._outbox.put_nowait(data)

    def end(self) -> None:
        """End the call with the status OK."""
        self._outbox.put_nowait(None)

    async def run(self) -> None:
        """Carry messages both ways. None in the inbox means that the agent has gone."""
        reading = asyncio.create_task(self._read())
        try:
            while (data := await self._outbox.get()) is not None:
                await self._context.write(data)
        except grpc.aio.InternalError:
            pass  # it went during a write
        finally:
            reading.cancel()
            if self.inbox.full():
                self.inbox.get_nowait()
            self.inbox.put_nowait(None)

    async def _read(self) -> None:
        while (message := await _next_message(self._context)) is not None:
            await self.inbox.put(message)
        self.end()


class Listener:
    """Hands over the streams of the first station that calls, and turns other stations away."""

    def __init__(self, address: Address, credentials: grpc.ServerCredentials | None) -> None:
        self.address = address
        self.streams: asyncio.Queue[AgentStream] = asyncio.Queue()
        self.is_secure = credentials is not None
        self._credentials = credentials
        self._station_id: str | None = None

    async def start(self) -> None:
        # Bytes go in and out, so that the kit can see and send what is not in station.proto.
        methods: dict[str, grpc.RpcMethodHandler[bytes, bytes]] = {
            "Session": grpc.stream_stream_rpc_method_handler(self._session)
        }
        handler = grpc.method_handlers_generic_handler("ucran.v1.StationService", methods)
        self._server = grpc.aio.server(handlers=[handler], options=SERVER_OPTIONS)
        try:
            if self._credentials:
                port = self._server.add_secure_port(str(self.address), self._credentials)
            else:
                port = self._server.add_insecure_port(str(self.address))
        except RuntimeError:
            raise InputError(
                f"cannot listen on {self.address}; stop what runs there, or give another --listen"
            ) from None
        self.address = self.address._replace(port=port)
        await self._server.start()

    async def stop(self) -> None:
        """Drop every connection, as a controller that crashes does."""
        await self._server.stop(None)
        self.streams = asyncio.Queue()

    async def _session(self, requests: object, context: _Context) -> None:
        with contextlib.suppress(asyncio.CancelledError):  # or gRPC prints it when it stops
            await self._serve(context)

    async def _serve(self, context: _Context) -> None:
        if (first := await _next_message(context)) is None:
            return
        if self._station_id is None:
            self._station_id = first.hello.station_id
        if first.HasField("hello") and first.hello.station_id != self._station_id:
            await context.abort(
                grpc.StatusCode.RESOURCE_EXHAUSTED, "the conformance kit takes one station a run"
            )
        stream = AgentStream(context, first)
        self.streams.put_nowait(stream)
        await stream.run()


async def _next_message(context: _Context) -> pb.AgentMessage | None:
    """None at the end of the stream. What cannot be parsed is a message of no kind."""
    try:
        data = await context.read()
        return pb.AgentMessage.FromString(data) if isinstance(data, bytes) else None
    except DecodeError:
        return pb.AgentMessage()
    except grpc.aio.BaseError:
        return None


@contextlib.asynccontextmanager
async def serve_artifact(peer: Address) -> AsyncIterator[str]:
    """Serve ARTIFACT on the address by which this machine reaches `peer`, and give its URL."""
    family = socket.AF_INET6 if ":" in peer.host else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect(peer)  # sends nothing; it only picks the route
        host = probe.getsockname()[0]
    server = await asyncio.start_server(_send_artifact, host, 0)
    try:
        yield f"http://{Address(host, server.sockets[0].getsockname()[1])}/artifact"
    finally:
        server.close()


async def _send_artifact(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    unsound = (OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError)
    with contextlib.closing(writer), contextlib.suppress(*unsound):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(ARTIFACT), ARTIFACT))
        await writer.drain()
