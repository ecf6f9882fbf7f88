"""Starting the controller, the emulator and the agents, and stopping them in order."""

import contextlib
import json
import math
import os
import queue
import time
from typing import Any

from ucran.cli.liveness import on_stop_signals
from ucran.launcher.children import Children, Event
from ucran.launcher.view import View

_OWN_PROCESS_UP_TO_STATIONS = 16
_CONTROLLER_STOPS_WITHIN_S = 6.0


def arguments(scenario: str, **flags: object) -> list[str]:
    """A command line from flags' values: None leaves a flag out, and a list repeats it."""
    words = [
        f"--{name.replace('_', '-')}={each}"
        for name, value in flags.items()
        for each in (value if isinstance(value, list) else [value])
        if each is not None
    ]
    return [*words, "--", scenario]


def agent_pools(stations: int, cores: int) -> list[int]:
    """How many stations each agent process runs."""
    processes = stations
    if stations > _OWN_PROCESS_UP_TO_STATIONS:
        processes = min(max(cores, 2), _OWN_PROCESS_UP_TO_STATIONS)
    return [len(range(first, stations, processes)) for first in range(processes)]


def launch(
    controller: list[str], emulator: list[str], stations: int, view: View
) -> tuple[dict[str, Any] | None, int]:
    """Run until the controller ends. Returns its summary, if it gave one, and an exit code."""
    with contextlib.closing(Children()) as children:
        on_stop_signals(lambda: children.events.put(Event("signal")))
        children.start("controller", controller, news_flag="--launcher-fd")
        children.start("emulator", ["--listen=127.0.0.1:0", *emulator], news_flag="--ready-fd")
        run = _Run(children, stations, view)
        while not run.over and time.monotonic() < run.give_up_s:
            with contextlib.suppress(queue.Empty):
                run.handle(children.events.get(timeout=0.5))
        return run.summary, run.exit_code


class _Run:
    def __init__(self, children: Children, stations: int, view: View) -> None:
        self._children, self._stations, self._view = children, stations, view
        self._addresses: dict[str, str] = {}
        self._running = False
        self.over = False
        self.give_up_s = math.inf
        self.summary: dict[str, Any] | None = None
        self.exit_code = 0

    @property
    def _stopping(self) -> bool:
        return self.give_up_s < math.inf

    def handle(self, event: Event) -> None:
        match event.kind, event.role:
            case "log", _:
                if not self.summary:  # agents complain when the controller leaves
                    self._view.log(event.text)
            case "news", "emulator":
                self._learn_address("emulator", event.text)
            case "news", _:
                self._take_news(json.loads(event.text))
            case "exit", _:
                self._take_exit(event)
            case "signal", _:
                self._stop()

    def _take_news(self, news: dict[str, Any]) -> None:
        if "listening" in news:
            self._view.listening(**news["listening"])
            self._learn_address("controller", news["listening"]["grpc"])
        elif "running" in news:
            self._running = True
            self._view.running(news["running"])
        else:
            self.summary = news["finished"]

    def _learn_address(self, role: str, address: str) -> None:
        self._addresses[role] = address
        if len(self._addresses) == 2 and not self._stopping:
            peers = [f"--{name}={where}" for name, where in self._addresses.items()]
            for count in agent_pools(self._stations, os.cpu_count() or 1):
                self._children.start("agent", [*peers, f"--stations={count}"])

    def _take_exit(self, event: Event) -> None:
        self.over = event.role == "controller"
        if self._stopping or (self.over and event.exit_code == 0):
            return
        if event.exit_code != 2:  # with 2, the child has explained itself
            self._view.log(f"ucran: the {event.role} process ended with code {event.exit_code}")
        if event.role != "agent" or not self._running:
            self.exit_code = 2 if event.exit_code == 2 else 1
            self._stop()

    def _stop(self) -> None:
        """The controller goes first, to collect the last outcomes and save its state."""
        if not self._stopping:
            self.give_up_s = time.monotonic() + _CONTROLLER_STOPS_WITHIN_S
            self._children.ask_to_stop("controller")
