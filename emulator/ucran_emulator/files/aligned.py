"""Tables lined up with spaces or tabs, whose header may split into more cells than its rows."""

import re
from collections import Counter

COMMENT_MARKS = ("#", "%", "//")


def is_padded(header: list[str], rows: list[list[str]]) -> bool:
    """Whether tabs were repeated to line the columns up, so that empty cells mean nothing."""
    lines = [header, *_data(header, rows)]
    return len(set(map(len, lines))) > 1 and len({len(filled(cells)) for cells in lines}) == 1


def filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell.strip()]


def fitted_header(
    header: list[str], line: str, rows: list[list[str]], separator: str
) -> list[str] | None:
    """The headings of `line`, one a column. None if there are too many to tell which is which."""
    rows = _data(header, rows)
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda each: widths[each], default=len(header))
    if len(header) <= width:
        is_mark = separator == " " and header[0] in COMMENT_MARKS and not _are_numbered(rows)
        return header[1:] if is_mark else header
    if header[0] == "#Fields:":  # the W3C log format of IIS and of content delivery networks
        return header[1:]
    marks = "".join(COMMENT_MARKS)
    bare = header if header[0].strip(marks + " ") else header[1:]
    readings = [bare, filled(bare)]
    if separator == " ":
        line = line.strip().lstrip(marks).strip()
        readings += [re.split(r"\s{2,}|\t", line), re.split(r"\s+(?![\s(\[])", line)]
    for headings in readings:
        if len(headings) == width:
            return headings
    # Single tabs leave no doubt: the rows merely end early.
    is_plain = separator == "\t" and all(map(str.strip, bare)) and bare == header
    return header if is_plain or max(widths) >= len(header) else None


def _are_numbered(rows: list[list[str]]) -> bool:
    """Whether the first column counts the rows, so that "#" may be its heading."""
    firsts = [cells[0] for cells in rows]
    return any(firsts == [str(start + at) for at in range(len(rows))] for start in (0, 1))


def _data(header: list[str], rows: list[list[str]]) -> list[list[str]]:
    return [cells for cells in rows if cells != header and not cells[0].startswith(COMMENT_MARKS)]
