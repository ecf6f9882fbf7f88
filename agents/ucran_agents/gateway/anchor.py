"""What an anchor does with a request: run it on the local copy, or send it to the cloud."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from typing import Literal
from urllib.parse import quote

import aiohttp

from ucran_agents.backend import Task
from ucran_agents.gateway.estimates import CloudTime, RunningMean, backlog_s
from ucran_agents.gateway.relay import (
    ANCHOR,
    SERVED_BY,
    ClientRequest,
    GatewayError,
    UnreachableError,
    new_session,
    relay,
    sleep_until,
)
from ucran_agents.host.config import HostConfig, ServiceCommands
from ucran_agents.host.copies import Copy

# A server may close an idle connection just as it is used, and one with a single thread cannot
# answer a health check beside it. So none is kept for long.
_COPY_KEEP_ALIVE_S, _CLOUD_KEEP_ALIVE_S = 0.25, 1.5
_COPY_CONNECT_S, _CLOUD_CONNECT_S = 2.0, 10.0
_PATIENCE = 3  # a request leaves a copy's queue after this many times the cloud's time


class _ServiceQueue:
    """The requests at one service's copy, first come, first served, and what they have taken."""

    def __init__(self, settings: ServiceCommands) -> None:
        self.settings = settings
        self.cycles, self.cloud = RunningMean(settings.task_cycles), CloudTime()
        self.places = asyncio.Semaphore(settings.concurrency)
        self.starts_s: list[float] = []  # of those that run
        self.waiting = 0

    def backlog_s(self, cpu_hz: float, now_s: float) -> float:
        elapsed_s = [now_s - start_s for start_s in self.starts_s.copy()]
        mean_s = self.cycles.value / cpu_hz
        return backlog_s(elapsed_s, self.waiting, self.settings.concurrency, mean_s)


class Anchor:
    """Make it and serve with it on the event loop. Any thread may ask for its estimates."""

    def __init__(self, config: HostConfig, ready_copy: Callable[[str], Copy | None]) -> None:
        assert config.gateway
        self.backbone_bps = math.inf  # until a controller has said
        self._header = {ANCHOR: quote(config.id, safe="")}
        self._ready_copy = ready_copy
        self._queues = {name: _ServiceQueue(each) for name, each in config.services.items()}
        self._backhaul_bps, self._backhaul_free_s = config.gateway.backhaul_bps or math.inf, 0.0
        self._emulates_backhaul = bool(config.radio and config.radio.emulator)
        self._copies = new_session(
            aiohttp.TCPConnector(limit=0, keepalive_timeout=_COPY_KEEP_ALIVE_S), _COPY_CONNECT_S
        )
        self._clouds = new_session(
            aiohttp.TCPConnector(limit=0, keepalive_timeout=_CLOUD_KEEP_ALIVE_S), _CLOUD_CONNECT_S
        )

    async def close(self) -> None:
        await self._copies.close()
        await self._clouds.close()

    def expected_task(self, request: ClientRequest) -> Task:
        return Task(request.service_id, request.bits, self._queues[request.service_id].cycles.value)

    def cloud_s(self, request: ClientRequest) -> float:
        """Its time beyond the backhaul: as measured, and no less than the controller assumes."""
        measured_s = self._queues[request.service_id].cloud.predict_s(request.bits)
        return max(measured_s, request.bits / self.backbone_bps)

    def backlogs_s(self) -> tuple[dict[str, float], float]:
        """How long a request would wait for each ready copy, and for the backhaul."""
        now_s = time.monotonic()
        copies_s = {
            name: queue.backlog_s(copy.service.cpu_hz, now_s)
            for name, queue in self._queues.items()
            if (copy := self._ready_copy(name))
        }
        return copies_s, max(self._backhaul_free_s - now_s, 0.0)

    async def serve(self, request: ClientRequest) -> tuple[Literal["edge", "cloud"], int, float]:
        """Returns where it ran, the answer's status, and its cycles. Raises GatewayError."""
        queue, copy = self._queues[request.service_id], self._ready_copy(request.service_id)
        patience_s = self._patience_s(request, queue, copy) if copy else 0.0
        if copy and patience_s != 0 and copy.admit():
            try:
                if ran := await self._run(request, queue, copy, patience_s):
                    return "edge", *ran
            finally:
                copy.release()
        return "cloud", await self._send_to_cloud(request, queue), queue.cycles.value

    def _patience_s(self, request: ClientRequest, queue: _ServiceQueue, copy: Copy) -> float | None:
        """How long to wait for the copy: None for no limit, and 0 if the cloud is sooner.

        A copy with a free place takes any request, so that its work goes on being measured.
        """
        if not (queue.settings.cloud and queue.places.locked()):
            return None
        now_s, cpu_hz = time.monotonic(), copy.service.cpu_hz
        backhaul_s = max(self._backhaul_free_s - now_s, 0.0) + request.bits / self._backhaul_bps
        cloud_s = backhaul_s + self.cloud_s(request)
        edge_s = queue.backlog_s(cpu_hz, now_s) + queue.cycles.value / cpu_hz
        return _PATIENCE * cloud_s if edge_s <= cloud_s else 0.0

    async def _run(
        self, request: ClientRequest, queue: _ServiceQueue, copy: Copy, patience_s: float | None
    ) -> tuple[int, float] | None:
        """The status and the cycles, or None if the request never reached the copy."""
        if not await self._take_place(request, queue, patience_s):
            return None
        queue.starts_s.append(start_s := time.monotonic())
        try:
            if not copy.is_healthy:
                return None
            url = f"http://127.0.0.1:{copy.port}{request.path}"
            headers = self._header | {SERVED_BY: "edge"}
            status = await relay(request, self._copies, "the service", url, headers)
        except GatewayError as error:
            copy.is_healthy = False  # until its next check, so that no other request is lost to it
            if isinstance(error, UnreachableError):
                return None
            raise
        finally:
            queue.starts_s.remove(start_s)
            queue.places.release()
        copy.answered_s = time.monotonic()
        cycles = (copy.answered_s - start_s) * copy.service.cpu_hz
        if status < 400:
            queue.cycles.add(cycles)
        return status, cycles

    async def _take_place(
        self, request: ClientRequest, queue: _ServiceQueue, patience_s: float | None
    ) -> bool:
        arrival_s = time.monotonic()
        queue.waiting += 1
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(patience_s):
                    return await queue.places.acquire()
            return False
        finally:
            queue.waiting -= 1
            request.queue_s += time.monotonic() - arrival_s

    async def _send_to_cloud(self, request: ClientRequest, queue: _ServiceQueue) -> int:
        if not (cloud := queue.settings.cloud):
            raise GatewayError(503, "no copy of the service is ready here, and it has no cloud")
        now_s = time.monotonic()
        turn_s = max(self._backhaul_free_s, now_s)
        self._backhaul_free_s = turn_s + request.bits / self._backhaul_bps
        request.queue_s += turn_s - now_s
        await sleep_until(self._backhaul_free_s if self._emulates_backhaul else turn_s)
        sent_s = max(time.monotonic(), turn_s + request.bits / self._backhaul_bps)
        headers = self._header | {SERVED_BY: "cloud"}
        status = await relay(request, self._clouds, "the cloud", cloud + request.path, headers)
        if status < 400:
            queue.cloud.add(request.bits, max(time.monotonic() - sent_s, 0.0))
        return status
