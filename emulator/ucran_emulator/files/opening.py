"""Opening a file that a scenario names, so that every fault names the file."""

import stat
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, BinaryIO

from ucran_model import InputError


@contextmanager
def naming(path: str) -> Iterator[None]:
    """Puts `path` in front of the message of an InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@contextmanager
def reporting_damage() -> Iterator[None]:
    """For calls into a format's library. Those raise a dozen kinds of error for a damaged file."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error)[:100]}"
        raise InputError(f"the file is damaged or cut short ({cause}); save it again") from None


def open_file(path: str) -> BinaryIO:
    try:
        if not stat.S_ISREG(Path(path).stat().st_mode):
            raise OSError(0, "Not a regular file")
        return Path(path).open("rb")
    except OSError as error:
        raise InputError(f"{error.strerror}; check the path") from None
    except ValueError:
        raise InputError("not a valid path") from None


def open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    """A file in a ZIP archive. Python unpacks only these two methods a bounded piece at a time."""
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name[:60]!r} is packed with an unusual method; unpack it first")
    if member.flag_bits & 1:
        raise InputError(f"{name[:60]!r} needs a password; unpack it first")
    return archive.open(member)
