"""However a table was saved, it reads as the clean one does, or says what is unclear."""

import gzip
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from structlog.testing import capture_logs

from support.worlds import world, written
from ucran_emulator.files import headings, unpacking
from ucran_emulator.files.places import read_fixes, read_places
from ucran_model import InputError
from ucran_model.scenario.sources import TableFile, TrackFile

CLEAN = "name,lat,lon\nCafé,48.875,-2.25\nZoë,-48.5,2.125\n"
POINTS = [[-2.25, 48.875], [2.125, -48.5]]


def geojson(points, **members):
    features = [
        {
            "type": "Feature",
            "properties": {"name": n},
            "geometry": {"type": "Point", "coordinates": p},
        }
        for n, p in zip(["Café", "Zoë"], points, strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features} | members)


@pytest.fixture
def sites(tmp_path):
    def read(content, **options):
        source = TableFile(path=written(tmp_path / "sites.csv", content), **options)
        return read_places(source, headings.SITES)

    return read


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "stray byte": "name,lat,lon,é,é,é\nCafé,48.875,-2.25\n".encode() + b"Zo\xeb,-48.5,2.125\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , ").replace("\n", "\0,\n"),
    "quoted commas": 'name,lat,lon\nCafé,"48,875","-2,25"\nZoë,"-48,5","2,125"',
    "headings": CLEAN.replace("name,lat,lon", "Site ID,LATITUDE (deg),Longitude_DD"),
    "title": "sep=,\nSites, by lat, and more\n\n# exported\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "joined files": CLEAN.replace("Zoë", "name,lat,lon\nZoë"),
    "decomposed": CLEAN.replace("é", "e\u0301").replace("48.5", "４８.５").replace("-", "−"),
    "compass": "name,lat,lon\nCafé,48°52′30″N,2.25 W\nZoë,S 48 30,2º7.5'E\n",
    "line break": 'name,lat,lon,note\nCafé,48.875,-2.25,"a\nb, c"\nZoë,-48.5,2.125,\n',
    "geojson": geojson(POINTS),
    "gpx": '<gpx><wpt lat="48.875" lon="-2.25"><name>Café</name></wpt>'
    '<wpt lat="-48.5" lon="2.125"><name>Zoë</name></wpt></gpx>',
}


@pytest.mark.parametrize("variant", SAME)
def test_variants_read_as_the_clean_file(sites, variant):
    with capture_logs() as logs:
        places = sites(SAME[variant])
    assert (places.names, places.points.tolist()) == (["Café", "Zoë"], POINTS)
    assert places.in_degrees
    assert not [line for line in logs if "skipped" in line]


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("Ort,B,L\na,48.875,-2.25\nb,-48.5,2.125", {"lat": "b", "lon": "L"}),
        ("A title\nOrt,B,L\na,48.875,-2.25\nb,-48.5,2.125", {"lat": 2, "lon": 3}),
        ("-2,25;48,875\n2,125;-48,5", {"lat": 2, "lon": 1}),
        ("X,Y\n-2.25,48.875\n2.125,-48.5", {"lon": "x", "lat": "y"}),
        ("LTE,1,1,1,7,0,-2.25,48.875,1,1,1,1,1,0,\nGSM,1,1,1,8,0,2.125,-48.5,1,1,1,1,1,0,", {}),
    ],
)
def test_columns_are_mapped_by_heading_or_position(sites, content, columns):
    assert sites(content, columns=columns).points.tolist() == POINTS


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ('x,y\n"1,234.5",2\n', {}),
        ("x;y\n1.234,5;2\n", {}),
        ("x;y\n1\u202f234,5;2\n", {}),
        ("x_km;y_km\n1,2345;0,002\n", {}),
        ("x (mm),y (cm)\n1234500,200\n", {}),
        ("x_km;y\n1,2345;2\n", {"decimal": ","}),
        (geojson([[1234.5, 2], [1234.5, 2]]), {}),
    ],
)
def test_metres_in_any_notation(sites, content, options):
    places = sites(content, **options)
    assert places.points[0] == pytest.approx([1234.5, 2])
    assert not places.in_degrees


@pytest.mark.parametrize(
    "content",
    [
        "# id x y z\na 100 200 25\nb 300 400 30\n# the end of the list\n",
        "% id x y z\na 100 200 25\nb 300 400 30\n",
        "#\tid\tx\ty\tz\na\t100\t200\t25\nb\t300\t400\t30\n",
        "# id x y z\n1 a 100 200 25\n2 b 300 400 30\n",
        "# x y are in metres\nid x y z\na 100 200 25\nb 300 400 30\n",
        "Site ID  x  y  z\na  100 200 25\nb 300 400 30\n",
        "# id x (km) y [m] z (m)\na 0.1 200 25\nb 0.3 400 30\n",
        "id\t\tx\ty\tz\na\t100\t200\t25\nb\t300\t400\t30\n",
        "id\t\tx\ty\tz\na\t\t100\t200\t25\nb\t300\t400\t30\n",
        "id\tz\tx\ty\tnote\na\t\t100\t200\nb\t30\t300\t400\n",
    ],
)
def test_headings_of_a_lined_up_table_stay_over_their_columns(sites, content):
    places = sites(content)
    assert (places.names, places.points.tolist()) == (["a", "b"], [[100, 200], [300, 400]])


def test_a_header_wider_than_its_rows_needs_positions(sites):
    content = "site name x y z\na 100 200 25\nb 300 400 30\n"
    with pytest.raises(InputError, match=r"line 1 splits into 5 headings.* in quotes"):
        sites(content)
    assert sites(content, columns={"x": 2, "y": 3}).points.tolist() == [[100, 200], [300, 400]]


def test_three_decimals_are_thousands_only_where_a_spreadsheet_may_mean_so(sites):
    assert sites("x;y\n950;1.200\n", decimal=",").points.tolist() == [[950, 1200]]
    assert sites("x;y\n950.000;1.200\n").points.tolist() == [[950, 1.2]]
    assert sites("x,y\n950,1.200\n").points.tolist() == [[950, 1.2]]
    assert sites("x\ty\n950.000\t1.200\n").points.tolist() == [[950, 1.2]]


def test_a_room_in_metres_is_read_with_a_warning_until_its_unit_is_given(sites):
    with capture_logs() as logs:
        for header in ("x,y", "x_m,y_m"):
            assert not sites(f"{header}\n12.5,40.25\n30,55.5\n").in_degrees
    assert [line["event"] for line in logs] == ["read x and y as metres, but they may be degrees"]


@pytest.mark.parametrize("lag_s", [0, 0.5])
def test_people_under_an_unknown_heading_are_not_merged(tmp_path, lag_s):
    rows = [f"p{k},{10 * t + k * lag_s},{500 * k},{t}\n" for t in range(3) for k in range(3)]
    path = written(tmp_path / "t.csv", "node,time,x,y\n" + "".join(rows))
    with pytest.raises(InputError, match=r"t\.csv: .*several positions .* columns\.id"):
        world("campus", {"users.tracks": path})
    tracks = {"path": path, "columns": {"id": "node"}}
    assert world("campus", {"users.tracks": tracks}).user_count == 3


@pytest.mark.parametrize(("tick_s", "step_m"), [(1, 1), (60, 200)])
def test_one_track_may_have_several_fixes_in_a_tick_of_its_clock(tmp_path, tick_s, step_m):
    rows = "".join(f"{n // 5 * tick_s},{n * step_m},{n % 2}\n" for n in range(20))
    path = written(tmp_path / "t.csv", f"time,x,y\n{rows}")
    with capture_logs() as logs:
        assert world("campus", {"users.tracks": path}).user_count == 1
    assert logs == []


def test_a_word_that_ends_in_o_is_only_a_skipped_row(sites):
    assert sites("lat,lon\n1,2\nTODO,SIN DATO\n").points.tolist() == [[2, 1]]


def test_geojson_in_another_projection_is_converted(sites):
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}
    points = sites(geojson([[6378137 * np.pi / 2, 0], [0, 6378137]], crs=crs)).points
    assert points == pytest.approx(np.array([[90, 0], [0, np.degrees(np.arctan(np.sinh(1)))]]))


def test_a_guessed_code_page_is_said_aloud_and_can_be_set(sites):
    content = "name,lat,lon\n北京大学,1,2\n".encode("gbk")
    with capture_logs() as logs:
        assert sites(content).points.tolist() == [[2, 1]]
        assert sites(content, encoding="gbk").names == ["北京大学"]
    assert [line["event"] for line in logs] == ["guessed the file's encoding"]


def test_skipped_rows_are_counted_with_their_causes(sites):
    rows = "1,n/a,2\n2,91,2\n3,0,0\n4,48,5,2,3\n5.0,1,2\nTotal,3,4\n"
    with capture_logs() as logs:
        assert sites(CLEAN + rows).names == ["Café", "Zoë", "5"]
        assert len(sites("lat,lon,height\n1,2.345,9\n1,2.3").points) == 1
    assert [(line["skipped"], line["of"]) for line in logs] == [(5, 8), (1, 2)]
    assert "1 with no readable latitude, first line 4: 'n/a'" in logs[0]["why"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n \n", "the file is empty"),
        ("lat,lon\n", "no usable rows"),
        ("48.8,2.3\n48.9,2.4\n", "found no columns for lat.lon or x.y among '48.8', '2.3'"),
        ("lat,latitude,lon\n1,2,3\n", "both 'lat' and 'latitude'"),
        ("lat,lon\n144.9,-37.8\n", "swapped"),
        ("# x y\n100 200 25\n300 400 30\n", "more cells than the header"),
        ("lat,lon\n48,87,2,30\n", "more cells than the header"),
        ("x,y\n144.91,-37.81\n144.93,-37.82\n", "look like degrees"),
        ("X,Y\n144.96,-37.81\n147.33,-42.88\n", "look like degrees"),
        ("x;y\n950;800\n1.200;300\n", "line 3: '1.200' may have a decimal point"),
        ("x\ty\n950\t800\n1.200\t300\n", "line 3: '1.200' may have a decimal point"),
        ("lat,lon\n47°13' N,1°33' O\n", "east or west"),
        ("x;y\n1,234;5\n", "line 2: '1,234' may have a decimal comma"),
        (CLEAN.replace("Zoë", '"Zoë'), "line 3 opens a quote"),
        (CLEAN.replace("Café", '"Café').replace("Zoë", '"Zoë'), "line 2 opens a quote"),
        pytest.param("lat,lon" + "," * 10**6, "a line is over the limit", id="endless line"),
        (b"PK\x03\x04abc", "workbook"),
        (b"\x7fELF\x02\x01\x01", "not text"),
        (SAME["gzip"][:-9], "cut short"),
        (geojson(POINTS)[:-9], "cut short"),
        ('{"features": [3]}', "not GeoJSON"),
        ('{"type": "Polygon", "coordinates": []}', "no Point features"),
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx/>', "entities are not read"),
    ],
)
def test_an_unclear_or_broken_file_names_the_cause(sites, content, message):
    with pytest.raises(InputError, match=rf"sites\.csv: .*{message}"):
        sites(content)


def test_a_packed_file_is_refused_at_the_limit(sites, monkeypatch):
    monkeypatch.setattr(unpacking, "MAX_TABLE_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        sites(gzip.compress(b" " * 2**22))


def test_units_and_hemispheres_may_stand_apart_from_their_numbers(sites):
    assert sites("id,x,y\n,km,[km]\na,0.5,2\n").points.tolist() == [[500, 2000]]
    assert sites("lat,N/S,lon,lon_ref\n37.5,S,4.25,W\n").points.tolist() == [[-4.25, -37.5]]
    for heading, cell in ("facing", "W"), ("n_sectors", 3), ("hemisphere", "S"), ("NSA", "true"):
        assert sites(f"lat,lon,{heading}\n37.5,4.25,{cell}\n").points.tolist() == [[4.25, 37.5]]


@pytest.mark.parametrize(
    "content",
    [
        '<?xml version="1.0"?><gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><name>a</name>'
        '<trkseg><trkpt lat="1" lon="2"><time>1970-01-01T00:00:05Z</time></trkpt>'
        '<trkpt lat="3" lon="4"><time>1970-01-01T00:00:09Z</time></trkpt></trkseg></trk></gpx>',
        '{"type": "Feature", "id": "a", "properties": {"coordTimes": [5, 9]},'
        '"geometry": {"type": "LineString", "coordinates": [[2, 1], [4, 3]]}}',
        "id,trip_id,vehicle_id,timestamp,lat,lon\n1,x,a,5,1,2\n2,x,a,,1,2\n3,y,a,9,3,4\n",
    ],
    ids=["gpx", "geojson", "csv"],
)
def test_tracks_in_each_format(tmp_path, content):
    places, time_s = read_fixes(TrackFile(path=written(tmp_path / "track", content)))
    assert (places.names, places.points.tolist()) == (["a", "a"], [[2, 1], [4, 3]])
    assert time_s.tolist() == [5, 9]


_PIECES = [
    '"',
    ",",
    ";",
    "\n",
    " ",
    "1e999",
    "-",
    "٣",
    "²",
    "1/2/3",
    "9" * 30,
    "0:0",
    "x",
    ".",
    "7",
]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(_PIECES), max_size=25), st.sampled_from(["x,y", "lat,lon"]))
def test_no_text_crashes_the_reader(tmp_path_factory, pieces, heading):
    content = f"time,{heading}\n1,2,3\n" + "".join(pieces)
    source = TrackFile(path=written(tmp_path_factory.getbasetemp() / "any.csv", content))
    try:
        places, time_s = read_fixes(source)
    except InputError:
        return
    assert np.isfinite(np.column_stack([places.points, time_s])).all()
