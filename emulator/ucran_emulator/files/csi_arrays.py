"""Picking a CSI trace's arrays out of a file, and putting their axes in order."""

import io
import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ucran_emulator.files.arrays import UNNAMED, StoredArray, open_arrays
from ucran_emulator.files.isolation import allow_memory
from ucran_model import InputError, limits, text
from ucran_model.arrays import Floats
from ucran_model.scenario.sources import AXES, Axis, CsiFile

Arrays: TypeAlias = dict[str, Any]

_LIMITS = (limits.MAX_USERS, limits.MAX_STATIONS, limits.MAX_ANTENNAS)
_BYTES_PER_ENTRY = 64  # the file's complex doubles, and the copies made on the way
_USUAL_ANTENNAS = (2, 4, 8, 16, 32, 64, 128, 256)


def extract(stored: dict[str, StoredArray], source: CsiFile) -> Arrays:
    """`csi` [S, U, M, A], and the east and north of `station_xyz_m` and `user_xyz_m` if given.

    `variable`, `shape`, `axes` and `subcarrier` say what was taken from the file.
    """
    name = _variable(stored, source.variable)
    shape, axes = stored[name].shape, source.axes or _assumed_axes(name, stored[name])
    sizes = _sizes(name, stored[name], axes)
    arrays: Arrays = {"variable": name, "shape": shape, "axes": axes}
    subcarrier = sizes["subcarrier"] // 2 if source.subcarrier is None else source.subcarrier
    if subcarrier >= sizes["subcarrier"]:
        raise InputError(
            f"{name} has {sizes['subcarrier']} subcarriers, counted from 0; "
            "lower channel.trace.subcarrier, or name that axis in channel.trace.axes"
        )
    values = stored[name].load(name).reshape(list(sizes.values()))
    values = values.transpose([list(sizes).index(axis) for axis in (*AXES, "subcarrier")])
    arrays |= {"csi": _gains(name, values[..., subcarrier]), "subcarrier": subcarrier}
    rows = {"station_xyz_m": (sizes["station"],), "user_xyz_m": (sizes["slot"], sizes["user"])}
    for key in rows:
        beside = name[: name.rfind("/") + 1] + key
        if (found := beside if beside in stored else key) in stored:
            arrays[key] = _positions(stored, found, rows[key])
    return arrays


def extract_as_npz(settings: dict[str, Any]) -> bytes:
    """`extract` for the CsiFile with those settings. Run it isolated."""
    source = CsiFile.model_validate(settings)
    with open_arrays(source.path) as stored:
        declared = sum(abs(math.prod(array.shape)) for array in stored.values())
        allow_memory(_BYTES_PER_ENTRY * min(declared, limits.MAX_CHANNEL_ENTRIES))
        arrays = extract(stored, source)
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    return archive.getvalue()


def is_called_csi(name: str) -> bool:
    """An array of that name is taken to follow the documented order of axes."""
    return name.rpartition("/")[2].lower() == "csi"


def _variable(arrays: dict[str, StoredArray], wanted: str | None) -> str:
    if list(arrays) == [UNNAMED] and wanted in (None, "csi"):
        return UNNAMED
    if wanted is None:
        ranks = {name: len(array.shape) for name, array in arrays.items() if "_xyz_m" not in name}
        for likely in (
            [name for name in arrays if name.lower() == "csi"],
            [name for name in ranks if ranks[name] == 4 and "/" not in name],
            list(filter(is_called_csi, arrays)),
            [name for name in ranks if ranks[name] > 3],
            [name for name in ranks if ranks[name] == 3],
        ):
            if len(likely) == 1:
                return likely[0]
            if likely:
                break
    for name in (wanted, wanted.strip("/"), wanted.replace(".", "/")) if wanted else ():
        if name in arrays:
            return name
    raise InputError(
        f"no array is called {wanted or 'csi'!r}; name the one with the channels in "
        f"channel.trace.variable: {text.suggestion(wanted or 'csi', arrays)}"
    )


def _assumed_axes(name: str, stored: StoredArray) -> tuple[Axis, ...]:
    """The documented order, unless a MATLAB array only makes sense with its antennas first."""
    shape = stored.shape
    if len(shape) == 5:
        return (*AXES, "subcarrier")
    if stored.from_matlab and not is_called_csi(name) and shape[0] in _USUAL_ANTENNAS:
        no_antennas_last = shape[-1] > 8 and shape[-1] not in _USUAL_ANTENNAS
        if len(shape) == 3 or (len(shape) == 4 and no_antennas_last):
            return AXES[::-1][: len(shape)]
    return AXES


def _sizes(name: str, stored: StoredArray, axes: tuple[Axis, ...]) -> dict[Axis, int]:
    """Each axis's length, in the file's order. Those that it lacks come last, with length 1."""
    shape = stored.shape + (1,) * (len(axes) - len(stored.shape)) * stored.from_matlab
    if len(shape) != len(axes) or min(shape) < 1:
        raise InputError(
            f"{name} has shape {stored.shape}; it must be [{', '.join(axes)}], with at least one "
            "of each. If it has other axes, name them in channel.trace.axes, "
            'as in ["user", "station", "antenna"]'
        )
    sizes = dict(zip(axes, shape, strict=True))
    sizes |= {axis: 1 for axis in (*AXES, "subcarrier") if axis not in axes}
    for axis, limit in zip(AXES[1:], _LIMITS, strict=True):
        if sizes[axis] > limit:
            raise InputError(
                f"{name}: {sizes[axis]:,} {axis}s is over the limit of {limit:,}; "
                "if the axes are in another order, set channel.trace.axes"
            )
    return sizes


def _gains(name: str, values: NDArray[Any]) -> NDArray[np.complex64]:
    if values.dtype.kind != "c":
        raise InputError(f"{name} holds real numbers; save the complex amplitude gains")
    with np.errstate(over="ignore", invalid="ignore"):
        gains = np.require(values, np.complex64, ["C", "W"])
        gains[np.isnan(gains).any(axis=3)] = 0
        if not np.isfinite(np.abs(gains)).all():
            raise InputError(f"{name} has infinite gains; mark a link that was not heard with NaN")
    return gains


def _positions(arrays: dict[str, StoredArray], name: str, rows: tuple[int, ...]) -> Floats:
    """[*rows, 2] east and north. Users who stand still may leave out the slot axis."""
    shape = arrays[name].shape
    if shape[:-1] not in (rows, rows[-1:]) or shape[-1] not in (2, 3):
        raise InputError(f"{name} has shape {shape}, but the channels need {(*rows, 3)}")
    values = arrays[name].load(name)[..., :2]
    if values.dtype.kind == "c" or not (np.abs(values) < 1e9).all():
        raise InputError(f"{name} must hold finite positions in metres; mend it or leave it out")
    return np.broadcast_to(values.astype(float), (*rows, 2))
