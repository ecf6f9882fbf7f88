"""GPX, KML and SUMO's floating car data, flattened to one row a point.

Expat reads only the bytes that it is given. With no declarations of entities or of default
attributes, and with namespaces left unresolved, a document cannot grow as it is read.
"""

import re
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ucran_emulator.files.geojson import is_coordinate
from ucran_emulator.files.sheets import HeadedRows, Record, from_records, from_rows, require_rows
from ucran_model import InputError

_PIECE_BYTES = 2**22


def xml_rows(content: bytes) -> HeadedRows:
    if b"<!ENTITY" in content or b"<!ATTLIST" in content:
        raise InputError("XML entities are not read; export the file again without its DOCTYPE")
    require_rows(content.count(b"<") - content.count(b"</"), "XML elements")
    content = content.lstrip()
    if b"<fcd-export" in content[:65536]:
        return _floating_cars(content)
    root = _tree(content)
    if placemarks := list(root.iter("Placemark")):
        return from_records("KML", [point for each in placemarks for point in _kml_points(each)])
    return from_records("GPX", _gpx_points(root))


def _feed(parser: expat.XMLParserType, content: bytes) -> Iterator[None]:
    """Parses `content`, and pauses after each piece."""
    try:
        for start in range(0, len(content), _PIECE_BYTES):
            end = start + _PIECE_BYTES
            parser.Parse(content[start:end], end >= len(content))
            yield
    except expat.ExpatError as error:
        hint = "; is the file cut short?" if parser.ErrorByteIndex > len(content) - 500 else ""
        raise InputError(f"not valid XML: {error}{hint}") from None


def _tree(content: bytes) -> Element:
    """The document, with the prefixes of its tags left out."""
    parser, builder = expat.ParserCreate("utf-8"), TreeBuilder()
    parser.StartElementHandler = lambda tag, keys: builder.start(tag.rpartition(":")[2], keys)
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    for _ in _feed(parser, content):
        pass
    return builder.close()


def _gpx_points(root: Element) -> list[Record]:
    """The fixes of each track, or else the waypoints."""
    named = []
    for number, track in enumerate(root.findall("trk")):
        name = track.findtext("name") or f"track{number}"
        named += [(name, point) for point in track.findall("trkseg/trkpt")]
    named = named or [(point.findtext("name", ""), point) for point in root.findall("wpt")]
    if not named:
        raise InputError(
            "XML with no GPX track or waypoint, KML placemark or SUMO floating car data; "
            "save it as one of those, or as CSV"
        )
    return [
        {
            "name": name,
            "lat": point.get("lat", ""),
            "lon": point.get("lon", ""),
            "time": point.findtext("time", ""),
        }
        for name, point in named
    ]


def _kml_points(placemark: Element) -> list[Record]:
    """Its points, and the fixes of its tracks. A line or a polygon gives a row with no place."""
    record = {"name": placemark.findtext("name", ""), "lon": "", "lat": ""}
    for path in ("ExtendedData/Data", "ExtendedData/SchemaData/SimpleData"):
        for data in placemark.findall(path):
            if not is_coordinate(key := data.get("name", "")) and key.lower() != "name":
                record[key] = data.findtext("value") or data.text or ""
    if when := placemark.findtext("TimeStamp/when") or placemark.findtext("TimeSpan/begin"):
        record["time"] = when

    def placed(coordinates: str, more: Record) -> Record:
        lon, lat, *_ = *re.split(r"[,\s]+", coordinates.strip(), maxsplit=2), ""
        return record | more | {"lon": lon, "lat": lat}

    points = [placed(each.findtext("coordinates", ""), {}) for each in _shapes(placemark, "Point")]
    for track in _shapes(placemark, "Track"):
        fixes = zip(track.findall("when"), track.findall("coord"), strict=False)
        points += [placed(coord.text or "", {"time": when.text or ""}) for when, coord in fixes]
    return points or [record]


def _shapes(placemark: Element, tag: str) -> list[Element]:
    return [*placemark.findall(tag), *placemark.findall(f"*/{tag}")]  # alone, or in a group


def _floating_cars(content: bytes) -> HeadedRows:
    """SUMO's vehicles and persons at each timestep. These files are large, so no tree is built."""

    def rows() -> Iterator[Sequence[str]]:
        parser, time = expat.ParserCreate("utf-8"), ""
        found: list[Sequence[str]] = []

        def start(tag: str, keys: dict[str, str]) -> None:
            nonlocal time
            if tag == "timestep":
                time = keys.get("time", "")
            elif tag in ("vehicle", "person"):  # a person may have the id of a vehicle
                name = ("person-" if tag == "person" else "") + keys.get("id", "")
                found.append((name, time, keys.get("x", ""), keys.get("y", "")))

        parser.StartElementHandler = start
        for _ in _feed(parser, content):
            yield from found
            found.clear()

    place = ("lon", "lat") if _is_in_degrees(content[:65536]) else ("x (m)", "y (m)")
    return from_rows("SUMO floating car data", ("id", "time (s)", *place), rows())


def _is_in_degrees(head: bytes) -> bool:
    """SUMO lists its options in a comment. It writes metres with two decimals, degrees with six."""
    if re.search(rb"<(sumoC|c)onfiguration", head):
        return bool(re.search(rb'<fcd-output\.geo value="(?i:true|1|yes|on)"', head))
    values = re.findall(rb'\s[xy]="(-?\d+\.(\d+))"', head)
    is_fine = any(len(decimals) >= 5 for _, decimals in values)
    return is_fine and all(abs(float(value)) <= 180 for value, _ in values)
