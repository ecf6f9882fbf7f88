"""The gateway's HTTP server: it checks a request, finds its anchor and notes how it ended.

A request is counted by the last station that takes it. One that is turned away as malformed is no
task, and is not counted.
"""

import asyncio
import logging
import os
import re
import time
from collections.abc import Callable
from functools import partial
from typing import Literal
from urllib.parse import unquote

import structlog
from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError

from ucran_agents.backend import Network, Outcome, Task
from ucran_agents.gateway.anchor import Anchor
from ucran_agents.gateway.peers import Peers, read_forwarding, tls_context
from ucran_agents.gateway.radios import NoRadio
from ucran_agents.gateway.relay import FORWARDED, USER, ClientRequest, GatewayError
from ucran_agents.gateway.state import Demand, EndedRequests, StandingDecision
from ucran_agents.host.config import HostConfig
from ucran_agents.host.copies import Copy
from ucran_model import InputError, limits, text
from ucran_protos.addresses import Address
from ucran_protos.tls import Credentials

_IDLE_S = 75.0  # longer than peers keep a connection, so that they never meet a closing one
_PEER_GRACE_S = 1.0  # so that the anchor's own account of a timeout comes first
_CLIMBS = re.compile(r"[/\\]\.\.([/\\;]|$)")

log = structlog.get_logger()


class _LibraryLog(logging.Logger):
    """Turns aiohttp's tracebacks, which any malformed request causes, into one line each."""

    def handle(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else record.getMessage()
        log.warning("a request was dropped", reason=repr(error)[:300])


class GatewayServer:
    """Make it and run it on the event loop. Its attributes are for any thread."""

    def __init__(
        self,
        config: HostConfig,
        radio: NoRadio,
        ready_copy: Callable[[str], Copy | None],
        credentials: Credentials | None,
    ) -> None:
        assert config.gateway
        self.demand, self.standing, self.ended = Demand(), StandingDecision(), EndedRequests()
        self.anchor = Anchor(config, ready_copy)
        self.slot = 0
        self._network: Network | None = None
        self._config, self._settings, self._radio = config, config.gateway, radio
        self._credentials, self._peers = credentials, Peers(config.gateway, credentials)
        self._timeout_s = config.gateway.timeout_s
        self._runners: list[web.ServerRunner] = []
        self._in_progress = 0

    def join(self, network: Network) -> None:
        self._network, self.anchor.backbone_bps = network, network.backbone_bps
        self._timeout_s = min(self._settings.timeout_s, network.timeout_s)
        self.demand.memory_s = max(1.0, 4 * network.slot_s)
        self.demand.keep_only(network.catalogue)

    async def open(self) -> Address:
        """Start listening, and return the address for clients. Raises InputError."""
        if self._settings.peer_listen:
            await self._listen("peer_listen", self._settings.peer_listen)
        return await self._listen("listen", self._settings.listen)

    async def close(self) -> None:
        """Stop listening, and let the requests in progress finish."""
        await asyncio.gather(*(runner.cleanup() for runner in self._runners))
        await self._peers.close()
        await self.anchor.close()

    async def _listen(self, key: str, address: Address) -> Address:
        tls = self._credentials if key == "peer_listen" else None
        handler = partial(self._handle, from_peer=tls is not None)
        server = web.Server(
            handler,
            logger=_LibraryLog("aiohttp", logging.WARNING),
            access_log=None,
            auto_decompress=False,
            keepalive_timeout=_IDLE_S,
        )
        runner = web.ServerRunner(server, shutdown_timeout=self._settings.timeout_s)
        await runner.setup()
        self._runners.append(runner)
        context = tls_context(tls, listens=True) if tls else None
        try:
            await web.TCPSite(runner, *address, ssl_context=context, backlog=1024).start()
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise InputError(f"gateway.{key}: cannot listen on {address}: {reason}") from None
        bound = Address(address.host, runner.addresses[0][1])
        log.info("the gateway listens", **{key: str(bound)}, tls=tls is not None)
        return bound

    async def _handle(self, http: web.BaseRequest, from_peer: bool) -> web.StreamResponse:
        request = None
        self._in_progress += 1
        try:
            if from_peer:
                self._peers.require_known(http.get_extra_info("ssl_object"))
            request = self._parse(http)
            await self._take(request, from_peer)
        except GatewayError as error:
            if request and request.answer is not None and http.transport:
                http.transport.abort()  # only this tells the client that the answer is cut short
            response = error.response()
            if not (request and request.body):  # the rest of it may still be on its way
                response.force_close()
            return response
        finally:
            self._in_progress -= 1
        assert request.answer is not None
        return request.answer

    def _parse(self, http: web.BaseRequest) -> ClientRequest:
        if http.method == "CONNECT" or not http.raw_path.startswith("/"):
            raise GatewayError(400, "the gateway is no proxy; ask for /SERVICE/path")
        path, mark, query = http.raw_path.partition("?")
        first, _, rest = path[1:].partition("/")
        if (service_id := unquote(first)) not in self._config.services:
            advice = text.suggestion(service_id, self._config.services)
            raise GatewayError(404, f"no service here is called {service_id[:40]!r}; {advice}")
        if _CLIMBS.search(unquote(path)):
            raise GatewayError(400, "the path must not climb with '..'")
        if (user_id := http.headers.get(USER)) is None:
            raise GatewayError(400, f"name the user in a header, as in {USER}: ue7")
        try:
            limits.checked_id(user_id)
        except ValueError as error:
            raise GatewayError(400, f"{USER}: {error}") from None
        path = f"/{rest}{mark}{query}"
        return ClientRequest(http, user_id, service_id, path, self.slot, time.monotonic())

    async def _take(self, request: ClientRequest, from_peer: bool) -> None:
        header = request.http.headers.get(FORWARDED)
        if header and not (from_peer or (self._settings.peers and not self._credentials)):
            raise GatewayError(403, f"the header {FORWARDED} is only for stations in gateway.peers")
        if header:
            forwarding = read_forwarding(header)
            request.start_s -= forwarding.elapsed_s
            request.handover_s, request.cluster = forwarding.handover_s, forwarding.cluster
        self._check_size(request.http.content_length or 0)
        deadline_s = request.start_s + self._timeout_s
        if self._in_progress > self._settings.max_requests:
            limit = f"gateway.max_requests = {self._settings.max_requests}"
            raise self._unserved(request, GatewayError(503, f"too many requests wait: {limit}"))
        await self._read_body(request, deadline_s)
        await self._route(request, deadline_s, is_forwarded=bool(header))

    async def _route(self, request: ClientRequest, deadline_s: float, is_forwarded: bool) -> None:
        anchor_id = None  # of another station, for as long as the request is with that
        try:
            async with asyncio.timeout_at(deadline_s) as timeout:
                anchor_id = None if is_forwarded else await self._arrive(request)
                if anchor_id and anchor_id != self._config.id:
                    timeout.reschedule(deadline_s + _PEER_GRACE_S)
                    if await self._peers.forward(request, anchor_id):
                        return
                    timeout.reschedule(deadline_s)
                anchor_id = None
                await self._serve_here(request)
        except TimeoutError:
            error = GatewayError(504, f"it did not end within {self._timeout_s:g} s")
            raise (error if anchor_id else self._unserved(request, error)) from None
        except GatewayError as error:
            if anchor_id and request.answer is not None:
                raise  # the anchor has cut its answer short, and has counted that
            raise self._unserved(request, error) from None

    async def _read_body(self, request: ClientRequest, deadline_s: float) -> None:
        http, chunks, size_bytes = request.http, [], 0
        try:
            if http.headers.get("Expect", "").lower() == "100-continue" and (
                http.version == HttpVersion11 and http.transport
            ):
                http.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            async with asyncio.timeout_at(deadline_s):
                while chunk := await http.content.readany():
                    self._check_size(size_bytes := size_bytes + len(chunk))
                    chunks.append(chunk)
        except TimeoutError:
            error = GatewayError(408, f"its upload did not end within {self._timeout_s:g} s")
            raise self._unserved(request, error) from None
        except (ConnectionError, web.RequestPayloadError, HttpProcessingError):
            raise GatewayError(400, "the request's body is broken") from None
        request.body = b"".join(chunks)

    def _check_size(self, size_bytes: int) -> None:
        if size_bytes > (limit_bytes := self._settings.max_request_bits / 8):
            raise GatewayError(413, f"the body is over gateway.max_request, {limit_bytes:,.0f} B")

    async def _arrive(self, request: ClientRequest) -> str | None:
        """Take a request that comes straight from its client, and return its anchor if any."""
        if self._radio.hears_callers:
            self._note_demand(request)
        if anchor_id := await self._radio.carry(request):
            return anchor_id
        if assignment := self.standing.of(request.user_id):
            request.cluster = assignment.station_ids
        return assignment.anchor_id if assignment else None

    async def _serve_here(self, request: ClientRequest) -> None:
        request.uplink_s = max(time.monotonic() - request.start_s - request.handover_s, 0.0)
        if not self._radio.hears_callers:  # the anchor is the likeliest to hear the user
            self._note_demand(request)
        place, status, cycles = await self.anchor.serve(request)
        if status >= 500:
            self._note_outcome(request, "unserved", cycles, f"the {place} answered {status}")
        else:
            self._note_outcome(request, place, cycles)

    def _note_demand(self, request: ClientRequest) -> None:
        if self._network and request.service_id in self._network.catalogue:
            task = self.anchor.expected_task(request)
            if self._radio.hears_callers:
                # The controller takes the cloud's time to be bits / backbone. With no air to
                # cross, the size matters for nothing else, so it can stand for the measured time.
                task.bits = self.anchor.cloud_s(request) * self._network.backbone_bps
            self.demand.add(request.user_id, task, time.monotonic())

    def _unserved(self, request: ClientRequest, error: GatewayError) -> GatewayError:
        log.warning("a request failed", service=request.service_id, reason=str(error))
        cycles = self.anchor.expected_task(request).cycles
        self._note_outcome(request, "unserved", cycles, str(error))
        return error

    def _note_outcome(
        self,
        request: ClientRequest,
        result: Literal["edge", "cloud", "unserved"],
        cycles: float,
        reason: str = "",
    ) -> None:
        before_s = request.handover_s + request.uplink_s + request.queue_s
        outcome = Outcome(
            request.slot,
            request.user_id,
            result,
            request.uplink_s,
            processing_s=max(time.monotonic() - request.start_s - before_s, 0.0),
            handover_s=request.handover_s,
            queue_s=request.queue_s,
            station_ids=request.cluster if self._config.id in request.cluster else (),
            task=Task(request.service_id, request.bits, cycles),
            reason=reason,
        )
        self.ended.add(outcome)
