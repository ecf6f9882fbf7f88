"""Splitting delimited text into cells: with Arrow, or row by row where a block is irregular."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ucran_emulator.files import sheets
from ucran_emulator.files.aligned import filled
from ucran_emulator.files.decoding import Text
from ucran_emulator.files.sheets import Batch
from ucran_emulator.files.unpacking import MAX_LINE_BYTES
from ucran_model import InputError, limits

Row: TypeAlias = tuple[int, list[str]]  # the line that it starts on, and its cells

_JOINED_BLOCKS = 4  # a quote that stays open for longer is a stray one, as in 5" of snow
_MAX_BLOCK_CELLS = 20_000_000
_END = "\0"  # never in the text, so it shows whether a quote was left open
_TOTALS = ("total", "totals", "grand total", "sum")


def numbered_blocks(text: Text, first_line: int = 1) -> Iterator[tuple[int, bytes]]:
    """Whole lines from `first_line` on, each block with the number of its first.

    Too many lines are refused before any of them is parsed.
    """
    sheets.require_rows(text.lines - text.blank_lines - first_line + 1)
    line = 1
    for whole in text.blocks():
        require_short_lines(whole)
        passed = max(first_line - line, 0)
        if passed <= (count := whole.count(b"\n")) and (block := whole.split(b"\n", passed)[-1]):
            yield line + passed, block
        line += count


def require_short_lines(block: bytes) -> None:
    """Only a block's last line can be longer than a block."""
    if len(block) - block.rfind(b"\n", 0, -1) > MAX_LINE_BYTES + 2:
        raise InputError(f"a line is over the limit of {MAX_LINE_BYTES:,} bytes; is this a table?")


def _with_closed_quotes(blocks: Iterator[tuple[int, bytes]]) -> Iterator[tuple[int, bytes]]:
    """A block with an odd number of quotes may end inside a cell, so it takes the next one too."""
    for line, block in blocks:
        for _ in range(_JOINED_BLOCKS):
            if block.count(b'"') % 2:
                block += next(blocks, (0, b""))[1]
        yield line, block


def split_rows(lines: Iterable[str], separator: str, first_line: int = 1) -> Iterator[Row]:
    """The rows that are not empty."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(chain(lines, [_END]), delimiter=separator, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if cells == [_END]:
                return
            following = first_line + reader.line_num
            if following > line + 1 and _swallowed_rows(cells, separator):
                break
            if any(map(str.strip, cells)):
                yield line, cells
            line = following
    except csv.Error:
        raise InputError(f"line {line} has an endless cell; is a quote left open?") from None
    raise InputError(f"line {line} opens a quote that it does not close; close or remove it")


def _swallowed_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell that spans lines holds whole rows, and not just a line break."""
    return any(
        _END in cell or ("\n" in cell and cell.count(separator) >= max(len(cells) - 1, 2))
        for cell in cells
    )


@dataclass(frozen=True)
class TableBody:
    """The rows of `text` from `first_line` on, which stand under `header`."""

    text: Text
    first_line: int
    header: list[str]
    separator: str
    padded: bool  # empty cells only line the columns up

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        totals = self._line_of_totals()
        for line, block in _with_closed_quotes(numbered_blocks(self.text, self.first_line)):
            batch = self._regular(line, block, positions) or self._by_row(line, block, positions)
            yield batch._replace(faults={**batch.faults, "totals": batch.lines == totals})

    def _regular(self, line: int, block: bytes, positions: Sequence[int]) -> Batch | None:
        """The block, if each of its lines is one row of data, as wide as the header."""
        loose = (b"  ", b"\t", b"\n ", b" \n") if self.separator == " " else (b' "',)
        if self.padded or any(part in block for part in loose) or block.startswith(b" "):
            return None
        if block.count(b'"') % 2:
            return None
        names = [str(at) for at in range(len(self.header))]
        taken = [names[at] for at in dict.fromkeys(positions)]
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(block),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(block) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=self.separator),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(taken, pa.string()), include_columns=taken
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != block.count(b"\n") + (not block.endswith(b"\n")):
            return None
        columns = [table[names[at]].combine_chunks() for at in positions]
        if not any(map(self._is_all_data, positions, columns)):
            return None
        return Batch(line + np.arange(len(table)), columns)

    def _is_all_data(self, position: int, column: pa.Array) -> bool:
        """Whether a column proves that no row is empty, or the header over again."""
        others = pa.array(["", self.header[position].strip()])
        return not pc.any(pc.is_in(pc.utf8_trim_whitespace(column), others)).as_py()

    def _by_row(self, line: int, block: bytes, positions: Sequence[int]) -> Batch:
        width, lines, rows = len(self.header), [], []
        for at, cells in split_rows(io.StringIO(block.decode()), self.separator, line):
            row = filled(cells) if self.padded else cells
            if row != self.header and not (row[0].startswith("#") and len(row) != width):
                lines.append(at)
                rows.append(row)
        unended = 0 if block.endswith(b"\n") else line + block.count(b"\n")
        too_wide = [len(row) > width and any(map(str.strip, row[width:])) for row in rows]
        cut_off = np.equal(lines, unended) & np.less(list(map(len, rows)), width)
        faults = {
            "more cells than the header (quote cells that hold commas)": np.array(too_wide, bool),
            "its end cut off": cut_off,
        }
        what = "cells, in rows that are far shorter than the header,"
        limits.require_at_most(len(rows) * len(positions), _MAX_BLOCK_CELLS, what)
        columns = [[row[at] if at < len(row) else "" for row in rows] for at in positions]
        return Batch(np.array(lines, int), [pa.array(c, pa.string()) for c in columns], faults)

    def _line_of_totals(self) -> int:
        """The last row's line, if it sums the others up; else 0."""
        tail = self.text.tail.decode(errors="ignore").removesuffix("\n").split("\n")
        for back, line in enumerate(reversed(tail)):
            if line.strip(f' \t"{self.separator}') and not line.startswith("#"):
                first = line.split(None if self.separator == " " else self.separator, 1)[0]
                is_totals = first.strip(' "').lower() in _TOTALS
                return self.text.lines - back if is_totals else 0
        return 0
