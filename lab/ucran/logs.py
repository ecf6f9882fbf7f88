"""Structured logs on standard error: key=value, or JSON with UCRAN_LOG_FORMAT=json."""

import logging
import os
import sys
import time
from collections.abc import Callable

import structlog
from structlog.typing import EventDict, Processor

from ucran.streams import lost_log_lines
from ucran_model import InputError

_LEVELS = {name: getattr(logging, name.upper()) for name in ("debug", "info", "warning", "error")}


class RateLimit:
    """Lets `burst` lines of each event through per `window_s`, and counts those it drops."""

    def __init__(self, clock: Callable[[], float], burst: int = 5, window_s: float = 10) -> None:
        self._clock, self._burst, self._window_s = clock, burst, window_s
        self._windows: dict[str, tuple[float, int]] = {}

    def __call__(self, logger: object, level: str, line: EventDict) -> EventDict:
        if level not in ("warning", "error"):
            return line
        now_s = self._clock()
        start_s, count = self._windows.get(line["event"], (now_s, 0))
        if now_s - start_s >= self._window_s:
            if count > self._burst:
                line["suppressed"] = count - self._burst
            start_s, count = now_s, 0
        self._windows[line["event"]] = (start_s, count + 1)
        if count >= self._burst:
            raise structlog.DropEvent
        return line


def configure_logging(component: str, default_level: str = "info") -> None:
    """Call once per process. Events are fixed phrases; users' text goes in fields."""
    level = os.environ.get("UCRAN_LOG_LEVEL", default_level).lower()
    if level not in _LEVELS:
        raise InputError(f"UCRAN_LOG_LEVEL is {level!r}; choose from {', '.join(_LEVELS)}")
    as_json = os.environ.get("UCRAN_LOG_FORMAT") == "json"
    render: Processor = structlog.processors.JSONRenderer() if as_json else _render_text
    structlog.configure(
        processors=[
            RateLimit(time.monotonic),
            _note_losses,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso", key="time"),
            lambda logger, level, line: {"component": component, **line},
            render,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(_LEVELS[level]),
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )


def _note_losses(logger: object, level: str, line: EventDict) -> EventDict:
    if lost := lost_log_lines():
        line["lines_lost_before"] = lost
    return line


def _render_text(logger: object, level: str, line: EventDict) -> str:
    head = f"{line.pop('time')[11:23]} {line.pop('level'):7} {line.pop('component')}: "
    return " ".join([head + line.pop("event"), *(f"{k}={v!r}" for k, v in line.items())])
