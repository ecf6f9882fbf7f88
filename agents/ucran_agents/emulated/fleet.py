"""An agent process that runs whichever stations the emulator leases to it."""

import asyncio
import contextlib
import threading
import time
from collections.abc import Collection

import structlog

from ucran_agents.backend import Station, Unavailable
from ucran_agents.emulated.client import EmulatorClient
from ucran_agents.emulated.link import EmulatorLink
from ucran_agents.emulated.pool import PackedPool, StationPool
from ucran_agents.emulated.station import EmulatedSession
from ucran_agents.runner import Controller
from ucran_protos.addresses import Address
from ucran_protos.curve import ClientKeys
from ucran_protos.pools import LEAST_POOL

_RENEW_EVERY_S = 0.4
_RENEW_TIMEOUT_S = 1.0
_PARTING_TIMEOUT_S = 0.2

log = structlog.get_logger()


class Fleet:
    """Sessions wait for the emulator on the event loop: all of them need the same reply."""

    def __init__(self, emulator: Address, keys: ClientKeys | None, stopping: threading.Event):
        self._emulator, self._keys = emulator, keys
        self._slots = EmulatorClient(emulator, keys, stopping)
        self._leases = EmulatorClient(emulator, keys, threading.Event())
        self._link = EmulatorLink(self._slots.exchange)
        self._sessions: dict[Station, EmulatedSession] = {}
        self._running: dict[tuple[Station, ...], asyncio.Task[None]] = {}  # by stream
        self._status: tuple[str, ...] | str = ""  # the last that was logged

    async def run(self, controller: Controller, count: int, eligible_ids: Collection[str]) -> None:
        """Keep up to `count` stations connected, until cancelled."""
        async with asyncio.TaskGroup() as group:
            while True:
                request = self._link.lease_request(count, eligible_ids)
                try:
                    reply = await asyncio.to_thread(
                        self._leases.exchange, request, _RENEW_TIMEOUT_S
                    )
                except Unavailable:
                    self._log_silence()
                    continue
                self._link.stations = leased = self._link.leased(reply)
                self._adopt(leased)
                is_pool = reply.serves_pools and len(leased) >= LEAST_POOL
                streams = [tuple(leased)] if is_pool else [(station,) for station in leased]
                for stations in self._running.keys() - streams:
                    self._running.pop(stations).cancel()
                for stations in streams:
                    if stations not in self._running:
                        self._running[stations] = group.create_task(
                            self._keep(controller, stations)
                        )
                self._log_leases(count)
                await asyncio.sleep(_RENEW_EVERY_S)

    def close(self) -> None:
        """Give the stations back, so that a successor need not wait. Call it after the loop."""
        if self._running:
            with contextlib.suppress(Unavailable):
                self._leases.exchange(self._link.lease_request(0), _PARTING_TIMEOUT_S)
        self._leases.close()
        self._slots.close()

    def _adopt(self, leased: list[Station]) -> None:
        for station in self._sessions.keys() - leased:
            log.warning("the emulator took a station back", station=station.id)
            del self._sessions[station]
        for station in leased:
            if station not in self._sessions:
                self._sessions[station] = EmulatedSession(station, self._link, time.monotonic)

    async def _keep(self, controller: Controller, stations: tuple[Station, ...]) -> None:
        sessions = [self._sessions[station] for station in stations]
        if len(sessions) > 1:
            models = [session.emulated for session in sessions]
            pool = StationPool(models, self._link, self._link.agent, time.monotonic)
            await controller.keep_pool(PackedPool(pool), pool.name)
            log.warning("the controller does not take the pool; its stations connect one by one")
        await asyncio.gather(*map(controller.keep, sessions))

    def _log_silence(self) -> None:
        if self._status != "silent":
            self._status = "silent"
            curve = self._keys is not None
            log.info("waiting for the emulator", emulator=str(self._emulator), curve=curve)

    def _log_leases(self, count: int) -> None:
        ids = tuple(sorted(station.id for station in self._sessions))
        if ids != self._status:
            self._status = ids
            if ids:
                log.info("leased stations", stations=list(ids))
            if len(ids) < count:
                log.info("waiting for a free station", leased=len(ids), wanted=count)
