"""Array types, and a base for records whose arrays nobody may change."""

from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Bools: TypeAlias = NDArray[np.bool_]
Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]

_Scalar = TypeVar("_Scalar", bound=np.generic)


def read_only(array: NDArray[_Scalar]) -> NDArray[_Scalar]:
    view = array.view()
    view.setflags(write=False)
    return view


class ReadOnlyArrays:
    """Makes a dataclass's arrays read-only, so a policy cannot alter what it is judged against."""

    def __post_init__(self) -> None:
        fields = vars(self)
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                fields[name] = read_only(value)


def true_columns(mask: Bools) -> Ints:
    """The columns that are set in each row of `mask` [N, M], as [N, widest], padded with -1."""
    rows, columns = np.divmod(mask.ravel().nonzero()[0], max(mask.shape[1], 1))
    counts = np.bincount(rows, minlength=len(mask))
    widest = counts.max(initial=0)
    if widest * len(mask) == len(columns):
        return columns.reshape(len(mask), widest)
    table = np.full((len(mask), widest), -1)
    table[np.arange(widest) < counts[:, None]] = columns
    return table
