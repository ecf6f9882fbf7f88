"""GeoJSON, flattened to one record a point."""

import json
from collections.abc import Iterator
from typing import Any

from ucran_emulator.files.headings import plain
from ucran_emulator.files.sheets import HeadedRows, Record, from_records
from ucran_model import InputError

_COORDINATES = (
    "lat",
    "latitude",
    "latitud",
    "lon",
    "lng",
    "long",
    "longitude",
    "longitud",
    "x",
    "y",
)


def is_coordinate(key: str) -> bool:
    """Whether a property repeats the place that its feature's geometry gives."""
    return plain(key)[0] in _COORDINATES


def geojson_rows(source: bytes) -> HeadedRows:
    """Points with their properties. A line counts only if it has a time for each vertex."""
    try:
        document = json.loads(source)
    except (ValueError, RecursionError) as error:
        hint = "" if source.rstrip().endswith((b"}", b"]")) else "; is the file cut short?"
        raise InputError(f"not valid JSON: {error}{hint}") from None
    try:
        features = document if isinstance(document, list) else document.get("features", [document])
        points = [point for feature in features for point in _points(feature)]
        crs = None if isinstance(document, list) else document.get("crs")
        return from_records("GeoJSON", _records(points, crs and crs["properties"]["name"]))
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError):
        raise InputError("not GeoJSON; it must be a FeatureCollection of Points") from None


def _points(feature: Any) -> Iterator[tuple[Record, tuple[float, float] | None]]:
    geometry = feature.get("geometry", feature) or {}
    properties = feature.get("properties") or {}
    record = {
        key: str(value)
        for key, value in properties.items()
        if isinstance(value, str | int | float) and not is_coordinate(key)
    }
    if feature.get("id") is not None and "id" not in map(str.lower, record):
        record["id"] = str(feature["id"])
    kind, coordinates = str(geometry.get("type")).lower(), geometry.get("coordinates")
    times = properties.get("coordTimes") or properties.get("times")
    times = times or (properties.get("coordinateProperties") or {}).get("times")
    if kind == "linestring" and times:
        record = {key: value for key, value in record.items() if plain(key)[0] != "time"}
        for vertex, time in zip(coordinates or (), times, strict=True):
            yield record | {"time": str(time)}, (float(vertex[0]), float(vertex[1]))
    elif kind in ("point", "multipoint") and coordinates:
        for vertex in [coordinates] if kind == "point" else coordinates:
            yield record, (float(vertex[0]), float(vertex[1]))
    else:
        yield record, None


def _records(points: list[tuple[Record, tuple[float, float] | None]], crs: Any) -> list[Record]:
    placed = [xy for _, xy in points if xy]
    if not placed:
        raise InputError("it has no Point features; convert polygons or lines to points")
    names, convert = ("lon", "lat"), None
    if crs:
        from pyproj import Transformer
        from pyproj.exceptions import ProjError

        try:
            convert = Transformer.from_crs(str(crs), "OGC:CRS84", always_xy=True).transform
        except ProjError:
            raise InputError(f"unknown crs {str(crs)[:60]!r}; export it in WGS 84") from None
    elif sum(abs(x) > 360 or abs(y) > 360 for x, y in placed) > len(placed) / 2:
        names = ("x", "y")
    return [
        record | dict(zip(names, map(repr, convert(*xy) if convert else xy), strict=True))
        if xy
        else record
        for record, xy in points
    ]
