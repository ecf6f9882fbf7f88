"""What the adapter of every format gives: headings, and rows of text in batches."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from ucran_emulator.files.headings import Chosen, Columns, find_columns, missing_columns
from ucran_model import InputError, limits
from ucran_model.arrays import Bools, Ints
from ucran_model.scenario.sources import Role

MAX_ROWS = 5_000_000
_MAX_PROPERTIES = 1_000
_BATCH_ROWS = 20_000
_LONGEST = 1_000  # a name is repeated for each point of its feature

Record: TypeAlias = dict[str, str]


class Batch(NamedTuple):
    lines: Ints  # [n] where each row is in the file
    columns: list[pa.Array]  # of n strings each
    faults: Mapping[str, Bools] = {}  # [n] the rows to skip, by reason


Batches: TypeAlias = Callable[[Sequence[int]], Iterator[Batch]]  # of the columns at those positions


@dataclass(frozen=True)
class Sheet:
    layout: str  # as `check` names it
    header: Sequence[str]
    positions: dict[Role, int]
    batches: Batches
    line_word: str = "line"
    separator: str = ""
    units: Mapping[Role, str] = field(default_factory=dict)  # from a row under the header
    skipped_lines: Mapping[str, Sequence[int]] = field(default_factory=dict)  # data, but no rows
    is_fixed: bool = False  # the layout, and not the file, says what each column means


@dataclass(frozen=True)
class HeadedRows:
    """Rows whose headings are known, as they are in every format but CSV."""

    layout: str
    header: Sequence[str]
    batches: Batches
    line_word: str = "line"
    is_fixed: bool = True
    skipped_lines: Mapping[str, Sequence[int]] = field(default_factory=dict)

    def sheet(self, wanted: Columns, mapped: Chosen) -> Sheet:
        positions = find_columns(self.header, wanted, mapped)
        if not positions:
            raise missing_columns(self.header, wanted, mapped)
        return Sheet(
            self.layout,
            self.header,
            positions,
            self.batches,
            self.line_word,
            skipped_lines=self.skipped_lines,
            is_fixed=self.is_fixed,
        )


def require_rows(count: int, what: str = "rows") -> None:
    if count > MAX_ROWS:
        raise InputError(f"over the limit of {MAX_ROWS:,} {what}; cut it down first")


def from_records(layout: str, records: Sequence[Record]) -> HeadedRows:
    """One row for each point of a map format, with a column for each property."""
    require_rows(len(records))
    header = list(dict.fromkeys(key for record in records for key in record))
    limits.require_at_most(len(header), _MAX_PROPERTIES, "different properties")

    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        rows = ([record.get(header[at], "") for at in positions] for record in records)
        return _batches(rows, range(len(positions)))

    return HeadedRows(layout, header, batches, "point", is_fixed=False)


def from_rows(layout: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> HeadedRows:
    return HeadedRows(layout, header, partial(_batches, iter(rows)), "point")


def _batches(rows: Iterator[Sequence[str]], positions: Sequence[int]) -> Iterator[Batch]:
    first = 1
    while some := list(islice(rows, _BATCH_ROWS)):
        # JSON can spell half a surrogate pair, which is not UTF-8.
        columns = [
            [row[at][:_LONGEST].encode(errors="replace") for row in some] for at in positions
        ]
        yield Batch(np.arange(len(some)) + first, [pa.array(c, pa.string()) for c in columns])
        first += len(some)
