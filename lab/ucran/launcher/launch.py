"""Starting the controller, the emulator and the agents, and stopping them in order."""

import contextlib
import json
import math
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from typing import IO, Any, Literal, NamedTuple

from ucran.launcher.view import View
from ucran.liveness import on_stop_signals
from ucran_protos.pools import LEAST_POOL

_CONTROLLER_STOPS_WITHIN_S = 6.0
_STOP_WITHIN_S = 5.0
# The launcher's flags say it all; these would reach children that they were not meant for.
_INHERITED_VARIABLES = ("UCRAN_LOG_LEVEL", "UCRAN_LOG_FORMAT")


class Event(NamedTuple):
    kind: Literal["log", "status", "exit", "signal", "hang-up"]
    role: str = ""
    text: str = ""
    exit_code: int = 0


class Children:
    """Child processes whose output and exits arrive as one stream of events."""

    def __init__(self) -> None:
        self.events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._started: list[tuple[str, subprocess.Popen[str]]] = []
        self._environment = {"UCRAN_LOG_LEVEL": "warning"} | {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("UCRAN_") or name in _INHERITED_VARIABLES
        }

    def start(self, role: str, arguments: list[str], status_flag: str | None = None) -> None:
        """Run `ucran ROLE ARGUMENTS`, with `status_flag` naming a pipe for its status."""
        status_in, status_out = os.pipe()
        flags = [f"{status_flag}={status_out}"] if status_flag else []
        process = subprocess.Popen(
            # -P keeps the user's folder, with its own random.py perhaps, off the import path.
            [sys.executable, "-P", "-m", "ucran.cli.child", role, *flags, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            pass_fds=[status_out],
            env=self._environment,
            errors="replace",
            process_group=0,  # Ctrl-C reaches only the launcher, which stops the rest in order
        )
        os.close(status_out)
        self._started.append((role, process))
        status = os.fdopen(status_in)
        threading.Thread(target=self._follow, args=(role, process, status), daemon=True).start()

    def ask_to_stop(self, role: str) -> None:
        self.send_signal(role, signal.SIGTERM)

    def send_signal(self, role: str, number: signal.Signals) -> None:
        for started_as, process in self._started:
            if started_as == role:
                process.send_signal(number)

    def close(self) -> None:
        for _, process in self._started:
            process.terminate()
        deadline_s = time.monotonic() + _STOP_WITHIN_S
        for _, process in self._started:
            try:
                process.wait(max(0.0, deadline_s - time.monotonic()))
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()

    def _follow(self, role: str, process: subprocess.Popen[str], status: IO[str]) -> None:
        """The exit comes last, so that a child's last words are not lost."""
        logs = threading.Thread(target=self._relay, args=("log", role, process.stdout), daemon=True)
        logs.start()
        self._relay("status", role, status)
        exit_code = process.wait()
        logs.join(timeout=1)
        self.events.put(Event("exit", role, exit_code=exit_code))

    def _relay(self, kind: Literal["log", "status"], role: str, stream: IO[str]) -> None:
        with stream:
            for line in stream:
                self.events.put(Event(kind, role, line.rstrip("\n")))


def arguments(scenario: str, **flags: object) -> list[str]:
    """A command line from flags' values: None leaves a flag out, and a list repeats it."""
    words = [
        f"--{name.replace('_', '-')}={each}"
        for name, value in flags.items()
        for each in (value if isinstance(value, list) else [value])
        if each is not None
    ]
    return [*words, "--", scenario]


def agent_pools(stations: int) -> list[int]:
    """How many stations each agent process runs: one each, or all of them as one pool."""
    return [stations] if stations >= LEAST_POOL else [1] * stations


def launch(
    controller: list[str], emulator: list[str], stations: int, view: View
) -> tuple[dict[str, Any] | None, int]:
    """Run until the controller ends. Returns its summary, if it gave one, and an exit code."""
    with contextlib.closing(Children()) as children:
        on_stop_signals(lambda: children.events.put(Event("signal")))
        # nohup has the signal ignored.
        ends_with_terminal = _has_terminal() and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN

        def hang_up(*_: object) -> None:
            """A terminal that closes sends SIGHUP too, and that ends the run."""
            closed = ends_with_terminal and not _has_terminal()
            children.events.put(Event("signal" if closed else "hang-up"))

        signal.signal(signal.SIGHUP, hang_up)
        children.start("controller", controller, status_flag="--launcher-fd")
        children.start("emulator", emulator, status_flag="--ready-fd")
        run = _Run(children, stations, view)
        while not run.over and time.monotonic() < run.give_up_s:
            with contextlib.suppress(queue.Empty):
                run.handle(children.events.get(timeout=0.5))
        return run.summary, run.exit_code


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK))
    except OSError:
        return False
    return True


class _Run:
    def __init__(self, children: Children, stations: int, view: View) -> None:
        self._children, self._stations, self._view = children, stations, view
        self._addresses: dict[str, str] = {}
        self._running = False
        self._exited: set[str] = set()
        self.give_up_s = math.inf
        self.summary: dict[str, Any] | None = None
        self.exit_code = 0

    @property
    def over(self) -> bool:
        return self._exited >= {"controller", "emulator"}

    @property
    def _stopping(self) -> bool:
        return self.give_up_s < math.inf

    def handle(self, event: Event) -> None:
        match event.kind, event.role:
            case "log", _:
                if not self.summary:  # agents complain when the controller leaves
                    self._view.log(event.text)
            case "status", "emulator":
                self._take_emulator_status(json.loads(event.text))
            case "status", _:
                self._take_status(json.loads(event.text))
            case "exit", _:
                self._take_exit(event)
            case "hang-up", _ if "controller" in self._addresses:  # before that, it would end it
                self._children.send_signal("controller", signal.SIGHUP)
            case "signal", _:
                self._stop()

    def _take_emulator_status(self, status: dict[str, Any]) -> None:
        if "listening" in status:
            self._learn_address("emulator", status["listening"])
        elif self.summary and status["slots"] == self.summary["slots"]:
            # Otherwise the controller's totals include an earlier run, or slots without stations.
            heard = self.summary["tasks"] + self.summary["unfinished"]
            self.summary["unheard"] = max(status["tasks"] - heard, 0)

    def _take_status(self, status: dict[str, Any]) -> None:
        if "listening" in status:
            self._view.listening(**status["listening"])
            self._learn_address("controller", status["listening"]["grpc"])
        elif "running" in status:
            self._running = True
            self._view.running(status["running"])
        else:
            self.summary = status["finished"]

    def _learn_address(self, role: str, address: str) -> None:
        self._addresses[role] = address
        if len(self._addresses) == 2 and not self._stopping:
            peers = [f"--{name}={where}" for name, where in self._addresses.items()]
            for count in agent_pools(self._stations):
                self._children.start("agent", [*peers, f"--stations={count}"])

    def _take_exit(self, event: Event) -> None:
        self._exited.add(event.role)
        if event.role == "controller":
            self._children.ask_to_stop("emulator")  # which then says how many tasks there were
        expected = self._stopping or (event.role == "controller" and event.exit_code == 0)
        if expected:
            self._stop()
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
