"""CSI traces: S slots of channels from U users to M stations of A antennas."""

import io
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ucran_emulator.files.arrays import array_format, open_arrays
from ucran_emulator.files.csi_arrays import Arrays, extract, extract_as_npz, is_called_csi
from ucran_emulator.files.findings import current, warn
from ucran_emulator.files.isolation import run_isolated
from ucran_emulator.files.opening import naming
from ucran_model import InputError
from ucran_model.arrays import Floats
from ucran_model.scenario.sources import AXES, CsiFile


@dataclass(frozen=True, eq=False)
class CsiTrace:
    path: str
    gains: NDArray[np.complex64]  # [S, U, M, A]; zero where a link was not heard
    station_xy_m: Floats | None  # [M, 2]
    user_xy_m: Floats | None  # [S, U, 2]
    median_gain_db: float  # over the links that were heard, of each one's strongest antenna
    peak_gain_db: float


def read_csi(source: CsiFile) -> CsiTrace:
    with naming(source.path):
        layout = array_format(source.path)
        if layout == "NumPy":
            with open_arrays(source.path) as stored:
                arrays = extract(stored, source)
        else:
            with np.load(io.BytesIO(run_isolated(extract_as_npz, source.model_dump()))) as archive:
                arrays = dict(archive)
        strongest = np.abs(arrays["csi"]).max(axis=3)
        if not strongest.any():
            raise InputError("no link is ever heard: every one is zero or has a NaN")
    _report(source, layout, arrays)
    median, peak = np.percentile(strongest[strongest > 0].astype(float), [50, 100])
    return CsiTrace(
        source.path,
        arrays["csi"],
        station_xy_m=arrays.get("station_xyz_m"),
        user_xy_m=arrays.get("user_xyz_m"),
        median_gain_db=20 * float(np.log10(median)),
        peak_gain_db=20 * float(np.log10(peak)),
    )


def _report(source: CsiFile, layout: str, arrays: Arrays) -> None:
    """Note what was taken, and say it aloud wherever the file does not make it plain."""
    name, axes = str(arrays["variable"]), list(map(str, arrays["axes"]))
    counts = dict(zip((f"{axis}s" for axis in AXES), arrays["csi"].shape, strict=True))
    facts: Arrays = {"path": source.path, "layout": layout, "variable": name, "axes": axes}
    is_plain = is_called_csi(name) and len(arrays["shape"]) == len(AXES)
    is_odd = counts["antennas"] > max(counts["slots"], 16)
    if not source.axes and (is_odd or not is_plain):
        sizes = ", ".join(
            f"{axis} ({size})" for axis, size in zip(axes, arrays["shape"], strict=False)
        )
        fix = "set channel.trace.axes to confirm or correct it"
        warn("assumed the order of the axes", source.path, variable=name, axes=sizes, fix=fix)
    if "subcarrier" in axes:
        facts["subcarrier"] = subcarrier = int(arrays["subcarrier"])
        if source.subcarrier is None:
            fix = "choose one with channel.trace.subcarrier"
            warn("took the middle subcarrier", source.path, subcarrier=subcarrier, fix=fix)
    if "user_xyz_m" in arrays:
        current().recorded_xy_m = arrays["user_xyz_m"].reshape(-1, 2)
    current().inputs["csi"] = facts | counts | {"skipped_rows": 0}
