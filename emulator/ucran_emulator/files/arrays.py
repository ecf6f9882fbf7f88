"""Named arrays in NumPy, MATLAB and HDF5 files. Shapes are known before data is unpacked."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ucran_emulator.files.opening import open_file, open_member, reporting_damage
from ucran_model import InputError, limits

UNNAMED = "array"  # the only one of an .npy file
_PAIRS = (("real", "imag"), ("re", "im"))  # h5py itself reads ("r", "i") as complex
_MATLAB_NUMBERS = ("double", "single", "int", "uint")


@dataclass(frozen=True)
class StoredArray:
    shape: tuple[int, ...]
    numeric: bool
    _unpack: Callable[[], NDArray[Any]]
    from_matlab: bool = False  # which drops trailing axes of length 1

    def load(self, name: str) -> NDArray[Any]:
        if not self.numeric:
            raise InputError(f"{name} does not hold numbers; save it as a plain numeric array")
        limits.require_at_most(math.prod(self.shape), limits.MAX_CHANNEL_ENTRIES, f"{name} entries")
        return self._unpack()


@contextmanager
def open_arrays(path: str) -> Iterator[dict[str, StoredArray]]:
    """The arrays of a file by name, such as "data/csi" within a group or a struct."""
    with open_file(path) as file:
        list_arrays = _reader_for(file)
        with reporting_damage():
            yield list_arrays(file)


def array_format(path: str) -> str:
    with open_file(path) as file:
        reader = _reader_for(file)
        if reader is _hdf5:
            return "MATLAB" if file.read(6) == b"MATLAB" else "HDF5"
    return "MATLAB" if reader is _mat5 else "NumPy"


def _reader_for(file: BinaryIO) -> Callable[[BinaryIO], dict[str, StoredArray]]:
    head = file.read(128)
    file.seek(0)
    if head.startswith(b"PK"):
        return _npz
    if head.startswith(b"\x93NUMPY"):
        return _npy
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")):
        return _hdf5
    if head[126:] in (b"IM", b"MI"):
        return _mat5
    cause = "not a NumPy .npz, MATLAB .mat or HDF5 file" if head else "the file is empty"
    raise InputError(f"{cause}; save the trace with numpy.savez or MATLAB's save")


def _npy_array(reopen: Callable[[], Any]) -> StoredArray:
    stream, npy = reopen(), np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    return StoredArray(shape, dtype.kind in "iufc", lambda: npy.read_array(reopen()))


def _npy(file: BinaryIO) -> dict[str, StoredArray]:
    def rewound() -> BinaryIO:
        file.seek(0)
        return file

    return {UNNAMED: _npy_array(rewound)}


def _npz(file: BinaryIO) -> dict[str, StoredArray]:
    archive = zipfile.ZipFile(file)
    return {
        name.removesuffix(".npy"): _npy_array(partial(open_member, archive, name))
        for name in archive.namelist()
        if name.endswith(".npy")
    }


def _mat5(file: Any) -> dict[str, StoredArray]:
    from scipy.io import loadmat

    def unpack(name: str) -> NDArray[Any]:
        return np.asarray(loadmat(file, variable_names=[name])[name])

    variables = _mat5_variables(file)
    arrays = {
        name: StoredArray(shape, kind.startswith(_MATLAB_NUMBERS), partial(unpack, name), True)
        for name, shape, kind in variables
    }
    # A struct shows its fields only when it is unpacked, so that is the last resort.
    if not any(len(array.shape) > 2 for array in arrays.values()):
        for name, shape, kind in variables:
            if kind == "struct" and shape == (1, 1):
                arrays |= _fields(name, unpack(name))
    return arrays


def _mat5_variables(file: Any) -> list[tuple[str, tuple[int, ...], str]]:
    from scipy.io.matlab import varmats_from_mat, whosmat

    try:
        return list(whosmat(file))
    except TypeError:  # SciPy cannot list an object, such as a string or a table
        variables: list[Any] = []
        separate: list[Any] = varmats_from_mat(file)
        for name, alone in separate:
            with suppress(TypeError):
                variables += whosmat(alone) if name else []
        return variables


def _fields(name: str, value: Any) -> dict[str, StoredArray]:
    if type(value) is not np.ndarray:
        return {}
    if not (value.dtype.names and value.size == 1):
        return {name: StoredArray(value.shape, value.dtype.kind in "iufc", lambda: value, True)}
    nested = (_fields(f"{name}/{field}", value[field].item()) for field in value.dtype.names)
    return {path: array for arrays in nested for path, array in arrays.items()}


def _hdf5(file: BinaryIO) -> dict[str, StoredArray]:
    import h5py

    # MATLAB stores its axes in reverse, and complex numbers as pairs named real and imag.
    matlab = file.read(6) == b"MATLAB"
    root = h5py.File(file.name, locking=False)
    arrays = {}

    def unpack(name: str) -> NDArray[Any]:
        values = root[name][()]
        if pair := values.dtype.names:
            values = values[pair[0]] + 1j * values[pair[1]]
        return np.asarray(values.T if matlab else values)

    def note(name: str, link: object) -> None:
        # Other links, and external storage, would read other files than the one that was named.
        if name.startswith("#") or not isinstance(link, h5py.HardLink):  # "#" is MATLAB's own
            return
        data = root[name]
        if isinstance(data, h5py.Dataset) and data.shape and not (data.external or data.is_virtual):
            paired = data.dtype.names in _PAIRS and data.dtype.itemsize <= 16
            numeric = paired or data.dtype.kind in "iufc"
            shape = data.shape[::-1] if matlab else data.shape
            arrays[name] = StoredArray(shape, numeric, partial(unpack, name), matlab)

    root.visititems_links(note)
    return arrays
