"""Times as numbers or as dates in any usual spelling. Only the differences between them matter."""

import re
from datetime import date

import numpy as np
import pyarrow.compute as pc

from ucran_emulator.files.cells import LONGEST, Cells
from ucran_emulator.files.clocks import clock_seconds, dates_of, recognised_clock
from ucran_emulator.files.dates import COMPACT, DATE, NO_DAY, NUMBER, dated
from ucran_emulator.files.findings import warn
from ucran_emulator.files.numbers import numbers
from ucran_emulator.files.tables import Table
from ucran_model import InputError
from ucran_model.arrays import Floats
from ucran_model.scenario.sources import Role, TimedFile
from ucran_model.scenario.units import SECONDS

_SHORT_COMPACT = re.compile(r"[1-4]\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d([0-5]\d){2}")
_CLOCK = r"(?i)\d{1,2}(:\d\d?|h|[\d.]* ?[ap]\.?m).*"
_SERIAL_2000 = (36526, 730486, 2451544)  # its first day in spreadsheets, MATLAB and Julian dates
_SERIAL_SPAN = 18627  # days up to 2050
_UNIX_S = 1e8  # the year 1973


def seconds(table: Table, source: TimedFile) -> Floats:
    """[rows] seconds from some fixed moment. Rows with no readable time are skipped."""
    role: Role = "time" if "time" in table.cells else "date"
    clock = role == "time" and (source.clock or recognised_clock(table, source))
    if clock:
        cells, codes = table.cells[role].distinct()
        values = _on_their_dates(table, source, clock_seconds(cells, clock)[codes])
    elif not _are_counts(table.cells[role], source):
        values = dated(table, role, _with_dates(table, role), source.date_order)
    elif role == "time":
        values = _on_their_dates(table, source, _counted(table, role, source), counted=True)
    else:
        values = _counted(table, role, source)
    table.skip(~np.isfinite(values), "no readable time", role)
    if role == "date" and "count" not in table.cells:
        known = values[table.usable]
        if not (known % SECONDS["d"]).any() and len(np.unique(known)) < len(known):
            fix = "if another column has the time of day, name it in columns.time"
            warn("found dates but no times", source.path, fix=fix)
    return values


def _are_counts(cells: Cells, source: TimedFile) -> bool:
    filled = [cell for cell in cells.sample().values() if cell]
    counted = sum(bool(NUMBER.fullmatch(cell) and not DATE.match(cell)) for cell in filled)
    compact = not source.time_unit and all(map(COMPACT.fullmatch, filled))
    return counted > len(filled) / 2 and not compact


def _with_dates(table: Table, role: Role) -> Cells:
    """Each time of day behind the date of its row."""
    cells = table.cells[role]
    dateless = cells.matches(_CLOCK)
    if role == "time" and "date" in table.cells and dateless.any():
        joined = pc.binary_join_element_wise(_days(table).array, cells.array, " ")
        cells = Cells(pc.if_else(dateless, pc.utf8_trim_whitespace(joined), cells.array).chunks)
        dateless = cells.matches(_CLOCK)
    if 0 < dateless.sum() < len(cells) / 2:  # among dates, a bare time could be on any of them
        return Cells(pc.if_else(dateless, "", cells.array).chunks)
    return cells


def _days(table: Table) -> Cells:
    """The date column, with the numbers of days written as dates."""

    def written(cell: str) -> str:
        match = re.fullmatch(r"(\d{1,7})([.,]0+)?", cell)
        if match and _are_days(np.array([int(match[1])])):
            return date.fromordinal(NO_DAY.toordinal() + int(match[1]) % 10**6).isoformat()
        return cell[:LONGEST]

    return table.cells["date"].mapped(written)


def _on_their_dates(
    table: Table, source: TimedFile, time_s: Floats, *, counted: bool = False
) -> Floats:
    """`time_s` after the midnight of each row's date, unless it runs on past the dates itself."""
    known = np.isfinite(time_s)
    several = len(dates_of(table)) > 1
    if not (several and known.any()) or np.median(time_s[known]) > _UNIX_S:
        return time_s
    if counted and time_s[known].max() > SECONDS["d"] + 1 and (np.diff(time_s[known]) >= 0).all():
        return time_s
    day_s = dated(table, "date", _days(table), source.date_order)
    gaps_s = np.diff(np.unique(day_s[np.isfinite(day_s)]))
    if counted and (not len(gaps_s) or gaps_s.min() < 23 * SECONDS["h"]):
        return time_s  # those are no dates, or have times of their own
    table.skip(~np.isfinite(day_s), "no readable date", "date")
    known &= np.isfinite(day_s)
    if not (counted and known.any()):
        return day_s + time_s
    times, days, day = time_s[known], day_s[known], SECONDS["d"]
    where = table.describe(int(known.argmax()), "time")
    if times.max() > day + 1:
        if np.ptp(times - days) < 2 * day:
            return time_s
        raise InputError(f"{where} is no time of day in seconds, nor a running one; set time_unit")
    if 1 < times.max() <= 24 and not (source.time_unit or table.unit("time")):
        raise InputError(f'{where} may be the hour of its day; set time_unit = "h" or "s"')
    if np.ptp(days) <= day and times[days == days.min()].max() <= times[days == days.max()].min():
        fix = "if they count from the start instead, remove the date column"
        warn("took times to count from each date's midnight", source.path, fix=fix)
    return day_s + time_s


def _are_days(known: Floats) -> bool:
    """Whether the numbers of a date column count days, and are not 240301 or a Unix time."""
    return bool(known.max() < 1e5) or _are_serial_days(known)


def _are_serial_days(known: Floats) -> bool:
    return any(low <= known.min() and known.max() <= low + _SERIAL_SPAN for low in _SERIAL_2000)


def _counted(table: Table, role: Role, source: TimedFile) -> Floats:
    values = numbers(table, role)[:, 0]
    values[~(np.abs(values) < 1e20)] = np.nan
    if not np.isfinite(values).any():
        return values
    unit = source.time_unit or table.unit(role)
    if unit not in SECONDS:
        unit = _unit_by_size(table, role, values)
    # A fraction of a day has too few digits for anything finer.
    return np.round(values * SECONDS[unit], 3) if unit == "d" else values * SECONDS[unit]


def _unit_by_size(table: Table, role: Role, values: Floats) -> str:
    known = values[np.isfinite(values)]
    if role == "date" and _are_days(known):
        return "d"
    where = table.describe(int(np.isfinite(values).argmax()), role)
    within_day = "date" in table.cells and known.min() >= 0 and known.max() < 1
    if (within_day or _are_serial_days(known)) and (known % 1).any():
        # Long fractions that are all whole seconds of a day are no coincidence.
        time_s = known * SECONDS["d"]
        if np.allclose(time_s, time_s.round(), 0, 1e-3) and (known.round(6) != known).any():
            return "d"
        raise InputError(
            f'{where} may count days, as spreadsheets and MATLAB do; set time_unit = "d" or "s"'
        )
    if all(_SHORT_COMPACT.fullmatch(cell) for cell in table.cells[role].sample().values() if cell):
        raise InputError(
            f"{where} may be a date with a short year; "
            'write the year in full, or set time_unit = "ms" for Unix time'
        )
    # Unix times of the years 1973 to 5138 tell their unit by their size.
    size = np.median(np.abs(known)) / _UNIX_S
    return "ns" if size > 1e9 else "us" if size > 1e6 else "ms" if size > 1e3 else "s"
