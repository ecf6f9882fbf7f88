"""CSV and its relatives: finding the separator, the header and the first row of data."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from ucran_emulator.files.aligned import COMMENT_MARKS, filled, fitted_header, is_padded
from ucran_emulator.files.decoding import Text
from ucran_emulator.files.headings import (
    NAME_ROLES,
    Chosen,
    Columns,
    MissingColumnsError,
    find_columns,
    missing_columns,
    plain,
)
from ucran_emulator.files.sheets import Sheet
from ucran_emulator.files.splitting import Row, TableBody, require_short_lines, split_rows
from ucran_model import InputError
from ucran_model.scenario.sources import Role

_SEPARATORS = "\t;,| "
_COLONS = "\a"  # stands in for "::", since splitters take one character
_HEAD_ROWS = 100
ROME_TAXIS = "Rome taxi trace"


class _Headerless(NamedTuple):
    """A well-known layout that has no header. Its rows match `row`, with commas between cells."""

    layout: str
    header: str
    row: str
    separators: str = _SEPARATORS
    title_lines: int = 0


_HEADERLESS = (
    _Headerless(
        "OpenCellID export",
        "radio mcc net area cell unit lon lat range samples changeable created updated signal",
        r"(?i)(gsm|umts|cdma|lte|nr|nbiot)(,[^,]*){13},*",
    ),
    _Headerless(
        "GeoLife trajectory",
        "lat lon zero altitude serial date time",
        r"(-?[\d.]+,){2}[01],[^,]+,[\d.]+,\d{4}[-/]\d\d[-/]\d\d,\d\d:\d\d:\d\d",
        title_lines=6,
    ),
    _Headerless("MovieLens ratings", "user item rating time", r"\d+,\d+,[\d.]+,\d{9,}", _COLONS),
    _Headerless(
        "T-Drive trajectory",
        "id time lon lat",
        r"\d+,\d{4}-\d\d-\d\d \d\d:\d\d:\d\d,11\d\.\d+,(39|4[01])\.\d+",  # around Beijing
        ",",
    ),
    _Headerless(ROME_TAXIS, "id time point", r"\d+,\d{4}-[\d\-:. ]+\+\d\d,POINT\(.*\)", ";"),
)


@dataclass(frozen=True)
class DelimitedText:
    content: Text
    separator: str | None

    def sheet(self, wanted: Columns, mapped: Chosen) -> Sheet:
        """The rows under the first line that has the wanted headings, or that holds data."""
        lines = self.content.head[:4096].splitlines()
        mostly_colons = 2 * sum(bool(re.match(rb"[^:]*::", line)) for line in lines) > len(lines)
        if self.separator == "::":
            return self._by_colons(wanted, mapped)
        if mostly_colons and not self.separator:
            try:
                return self._by_colons(wanted, mapped)
            except MissingColumnsError:
                if not any(mark in lines[0].decode(errors="replace") for mark in _SEPARATORS):
                    raise
        return self._find(self.content, self.separator or _SEPARATORS, wanted, mapped)

    def _by_colons(self, wanted: Columns, mapped: Chosen) -> Sheet:
        colons = _COLONS.encode()
        content = Text.scan(lambda: (each.replace(b"::", colons) for each in self.content.blocks()))
        return self._find(content, _COLONS, wanted, mapped)

    def _find(self, content: Text, separators: str, wanted: Columns, mapped: Chosen) -> Sheet:
        require_short_lines(next(content.blocks()))
        text = content.head.decode(errors="replace")
        heads = {mark: _head(text, mark) for mark in separators}
        # The true separator gives the most rows of one width. Spaces are the last resort.
        marks = sorted(heads, key=lambda mark: (mark == " ", -_shape(heads[mark])[1]))
        if marks[0] == "\t" and _mixes_tabs_and_spaces(heads):
            marks.insert(0, " ")
        for mark in marks:
            head = heads[mark]
            for index, header, is_data, padded in _candidates(text, head, mark, wanted, mapped):
                known = _headerless(head[index][1], mark)
                if known:
                    header, is_data = known.header.split(), True
                if not (positions := find_columns(header, wanted, mapped)):
                    continue
                line, cells = head[index]
                first_line = line if is_data else line + 1 + "".join(cells).count("\n")
                below = [row for row in head if row[0] >= first_line and row[1][0][:1] != "#"]
                units = _row_of_units(below[0][1], positions, padded) if below else {}
                first_line = below[0][0] + 1 if units else first_line
                # Under positions, a first row with a broken cell passes for the header.
                is_doubtful = _is_by_position(wanted, mapped) and not (is_data or wanted.column_per)
                above = head[: index + is_doubtful]
                titles = known.title_lines if known else 0
                lost = [at for at, row in above if at > titles and _is_like_data(row, len(header))]
                return Sheet(
                    known.layout if known else "delimited text",
                    header,
                    positions,
                    TableBody(content, first_line, header, mark, padded).batches,
                    "line",
                    mark,
                    units,
                    {"another form than the rows below": lost},
                    is_fixed=bool(known),
                )
        raise _why_not(text, [(mark, heads[mark]) for mark in marks], wanted, mapped)


def _candidates(
    text: str, head: list[Row], separator: str, wanted: Columns, mapped: Chosen
) -> Iterator[tuple[int, list[str], bool, bool]]:
    """Where a table may start: the row, its headings, whether it is data, and whether padded."""
    width, by_position = _shape(head)[0], _is_by_position(wanted, mapped)
    for index, (_, cells) in enumerate(head):
        if len(cells) < 2:
            continue
        header, padded = _header(text, head[index:], separator)
        if header is None:
            continue
        if not by_position:
            yield index, header, False, padded
        elif len(header) == width or padded:
            if _holds_data(header, mapped) and wanted.column_per != "interval":
                yield index, [""] * len(header), True, padded
            elif any(_holds_data(row, mapped) for _, row in head[index + 1 : index + 2]):
                yield index, header, False, padded


def _why_not(
    text: str, heads: list[tuple[str, list[Row]]], wanted: Columns, mapped: Chosen
) -> InputError:
    for mark, head in heads:
        for index, (line, cells) in enumerate(head):
            is_misfit = len(cells) > 1 and _header(text, head[index:], mark)[0] is None
            if is_misfit and find_columns(cells, wanted, mapped):
                return InputError(
                    f"line {line} splits into {len(cells)} headings, more than its rows have "
                    "cells; put headings that hold spaces in quotes, "
                    "or give each column's position from 1 in columns"
                )
    head = heads[0][1]
    widest = next((cells for _, cells in head if len(cells) == _shape(head)[0]), None)
    return missing_columns(widest or text.strip().split("\n", 1)[:1], wanted, mapped)


def _header(text: str, head: list[Row], separator: str) -> tuple[list[str] | None, bool]:
    """The first row of `head` as headings, and whether the table's empty cells are padding."""
    (line, cells), rows = head[0], [cells for _, cells in head[1:]]
    if separator not in " \t":
        return cells, False
    if separator == "\t" and is_padded(cells, rows):
        return filled(cells), True
    written = next(islice(_lines(text), line - 1, None))
    return fitted_header(cells, written, rows, separator), False


def _headerless(cells: list[str], separator: str) -> _Headerless | None:
    row = ",".join(cell.strip().replace(",", ".") for cell in cells)[:1000]
    fitting = (each for each in _HEADERLESS if separator in each.separators)
    return next((each for each in fitting if re.fullmatch(each.row, row)), None)


def _is_by_position(wanted: Columns, mapped: Chosen) -> bool:
    return any(all(type(mapped.get(role)) is int for role in roles) for roles in wanted.required)


def _holds_data(cells: list[str], mapped: Chosen) -> bool:
    return all(
        at <= len(cells) and re.match(r"\W*\d|.*\d:\d|.*\d{4}|.*\([-\d]", cells[at - 1][:100])
        for role, at in mapped.items()
        if type(at) is int and role not in NAME_ROLES
    )


def _is_like_data(cells: list[str], width: int) -> bool:
    """Whether a line has about a row's worth of numbers, however they are separated."""
    words = re.findall(r"[^\s,;|\a]+", " ".join(cells))
    numbers = sum(bool(re.match(r"[+-]?\d", word)) for word in words)
    is_remark = "".join(cells).startswith(COMMENT_MARKS)
    return not is_remark and len(words) >= width - 1 and 2 * numbers > len(words)


def _mixes_tabs_and_spaces(heads: dict[str, list[Row]]) -> bool:
    """Whether some rows have spaces just where the others have tabs."""
    by_tab = [(line, [cell.strip() for cell in cells]) for line, cells in heads["\t"]]
    by_space = dict(heads.get(" ", ()))
    width = _shape(by_tab)[0]
    others = [by_space.get(line, []) for line, cells in by_tab if len(cells) < width]
    alike = all(by_space.get(line) == cells for line, cells in by_tab if len(cells) == width)
    return alike and any(len(row) == width and _is_like_data(row, width) for row in others)


def _row_of_units(row: list[str], positions: dict[Role, int], padded: bool) -> dict[Role, str]:
    """The units, if `row` gives one for every quantity, as loggers do under their header."""
    row = filled(row) if padded else row
    quantities = {role: at for role, at in positions.items() if role not in (*NAME_ROLES, "count")}
    cells = {role: row[at].strip(" ()[]") for role, at in quantities.items() if at < len(row)}
    units: dict[Role, str] = {
        role: plain(cell)[1] for role, cell in cells.items() if cell.isalpha() or cell == "°"
    }
    return units if len(units) == len(quantities) and all(units.values()) else {}


def _shape(head: list[Row]) -> tuple[int, int]:
    """The commonest width of two cells or more, and how many rows have it."""
    widths = Counter(len(cells) for _, cells in reversed(head) if len(cells) > 1)
    return widths.most_common(1)[0] if widths else (0, 0)


def _head(text: str, separator: str) -> list[Row]:
    head: list[Row] = []
    try:
        head.extend(islice(split_rows(_lines(text), separator), _HEAD_ROWS))
    except InputError:
        return head  # a wrong separator breaks quoting; with the right one, the fault comes again
    return head


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r".*\n|.+", text))
