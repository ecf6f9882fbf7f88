"""Excel and OpenDocument workbooks. A sheet is read as if it had been saved as CSV."""

import csv
import io
import json
import zipfile
from dataclasses import replace
from datetime import timedelta
from typing import TYPE_CHECKING, BinaryIO

from ucran_emulator.files.decoding import Text
from ucran_emulator.files.findings import warn
from ucran_emulator.files.headings import Chosen, Columns, MissingColumnsError
from ucran_emulator.files.isolation import run_isolated
from ucran_emulator.files.opening import open_file, reporting_damage
from ucran_emulator.files.unpacking import require_archive_size, require_size
from ucran_model import InputError, text

if TYPE_CHECKING:
    from ucran_emulator.files.sheets import Sheet


class Workbook:
    def __init__(self, path: str, sheet: str | None) -> None:
        self._path = path
        self._texts: dict[str, str] = json.loads(run_isolated(sheets_as_csv, path, sheet))

    def sheet(self, wanted: Columns, mapped: Chosen) -> "Sheet":
        """The first that has the wanted columns."""
        # The isolated reader imports this module, and needs no Arrow.
        from ucran_emulator.files.delimited import DelimitedText

        found, faults = {}, []
        for name, content in self._texts.items():
            try:
                found[name] = DelimitedText(Text.of(content.encode()), ",").sheet(wanted, mapped)
            except MissingColumnsError as error:
                faults.append(f"sheet {name!r}: {error}")
        if not found:
            raise MissingColumnsError(faults[0] if faults else "the workbook is empty")
        name, *others = found
        if others:
            fix = "set sheet"
            warn("read only one sheet", self._path, sheet=name, others=", ".join(others), fix=fix)
        return replace(found[name], layout=f"workbook, sheet {name!r}", line_word="row")


def sheets_as_csv(path: str, wanted: str | None) -> bytes:
    """JSON with the text of the `wanted` sheet, or of each that is not empty. Run it isolated."""
    from python_calamine import CalamineWorkbook

    texts, size = {}, 0
    with open_file(path) as file, reporting_damage():
        if zipfile.is_zipfile(file) and not _is_old_excel(file):
            require_archive_size(zipfile.ZipFile(file))
        else:
            require_size(file.seek(0, io.SEEK_END))
        file.seek(0)
        workbook = CalamineWorkbook.from_filelike(file)
        if wanted and wanted not in workbook.sheet_names:
            advice = text.suggestion(wanted, workbook.sheet_names)
            raise InputError(f"there is no sheet {wanted!r}; {advice}")
        for name in [wanted] if wanted else workbook.sheet_names:
            lines = io.StringIO()
            writer = csv.writer(lines, lineterminator="\n")
            for row in workbook.get_sheet_by_name(name).to_python(skip_empty_area=False):
                size += writer.writerow(map(_as_text, row))
                require_size(size)
            if lines.getvalue().strip(',"\n'):
                texts[name] = lines.getvalue()
    return json.dumps(texts).encode()


def _is_old_excel(file: BinaryIO) -> bool:
    """An .xls file is no ZIP archive, but may end in one that holds its theme."""
    file.seek(0)
    return file.read(2) != b"PK"


def _as_text(cell: object) -> str:
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return " ".join(str(cell).replace("\0", "").splitlines())  # so that lines count as rows do
