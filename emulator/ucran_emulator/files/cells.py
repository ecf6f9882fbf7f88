"""A column of text in Arrow's memory. What Arrow cannot read, Python reads once for each value."""

import re
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ucran_model.arrays import Bools, Floats

Codes: TypeAlias = NDArray[np.signedinteger[Any]]  # places in a list, in 32 bits to save memory

PLAIN_NUMBER = r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?"
LONGEST = 64  # characters of a number or a time
_SAMPLE_ROWS = 5_000


class Cells:
    """N strings, in chunks of a size that is cheap to copy."""

    def __init__(self, chunks: Iterable[pa.Array]) -> None:
        self.array = pa.chunked_array([chunk for chunk in chunks if len(chunk)], pa.string())

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, row: int) -> str:
        return str(self.array[row].as_py())

    def sample(self) -> dict[int, str]:
        """By row, the cells that show how the column is spelt: all, or an even spread of them."""
        step = len(self) // _SAMPLE_ROWS + 1
        cells: dict[int, str] = {}
        start = 0
        for chunk in self.array.chunks:  # taking from the whole would first copy it
            rows = np.arange(-start % step, len(chunk), step)
            cells.update(zip((start + rows).tolist(), chunk.take(rows).to_pylist(), strict=True))
            start += len(chunk)
        return {row: cell[:LONGEST] for row, cell in cells.items()}

    def matches(self, pattern: str) -> Bools:
        """[N] which cells match as a whole. The pattern is RE2's: no look-around."""
        return np.asarray(pc.match_substring_regex(self.array, f"^(?:{pattern})$"), dtype=bool)

    def distinct(self) -> tuple[list[str], Codes]:
        """The different cells in order of appearance, and [N] each row's place among them."""
        if not len(self):
            return [], np.zeros(0, int)
        chunks = self.array.dictionary_encode().chunks
        codes = np.concatenate([chunk.indices for chunk in chunks])
        return chunks[-1].dictionary.to_pylist(), codes

    def mapped(self, change: Callable[[str], str]) -> "Cells":
        return Cells(_mapped(chunk, change) for chunk in self.array.chunks)

    def floats(self, read: Callable[[str], float], decimal: str = ".") -> Floats:
        """[N] the plain numbers with that decimal mark, and what `read` makes of the rest."""
        parts = [floats_of(chunk, read, decimal) for chunk in self.array.chunks]
        return np.concatenate([np.zeros(0), *parts])


def floats_of(chunk: pa.Array, read: Callable[[str], float], decimal: str = ".") -> Floats:
    if decimal == ".":
        try:  # a failing cast is slow, so the first few cells try it out
            chunk[:20].cast(pa.float64())
            return np.array(chunk.cast(pa.float64()))
        except pa.ArrowInvalid:
            pass
    is_plain = pc.match_substring_regex(chunk, "^" + PLAIN_NUMBER.replace(".", decimal) + "$")
    plain, others = np.asarray(is_plain), chunk.filter(pc.invert(is_plain)).dictionary_encode()
    values = np.empty(len(chunk))
    values[plain] = pc.replace_substring(chunk.filter(is_plain), ",", ".").cast(pa.float64())
    known = np.array([read(cell[:LONGEST]) for cell in others.dictionary.to_pylist()], float)
    values[~plain] = known[np.asarray(others.indices)]
    return values


def tidied(chunk: pa.Array, *, is_name: bool) -> pa.Array:
    """Trimmed, and in Unicode's plainest forms. A quantity also gets the digits 0 to 9."""
    if not pc.all(pc.string_is_ascii(chunk), min_count=0).as_py():
        chunk = _mapped(chunk, lambda cell: normalize("NFKC", cell))
        if not is_name:
            chunk = _mapped(chunk, lambda cell: re.sub(r"[^\D0-9]", _western_digit, cell))
    return pc.utf8_trim_whitespace(chunk)


def _western_digit(digit: re.Match[str]) -> str:
    return str(int(digit[0]))


def _mapped(chunk: pa.Array, change: Callable[[str], str]) -> pa.Array:
    encoded = chunk.dictionary_encode()
    changed = pa.array(map(change, encoded.dictionary.to_pylist()), pa.string())
    return changed.take(encoded.indices)
