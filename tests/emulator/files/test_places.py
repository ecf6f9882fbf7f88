"""Every layout of sites or of movement gives the places that it was written from."""

import io
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pytest

from support.worlds import world, written
from ucran_emulator.files import headings
from ucran_emulator.files.findings import collecting
from ucran_emulator.files.places import read_fixes, read_places
from ucran_model import InputError
from ucran_model.scenario.sources import TableFile, TrackFile

POINTS = [[12.5, 41.875], [12.5001, 41.8752]]
KML = """<?xml version="1.0"?><kml xmlns="http://www.opengis.net/kml/2.2"><Document><Folder>
<Placemark><name>a</name><Point><coordinates> 12.5,41.875,30 </coordinates></Point></Placemark>
</Folder><Placemark><name>x</name><ExtendedData><Data name="site_id"><value>b</value></Data>
</ExtendedData><MultiGeometry><Point><coordinates>12.5001, 41.8752</coordinates></Point>
</MultiGeometry></Placemark></Document></kml>"""
GEOLIFE_TITLE = (
    "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,T,0,0,2,8\n0\n"
)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def open_document(rows):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    lines = (f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml", f'<table:table table:name="a">{"".join(lines)}</table:table>'
        )
    return buffer.getvalue()


def kmz():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("files/icon.png", b"\x89PNG")
        archive.writestr("doc.kml", KML)
    return buffer.getvalue()


def fcd(places, comment=""):
    step = '<timestep time="{}.00"><vehicle id="a" x="{}" y="{}"/><container id="c"/></timestep>'
    steps = (step.format(5 * n, *xy) for n, xy in enumerate(places))
    return f'<?xml version="1.0"?>\n<!-- {comment} -->\n<fcd-export>{"".join(steps)}</fcd-export>'


@pytest.fixture
def sites(tmp_path):
    def read(content, **options):
        source = TableFile(path=written(tmp_path / "sites", content), **options)
        with collecting() as findings:
            return read_places(source, headings.SITES), " ".join(findings.warnings)

    return read


@pytest.fixture
def fixes(tmp_path):
    def read(content, **options):
        source = TrackFile(path=written(tmp_path / "tracks", content), **options)
        with collecting() as findings:
            places, time_s = read_fixes(source)
        return places, (time_s - time_s[0]).round(3).tolist(), " ".join(findings.warnings)

    return read


SITE_ROWS = [["Sites"], [], ["id", "lon", "lat"], [7.0, *POINTS[0]], ["b", "12,5001", 41.8752]]


@pytest.mark.parametrize(
    ("content", "options", "names"),
    [
        (KML, {}, ["", "b"]),
        (kmz(), {"columns": {"id": "name"}}, ["a", "x"]),
        (workbook(notes=[["about", "this"]], sites=SITE_ROWS), {}, ["7", "b"]),
        (open_document(SITE_ROWS), {}, ["7", "b"]),
        (workbook(old=[["lat", "lon"], [1, 2]], new=SITE_ROWS), {"sheet": "new"}, ["7", "b"]),
        (
            "WKT,id\nPOINT (12.5 41.875),a\nPOINT Z (12.5001 41.8752 9),b\n",
            {"point_order": "lon-lat"},
            ["a", "b"],
        ),
        ("id,location\na,41.875/12.5\nb,41.8752/12.5001\n", {"point_order": "lat-lon"}, ["a", "b"]),
    ],
    ids=["KML", "KMZ", "workbook", "OpenDocument", "named sheet", "WKT", "pair"],
)
def test_sites_in_any_layout(sites, content, options, names):
    places, warnings = sites(content, **options)
    assert (places.names, places.points.tolist(), warnings) == (names, POINTS, "")


def test_a_workbook_says_which_of_several_sheets_it_read(sites):
    places, warnings = sites(workbook(old=[["lat", "lon"], [1, 2], ["?", 2]], new=SITE_ROWS))
    assert places.points.tolist() == [[2, 1]]
    assert "sheet: old; others: new" in warnings
    assert "first row 3: '?'" in warnings


def test_the_order_in_a_point_is_asked_for_only_where_both_fit(sites):
    with pytest.raises(InputError, match=r"line 2: .* fits either order; set point_order"):
        sites("id,geometry\na,POINT(12.5 41.875)\n")
    for point in ("121.5 31.25", "31.25 121.5"):
        assert sites(f"id,geometry\na,POINT({point})\n")[0].points.tolist() == [[121.5, 31.25]]
    assert not sites("id,geometry\na,POINT(500000 4600000)\n")[0].in_degrees


TRACKS = {
    "GeoLife": GEOLIFE_TITLE
    + "41.875,12.5,0,-777,39744.99997,2008-10-23,23:59:57\n"
    + "41.8752,12.5001,0,492,39745.00002,2008-10-24,00:00:02\n",
    "Rome": "5;2014-02-01 00:00:00.7+01;POINT(41.875 12.5)\n"
    "5;2014-02-01 00:00:05.7+01;POINT(41.8752 12.5001)\n",
    "SUMO, by its options": fcd(POINTS, '<configuration><fcd-output.geo value="true"/>'),
    "SUMO, by its decimals": fcd([(f"{x:.6f}", f"{y:.6f}") for x, y in POINTS]),
    "KML": "<kml><Placemark><gx:Track><when>2024-01-01T00:00:00Z</when><when>2024-01-01T00:00:05Z"
    "</when><gx:coord>12.5 41.875 0</gx:coord><gx:coord>12.5001 41.8752 0</gx:coord></gx:Track>"
    "</Placemark></kml>",
    "workbook": workbook(
        fixes=[["time", "lon", "lat"]]
        + [[datetime(2024, 1, 2, 0, 0, 5 * n), *point] for n, point in enumerate(POINTS)]
    ),
}


@pytest.mark.parametrize("layout", TRACKS)
def test_a_track_in_any_layout(fixes, layout):
    places, time_s, warnings = fixes(TRACKS[layout])
    assert (places.points.tolist(), places.in_degrees, time_s) == (POINTS, True, [0, 5])
    assert places.facts["skipped_rows"] == 0
    assert "POINT(lat lon)" in warnings if layout == "Rome" else warnings == ""


def test_t_drive_has_its_longitude_first(fixes):
    rows = "7,2008-02-02 15:36:08,116.5,39.875\n7,2008-02-02 15:46:08,116.51,39.875\n"
    places, time_s, _ = fixes(rows)
    assert (places.names, places.points[0].tolist(), time_s) == (
        ["7"] * 2,
        [116.5, 39.875],
        [0, 600],
    )


def test_sumo_in_metres_keeps_a_person_apart_from_a_vehicle_of_that_id(fixes):
    content = fcd([(80.25, 40.5), (81.25, 40.5)]).replace(
        'container id="c"', 'person id="a" x="1" y="2"'
    )
    places, _, warnings = fixes(content)
    assert (places.names, places.in_degrees, warnings) == (["a", "person-a"] * 2, False, "")


def test_ns2_nodes_travel_wait_turn_and_jump(tmp_path):
    script = """# nodes: 2
        $node_(0) set X_ 0.0\n$node_(0) set Y_ 0.0\n$node_(0) set Z_ 0.0
        $node_(1) set X_ 100\n$node_(1) set Y_ 80
        $god_ set-dist 0 1 16777215
        $ns_ at 800.0 "$node_(0) setdest 30 0 0.5"
        $ns_ at 10.0 "$node_(0) setdest 30 40 5"
        $ns_ at 840.0 "$node_(0) setdest 0 20 1"
        $ns_ at 500.0 "$node_(1) set Y_ 60"
        $ns_ at 600.0 "$node_(1) setdest 5 five 1"
    """
    with collecting() as findings:
        place = world("campus", {"users.tracks": written(tmp_path / "move.tcl", script)})
    expected = {5: (0, 0), 14: (12, 16), 400: (30, 40), 820: (30, 30), 850: (20, 20)}
    for second, xy_m in expected.items():
        found_m = place.at(10 * second).user_xy_m + np.array([50, 40])
        assert found_m == pytest.approx(np.array([xy_m, (100, 80 if second < 500 else 60)]))
    facts = findings.inputs["tracks"]
    assert (facts["users"], facts["duration_s"], facts["skipped_rows"]) == (2, 870, 1)


def test_vehicles_that_follow_each_other_are_not_merged_in_silence(fixes):
    rows = "".join(f"{n // 3},{60 * n},{10 * n},0,9\n" for n in range(9))
    assert len(set(fixes("driver_id,time,x,y,speed\n" + rows)[0].names)) == 3
    assert "no id column" in fixes("Fahrer,time,x,y,speed\n" + rows)[2]
    assert fixes("Fahrer,time,x,y,speed\n" + rows, columns={"id": False})[2] == ""
    assert fixes("altitude,time,x,y,speed\n" + rows)[2] == ""


def site_list(xy_km):
    rows = (f"s{n},{31 + y / 111},{121 + x / 95}\n" for n, (x, y) in enumerate(xy_km))
    return "id,lat,lon\n" + "".join(rows)


CITY_KM = np.random.default_rng(0).laplace(0, 9, (1000, 2)).clip(-55, 55)


def test_stray_sites_are_left_out_and_named_but_suburbs_stay(sites):
    content = site_list([*CITY_KM, (150, 20), (-400, 0), (-900, 1200)])
    places, warnings = sites(content)
    assert (len(places.names), places.facts["skipped_rows"]) == (1000, 3)
    assert "line 1002: 's1000', line 1003: 's1001', line 1004: 's1002'" in warnings
    assert len(sites(content, keep_strays=True)[0].names) == 1003


@pytest.mark.parametrize(
    "xy_km",
    [
        [*CITY_KM[:60] / 20, *CITY_KM[60:100] / 20 + 80],
        [*CITY_KM[:50] / 200, (3, 0)],
        [*CITY_KM * 25, (-9000, 0)],
    ],
    ids=["two towns", "a mast on the hill", "a country"],
)
def test_places_that_belong_are_no_strays(sites, xy_km):
    assert len(sites(site_list(xy_km))[0].names) == len(xy_km)


@pytest.mark.parametrize(("step_s", "kept"), [(10, 40), (1200, 41)])
def test_a_far_fix_is_a_stray_unless_there_was_time_to_drive_there(fixes, step_s, kept):
    rows = [f"{n * step_s},{30_000 if n == 20 else n},0\n" for n in range(41)]
    assert len(fixes("time,x,y\n" + "".join(rows))[1]) == kept
