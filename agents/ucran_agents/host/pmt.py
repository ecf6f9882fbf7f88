"""GNU Radio's polymorphic types (PMTs), as its ZeroMQ blocks serialise them.

A value is one byte that names its type, and then its content, big-endian.

    PMT                              Python
    nil, boolean, number, symbol     None, bool, int, float, complex, str
    pair                             Pair
    dictionary                       dict
    vector, tuple                    tuple
    uniform vector                   a NumPy array
"""

import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucran_model import InputError

_MAX_DEPTH = 16
_MAX_VALUES = 4096  # bounds the time that one message takes; a uniform vector counts as one

_TRUE, _FALSE, _SYMBOL, _INT32, _DOUBLE, _COMPLEX, _NIL, _PAIR = range(8)
_VECTOR, _DICT, _UNIFORM, _UINT64, _TUPLE, _INT64 = range(8, 14)
_CONSTANTS = {_TRUE: True, _FALSE: False, _NIL: None}
_NUMBERS = {_INT32: ">i", _INT64: ">q", _UINT64: ">Q", _DOUBLE: ">d"}
_ELEMENTS = [  # of a uniform vector, in the order of their codes
    np.dtype(f">{kind}")
    for kind in ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16")
]


class Pair(NamedTuple):
    """A PDU is a pair of a dictionary and a uniform vector."""

    car: Any
    cdr: Any


class PmtReader:
    """Reads values from `data` one after another. Raises InputError where they are malformed."""

    def __init__(self, data: bytes) -> None:
        self.rest = memoryview(data)
        self._values = 0

    def take(self, size_bytes: int) -> memoryview:
        if size_bytes > len(self.rest):
            raise InputError(f"the PMT is cut short by {size_bytes - len(self.rest):,} byte(s)")
        taken, self.rest = self.rest[:size_bytes], self.rest[size_bytes:]
        return taken

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def value(self, depth: int = 0) -> Any:
        self._values += 1
        if depth > _MAX_DEPTH:
            raise InputError(f"the PMT is nested more than {_MAX_DEPTH} deep")
        if self._values > _MAX_VALUES:
            raise InputError(f"the PMT has more than {_MAX_VALUES:,} values")
        (kind,) = self.take(1)
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in _NUMBERS:
            return self.unpack(_NUMBERS[kind])[0]
        if kind == _COMPLEX:
            return complex(*self.unpack(">dd"))
        if kind == _SYMBOL:
            return self._symbol()
        if kind in (_VECTOR, _TUPLE):
            return tuple(self.value(depth + 1) for _ in range(*self.unpack(">I")))
        if kind == _UNIFORM:
            return self._uniform_vector()
        if kind == _DICT or (kind == _PAIR and self._is_at_entry()):
            return self._dictionary(depth)
        if kind == _PAIR:
            return Pair(self.value(depth + 1), self.value(depth + 1))
        raise InputError(f"the PMT has a value of the unknown type {kind:#04x}")

    def _is_at_entry(self) -> bool:
        """Before GNU Radio 3.9, a dictionary was a plain list of (symbol, value) pairs."""
        return self.rest[:2] == bytes([_PAIR, _SYMBOL])

    def _symbol(self) -> str:
        try:
            return str(self.take(*self.unpack(">H")), "utf-8")
        except UnicodeDecodeError:
            raise InputError("the PMT has a symbol that is not UTF-8") from None

    def _uniform_vector(self) -> NDArray[Any]:
        element, count, padding_bytes = self.unpack(">BIB")
        if element >= len(_ELEMENTS):
            raise InputError(f"the PMT has a vector of the unknown type {element:#04x}")
        self.take(padding_bytes)
        return np.frombuffer(self.take(count * _ELEMENTS[element].itemsize), _ELEMENTS[element])

    def _dictionary(self, depth: int) -> dict[str, Any]:
        """A linked list on the wire. It is read in a loop, so that its length is no depth."""
        entries: dict[str, Any] = {}
        link = _DICT
        while link != _NIL:
            if link not in (_DICT, _PAIR) or not self._is_at_entry():
                raise InputError("the PMT has a dictionary whose entries are not (symbol, value)")
            self.take(2)
            entries.setdefault(self._symbol(), self.value(depth + 1))  # GNU Radio finds the first
            (link,) = self.take(1)
        return entries


def deserialise(data: bytes) -> Any:
    """The one value that `data` holds."""
    reader = PmtReader(data)
    value = reader.value()
    if reader.rest:
        raise InputError(f"the PMT is followed by {len(reader.rest):,} more byte(s)")
    return value


def serialise(value: object) -> bytes:
    """`value` as a PMT. A list or a tuple becomes a vector."""
    match value:
        case None:
            return bytes([_NIL])
        case bool():
            return bytes([_TRUE if value else _FALSE])
        case int():
            kind = _INT32 if abs(value) < 2**31 else _INT64 if value < 2**63 else _UINT64
            return bytes([kind]) + struct.pack(_NUMBERS[kind], value)
        case float():
            return struct.pack(">Bd", _DOUBLE, value)
        case str():
            return struct.pack(">BH", _SYMBOL, len(text := value.encode())) + text
        case Pair(car, cdr):
            return bytes([_PAIR]) + serialise(car) + serialise(cdr)
        case Mapping():
            entries = (bytes([_DICT]) + serialise(Pair(*entry)) for entry in value.items())
            return b"".join(entries) + bytes([_NIL])
        case list() | tuple():
            return struct.pack(">BI", _VECTOR, len(value)) + b"".join(map(serialise, value))
        case np.ndarray():
            dtype = value.dtype.newbyteorder(">")
            heading = struct.pack(">BBIBx", _UNIFORM, _ELEMENTS.index(dtype), value.size, 1)
            return heading + value.astype(dtype).tobytes()
    raise TypeError(f"no PMT can hold a {type(value).__name__}")
