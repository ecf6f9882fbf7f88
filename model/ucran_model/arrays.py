"""Array types, and a base for records whose arrays nobody may change."""

import functools
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Bools: TypeAlias = NDArray[np.bool_]
Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]

_Scalar = TypeVar("_Scalar", bound=np.generic)
_FEW_ENTRIES = 1000  # beyond this, searching in one dimension is much faster than in two


def read_only(array: NDArray[_Scalar]) -> NDArray[_Scalar]:
    view = array.view()
    view.setflags(write=False)
    return view


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """As in Python 3.12: without the one lock that makes each instance wait for all others."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            value = instance.__dict__[self.attrname] = self.func(instance)
            return value


class ReadOnlyArrays:
    """Makes a dataclass's arrays read-only, so a policy cannot alter what it is judged against."""

    def __post_init__(self) -> None:
        fields = vars(self)
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                fields[name] = read_only(value)


def true_pairs(mask: Bools) -> tuple[Ints, ...]:
    """The row and the column of each entry that is set in `mask` [N, M]."""
    if mask.size < _FEW_ENTRIES:
        return mask.nonzero()
    return np.divmod(mask.ravel().nonzero()[0], mask.shape[1])


def true_columns(mask: Bools) -> Ints:
    """The columns that are set in each row of `mask` [N, M], as [N, widest], padded with -1."""
    rows, columns = true_pairs(mask)
    counts = np.bincount(rows, minlength=len(mask))
    widest = counts[counts.argmax()] if len(counts) else 0
    if widest * len(mask) == len(columns):
        return columns.reshape(len(mask), widest)
    table = np.full((len(mask), widest), -1)
    table[np.arange(widest) < counts[:, None]] = columns
    return table
