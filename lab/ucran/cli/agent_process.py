"""What `ucran agent` runs, from its start to a signal."""

import asyncio
import contextlib
import dataclasses
import gc
import math
import threading
import time
from collections.abc import Callable, Coroutine
from pathlib import Path
from urllib.parse import unquote

import structlog

from ucran.files import read_limited
from ucran.liveness import Heartbeat, on_stop_signals
from ucran_agents import Backend, Station, Unavailable
from ucran_agents.emulated.fleet import Fleet
from ucran_agents.guard import CLOSE_S, Guarded
from ucran_agents.runner import Controller
from ucran_agents.session import AgentSession
from ucran_model import InputError, limits
from ucran_model.plugins import describe, load_class
from ucran_protos.addresses import Address
from ucran_protos.curve import ClientKeys
from ucran_protos.handshakes import watch_handshakes
from ucran_protos.tls import Credentials, identity_uri

log = structlog.get_logger()


def _build_backend(reference: str, station_id: str | None) -> Backend:
    backend = _users_own(reference)
    if station_id is not None:
        try:
            backend.station = dataclasses.replace(backend.station, id=station_id)
        except Exception as error:  # a property, and so a user's code
            raise InputError(
                f"--id cannot replace the station of {reference} ({error}); "
                "make it a plain attribute, or leave out --id"
            ) from error
    return backend


def _host(config: Path, station_id: str | None, tls: Path | None) -> Backend:
    # Only now: an emulated agent saves the memory.
    from ucran_agents.host.config import parse_config
    from ucran_agents.host.station import HostStation

    settings = parse_config(read_limited(config, limits.MAX_SCENARIO_BYTES), config)
    if station_id is not None:
        settings = settings.model_copy(update={"id": station_id})
    try:
        if not settings.gateway:
            return HostStation(settings, config.parent)
        from ucran_agents.gateway.station import GatewayStation  # likewise

        return GatewayStation(settings, config.parent, tls)
    except InputError as error:
        raise InputError(f"{config}: {error}") from None


def _users_own(reference: str) -> Backend:
    kind = load_class(reference, Backend)
    try:
        backend: Backend = kind()
        station = getattr(backend, "station", None)
    except Exception as error:
        raise InputError(f"{reference} could not be made: {describe(error)}") from error
    if not isinstance(station, Station):
        raise InputError(f'{reference} needs an attribute such as station = Station("bs0", 4)')
    return backend


def _close(backend: Backend) -> bool:
    try:
        backend.close()
    except Exception as error:
        reason = str(error) if isinstance(error, Unavailable) else describe(error)
        log.error("the backend did not close", reason=reason)
        return False
    return True


class AgentProcess:
    def __init__(self, controller: Address, tls: Path | None, heartbeat: Path | None) -> None:
        self._tls = tls
        self._credentials = Credentials.read(tls) if tls else None
        self._controller = Controller(controller, tls)
        self._heartbeat = Heartbeat(heartbeat)
        self._stopping = threading.Event()

    def run_backend(self, reference: str, config: Path | None, station_id: str | None) -> bool:
        """Returns whether the backend closed in the end."""

        def while_waiting() -> None:  # a long slot lets a call hold up the event loop for long
            if self._stopping.is_set():
                raise Unavailable("the agent is stopping")
            if not guarded.stuck:
                self._heartbeat.beat()

        close_s = math.inf if config else CLOSE_S  # each of the host's commands has a timeout
        if config:
            backend = _host(config, station_id, self._tls)
        else:
            backend = _build_backend(reference, station_id)
        guarded = Guarded(backend, close_s, while_waiting)
        try:
            session = AgentSession(guarded, clock=time.monotonic)
            self._run(self._controller.keep(session), is_stuck=lambda: guarded.stuck)
        finally:
            has_closed = _close(guarded)
        return has_closed

    def run_emulated(self, emulator: Address, count: int) -> None:
        """Under TLS, only stations that the certificate names are leased."""
        prefix = identity_uri("station")
        uris = self._credentials.uris() if self._credentials else []
        eligible_ids = [unquote(uri[len(prefix) :]) for uri in uris if uri.startswith(prefix)]
        keys = ClientKeys.read(self._tls) if self._tls else None
        with contextlib.closing(Fleet(emulator, keys, self._stopping)) as fleet:
            self._run(fleet.run(self._controller, count, eligible_ids), is_stuck=lambda: False)

    def _run(self, work: Coroutine[None, None, None], is_stuck: Callable[[], bool]) -> None:
        gc.freeze()  # a full collection over every imported module would cost a slot
        with watch_handshakes(None) if self._tls else contextlib.nullcontext():
            asyncio.run(self._supervise(work, is_stuck))

    async def _supervise(
        self, work: Coroutine[None, None, None], is_stuck: Callable[[], bool]
    ) -> None:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(work)

        def stop() -> None:
            # Not a handler of the loop's own, which may be waiting for the emulator.
            if not self._stopping.is_set() and not task.done():
                self._stopping.set()
                loop.call_soon_threadsafe(task.cancel)

        on_stop_signals(stop)
        while not task.done():
            if not is_stuck():
                self._heartbeat.beat()
            await asyncio.wait([task], timeout=1)
        if not task.cancelled():
            task.result()
