"""What `ucran up` shows: a panel that updates on a terminal, and plain lines anywhere else."""

import time
from collections.abc import Callable, Mapping
from typing import Any, Self

from rich.live import Live
from rich.panel import Panel
from rich.spinner import Spinner
from rich.text import Text

from ucran.summaries import duration_text, number_text, summary_table
from ucran.terminal import console, printable

_PLAIN_LINE_EVERY_S = 2.0


class View:
    def __init__(self, title: str, stdout_is_json: bool) -> None:
        self._title, self._due_s = printable(title), 0.0
        self._console, self._logs = console(stderr=stdout_is_json), console(stderr=True)
        self._live = Live(Spinner("dots", "starting"), console=self._console, transient=True)
        self.on_overload: Callable[[], None] = lambda: None

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
        else:
            self._say(f"{self._title}: starting")
        return self

    def __exit__(self, *error: object) -> None:
        self._live.stop()

    def log(self, line: str) -> None:
        above_panel = self._live.is_started and self._logs.is_terminal
        (self._console if above_panel else self._logs).print(printable(line), soft_wrap=True)

    def listening(self, grpc: str, http: str) -> None:
        self._say(f"live page   http://{http}/")
        self._say(f"metrics     http://{http}/metrics")
        self._say(f"controller  {grpc}")

    def running(self, status: Mapping[str, Any]) -> None:
        if status["overloaded"]:
            self.on_overload()
        if self._live.is_started:
            footer = f"{status['stations']} stations reporting; Ctrl-C stops"
            panel = Panel(summary_table(status), title=Text(self._title), subtitle=footer, width=80)
            self._live.update(panel)
        elif status["slots"] > 1 and (now_s := time.monotonic()) >= self._due_s:
            self._due_s = now_s + _PLAIN_LINE_EVERY_S
            self._say(
                f"slot {status['slots']:,}: {status['stations']} stations, "
                f"delay {duration_text(status['mean_delay_s'])}, "
                f"cost {number_text(status['mean_cost'], '.3f')} "
                f"of {status['budget']:g}, queue {status['final_queue']:.3f}"
            )

    def _say(self, line: str) -> None:
        self._console.print(line, soft_wrap=True)
