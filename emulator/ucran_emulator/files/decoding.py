"""The text of a data file, whatever it was saved as."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from ucran_emulator.files.unpacking import blocks_of, read_blocks
from ucran_model import InputError, text

_HEAD_BLOCKS = 3
_WESTERN = "cp1252"
_STRAY = re.compile("[\udc80-\udcff]")  # a byte that was not UTF-8
_NOT_TEXT = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0|PAR1": "a packed workbook, archive or Parquet file; unpack it",
    rb"(?s).{257}ustar[\0 ][0 ]": "a tar archive; unpack it first",
    rb"%PDF": "a PDF; save the table as CSV",
}


@dataclass(frozen=True)
class Text:
    """UTF-8 with plain newlines. A file that is so already is read anew, not held in memory."""

    blocks: Callable[[], Iterator[bytes]]
    head: bytes  # the first few blocks
    tail: bytes  # the last one
    lines: int
    blank_lines: int
    guess: str | None = None  # the code page, where nothing says which it is

    @classmethod
    def of(cls, content: bytes, guess: str | None = None) -> "Text":
        return cls.scan(lambda: blocks_of(io.BytesIO(content)), guess)

    @classmethod
    def scan(cls, blocks: Callable[[], Iterator[bytes]], guess: str | None = None) -> "Text":
        head, block, lines, blank_lines = b"", b"", 0, 0
        for number, block in enumerate(blocks()):
            head += block if number < _HEAD_BLOCKS else b""
            ends = np.frombuffer(block, np.uint8) == ord("\n")
            lines += int(np.count_nonzero(ends))
            blank_lines += int(np.count_nonzero(ends[1:] & ends[:-1])) + block.startswith(b"\n")
        return cls(blocks, head, block, lines + (not block.endswith(b"\n")), blank_lines, guess)

    def whole(self) -> bytes:
        return b"".join(self.blocks())


def read_text(path: str, member: str | None, encoding: str | None) -> Text:
    blocks = partial(read_blocks, path, member)
    start = next(blocks(), b"")
    for mark, kind in _NOT_TEXT.items():
        if re.match(mark, start):
            raise InputError(f"this is {kind}")
    content = None
    with suppress(UnicodeError):
        content = None if encoding else Text.scan(lambda: _plain_utf8(blocks()))
    if content is None:
        decoded, guess = _decode(b"".join(blocks()), encoding)
        # Fixed-width exports pad with NUL, and DOS tools end a file with Ctrl-Z.
        content = Text.of(decoded.replace("\0", "").rstrip("\x1a").encode(), guess)
    if re.search(b"[\x01-\x06]", content.head[:4096]):
        raise InputError("this is not text; save the table as CSV in UTF-8")
    if not content.head.strip():
        raise InputError("the file is empty")
    return content


def _plain_utf8(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Without a byte-order mark or Windows's line ends. Raises UnicodeError if more is needed."""
    for number, raw in enumerate(blocks):
        block = raw.replace(b"\r\n", b"\n") if b"\r" in raw else raw
        if b"\0" in block or b"\r" in block or block.endswith(b"\x1a"):
            raise UnicodeError
        if not block.isascii():
            block.decode()
        yield block if number else block.removeprefix(codecs.BOM_UTF8)


def _decode(data: bytes, encoding: str | None) -> tuple[str, str | None]:
    if encoding:
        try:
            return text.decode(data.decode(encoding).encode()), None
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}; name one such as cp1252") from None
        except ValueError:
            raise InputError(f"the file is not in {encoding}; correct its encoding") from None
    try:
        return text.decode(data), None
    except InputError:
        if b"\0" in data[:4]:  # damaged UTF-16 or -32
            raise
    mixed = data.decode("utf-8-sig", errors="surrogateescape")
    if len(_STRAY.findall(mixed)) * 4 <= len(mixed) - len(mixed.encode("ascii", "ignore")):
        return text.decode(_STRAY.sub(_as_western, mixed).encode()), "utf-8 and cp1252"
    guess = _code_page(data)
    return text.decode(data.decode(guess, errors="replace").encode()), guess


def _as_western(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode(_WESTERN, errors="replace")


def _code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    words = islice(re.finditer(rb"[A-Za-z]{0,30}[\x80-\xff][A-z\x80-\xff]*", data), 2000)
    sample = b" ".join(word[0] for word in words)
    # Western words have an accent here and there, and detectors mistake short samples of them.
    if not re.search(rb"[\x80-\xff]{4}", sample):
        return _WESTERN
    best = from_bytes(sample).best()
    return best.encoding if best and not best.encoding.startswith("utf") else _WESTERN
