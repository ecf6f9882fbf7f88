"""A small file cannot grow past the limits as it is read, or make a reader open another file."""

import bz2
import gzip
import io
import lzma
import struct
import zipfile

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from support.worlds import random_csi, written
from ucran_emulator.files import headings, sheets, splitting, unpacking
from ucran_emulator.files.csi import read_csi
from ucran_emulator.files.places import read_places
from ucran_model import InputError
from ucran_model.scenario.sources import CsiFile, TableFile

TABLE = b"x,y\n" + b"1,2\n" * 2**20


@pytest.fixture
def sites(tmp_path):
    def read(content, **options):
        source = TableFile(path=written(tmp_path / "sites", content), **options)
        return read_places(source, headings.SITES)

    return read


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def declaring(archive, size_bytes):
    """`archive`, with a false size for its last member."""
    data = bytearray(archive)
    struct.pack_into("<I", data, data.rfind(b"PK\x01\x02") + 24, size_bytes)
    return bytes(data)


def workbook_parts(**cells):
    book = openpyxl.Workbook()
    for name, value in ({"A1": "x", "B1": "y", "A2": 1, "B2": 2} | cells).items():
        book.active[name] = value
    book.save(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"a": data})]
)
def test_unpacking_stops_at_the_limit(sites, monkeypatch, pack):
    monkeypatch.setattr(unpacking, "MAX_TABLE_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        sites(pack(TABLE[: 2**20 + 4]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: declaring(zipped({"a": TABLE}), 100), "damaged"),
        (lambda: zipped({"a": "x,y\n1,2\n"}, zipfile.ZIP_BZIP2), "unusual method"),
        (lambda: zipped({"a": zipped({"b": "x,y\n1,2\n"})}), "unpack it"),
        (lambda: zipped({"a": "", "b": ""}), "set member .* choose from a, b"),
        (lambda: declaring(zipped(workbook_parts() | {"z": TABLE}), 2**31), "limit of 256 MiB"),
        (lambda: declaring(zipped(workbook_parts() | {"z": TABLE}), 100), "damaged"),
        (lambda: zipped(workbook_parts(XFD1048576=1)), "limit"),
        (lambda: zipped(workbook_parts(CA1048576=1)), "unpacks to more than the limit"),
    ],
    ids=[
        "false size",
        "bzip2",
        "nested",
        "two files",
        "big part",
        "false part",
        "last cell",
        "far cell",
    ],
)
def test_an_archive_is_not_believed(sites, make, message):
    with pytest.raises(InputError, match=message):
        sites(make())


def test_a_member_is_read_in_memory_whatever_its_name(sites, tmp_path):
    assert sites(zipped({"../out.csv": "x,y\n1,2\n"})).points.tolist() == [[1, 2]]
    assert not (tmp_path.parent / "out.csv").exists()


def test_parquet_cannot_repeat_a_long_name_past_the_limit(sites):
    names = pa.DictionaryArray.from_arrays(np.zeros(30_000, np.int32), ["n" * 10_000])
    pq.write_table(
        pa.table({"id": names, "x": [1] * 30_000, "y": [2] * 30_000}), file := io.BytesIO()
    )
    with pytest.raises(InputError, match="limit"):
        sites(file.getvalue())


@pytest.mark.parametrize(
    "content", ["x,y\n" + "1,2\n" * 11, "<kml>" + "<a/>" * 11, "$node_(0) set X_ 1\n" * 11]
)
def test_too_many_rows_are_refused_before_they_are_parsed(sites, monkeypatch, content):
    monkeypatch.setattr(sheets, "MAX_ROWS", 10)
    assert len(sites("x,y\n" + "1,2\n\n" * 10).names) == 10
    monkeypatch.delattr(splitting.TableBody, "_regular")
    with pytest.raises(InputError, match="over the limit of 10 "):
        sites(content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("root", ["kml", "gpx", "fcd-export"])
@pytest.mark.parametrize(
    "declaration",
    [
        '<!ENTITY a "b"><!ENTITY c "&a;&a;">',
        '<!ENTITY c SYSTEM "other">',
        '<!ATTLIST a b CDATA "c">',
    ],
)
def test_xml_declares_nothing_that_could_expand(sites, declaration, root, encoding):
    with pytest.raises(InputError, match="entities are not read"):
        sites(f"<!DOCTYPE {root} [{declaration}]><{root}>&c;</{root}>".encode(encoding))


def test_xml_reads_no_other_file(sites, tmp_path):
    dtd = written(tmp_path / "other.dtd", '<!ENTITY name "from outside">')
    mark = (
        "<Placemark><name>a&name;</name><Point><coordinates>1,2</coordinates></Point></Placemark>"
    )
    other = written(tmp_path / "other.kml", f"<kml>{mark}</kml>")
    link = f"<NetworkLink><Link><href>{other}</href></Link></NetworkLink>"
    assert sites(f'<!DOCTYPE kml SYSTEM "{dtd}"><kml>{link}{mark}</kml>').names == ["a"]


def test_hdf5_links_lead_to_no_other_file(tmp_path):
    with h5py.File(other := tmp_path / "other.h5", "w") as file:
        file["data/csi"] = random_csi()
    with h5py.File(path := tmp_path / "t.h5", "w") as file:
        file["data"] = h5py.ExternalLink(str(other), "data")
        file["group/csi"] = h5py.SoftLink("/data/csi")
        file.create_dataset("raw/csi", (1, 1, 1, 1), "c8", external=[(str(other), 0, 8)])
    with pytest.raises(InputError, match="there are none"):
        read_csi(CsiFile(path=str(path), variable="data/csi"))
