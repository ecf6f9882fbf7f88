"""Child processes whose output and exits arrive as one stream of events."""

import os
import queue
import subprocess
import sys
import threading
import time
from typing import IO, Literal, NamedTuple

_STOP_WITHIN_S = 5.0
# The launcher's flags say it all; these would reach children that they were not meant for.
_INHERITED_VARIABLES = ("UCRAN_LOG_LEVEL", "UCRAN_LOG_FORMAT")


class Event(NamedTuple):
    kind: Literal["log", "news", "exit", "signal"]
    role: str = ""
    text: str = ""
    exit_code: int = 0


class Children:
    def __init__(self) -> None:
        self.events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._started: list[tuple[str, subprocess.Popen[str]]] = []
        self._environment = {"UCRAN_LOG_LEVEL": "warning"} | {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("UCRAN_") or name in _INHERITED_VARIABLES
        }

    def start(self, role: str, arguments: list[str], news_flag: str | None = None) -> None:
        """Run `ucran ROLE ARGUMENTS`, with `news_flag` naming a pipe for its news."""
        news_in, news_out = os.pipe()
        flags = [f"{news_flag}={news_out}"] if news_flag else []
        process = subprocess.Popen(
            # -P keeps the user's folder, with its own random.py perhaps, off the import path.
            [sys.executable, "-P", "-m", "ucran.launcher.child", role, *flags, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            pass_fds=[news_out],
            env=self._environment,
            errors="replace",
            process_group=0,  # Ctrl-C reaches only the launcher, which stops the rest in order
        )
        os.close(news_out)
        self._started.append((role, process))
        news = os.fdopen(news_in)
        threading.Thread(target=self._follow, args=(role, process, news), daemon=True).start()

    def ask_to_stop(self, role: str) -> None:
        for started_as, process in self._started:
            if started_as == role:
                process.terminate()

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

    def _follow(self, role: str, process: subprocess.Popen[str], news: IO[str]) -> None:
        """The exit comes last, so that a child's last words are not lost."""
        logs = threading.Thread(target=self._relay, args=("log", role, process.stdout), daemon=True)
        logs.start()
        self._relay("news", role, news)
        exit_code = process.wait()
        logs.join(timeout=1)
        self.events.put(Event("exit", role, exit_code=exit_code))

    def _relay(self, kind: Literal["log", "news"], role: str, stream: IO[str]) -> None:
        with stream:
            for line in stream:
                self.events.put(Event(kind, role, line.rstrip("\n")))
