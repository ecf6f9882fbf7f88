"""How a long-running command stops, and shows a health check that it is not stuck."""

import signal
import time
from collections.abc import Callable
from pathlib import Path

import structlog

from ucran_model import InputError

_BEAT_EVERY_S = 0.9


def on_stop_signals(stop: Callable[[], None]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop())


class Heartbeat:
    """Keeps a file's modification time fresh for as long as `beat` is called."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._due_s = path, 0.0
        if path and not path.parent.is_dir():
            raise InputError(f"--heartbeat {path}: the folder {path.parent} does not exist")

    def beat(self) -> None:
        if self._path and (now_s := time.monotonic()) >= self._due_s:
            self._due_s = now_s + _BEAT_EVERY_S
            try:
                self._path.touch()
            except OSError as error:
                structlog.get_logger().warning("cannot touch the heartbeat file", reason=str(error))
