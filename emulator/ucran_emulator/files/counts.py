"""Traces that count the requests of each interval, and do not list them one by one."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ucran_emulator.files.cells import Cells, floats_of
from ucran_emulator.files.findings import warn
from ucran_emulator.files.numbers import number
from ucran_emulator.files.tables import Table, tidy_name
from ucran_emulator.files.times import seconds
from ucran_model import InputError
from ucran_model.arrays import Floats, Ints
from ucran_model.scenario.sources import RequestFile
from ucran_model.scenario.units import SECONDS

MAX_REQUESTS = 10_000_000
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill the unit interval evenly, and never in a cycle


def whole_counts(counts: Floats, sample: float, first: int = 0, before: int = 0) -> Ints:
    """[N] that share of `counts` [N], rounded up or down so that the total stays right.

    `first` counts came before these, and they stood for `before` requests.
    """
    whole = np.floor(counts * sample + (first + np.arange(len(counts))) * _GOLDEN % 1 * (1 - 1e-9))
    if before + whole.sum() > MAX_REQUESTS:
        raise InputError(
            f"its counts add up to more than the limit of {MAX_REQUESTS:,} requests; "
            f"cut it down, or keep a share of them, as in sample = {sample / 100:g}. "
            "If those are no counts, give each column its role in columns"
        )
    return whole.astype(np.int64)


def spread(start_s: Floats, counts: Ints, starts_s: Floats) -> Floats:
    """[sum of counts] the times of the requests of N rows, in the rows' order.

    `starts_s` are all the intervals' starts, in order. A row's requests are spaced evenly from its
    `start_s` to the next start. Rows are staggered, so that their requests do not coincide.
    """
    lengths_s = np.diff(starts_s, append=starts_s[-1] + usual_interval_s(starts_s))
    step_s = lengths_s[starts_s.searchsorted(start_s)] / np.maximum(counts, 1)
    first = np.cumsum(counts) - counts
    time_s: Floats = np.arange(counts.sum(), dtype=float)
    time_s += np.repeat(np.arange(len(counts)) * _GOLDEN % 1 - first, counts)
    time_s *= np.repeat(step_s, counts)
    time_s += np.repeat(start_s, counts)
    return time_s


def usual_interval_s(starts_s: Floats) -> float:
    """The length of the last interval, which no later start ends."""
    return float(np.median(np.diff(starts_s))) if len(starts_s) > 1 else 0.0


class CountGrid:
    """The counts of a wide trace. It keeps only those above zero, and refuses too many at once."""

    def __init__(self, source: RequestFile) -> None:
        self._source = source
        self._parts: list[Ints] = []
        self._rows = self._requests = 0
        self.filled = self.unreadable = 0

    def add(self, columns: list[pa.Array]) -> None:
        cells, height = pc.utf8_trim_whitespace(pa.concat_arrays(columns)), len(columns[0])
        filled = np.flatnonzero(pc.invert(pc.is_in(cells, pa.array(["", "0", "0.0"]))))
        mark = self._source.decimal or "."
        values = floats_of(cells.take(filled), partial(_count, mark=mark), mark)
        values[np.isnan(values)] = 0  # as data frames write an interval without requests
        readable = (values >= 0) & (values < math.inf)
        counts = whole_counts(values[readable], self._source.sample, self.filled, self._requests)
        column, row = np.divmod(filled[readable], max(height, 1))
        self._parts.append(np.stack([self._rows + row, column, counts])[:, counts > 0])
        self._rows += height
        self._requests += int(counts.sum())
        self.filled += len(filled)
        self.unreadable += int((~readable).sum())

    def entries(self, table: Table) -> Ints:
        """[3, N] the row, the column and the value of each count in the table's usable rows."""
        if self.unreadable:
            warn("skipped cells that hold no count", self._source.path, skipped=self.unreadable)
        entries = np.concatenate(self._parts, axis=1)
        return entries[:, table.usable[entries[0]]]


def _count(cell: str, mark: str) -> float:
    """0 for a word that means "no value", and -1 for any other word."""
    value = number(cell, mark) if tidy_name(cell) else 0
    return -1 if math.isnan(value) else value


def is_regular(starts_s: Floats) -> bool:
    """Whether most of the steps between those times are alike."""
    steps_s = np.diff(starts_s)
    return len(steps_s) > 0 and bool(np.isclose(steps_s, np.median(steps_s), 1e-3).mean() > 0.8)


def interval_starts_s(table: Table, headings: Sequence[str], source: RequestFile) -> Floats | None:
    """[columns] when each interval starts, or None if the headings are no series of times.

    Small whole numbers count minutes, as those of the Azure Functions trace do.
    """
    numbered = np.array([number(heading, ".") for heading in headings])
    if (numbered < 1e5).all() and not (numbered % 1).any():
        is_azure = "HashFunction" in table.sheet.header
        if not (is_azure or (len(numbered) > 2 and is_regular(numbered))):
            return None
        if not (is_azure or source.time_unit):
            warn("took each numbered column for a minute", source.path, fix="set time_unit")
        return np.asarray(numbered * SECONDS[source.time_unit or "min"])
    sheet = replace(table.sheet, header=["time"], positions={"time": 0}, line_word="interval")
    lines, usable = np.arange(len(headings)) + 1, np.ones(len(headings), bool)
    row = Table(source, sheet, table.wanted, {"time": Cells([pa.array(headings)])}, lines, usable)
    starts_s = seconds(row, source)
    return starts_s if len(starts_s) > 2 and (np.diff(starts_s) > 0).all() else None
