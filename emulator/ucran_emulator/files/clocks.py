"""Times of day that a parser of dates would misread: 235958, 10.11.12 and 59:58.5."""

import math
import re
from collections.abc import Iterable

import numpy as np

from ucran_emulator.files.cells import LONGEST
from ucran_emulator.files.tables import Table
from ucran_model import InputError
from ucran_model.arrays import Floats
from ucran_model.scenario.sources import Clock, TimedFile

_MOST = 0.9  # a few broken rows must not change how the others are read
_FIELD_S = {"hh": 3600, "mm": 60, "ss": 1}
_HOUR, _SIXTY, _FRACTION = r"(?:[01]?\d|2[0-3])", r"[0-5]\d", r"[.,]\d+"
_DOTTED_DATE = r"(?:0?[1-9]|[12]\d)\.(?:0[1-9]|1[0-2])\.\d\d"


def recognised_clock(table: Table, source: TimedFile) -> Clock | None:
    """The fields of such times, if the table has them. Refuses those with a second reading."""
    sample = table.cells["time"].sample()
    rows = [row for row, cell in sample.items() if re.search(r"\d", cell)]
    filled = [sample[row] for row in rows]
    if not filled or source.time_unit:
        return None

    def spelt(pattern: str) -> bool:
        return sum(map(bool, map(re.compile(pattern).fullmatch, filled))) > _MOST * len(filled)

    def unclear(doubt: str, clock: Clock, otherwise: str) -> InputError:
        where = table.describe(rows[0], "time")
        return InputError(f'{where} may be {doubt}; set clock = "{clock}", or {otherwise}')

    days = dates_of(table)
    if spelt(rf"{_HOUR}\.{_SIXTY}\.{_SIXTY}({_FRACTION})?"):
        if days or not spelt(_DOTTED_DATE):
            return "hh:mm:ss"
        if source.date_order:
            return None
        raise unclear("a time of day or a date", "hh:mm:ss", 'date_order = "day-first"')
    if spelt(rf"\d+:{_SIXTY}({_FRACTION})?") and not spelt(r"\d+:\d+"):
        # A spreadsheet shows a date with fractions of a second so, and saves only what it shows.
        if len(days) > 1 or (np.diff(clock_seconds(filled, "mm:ss")) < -1800).any():
            raise unclear("a time that lost its hour", "mm:ss", "save the column with its hours")
        return "mm:ss"
    if not days or table.unit("time") or (len(days) > 1 and _run_on(filled)):
        return None
    if table.wanted.column_per and all(len(day) <= 3 for day in days):
        return None  # Huawei's traces number their days, and count seconds beside them
    if spelt(rf"{_HOUR}\.{_SIXTY}"):
        raise unclear("a time of day or seconds", "hh:mm", 'time_unit = "s"')
    # Beside a date, digits may be a clock without colons. Counts have no leading zeros.
    packed: tuple[tuple[Clock, int], ...] = (("hh:mm", 4), ("hh:mm:ss", 6))
    for clock, digits in packed:
        if not spelt(rf"\d{{1,{digits}}}" + (f"({_FRACTION})?" if digits == 6 else "")):
            continue
        time_s = clock_seconds(filled, clock)
        if (time_s < 86400).mean() <= _MOST:
            continue
        wholes = [re.split("[.,]", cell)[0] for cell in filled]
        if any(len(whole) == digits and (whole[0] == "0" or digits == 6) for whole in wholes):
            return clock
        if any(len(whole) > 2 for whole in wholes):
            raise unclear("a time of day or seconds", clock, 'time_unit = "s"')
    return None


def dates_of(table: Table) -> set[str]:
    """The different cells of the date column, if there is one."""
    return set(table.cells["date"].distinct()[0]) - {""} if "date" in table.cells else set()


def _run_on(cells: list[str]) -> bool:
    """Whether they are counts that never fall, as times of day would at midnight."""
    counts = [float(cell) for cell in cells if re.fullmatch(r"(0|[1-9]\d*)(\.\d+)?", cell)]
    return len(counts) == len(cells) and counts == sorted(counts)


def clock_seconds(cells: Iterable[str], clock: Clock) -> Floats:
    """[cells] seconds, with any mark or none between the fields. NaN where they do not fit."""
    scales_s = [_FIELD_S[field] for field in clock.split(":")]
    marked = r"(\d+)" + rf"[:.h -]({_SIXTY})" * (len(scales_s) - 1)
    packed = r"(\d\d)" + f"({_SIXTY})" * (len(scales_s) - 1)
    with_marks, without = (re.compile(rf"{each}(?:[.,](\d+))?") for each in (marked, packed))

    def read(cell: str) -> float:
        whole = len(re.split("[.,]", cell)[0])
        padded = "0" * (2 * len(scales_s) - whole) + cell  # a spreadsheet drops leading zeros
        match = with_marks.fullmatch(cell) or (without.fullmatch(padded) if whole else None)
        if not match:
            return math.nan
        *fields, fraction = match.groups("0")
        fields[-1] += f".{fraction}"
        return sum(float(field) * scale_s for field, scale_s in zip(fields, scales_s, strict=True))

    return np.array([read(cell[:LONGEST]) for cell in cells])
