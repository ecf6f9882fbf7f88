"""Starting the controller, the emulator, the cloud, the stations and the load, and ending them."""

import asyncio
import contextlib
import json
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
from ucran.launcher.launch import Children, Event
from ucran.launcher.view import View
from ucran.liveness import on_stop_signals
from ucran_emulator.world import World
from ucran_protos.addresses import Address

_COUNTED_WITHIN_S, _STOP_WITHIN_S = 5.0, 6.0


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


class EdgeRun:
    """A run ends in order: the load, then the controller once it has counted it, then the rest."""

    def __init__(self, plan: EdgePlan, folder: Path, view: View) -> None:
        self.summary: dict[str, Any] | None = None
        self.load: LoadGenerator | None = None
        self.exit_code = 0
        self._plan, self._folder, self._view = plan, folder, view
        self._children, self._loader = Children(), ThreadPoolExecutor(1, "load")
        self._loading: Future[None] | None = None
        self._addresses: dict[str, Address] = {}
        self._counted = 0  # tasks, by the controller
        self._over, self._stop_at_s, self._give_up_s = False, math.inf, math.inf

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
            stack.callback(self._children.close)
            stack.callback(lambda: self.load.stopping.set() if self.load else None)
            on_stop_signals(lambda: self._children.events.put(Event("signal")))
            self._learn_address("cloud", Address("127.0.0.1", cloud.server_port))
            self._start("controller", plan.controller, "--launcher-fd")
            self._start("emulator", plan.emulator, "--ready-fd")
            while not self._over and time.monotonic() < self._give_up_s:
                with contextlib.suppress(queue.Empty):
                    self._handle(self._children.events.get(timeout=0.1))
                self._follow_load()

    def tallies(self) -> dict[str, int]:
        """The requests that the example services and the example cloud have counted themselves."""
        files = {name: self._folder / name for name in ("edge", "cloud")}
        return {name: file.stat().st_size if file.exists() else 0 for name, file in files.items()}

    def _start(self, role: str, given: Address | list[str], status_flag: str) -> None:
        if isinstance(given, Address):
            self._learn_address(role, given)
        else:
            self._children.start(role, given, status_flag)

    def _learn_address(self, role: str, address: Address) -> None:
        self._addresses[role] = address
        if len(self._addresses) < 3 or self._give_up_s < math.inf:
            return
        plan, emulator, cloud = self._plan, self._addresses["emulator"], self._addresses["cloud"]
        services = stations.example_services(plan.world.scenario, cloud, self._folder / "edge")
        services |= {name: dict(table) for name, table in plan.own_services.items()}
        flags = [f"--controller={self._addresses['controller']}", "--backend=host"]
        for path in stations.write_configs(
            self._folder, plan.world, emulator, plan.gateways, services
        ):
            self._children.start("agent", [*flags, f"--config={path}"])
        for station_id, gateway in plan.gateways.items():
            self._view.log(f"gateway     http://{gateway}/ ({station_id})")
        if plan.with_load:
            gateways = list(map(stations.reach, plan.gateways.values()))
            self.load = load = LoadGenerator(plan.world, emulator, gateways)
            self._loading = self._loader.submit(lambda: asyncio.run(load.run(plan.slots)))

    def _handle(self, event: Event) -> None:
        match event.kind, json.loads(event.text) if event.kind == "status" else None:
            case "status", {"listening": str(address)}:
                self._learn_address("emulator", Address.parse(address))
            case "status", {"listening": addresses}:
                self._view.listening(**addresses)
                self._learn_address("controller", Address.parse(addresses["grpc"]))
            case "status", {"running": status}:
                self._counted = status["tasks"]
                self._view.running(status)
            case "status", {"finished": summary}:
                self.summary = summary
            case "log", _ if not self.summary:  # agents complain when the controller leaves
                self._view.log(event.text)
            case "signal", _ if self.load and not self.load.stopping.is_set():
                self.load.stopping.set()
            case "signal", _:
                self._stop()
            case "exit", _:
                self._take_exit(event)

    def _take_exit(self, event: Event) -> None:
        if self._give_up_s == math.inf and (event.exit_code or event.role != "controller"):
            if event.exit_code != 2:  # with 2, the child has explained itself
                self._view.log(f"ucran: the {event.role} process ended with code {event.exit_code}")
            self.exit_code = 2 if event.exit_code == 2 else 1
            self._stop()
        self._over |= event.role == "controller"

    def _follow_load(self) -> None:
        if self.load and self._loading and self._loading.done():
            self._loading.result()
            self._stop_at_s = min(self._stop_at_s, time.monotonic() + _COUNTED_WITHIN_S)
            if self._counted >= len(self.load.requests) or time.monotonic() > self._stop_at_s:
                self._stop()

    def _stop(self) -> None:
        if self._give_up_s == math.inf:
            self._give_up_s = time.monotonic() + _STOP_WITHIN_S
            self._over |= isinstance(self._plan.controller, Address)
            self._children.ask_to_stop("controller")
