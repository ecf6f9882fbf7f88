"""Reading and writing the files that users name on the command line."""

from pathlib import Path

from ucran_model import InputError


def read_limited(path: Path, limit_bytes: int) -> bytes:
    """A file's bytes, refused before it is read whole if there are more than `limit_bytes`."""
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > limit_bytes:
        raise InputError(f"{path}: the file is over the limit of {limit_bytes / 2**20:g} MiB")
    return data


def csv_cell(value: object) -> object:
    """`value`, marked as text where a spreadsheet would run it as a formula."""
    if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n")):
        return f"'{value}"
    return value
