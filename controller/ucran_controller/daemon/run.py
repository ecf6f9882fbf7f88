"""Putting the daemon together, and taking it apart."""

import asyncio
import contextlib
import gc
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Protocol

import grpc
import prometheus_client
import structlog
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from ucran_controller.daemon import operators, sessions, web
from ucran_controller.daemon.access import Access
from ucran_controller.daemon.active_policy import ActivePolicy, prepare_policy
from ucran_controller.daemon.listening import Port, add_grpc_port
from ucran_controller.daemon.metrics import Metrics
from ucran_controller.daemon.pacer import Pace, Pacer
from ucran_controller.daemon.reload import ControllerFiles, Reloader
from ucran_controller.live.assets import assets
from ucran_controller.live.frames import LiveFrames
from ucran_controller.loop.settings import StartSettings
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.loop.state import SlotResult
from ucran_controller.loop.totals import Summary
from ucran_controller.storage.changes import setup_changes, value_changes
from ucran_controller.storage.journal import Journal
from ucran_controller.storage.recording import Keep, Recorder, open_recorder
from ucran_controller.storage.state import State, StateStore, open_state
from ucran_model import InputError
from ucran_protos.addresses import Address
from ucran_protos.options import SERVER_OPTIONS
from ucran_protos.tls import RenewableCredentials
from ucran_protos.v1.operator_pb2_grpc import add_OperatorServiceServicer_to_server

log = structlog.get_logger()

_FINISH_SLOT_WITHIN_S = 2.0
_OPTIONS = dict(SERVER_OPTIONS) | {"grpc.max_receive_message_length": sessions.MAX_RECEIVED_BYTES}


@dataclass(frozen=True, kw_only=True)
class Config:
    files: ControllerFiles
    read_again: Callable[[], ControllerFiles]
    pace: Pace
    listen: Port
    metrics: Port
    # For a launcher's agents. They may outlive this controller, and another may then take `listen`.
    agents: Port | None = None
    state: Path | None = None
    record: Path | None = None
    record_limit_bytes: float
    record_keep: Keep = "first"
    warmup_slots: int = 0


class Observer(Protocol):
    """Told how the run goes. Called on the event loop, so it must not block."""

    def listening(self, grpc: Address, http: Address, agents: Address) -> None: ...

    def slot(self, result: SlotResult, summarise: Callable[[], Summary]) -> None: ...

    def finished(self, summary: Summary) -> None:
        """Called before the stations are let go."""


def run_daemon(config: Config, observer: Observer) -> Summary:
    """Run until the last slot, SIGINT or SIGTERM."""
    with contextlib.ExitStack() as stack:
        store = stack.enter_context(open_state(config.state)) if config.state else None
        recorder = None
        if config.record:
            limit = config.record_limit_bytes, config.record_keep
            recorder = stack.enter_context(open_recorder(config.record, *limit))
        daemon = _Daemon(config, store, recorder)
        asyncio.run(daemon.run(observer))
        return daemon.loop.summary()


def _warn_of_other_scenario(found: State, journal: Journal) -> None:
    """Not an error: an edit while the controller is down is as good as a reload."""
    if not (found.setup and found.progress.slots):
        return
    changes = setup_changes(found.setup, journal.setup())
    changes += value_changes({"budget": found.budget}, {"budget": journal.start.settings.budget})
    if changes:
        log.warning(
            "the state is from another scenario, and its queue and totals are resumed all the "
            "same; to start afresh, give another --state",
            changes=changes,
            queue=found.progress.queue,
        )


class _Daemon:
    def __init__(self, config: Config, store: StateStore | None, recorder: Recorder | None) -> None:
        self._config = config
        found = store.found if store else State()
        files = config.files
        start = StartSettings(files.settings, files.catalogue)
        settings = start.with_changes(found.changes)
        # The wall clock keeps the epoch rising even where the state was lost, or never kept.
        epoch = max(found.progress.epoch + 1, time.time_ns() // 1_000_000)
        progress = replace(found.progress, epoch=epoch)
        if progress.slots:  # its sums were begun with the stored warm-up, which therefore stays
            log.info("resuming", slot=progress.slots, queue=progress.queue, **settings.by_name())
        else:
            progress.warmup_slots = config.warmup_slots
        self._memory = found.memories.get(settings.policy, b"")
        self.loop = loop = SlotLoop(
            files.catalogue, files.control, settings, progress, config.pace.lockstep
        )
        self._metrics = metrics = Metrics(loop, config.pace.expected_stations)
        self._tls = RenewableCredentials(files.tls) if files.tls else None
        access = Access(tls=files.tls is not None)
        self._journal = journal = Journal(
            loop, start, store, recorder, lambda file: metrics.write_errors[file].inc(), time.time
        )
        _warn_of_other_scenario(found, journal)
        self._active = active = ActivePolicy()
        self._sessions = sessions.Sessions(loop, metrics, access)
        self._pacer = Pacer(config.pace, loop, self._sessions, active, journal, metrics)
        self._reloader = reloader = Reloader(
            config.read_again,
            self._tls,
            loop,
            self._pacer,
            self._sessions,
            active,
            journal,
            metrics,
        )
        self._operators = operators.Operators(
            loop, self._pacer, active, journal, access, self._sessions, reloader
        )
        self._hang_up = asyncio.Event()
        self._frames = LiveFrames(loop, lambda: self._pacer.trouble)
        self._health = health.aio.HealthServicer()

    async def run(self, observer: Observer) -> None:
        config, server = self._config, self._grpc_server()
        with contextlib.ExitStack() as stack:
            add_port = partial(add_grpc_port, server, tls=self._tls)
            listen = config.listen.bind(add_port)
            agents = config.agents.bind(add_port) if config.agents else listen
            metrics = config.metrics.bind(
                lambda address: stack.enter_context(web.serving(address, self._routes()))
            )
            self._journal.begin(self._memory)
            slots = asyncio.create_task(self._run_slots(observer))
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, self._stop, slots)
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._hang_up.set)
            chores = [
                asyncio.create_task(each())
                for each in (self._publish_health, self._reload_on_sighup)
            ]
            try:
                await server.start()
                log.info("listening", grpc=str(listen), http=f"http://{metrics}/")
                observer.listening(listen, metrics, agents)
                with contextlib.suppress(asyncio.CancelledError):
                    await slots
                self._pacer.finish()
                observer.finished(self.loop.summary())
            finally:
                for task in chores:
                    task.cancel()
                self._sessions.close()
                await server.stop(grace=0.5)

    async def _run_slots(self, observer: Observer) -> None:
        async with self._reloader.changing:
            log.info("preparing the policy", policy=self.loop.settings.policy)
            name = self.loop.settings.policy
            self._active.install(name, *await prepare_policy(name, self.loop.control), self._memory)
        gc.freeze()  # a full collection over every imported module would cost a slot

        def after_slot(result: SlotResult) -> None:
            self._frames.observe(result)
            observer.slot(result, self.loop.summary)

        await self._pacer.run(after_slot)

    def _stop(self, slots: asyncio.Task[None]) -> None:
        self._pacer.stopping = True
        grace_s = _FINISH_SLOT_WITHIN_S if self._pacer.last else 0
        asyncio.get_running_loop().call_later(grace_s, slots.cancel)

    def _grpc_server(self) -> grpc.aio.Server:
        server = grpc.aio.server(handlers=self._sessions.handlers(), options=[*_OPTIONS.items()])
        add_OperatorServiceServicer_to_server(self._operators, server)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        names = (
            sessions.SERVICE_NAME,
            sessions.POOL_SERVICE_NAME,
            operators.SERVICE_NAME,
            health.SERVICE_NAME,
        )
        reflection.enable_server_reflection([*names, reflection.SERVICE_NAME], server)
        return server

    def _routes(self) -> web.Routes:
        return {
            "/metrics": self._metrics_page,
            "/healthz": self._health_page,
            "/internal/frame.json": lambda: web.Page(self._frames.frame(), "application/json"),
            **{path: partial(web.Page, body, kind) for path, body, kind in assets()},
        }

    def _metrics_page(self) -> web.Page:
        text = prometheus_client.generate_latest(self._metrics.registry)
        return web.Page(text, "text/plain; version=0.0.4; charset=utf-8")

    def _health_page(self) -> web.Page:
        if trouble := self._pacer.trouble:
            return web.Page(f"{trouble}\n".encode(), status=HTTPStatus.SERVICE_UNAVAILABLE)
        return web.Page(b"ok\n")

    async def _reload_on_sighup(self) -> None:
        while await self._hang_up.wait():
            self._hang_up.clear()
            with contextlib.suppress(InputError):  # it is logged and counted
                await self._reloader.reload()

    async def _publish_health(self) -> None:
        response, published = health_pb2.HealthCheckResponse, None
        while True:
            status = response.NOT_SERVING if self._pacer.trouble else response.SERVING
            if status != published:
                for service in ("", sessions.SERVICE_NAME):
                    await self._health.set(service, status)
                published = status
            await asyncio.sleep(0.25)
