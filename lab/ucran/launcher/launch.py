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
from abc import ABC, abstractmethod
from typing import IO, Any, Literal, NamedTuple

from ucran.launcher.view import View
from ucran.liveness import on_stop_signals
from ucran_protos.addresses import Address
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
    run = _EmulatedRun(stations, view)
    with contextlib.closing(run.children) as children:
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
        while not run.over and not run.out_of_time:
            with contextlib.suppress(queue.Empty):
                run.handle(children.events.get(timeout=0.5))
        return run.summary, run.exit_code


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK))
    except OSError:
        return False
    return True


class Supervisor(ABC):
    """What every run does with its children's events: it shows them, and stops when one fails."""

    def __init__(self, view: View) -> None:
        self.children, self._view = Children(), view
        self.running: dict[str, Any] | None = None  # the controller's newest status
        self.summary: dict[str, Any] | None = None
        self.exit_code = 0
        self._give_up_s = math.inf

    @property
    def stopping(self) -> bool:
        return self._give_up_s < math.inf

    @property
    def out_of_time(self) -> bool:
        """Whether the controller was asked to stop, and has had long enough."""
        return time.monotonic() >= self._give_up_s

    def handle(self, event: Event) -> None:
        match event.kind, json.loads(event.text) if event.kind == "status" else None:
            case "status", {"listening": address, "shown": shown}:
                self._view.listening(**shown)
                self._learn_address(event.role, Address.parse(address))
            case "status", {"listening": address}:
                self._learn_address(event.role, Address.parse(address))
            case "status", {"running": status}:
                self.running = status
                self._view.running(status)
            case "status", {"finished": summary}:
                self.summary = summary
            case "log", _ if not self.summary:  # agents complain when the controller leaves
                self._view.log(event.text)
            case "signal", _:
                self._stop()
            case "exit", _:
                self._take_exit(event.role, event.exit_code)

    @abstractmethod
    def _learn_address(self, role: str, address: Address) -> None:
        """The controller or the emulator listens at `address`."""

    @abstractmethod
    def _take_exit(self, role: str, exit_code: int) -> None:
        """A child has ended."""

    def _tell_of_exit(self, role: str, exit_code: int) -> None:
        if exit_code != 2:  # with 2, the child has explained itself
            self._view.log(f"ucran: the {role} process ended with code {exit_code}")

    def _fail(self, role: str, exit_code: int) -> None:
        """End the run because a child has ended, unless it is ending anyway."""
        if not self.stopping:
            self._tell_of_exit(role, exit_code)
            self.exit_code = 2 if exit_code == 2 else 1
            self._stop()

    def _stop(self) -> None:
        """The controller goes first, to collect the last outcomes and save its state."""
        if not self.stopping:
            self._give_up_s = time.monotonic() + _CONTROLLER_STOPS_WITHIN_S
            self.children.ask_to_stop("controller")


class _EmulatedRun(Supervisor):
    def __init__(self, stations: int, view: View) -> None:
        super().__init__(view)
        self._stations = stations
        self._addresses: dict[str, Address] = {}
        self._exited: set[str] = set()

    @property
    def over(self) -> bool:
        return self._exited >= {"controller", "emulator"}

    def handle(self, event: Event) -> None:
        if event.kind == "hang-up" and "controller" in self._addresses:  # before, it would end it
            self.children.send_signal("controller", signal.SIGHUP)
        elif (event.kind, event.role) == ("status", "emulator") and self.summary:
            _count_unheard(self.summary, json.loads(event.text))
        else:
            super().handle(event)

    def _learn_address(self, role: str, address: Address) -> None:
        self._addresses[role] = address
        if len(self._addresses) == 2 and not self.stopping:
            peers = [f"--{name}={where}" for name, where in self._addresses.items()]
            for count in agent_pools(self._stations):
                self.children.start("agent", [*peers, f"--stations={count}"])

    def _take_exit(self, role: str, exit_code: int) -> None:
        self._exited.add(role)
        if role == "controller":
            self.children.ask_to_stop("emulator")  # which then says how many tasks there were
        if self.stopping or (role == "controller" and exit_code == 0):
            self._stop()
        elif role == "agent" and self.running:
            self._tell_of_exit(role, exit_code)  # the other stations carry on
        else:
            self._fail(role, exit_code)


def _count_unheard(summary: dict[str, Any], emulated: dict[str, Any]) -> None:
    # Where the slots differ, the totals include an earlier run, or slots without stations.
    if emulated.get("slots") == summary["slots"]:
        summary["unheard"] = max(emulated["tasks"] - summary["tasks"] - summary["unfinished"], 0)
