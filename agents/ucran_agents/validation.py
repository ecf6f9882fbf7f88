"""Reading what a backend gave. A value of the wrong kind raises InputError with its name."""

import contextlib
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ucran_model import InputError

_REAL, COMPLEX, BOOL = "iuf", "iufc", "b"  # NumPy's kinds

_Kind = TypeVar("_Kind")


def wrong(name: str, value: object, wanted: str) -> InputError:
    return InputError(f"{name} must be {wanted}, not {value!r:.60}")


def instance(name: str, value: object, kind: type[_Kind]) -> _Kind:
    if not isinstance(value, kind):
        raise wrong(name, value, f"a {kind.__name__}")
    return value


def items(name: str, value: object) -> list[Any]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise wrong(name, value, "a list")
    return list(value)


def array(name: str, value: object, wanted: str, kinds: str = _REAL) -> NDArray[Any]:
    try:
        values = np.asarray(value)
    except ValueError:  # rows of unequal length
        raise wrong(name, value, wanted) from None
    if values.dtype.kind not in kinds:
        raise wrong(name, value, wanted)
    return values


def column(name: str, value: object, users: int, one: str, kinds: str = _REAL) -> list[Any]:
    """A value for each user, from as many or from one."""
    wanted = f"one {one}, or one for each of the {users} users"
    values = array(name, value, wanted, kinds)
    if values.shape not in ((), (users,)):
        raise wrong(name, value, wanted)
    return list(np.broadcast_to(values, users).tolist())


def number(name: str, value: Any) -> float:
    if isinstance(value, float):
        return value
    with contextlib.suppress(OverflowError, TypeError, ValueError):
        if not isinstance(value, str | bytes) and np.ndim(value) == 0 and np.isrealobj(value):
            return float(value)
    raise wrong(name, value, "one number")


def whole(name: str, value: object, most: int = 2**32 - 1) -> int:
    """2.0 counts as 2."""
    exact = value if isinstance(value, int) else number(name, value)
    if not 0 <= exact <= most or exact % 1:
        raise wrong(name, value, f"a whole number from 0 to {most}")
    return int(exact)
