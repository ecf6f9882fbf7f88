import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from structlog.testing import capture_logs

from support.worlds import random_csi, save_mat73, world
from ucran.simulation import simulate
from ucran_emulator.files.csi import read_csi
from ucran_emulator.files.findings import collecting
from ucran_emulator.world import count_stations
from ucran_model import InputError
from ucran_model.scenario.sources import CsiFile

CSI = random_csi()


@pytest.fixture
def npz(tmp_path):
    def save(**arrays):
        np.savez(tmp_path / "t.npz", **arrays)
        return str(tmp_path / "t.npz")

    return save


def test_a_trace_sets_the_counts_keeps_its_holes_and_loops(npz):
    csi = random_csi((3, 11, 4, 2))
    csi[1, 0, 1], csi[1, 2, 3, 0] = 0, np.nan
    place = world("paper-multi", {"channel.trace": npz(csi=csi), "channel.gain_offset": "20 dB"})
    assert count_stations(place.scenario) == 4
    assert place.antennas.tolist() == [2] * 4
    assert place.at(3).channel == pytest.approx(10 * csi[0])
    assert np.argwhere(~place.at(1).heard).tolist() == [[0, 1], [2, 3]]
    assert not place.at(1).channel[2, 3].any()
    summary = simulate(place.scenario, 3)  # three bands of two users each would not do
    assert (summary.tasks, summary.unserved) == (33, 0)


def test_uncalibrated_levels_get_a_warning_with_the_offset(npz):
    path = npz(csi=CSI * 1e5)
    with capture_logs() as logs:
        world("paper", {"channel.trace": path})
        world("paper", {"channel.trace": path, "channel.gain_offset": "-100 dB"})
    assert [line["fix"] for line in logs] == ["--set channel.gain_offset=-100dB"]
    with pytest.raises(InputError, match="linear amplitudes"):
        world("paper", {"channel.trace": npz(csi=CSI * 1e30)})


@pytest.mark.parametrize("save", [lambda path, **arrays: savemat(path, arrays), save_mat73])
def test_matlab_files_read_as_numpys_do(tmp_path, save):
    xyz_m = np.arange(12.0).reshape(4, 3)
    save(tmp_path / "t.mat", H=CSI.transpose(3, 2, 1, 0).astype(complex), station_xyz_m=xyz_m)
    axes = ["antenna", "station", "user", "slot"]
    trace = read_csi(CsiFile(path=str(tmp_path / "t.mat"), axes=axes))
    assert (trace.gains == CSI).all()
    assert (trace.station_xy_m == xyz_m[:, :2]).all()


def test_matlab_may_drop_the_axis_of_a_single_antenna(tmp_path):
    savemat(tmp_path / "t.mat", {"csi": CSI[..., 0]})
    assert (read_csi(CsiFile(path=str(tmp_path / "t.mat"))).gains == CSI[..., :1]).all()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": CSI, "b": CSI}, "channel.trace.variable: choose from a, b"),
        ({"csi": CSI[0]}, r"has shape \(3, 4, 2\)"),
        ({"csi": CSI[:0]}, "at least one of each"),
        ({"csi": CSI.real}, "real numbers"),
        ({"csi": CSI.astype(object)}, "does not hold numbers"),
        ({"csi": CSI.astype(complex) * 1e300}, "infinite gains"),
        ({"csi": CSI * 0}, "no link is ever heard"),
        ({"csi": random_csi((1, 1, 1, 257))}, "257 antennas is over the limit of 256"),
        ({"csi": CSI, "station_xyz_m": np.ones((5, 3))}, r"the channels need \(4, 3\)"),
    ],
)
def test_a_wrong_trace_names_the_cause(npz, arrays, message):
    with pytest.raises(InputError, match=rf"t\.npz: .*{message}"):
        read_csi(CsiFile(path=npz(**arrays)))


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    header = {"descr": "<c16", "fortran_order": False, "shape": (10**9, 8, 8, 4)}
    with zipfile.ZipFile(tmp_path / "t.npz", "w") as archive, archive.open("csi.npy", "w") as entry:
        np.lib.format.write_array_header_1_0(entry, header)
    with pytest.raises(InputError, match="over the limit of 67,108,864"):
        read_csi(CsiFile(path=str(tmp_path / "t.npz")))


@pytest.mark.parametrize("damage", ["npz cut short", "unknown type", "false length"])
def test_a_damaged_file_is_reported_even_where_its_library_would_crash(tmp_path, damage):
    path = tmp_path / "t.npz"
    if damage == "npz cut short":
        np.savez(path, csi=CSI)
        path.write_bytes(path.read_bytes()[:-30])
    else:
        savemat(path, {"csi": CSI})
        data = bytearray(path.read_bytes())
        assert struct.unpack_from("<II", data, 184) == (7, CSI.size * 4)  # the real part's tag
        if damage == "unknown type":
            data[184] = 0
        else:
            struct.pack_into("<I", data, 188, 2**32 - 8)
            packed = zlib.compress(data[128:])
            data[128:] = struct.pack("<II", 15, len(packed)) + packed
        path.write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        read_csi(CsiFile(path=str(path)))


def read_aloud(path, **options):
    with collecting() as findings:
        trace = read_csi(CsiFile(path=str(path), **options))
    return trace, findings.inputs["csi"], " ".join(findings.warnings)


def test_an_array_in_a_group_is_found_with_the_positions_beside_it(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["run/1/csi"], file["run/1/station_xyz_m"], file["note"] = CSI, np.ones((4, 3)), "hi"
    trace, facts, warnings = read_aloud(tmp_path / "t.h5")
    assert (trace.gains == CSI).all()
    assert (facts["variable"], trace.station_xy_m.shape, warnings) == ("run/1/csi", (4, 2), "")


def test_an_array_in_a_matlab_struct_is_found(tmp_path):
    savemat(tmp_path / "t.mat", {"data": {"note": "hi", "csi": CSI}})
    assert (read_aloud(tmp_path / "t.mat", variable="data.csi")[0].gains == CSI).all()


def test_a_matlab_string_beside_the_channels_does_no_harm(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    savemat(path := tmp_path / "t.mat", {"ids": np.ones((6, 1), np.uint32)})
    names = b"".join(element(1, name) for name in (b"label", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + path.read_bytes()[128:])
    savemat(path, {"csi": CSI})
    path.write_bytes(path.read_bytes()[:128] + opaque + path.read_bytes()[128:])
    assert (read_aloud(path)[0].gains == CSI).all()


def test_three_named_axes_are_one_slot(npz):
    axes = ["antenna", "user", "station"]
    trace, facts, warnings = read_aloud(npz(H=CSI[0].transpose(2, 0, 1)), axes=axes)
    assert (trace.gains == CSI[:1]).all()
    assert (facts["slots"], facts["axes"], warnings) == (1, axes, "")


def test_one_subcarrier_is_taken(npz):
    path = npz(csi=CSI[..., None] * np.arange(1, 6, dtype=np.float32))
    trace, _, warnings = read_aloud(path)
    assert (trace.gains == 3 * CSI).all()
    assert "channel.trace.subcarrier" in warnings
    assert (read_aloud(path, subcarrier=0)[0].gains == CSI).all()
    with pytest.raises(InputError, match="has 5 subcarriers"):
        read_aloud(path, subcarrier=5)


@pytest.mark.parametrize(
    ("shape", "said"),
    [
        ((32, 4, 30), "antenna (32), station (4), user (30)"),
        ((4, 3, 6, 10), "antenna (4), station (3), user (6), slot (10)"),
        ((8, 6, 14, 3), "slot (8), user (6), station (14), antenna (3)"),
    ],
)
def test_an_assumed_order_of_axes_is_said_aloud(tmp_path, shape, said):
    savemat(tmp_path / "t.mat", {"H": random_csi(shape)})
    _, facts, warnings = read_aloud(tmp_path / "t.mat")
    assert f"variable: H; axes: {said}" in warnings
    assert tuple(facts[f"{axis}s"] for axis in facts["axes"]) == shape
