"""The bytes of a table, out of whatever it is packed in. Nothing is ever written to disk."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Iterator
from typing import IO, BinaryIO, Literal

from ucran_emulator.files.opening import open_file, open_member, reporting_damage
from ucran_model import InputError, text

MAX_TABLE_BYTES = 256 * 2**20
MAX_LINE_BYTES = 1_000_000
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def binary_format(path: str) -> Literal["parquet", "workbook"] | None:
    """The format of a table that is not text. It is told by content, never by name."""
    with open_file(path) as file:
        head = file.read(4)
        if head == b"PK\x03\x04" and zipfile.is_zipfile(file):
            with reporting_damage(), zipfile.ZipFile(file) as archive:
                return "workbook" if _WORKBOOK_PARTS & set(archive.namelist()) else None
    return "parquet" if head == b"PAR1" else "workbook" if head == b"\xd0\xcf\x11\xe0" else None


def read_blocks(path: str, member: str | None) -> Iterator[bytes]:
    """A file's content, unpacked if it is gzip, bzip2, xz or ZIP. `member` picks from a ZIP."""
    size_bytes = 0
    with open_file(path) as file, reporting_damage():
        for block in blocks_of(_unpacked(file, member)):
            require_size(size_bytes := size_bytes + len(block))
            yield block


def blocks_of(stream: IO[bytes] | io.BufferedIOBase) -> Iterator[bytes]:
    """About a megabyte at a time. A block ends with its last line, unless that is too long."""
    while block := stream.read(MAX_LINE_BYTES) + stream.readline(MAX_LINE_BYTES + 2):
        yield block


def require_size(size_bytes: int) -> None:
    if size_bytes > MAX_TABLE_BYTES:
        raise InputError(f"over the limit of {MAX_TABLE_BYTES >> 20} MiB; cut it down first")


def require_archive_size(archive: zipfile.ZipFile) -> None:
    """For an archive that another library unpacks. A member that lies fails its checksum."""
    require_size(sum(member.file_size for member in archive.infolist()))
    for name in archive.namelist():
        with open_member(archive, name) as member:
            while member.read(2**20):
                pass


def _unpacked(file: BinaryIO, member: str | None) -> IO[bytes] | io.BufferedIOBase:
    head = file.read(10)
    file.seek(0)
    if head.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if re.match(rb"BZh\d1AY&SY", head):
        return bz2.BZ2File(file)
    if head.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(file)
    if head.startswith(b"PK\x03\x04"):
        if not zipfile.is_zipfile(file):
            raise InputError("this workbook or ZIP archive is cut short; save it again")
        archive = zipfile.ZipFile(file)
        name = _member(archive, member)
        require_size(archive.getinfo(name).file_size)
        return open_member(archive, name)
    require_size(os.fstat(file.fileno()).st_size)
    return file


def _member(archive: zipfile.ZipFile, wanted: str | None) -> str:
    names = [name for name in archive.namelist() if not re.search(r"/$|__MACOSX|\.DS_Store", name)]
    if wanted:
        found = [name for name in names if name == wanted or name.endswith(f"/{wanted}")]
    else:  # a KMZ file keeps icons beside its KML
        found = [name for name in names if name.lower().endswith(".kml")] or names
    if len(found) != 1:
        advice = text.suggestion(wanted or "", names)
        raise InputError(f"set member to the file in this archive that is meant: {advice}")
    return found[0]
