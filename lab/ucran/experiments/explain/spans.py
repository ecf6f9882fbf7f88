"""Spans of slots and of clock time, as people type them."""

import contextlib
import re
from datetime import UTC, datetime, time, timedelta

from ucran_model import InputError

_SLOTS = re.compile(r"(\d{1,18})?\s*(-|\u2013|\.\.|:|to)?\s*(\d{1,18})?")
_LAST_SLOT = 2**62


def parse_slots(text: str) -> tuple[int, int]:
    """The first and the last slot of `120`, `100-200`, `100-` or `-200`."""
    found = _SLOTS.fullmatch(text.strip())
    start, dash, end = found.groups() if found else (None, None, None)
    if start or end:
        first, last = int(start or 0), int(end or _LAST_SLOT) if dash else int(start or 0)
        if first <= last and (dash or not end):
            return first, last
    raise InputError(f"--slots is {text!r}; give one slot, or a first and a last as in 100-200")


def parse_times_s(start: str | None, end: str | None, latest_s: float) -> tuple[float, float]:
    """Unix times. A time of day is its last occurrence up to `latest_s`, or next after `start`."""
    first_s = _time_s("--from", start, latest_s - 86_400) if start else 0.0
    after_s = first_s if start else latest_s - 86_400
    last_s = _time_s("--to", end, after_s) if end else latest_s
    if start and end and last_s < first_s:
        raise InputError("--to is before --from")
    return first_s, last_s


def _time_s(flag: str, text: str, after_s: float) -> float:
    text = re.sub(r"^(\d:)", r"0\1", text.strip().removesuffix("UTC").strip())
    with contextlib.suppress(ValueError, OverflowError):
        if re.fullmatch(r"\d{9,11}(\.\d+)?", text):
            return float(text)
        if re.match(r"\d\d:", text):
            clock = time.fromisoformat(text)
            after = datetime.fromtimestamp(after_s, clock.tzinfo or UTC)
            moment = datetime.combine(after.date(), clock, after.tzinfo)
            return (moment + timedelta(days=moment < after)).timestamp()
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    raise InputError(
        f"{flag} is {text!r}; give a time such as 14:03, '2026-03-01 14:03:20' or 14:03+01:00"
    )
