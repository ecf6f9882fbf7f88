"""Starting the controller, the emulator, the cloud, the stations and the load, and ending them."""

import asyncio
import contextlib
import math
import queue
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ucran.edge import stations
from ucran.edge.example_service import ExampleServer
from ucran.edge.load import LoadGenerator
from ucran.launcher.launch import Event, Supervisor
from ucran.launcher.view import View
from ucran.liveness import on_stop_signals
from ucran_emulator.world import World
from ucran_protos.addresses import Address

_COUNTED_WITHIN_S = 5.0


@dataclass(frozen=True)
class EdgePlan:
    """What to run. The controller and the emulator are each an address to join, or arguments."""

    world: World
    controller: Address | list[str]
    emulator: Address | list[str]
    gateways: Mapping[str, Address]  # by station id
    own_services: Mapping[str, Mapping[str, Any]]
    with_load: bool
    slots: int | None  # of load


class EdgeRun(Supervisor):
    """A run ends in order: the load, then the controller once it has counted it, then the rest."""

    def __init__(self, plan: EdgePlan, folder: Path, view: View) -> None:
        super().__init__(view)
        self.load: LoadGenerator | None = None
        self._plan, self._folder, self._loader = plan, folder, ThreadPoolExecutor(1, "load")
        self._loading: Future[None] | None = None
        self._addresses: dict[str, Address] = {}
        self._over, self._stop_at_s = False, math.inf

    def run(self) -> None:
        plan = self._plan
        backbone_bps = plan.world.scenario.network.backbone_bps
        with contextlib.ExitStack() as stack:
            cloud = stack.enter_context(
                ExampleServer(0, math.inf, backbone_bps, self._folder / "cloud")
            )
            threading.Thread(target=cloud.serve_forever, name="cloud", daemon=True).start()
            stack.callback(cloud.shutdown)
            stack.enter_context(self._loader)
            stack.callback(self.children.close)
            stack.callback(lambda: self.load.stopping.set() if self.load else None)
            on_stop_signals(lambda: self.children.events.put(Event("signal")))
            self._learn_address("cloud", Address("127.0.0.1", cloud.server_port))
            self._start("controller", plan.controller, "--launcher-fd")
            self._start("emulator", plan.emulator, "--ready-fd")
            while not self._over and not self.out_of_time:
                with contextlib.suppress(queue.Empty):
                    self.handle(self.children.events.get(timeout=0.1))
                self._follow_load()

    def tallies(self) -> dict[str, int]:
        """The requests that the example services and the example cloud have counted themselves."""
        files = {name: self._folder / name for name in ("edge", "cloud")}
        return {name: file.stat().st_size if file.exists() else 0 for name, file in files.items()}

    def _start(self, role: str, given: Address | list[str], status_flag: str) -> None:
        if isinstance(given, Address):
            self._learn_address(role, given)
        else:
            self.children.start(role, given, status_flag)

    def _learn_address(self, role: str, address: Address) -> None:
        self._addresses[role] = address
        if len(self._addresses) < 3 or self.stopping:
            return
        plan, emulator, cloud = self._plan, self._addresses["emulator"], self._addresses["cloud"]
        services = stations.example_services(plan.world.scenario, cloud, self._folder / "edge")
        services |= {name: dict(table) for name, table in plan.own_services.items()}
        flags = [f"--controller={self._addresses['controller']}", "--backend=host"]
        for path in stations.write_configs(
            self._folder, plan.world, emulator, plan.gateways, services
        ):
            self.children.start("agent", [*flags, f"--config={path}"])
        for station_id, gateway in plan.gateways.items():
            self._view.log(f"gateway     http://{gateway}/ ({station_id})")
        if plan.with_load:
            gateways = list(map(stations.reach, plan.gateways.values()))
            self.load = load = LoadGenerator(plan.world, emulator, gateways)
            self._loading = self._loader.submit(lambda: asyncio.run(load.run(plan.slots)))

    def handle(self, event: Event) -> None:
        if event.kind == "signal" and self.load and not self.load.stopping.is_set():
            self.load.stopping.set()
        else:
            super().handle(event)

    def _take_exit(self, role: str, exit_code: int) -> None:
        if exit_code or role != "controller":
            self._fail(role, exit_code)
        self._over |= role == "controller"

    def _follow_load(self) -> None:
        if self.load and self._loading and self._loading.done():
            self._loading.result()
            self._stop_at_s = min(self._stop_at_s, time.monotonic() + _COUNTED_WITHIN_S)
            counted = self.running["tasks"] if self.running else 0
            if counted >= len(self.load.requests) or time.monotonic() > self._stop_at_s:
                self._stop()

    def _stop(self) -> None:
        self._over |= isinstance(self._plan.controller, Address)
        super()._stop()
