"""Request traces: who asked for what, and when."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ucran_emulator.files import headings
from ucran_emulator.files.cells import Codes
from ucran_emulator.files.counts import (
    CountGrid,
    interval_starts_s,
    is_regular,
    spread,
    usual_interval_s,
    whole_counts,
)
from ucran_emulator.files.findings import warn
from ucran_emulator.files.numbers import numbers
from ucran_emulator.files.opening import naming
from ucran_emulator.files.tables import Table, read_table, tidy_name
from ucran_emulator.files.times import seconds
from ucran_model import InputError
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.scenario.sources import RequestFile, Role

_KINDS = (headings.REQUESTS, headings.PER_SERVICE, headings.PER_INTERVAL)
# Headings that are too vague to take, and too telling to pass over in silence.
_HINTS: dict[Role, str] = {
    "count": r".*((?<!ac)(?<!dis)(?<!token)counts?|requests|reqs|invocations|calls|hits|views)"
    r"(per.*)?|num|freq(uency)?|weight|volume|total|qty|quantity|[qr]ps",
    "user": r"(user|client|customer|visitor|subscriber|caller|account)(id|name|hash|ip)?|c?ip",
}


@dataclass(frozen=True, eq=False)
class RequestLog:
    """N requests in order of time. Names are in lower case, so that case never splits one."""

    time_s: Floats  # [N]
    service: Codes  # [N] index into `service_names`
    user: Codes  # [N] index into `user_names`
    service_names: list[str]
    user_names: list[str]  # an empty one where the file gives none
    facts: dict[str, Any]  # for `check`


class _Entries(NamedTuple):
    """N rows or cells of a file. Each stands for one request, or for its count of them."""

    time_s: Floats  # [N]
    service: Codes  # [N]
    rows: Ints | Bools  # picks each one's row out of the table
    service_names: list[str]
    counts: Ints | None = None  # [N]
    starts_s: Floats | None = None  # of all intervals, in order, if the counts are spread over them


def read_requests(source: RequestFile) -> RequestLog:
    with naming(source.path):
        grid = CountGrid(source)
        table = read_table(source, *_KINDS, read_counts=grid.add)
        user_names, user = table.names("user", fold_case=True)
        table.free("user")
        wide = table.wanted.column_per
        entries = _from_grid(table, source, grid) if wide else _from_rows(table, source)
        facts = table.finish()
        if not len(entries.time_s) or (entries.counts is not None and not entries.counts.any()):
            raise InputError("it holds no requests: every count is zero")
    table.free(*table.cells)
    time_s, service, user = entries.time_s, entries.service, user[entries.rows]
    duration_s = np.ptp(time_s if entries.starts_s is None else entries.starts_s)
    if entries.counts is not None:
        service, user = np.repeat(service, entries.counts), np.repeat(user, entries.counts)
        if entries.starts_s is None:
            time_s = np.repeat(time_s, entries.counts)
        else:
            time_s = spread(time_s, entries.counts, entries.starts_s)
            duration_s += usual_interval_s(entries.starts_s) if wide else 0
    if (time_s[1:] < time_s[:-1]).any():
        order = np.argsort(time_s, kind="stable")
        time_s, service, user = time_s[order], service[order], user[order]
    facts |= {
        "layout": facts["layout"] + (f", a column per {wide}" if wide else ""),
        "requests": len(time_s),
        "services": int(np.count_nonzero(np.bincount(service))),
        "duration_s": round(float(duration_s), 6),
    }
    return RequestLog(time_s, service, user, entries.service_names, user_names, facts)


def _from_rows(table: Table, source: RequestFile) -> _Entries:
    names, service = _services(table)
    time_s = seconds(table, source)
    table.free("time", "date")
    counts = _counts(table)
    rows = table.usable
    entries = _Entries(time_s[rows], service[rows], rows, names)
    _doubt_unused_columns(table, entries)
    if counts is None or (counts[rows] == 1).all():
        if source.sample == 1:
            return entries
        return entries._replace(counts=whole_counts(np.ones(rows.sum()), source.sample))
    whole = whole_counts(counts[rows], source.sample)
    return entries._replace(counts=whole, starts_s=np.unique(entries.time_s))


def _services(table: Table) -> tuple[list[str], Codes]:
    names, service = table.names("service", fold_case=True)
    table.free("service")
    if "" in names:
        table.skip(service == names.index(""), "no service")
    return names, service


def _counts(table: Table) -> Floats | None:
    """[rows] the count column, unless it only has the heading of one."""
    if "count" not in table.cells:
        return None
    counts = numbers(table, "count")[:, 0]
    readable = (counts >= 0) & (counts < np.inf)
    if "count" not in table.source.columns:
        if not readable.any() or (len(counts) > 3 and (np.diff(counts) == 1).all()):
            del table.sheet.positions["count"], table.cells["count"]  # words, or row numbers
            return None
        heading = table.sheet.header[table.sheet.positions["count"]].strip()
        if headings.plain(heading)[0] in headings.VAGUE_COUNTS.split():
            fix = "confirm it in columns.count, or set columns.count = false"
            warn("took a column for counts of requests", table.source.path, column=heading, fix=fix)
    table.skip(~readable, "no readable count", "count")
    return counts


def _doubt_unused_columns(table: Table, entries: _Entries) -> None:
    unused = table.unused_headings()
    for role, hint in _HINTS.items():
        likely = [heading for heading in unused if re.fullmatch(hint, headings.plain(heading)[0])]
        if role in {*table.cells, *table.source.columns}:
            continue
        if role == "count" and unused and not likely and _is_tally(entries):
            likely = unused
        if likely:
            fix = f"name it in columns.{role}, or set columns.{role} = false"
            event = f"a column that may hold the {role} is not used"
            warn(event, table.source.path, unused=", ".join(likely[:10]), fix=fix)


def _is_tally(entries: _Entries) -> bool:
    """Whether the rows list the services at regular times, each at most once."""
    time_s, service = entries.time_s[:10_000], entries.service[:10_000]
    starts_s = np.unique(time_s)
    once = len(np.unique(time_s + 1j * service)) == len(time_s)
    return once and 2 < len(starts_s) <= len(time_s) / 2 and is_regular(starts_s)


def _from_grid(table: Table, source: RequestFile, grid: CountGrid) -> _Entries:
    header, positions = table.sheet.header, table.sheet.positions
    counted = headings.count_columns(header, table.wanted, positions)
    titles = [header[at].strip() for at in counted]
    no_trace = headings.missing_columns(header, headings.REQUESTS, source.columns)
    if not len(table.lines) or grid.unreadable > grid.filled / 4:
        raise no_trace
    if table.wanted.column_per == "interval":
        if (starts_s := interval_starts_s(table, titles, source)) is None:
            raise no_trace
        among = [at for at in range(counted[0], counted[-1]) if at not in positions.values()]
        if lost := sorted(set(among) - set(counted)):
            numbers_from_1 = ", ".join(str(at + 1) for at in lost[:10])
            warn("skipped columns whose heading is no time", source.path, columns=numbers_from_1)
        names, service = _services(table)
        row, column, counts = grid.entries(table)
        return _Entries(starts_s[column], service[row], row, names, counts, np.unique(starts_s))
    time_s = seconds(table, source)
    starts_s = np.unique(time_s[table.usable])
    if not all(map(str.isdigit, titles)):
        # A list of requests whose service has an unknown heading may also be all numbers.
        if len(starts_s) < 0.9 * table.usable.sum() or not is_regular(starts_s):
            raise no_trace
        fix = "if one of them names the service instead, set columns.service"
        shown = ", ".join(title[:30] for title in titles[:10])
        warn("took each column for the counts of a service", source.path, columns=shown, fix=fix)
    folded = [(tidy_name(title) or title).casefold() for title in titles]
    places = {name: at for at, name in enumerate(dict.fromkeys(folded))}
    service = np.array([places[name] for name in folded], np.int32)
    row, column, counts = grid.entries(table)
    return _Entries(time_s[row], service[column], row, list(places), counts, starts_s)
