"""Telling a table's format from its content, and handing it to that format's adapter."""

import re
from typing import Protocol

from ucran_emulator.files import access_logs, ns2
from ucran_emulator.files.decoding import read_text
from ucran_emulator.files.delimited import DelimitedText
from ucran_emulator.files.geojson import geojson_rows
from ucran_emulator.files.headings import Chosen, Columns
from ucran_emulator.files.parquet import parquet_rows
from ucran_emulator.files.sheets import Sheet
from ucran_emulator.files.unpacking import binary_format
from ucran_emulator.files.workbooks import Workbook
from ucran_emulator.files.xml_formats import xml_rows
from ucran_model.scenario.sources import TableFile


class Document(Protocol):
    def sheet(self, wanted: Columns, mapped: Chosen) -> Sheet:
        """The table that has the wanted columns. Raises MissingColumnsError if there is none."""


def open_document(source: TableFile, wanted: Columns) -> tuple[Document, str | None]:
    """The file, and its code page if that had to be guessed."""
    match binary_format(source.path):
        case "parquet":
            return parquet_rows(source.path), None
        case "workbook":
            return Workbook(source.path, source.sheet), None
    content = read_text(source.path, source.member, source.encoding)
    head, guess = content.head, content.guess
    if source.path.lower().endswith("json") or re.match(rb'\s*(\{\s*["}]|\[\s*[{\]])', head):
        return geojson_rows(content.whole()), guess
    if re.match(rb"\s*<[?!a-z]", head):
        return xml_rows(content.whole()), guess
    # Positions, or a separator, ask for a plain table.
    if not (source.separator or any(type(at) is int for at in source.columns.values())):
        if access_logs.recognise(content):
            return access_logs.log_rows(content), guess
        if ns2.recognise(content):
            return ns2.movement_rows(content, timed="time" in wanted.headings), guess
    return DelimitedText(content, source.separator), guess
