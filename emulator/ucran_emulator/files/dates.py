"""Dates in any usual spelling, as seconds since 1970. A date with no zone counts as UTC."""

import math
import re
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from ucran_emulator.files.cells import LONGEST, Cells, Codes
from ucran_emulator.files.tables import Table
from ucran_model import InputError
from ucran_model.arrays import Floats, Ints
from ucran_model.scenario.sources import Role
from ucran_model.scenario.units import SECONDS

NUMBER = re.compile(r"[+-]?[\d.,' ]+([eE][+-]?\d+)?")
DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{1,2})(?!\d)[,T_ ]*(.*)")
COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)[ T]?(\d{4}|\d{6}|\d{9})?")
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
_ZONE_HOURS = {"UTC": 0, "GMT": 0, "Z": 0, "CET": 1, "CEST": 2, "EST": -5, "EDT": -4, "PST": -8}
_ZONE_HOURS |= {"PDT": -7, "MST": -7, "MDT": -6, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11}
NO_DAY = datetime(2000, 1, 1)
_HOUR_AND_REST = r"^(?P<hour>.*\d):(?P<m>[0-5]\d):(?P<s>[0-5]\d(?:\.\d+)?)(?P<zone>[^\d:.].*)?$"
_ISO_TYPES = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC")]


def dated(table: Table, role: Role, column: Cells, chosen: str | None) -> Floats:
    """[rows] seconds, NaN where `column` has no date. `chosen` is the order of day and month."""
    cells, codes, within_us = _by_hour(column)
    unclear = [(at, m) for at, m in enumerate(map(DATE.match, cells)) if m and len(m[1]) <= 2]
    orders = [chosen or "day-first"]
    if unclear and not chosen and any(match[2] != "." for _, match in unclear):
        orders.append("month-first")
        if all(match[2] == "-" and len(match[4]) <= 2 for _, match in unclear):
            orders.append("year-first")
    readings = [np.array([_moment(cell, order) for cell in cells]) for order in orders]
    rows = np.bincount(codes, minlength=len(cells))
    readable = [int(rows @ np.isfinite(reading)) for reading in readings]
    best = [at for at, count in enumerate(readable) if count == max(readable)]
    for rival in best[1:]:
        shift = readings[rival] - readings[best[0]]
        same_rows = rows @ np.isfinite(shift) == max(readable)
        if max(readable) and not (same_rows and np.nanmax(shift) - np.nanmin(shift) < 1e-3):
            choices = " or ".join(f'"{orders[at]}"' for at in best)
            row = int(np.argmax(codes == unclear[0][0]))
            where = table.describe(row, "date" if "date" in table.cells else role)
            raise InputError(f"{where} can be read as two dates; set date_order = {choices}")
    if (at := _crossing_new_year(cells, readings[best[0]])) is not None:
        where = table.describe(int(np.argmax(codes == at)), role)
        raise InputError(f"{where} has no year, and the dates may cross New Year; add the years")
    time_s: Floats = np.round(readings[best[0]] * 1e6)[codes]
    time_s += within_us
    time_s /= 1e6
    return time_s


def _by_hour(column: Cells) -> tuple[list[str], Codes, Ints]:
    """The different hours as they are spelt, [rows] each row's hour, and [rows] µs within it.

    Millions of times fall into a few thousand hours, and only those need the slow parsers.
    """
    hours: dict[str, int] = {}
    codes, within_us, end = np.zeros(len(column), np.int32), np.zeros(len(column), np.int64), 0
    for chunk in column.array.chunks:
        rows = slice(end, end := end + len(chunk))
        if (since_1970_us := _iso_us(chunk)) is not None:
            codes[rows], within_us[rows] = hours.setdefault("1970-01-01", len(hours)), since_1970_us
            continue
        parts = pc.extract_regex(pc.utf8_slice_codeunits(chunk, 0, LONGEST), _HOUR_AND_REST)
        hour, minutes, seconds, zone = parts.flatten()
        spelt = pc.coalesce(pc.binary_join_element_wise(hour, zone, ":00:00"), chunk)
        spelt = spelt.dictionary_encode()
        own = [
            hours.setdefault(cell[:LONGEST], len(hours)) for cell in spelt.dictionary.to_pylist()
        ]
        codes[rows] = np.take(own, spelt.indices)
        m, s = (np.asarray(part.cast(pa.float64()).fill_null(0)) for part in (minutes, seconds))
        within_us[rows] = np.floor((60 * m + s) * 1e6 + 1e-4)  # as ISO times drop what is finer
    return list(hours), codes, within_us


def _iso_us(chunk: pa.Array) -> Ints | None:
    """Microseconds since 1970, if every cell is in ISO 8601."""
    for kind in _ISO_TYPES:
        try:  # a failing cast is slow, so the first few cells try it out
            chunk[:20].cast(kind)
            ticks = np.asarray(chunk.cast(kind).cast(pa.int64()))
        except pa.ArrowInvalid:
            continue
        return ticks // 1000 if kind.unit == "ns" else ticks
    return None


def _crossing_new_year(cells: list[str], time_s: Floats) -> int | None:
    """The first date without a year, if such dates seem to run from December into January."""
    first_s = NO_DAY.replace(tzinfo=UTC).timestamp()
    rows = np.flatnonzero((time_s >= first_s) & (time_s < first_s + 366 * SECONDS["d"]))
    yearless = [row for row in rows if not (DATE.match(cells[row]) or "2000" in cells[row])]
    is_parted = np.diff(np.sort(time_s[yearless])).max(initial=0) > 183 * SECONDS["d"]
    return int(yearless[0]) if is_parted else None


def _moment(cell: str, order: str) -> float:
    if match := DATE.match(cell):
        parts = match[1], match[3], match[4]
        year, month, day = (parts[at] for at in _ORDERS["year-first" if parts[0][2:] else order])
        century = "" if len(year) > 2 else "19" if int(year) >= 70 else "20"
        cell = f"{century}{year:0>2}-{month:0>2}-{day:0>2} {_with_colons(match[5])}".strip()
        if int(month) > 12:
            return math.nan
    elif match := COMPACT.fullmatch(cell):
        cell = f"{match[1]}-{match[2]}-{match[3]} {match[4] or '00'}"
        cell = re.sub(r"(?<= \d{6})(?=\d)", ".", cell)
    elif NUMBER.fullmatch(cell) or not re.search(r"\d", cell):
        return math.nan
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        return _free_form(cell)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _with_colons(clock: str) -> str:
    """10.11 and 10.11.12 as times of day."""
    return re.sub(r"^\d\d?\.\d\d(\.\d\d)?(?!\d)", lambda m: m[0].replace(".", ":"), clock)


def _free_form(cell: str) -> float:
    # Web servers log 15/Nov/2024:16:57:50, and dateutil reads GMT+1 as one hour behind GMT.
    cell = re.sub(r"(/\d{4}):", r"\1 ", cell.strip("[]"))
    cell = re.sub(r"(?:GMT|UTC)(?=[+-]\d)", "", cell)
    try:
        moment = parser.parse(cell, default=NO_DAY, tzinfos=_zone_offset_s)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, ArithmeticError):
        return math.nan


def _zone_offset_s(name: str | None, offset_s: int | None) -> int:
    if offset_s is None and name and name not in _ZONE_HOURS:
        raise ValueError(f"unknown time zone {name}")
    return _ZONE_HOURS.get(name or "UTC", 0) * 3600 if offset_s is None else offset_s
