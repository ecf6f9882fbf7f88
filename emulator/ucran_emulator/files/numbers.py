"""Numbers and angles as people and spreadsheets write them."""

import math
import re
from functools import partial

import numpy as np

from ucran_emulator.files.cells import PLAIN_NUMBER
from ucran_emulator.files.findings import warn
from ucran_emulator.files.tables import Table
from ucran_model import InputError
from ucran_model.arrays import Floats
from ucran_model.scenario.sources import Role

_PLAIN = re.compile(PLAIN_NUMBER)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_PART = r"(\d+(?:\.\d+)?)"
# Normalising has turned º into o, and ″ into two primes.
_ANGLE = re.compile(
    rf"([NSEW+-]?)\s*{_PART}(?:[°O:\s]+{_PART}(?:['′’:\s]+{_PART})?)?[°O'′’\"”\s]*([NSEW]?)"
)
_OST_OR_OUEST = r".*\d[^\dA-Z]+O"
_TIDY = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys(" '’"))


def numbers(table: Table, *roles: Role) -> Floats:
    """[rows, roles], NaN where a cell is no number. The columns share one decimal mark."""
    mark = table.source.decimal or _decimal_mark(table, roles)
    read = partial(number, mark=mark)
    return np.column_stack([table.cells[role].floats(read, mark) for role in roles])


def degrees(table: Table, role: Role) -> Floats:
    """[rows] from -37.8, "-37,8", "37.8 S" or 37°48'0"S. Angles have no thousands."""
    if role == "lon" and (unclear := table.cells[role].matches(_OST_OR_OUEST)).any():
        where = table.describe(int(unclear.argmax()), role)
        raise InputError(f"{where} may lie east or west; write E or W for O")
    angles = table.cells[role].floats(_angle)
    return np.where(np.isfinite(angles), angles, np.nan)


def number(cell: str, mark: str) -> float:
    """`cell` with that decimal mark and perhaps thousands separators, or else NaN."""
    cell = cell.translate(_TIDY)
    group = "," if mark == "." else "."
    whole, point, fraction = cell.partition(mark)
    if group in whole:
        if not _GROUPED[group].fullmatch(whole):
            return number(cell, group) if not point and cell.count(group) == 1 else math.nan
        whole = whole.replace(group, "")
    plain = f"{whole}.{fraction}" if point else whole
    return float(plain) if _PLAIN.fullmatch(plain) else math.nan


def _decimal_mark(table: Table, roles: tuple[Role, ...]) -> str:
    """The mark that the cells prove. "1,234" proves nothing, and alone it is ambiguous."""
    samples = (table.cells[role].sample() for role in roles)
    columns = [{row: cell.translate(_TIDY) for row, cell in each.items()} for each in samples]
    votes = {".": 0, ",": 0}
    doubtful: dict[str, str] = {}
    for role, column in zip(roles, columns, strict=True):
        for row, cell in column.items():
            last = max(cell.rfind("."), cell.rfind(","))
            if last < 0 or not re.fullmatch(r"[\d.,eE+-]+", cell):
                continue
            mark = cell[last]
            if not _GROUPED[mark].fullmatch(cell):
                votes[mark] += cell.count(mark) == 1
            elif cell.count(mark) > 1:
                votes["," if mark == "." else "."] += 1
            elif mark not in doubtful:
                doubtful[mark] = table.describe(row, role)
    # Spreadsheets that write 1.200 for 1200 separate with semicolons or tabs, and write 950 bare.
    has_bare = any(cell.isdigit() for column in columns for cell in column.values())
    dots_may_group = has_bare and table.sheet.separator in (";", "\t")
    unproven = bool(votes["."]) == bool(votes[","])
    for mark, name in ((",", "comma"), (".", "point")):
        if mark in doubtful and unproven and (mark == "," or dots_may_group):
            raise InputError(
                f"{doubtful[mark]} may have a decimal {name} or a thousands separator; "
                'set decimal = "," or "."'
            )
    if "." in doubtful and unproven and table.sheet.separator == ";":
        fix = 'if they separate thousands, set decimal = ","'
        warn("took points for decimal marks", table.source.path, fix=fix)
    return "," if votes[","] > votes["."] else "."


def _angle(cell: str) -> float:
    cell = cell.replace(",", ".").replace("−", "-").replace("–", "-").lstrip("'")
    if _PLAIN.fullmatch(cell):
        return float(cell)
    match = _ANGLE.fullmatch(cell.upper())
    if not match:
        return math.nan
    before, whole, minutes, seconds, after = match.groups("0")
    if max(float(minutes), float(seconds)) > 60:
        return math.nan
    sign = -1 if {before, after} & {"-", "S", "W"} else 1
    return sign * (float(whole) + float(minutes) / 60 + float(seconds) / 3600)
