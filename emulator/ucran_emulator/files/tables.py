"""A data file as columns of text, with an account of every row that is left out."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ucran_emulator.files.cells import Cells, Codes, tidied
from ucran_emulator.files.findings import warn
from ucran_emulator.files.formats import open_document
from ucran_emulator.files.headings import (
    NAME_ROLES,
    Chosen,
    Columns,
    MissingColumnsError,
    count_columns,
    hemisphere_columns,
    plain,
)
from ucran_emulator.files.sheets import Sheet, require_rows
from ucran_emulator.files.unpacking import require_size
from ucran_model import InputError, text
from ucran_model.arrays import Bools, Ints
from ucran_model.scenario.sources import Role, TableFile

_MISSING = re.compile(r"na|#?n/a|nan|null|none|-|\\n|#[a-z/0]+[!?]", re.IGNORECASE)
_SIGNS = {"lat": ("(?i)^s(outh)?$", "S"), "lon": ("(?i)^w(est)?$", "W")}
_NAMED_ROWS = 10

# Takes the count columns of a wide trace, a batch at a time.
CountReader: TypeAlias = Callable[[list[pa.Array]], None]


@dataclass
class Table:
    """N rows of a sheet."""

    source: TableFile
    sheet: Sheet
    wanted: Columns  # the kind that the file turned out to be
    cells: dict[Role, Cells]  # trimmed
    lines: Ints  # [N] where each row is in the file
    usable: Bools  # [N]
    skipped: list[tuple[int, str, str]] = field(default_factory=list)  # how many, why, and where

    def unit(self, role: Role) -> str:
        """As the heading gives it, or a row under the heading."""
        return self.sheet.units.get(role) or plain(self.sheet.header[self.sheet.positions[role]])[1]

    def names(self, role: Role, *, fold_case: bool = False) -> tuple[list[str], Codes]:
        """The different names, and [N] each row's place among them. A missing name is empty."""
        if role not in self.cells:
            return [""], np.zeros(len(self.lines), np.int32)
        cells, codes = self.cells[role].distinct()
        places: dict[str, int] = {}
        names = (tidy_name(cell).casefold() if fold_case else tidy_name(cell) for cell in cells)
        place = np.array([places.setdefault(name, len(places)) for name in names], np.int32)
        return list(places), place[codes]

    def unused_headings(self) -> list[str]:
        """Those of the columns that were not read, unless the layout is known to have them."""
        sheet = self.sheet
        hemispheres = hemisphere_columns(sheet.header, sheet.positions)
        taken = {*sheet.positions.values(), *hemispheres.values()}
        named = any(sheet.header)
        return [
            heading.strip() or f"column {at + 1}"
            for at, heading in enumerate(sheet.header)
            if not sheet.is_fixed and at not in taken and (heading.strip() or not named)
        ]

    def skip(
        self, rows: Bools, reason: str, role: Role | None = None, *, each: bool = False
    ) -> None:
        """Leave out `rows` for their cell in `role`'s column. Name the first, or `each`."""
        fresh = np.flatnonzero(rows & self.usable)
        if len(fresh):
            named = fresh[: _NAMED_ROWS if each else 1].tolist()
            where = ", ".join(self.describe(row, role) for row in named)
            self.skipped.append((len(fresh), reason, where))
            self.usable[fresh] = False

    def describe(self, row: int, role: Role | None) -> str:
        value = f": {self.cells[role][row][:40]!r}" if role else ""
        return f"{self.sheet.line_word} {self.lines[row]}{value}"

    def free(self, *roles: Role) -> None:
        """Forget the text of those columns, which takes more memory than all that is made of it."""
        self.cells.update({role: Cells([]) for role in roles if role in self.cells})
        pa.default_memory_pool().release_unused()

    def finish(self) -> dict[str, Any]:
        """Say how many rows were skipped and why, and give the facts that `check` shows."""
        skipped, kept = sum(count for count, _, _ in self.skipped), int(self.usable.sum())
        if not kept:
            causes = "; ".join(f"{n:,} with {why} ({first})" for n, why, first in self.skipped)
            raise InputError(f"no usable rows: {causes or 'there are none under the header'}")
        if skipped:
            why = "; ".join(f"{n} with {why}, first {at}" for n, why, at in self.skipped)
            warn("skipped rows", self.source.path, skipped=skipped, of=skipped + kept, why=why)
        header, positions = self.sheet.header, self.sheet.positions
        return {
            "path": self.source.path,
            "layout": self.sheet.layout,
            "columns": {role: header[at].strip() or at + 1 for role, at in positions.items()},
            "rows": skipped + kept,
            "skipped_rows": skipped,
        }


def read_table(
    source: TableFile, *kinds: Columns, read_counts: CountReader = lambda columns: None
) -> Table:
    """The file as the first of `kinds` whose columns it has."""
    mapped = _chosen(source, kinds[0])
    document, guess = open_document(source, kinds[0])
    faults = []
    for wanted in kinds:
        if any(column and role not in wanted.headings for role, column in mapped.items()):
            continue
        try:
            sheet = document.sheet(wanted, mapped)
        except MissingColumnsError as error:
            faults.append(str(error))
            continue
        table = _collect(source, sheet, wanted, read_counts)
        if guess and any(cells.matches(r"(?s).*[^\0-~].*").any() for cells in table.cells.values()):
            fix = "if names look wrong, set encoding"
            warn("guessed the file's encoding", source.path, encoding=guess, fix=fix)
        return table
    raise InputError(faults[0])


def _chosen(source: TableFile, wanted: Columns) -> Chosen:
    for role in source.columns:
        if role not in wanted.headings:
            advice = text.suggestion(role, wanted.headings)
            raise InputError(f"columns.{role} means nothing for this kind of file; {advice}")
    mapped = dict(source.columns)
    pairs: tuple[tuple[Role, Role], ...] = (("lat", "lon"), ("x", "y"))
    for first, second in pairs:
        if mapped.get(first) and mapped[first] == mapped.get(second):  # one cell holds both
            mapped["point"] = mapped.pop(first)
            del mapped[second]
    return mapped


def _collect(source: TableFile, sheet: Sheet, wanted: Columns, read_counts: CountReader) -> Table:
    roles, hemispheres = list(sheet.positions), hemisphere_columns(sheet.header, sheet.positions)
    positions = [*sheet.positions.values(), *hemispheres.values()]
    counted = count_columns(sheet.header, wanted, sheet.positions)
    chunks: dict[Role, list[pa.Array]] = {role: [] for role in roles}
    lines, rows, size_bytes = [np.zeros(0, np.int32)], 0, 0
    faults: dict[str, list[Ints]] = {}
    for batch in sheet.batches(positions + counted):
        for reason, faulty in batch.faults.items():
            faults.setdefault(reason, []).append(rows + np.flatnonzero(faulty))
        lines.append(batch.lines.astype(np.int32))
        require_rows(rows := rows + len(batch.lines))
        sides = dict(zip(hemispheres, batch.columns[len(roles) :], strict=False))
        for role, column in zip(roles, batch.columns, strict=False):
            require_size(size_bytes := size_bytes + column.nbytes - 4 * len(column))
            signed = _signed(column, sides[role], *_SIGNS[role]) if role in sides else column
            chunks[role].append(tidied(signed, is_name=role in NAME_ROLES))
        if counted:
            read_counts(batch.columns[len(positions) :])
    cells = {role: Cells(chunks[role]) for role in roles}
    table = Table(source, sheet, wanted, cells, np.concatenate(lines), np.ones(rows, bool))
    for reason, outside in sheet.skipped_lines.items():
        if outside:
            table.skipped.append((len(outside), reason, f"line {outside[0]}"))
    for reason, parts in faults.items():
        table.skip(np.bincount(np.concatenate(parts), minlength=rows) > 0, reason)
    return table


def _signed(angles: pa.Array, sides: pa.Array, negative: str, letter: str) -> pa.Array:
    is_negative = pc.match_substring_regex(pc.utf8_trim_whitespace(sides), negative)
    return pc.binary_join_element_wise(angles, pc.if_else(is_negative, letter, ""), "")


def tidy_name(cell: str) -> str:
    """A name, without what a spreadsheet or a data frame adds to one that looks like a number."""
    if _MISSING.fullmatch(cell):
        return ""
    if not cell[:1].isdigit() or cell.isdigit():
        return cell
    if re.fullmatch(r"\d+[.,]00?", cell):
        return re.split("[.,]", cell)[0]
    return re.sub("[, ]", "", cell) if re.fullmatch(r"\d{1,3}([, ]\d{3})+", cell) else cell
