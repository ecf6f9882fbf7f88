"""Lists of places, and GPS tracks."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ucran_emulator.files import headings, strays
from ucran_emulator.files.delimited import ROME_TAXIS
from ucran_emulator.files.findings import warn
from ucran_emulator.files.numbers import degrees, numbers
from ucran_emulator.files.opening import naming
from ucran_emulator.files.tables import Table, read_table
from ucran_emulator.files.times import seconds
from ucran_model import InputError
from ucran_model.arrays import Floats
from ucran_model.scenario.sources import Role, TableFile, TrackFile

_MAX_METRES = 1e9
_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3, "ft": 0.3048}
_PART = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_POINT = (
    rf"(?i)^(?:srid=\d+;)?(?:point ?z?m? ?)?[(\[]? *(?P<a>{_PART})(?: *[,/] *| +)(?P<b>{_PART})"
    rf"(?:[, ]+{_PART})* *[)\]]?$"
)
# What a receiver records beside a fix. Any other column may tell whose fix it is.
_MEASUREMENT = re.compile(
    r".*(alt|elev|height|speed|veloc|head|bearing|course|angle|direction|accura|dop|sat|dist|"
    r"time|date|rsr[pq]|rssi|snr|sinr).*|[xyz]|v[xyz]|ele|lat.*|lon.*"
)


@dataclass(frozen=True, eq=False)
class Places:
    """N rows of a file."""

    path: str
    names: list[str]  # [N]; empty where the file gives none
    points: Floats  # [N, 2] longitude and latitude, or x and y in metres
    in_degrees: bool
    facts: dict[str, Any]  # for `check`


def read_places(source: TableFile, wanted: headings.Columns, *, cropped: bool = False) -> Places:
    """Stray places are left out, unless the area is `cropped`, so that they cannot stretch it."""
    with naming(source.path):
        return _places(read_table(source, wanted), cropped)


def read_fixes(source: TrackFile, *, cropped: bool = False) -> tuple[Places, Floats]:
    """Each fix's place, named after its track, and its time in seconds."""
    with naming(source.path):
        table = read_table(source, headings.TRACKS)
        time_s = seconds(table, source)
        names, track = table.names("id")
        if any(names):
            table.skip(np.equal(names, "")[track], "no id")
        places = _places(table, cropped, time_s)
    others = [
        h for h in table.unused_headings() if not _MEASUREMENT.fullmatch(headings.plain(h)[0])
    ]
    if others and "id" not in {*table.cells, *source.columns}:
        fix = "name it in columns.id, or set columns.id = false if there is only one"
        unused = ", ".join(others[:10])
        warn("found no id column, so all fixes are one user's", source.path, unused=unused, fix=fix)
    return places, time_s[table.usable]


def _places(table: Table, cropped: bool, time_s: Floats | None = None) -> Places:
    if "point" in table.cells:
        points, in_degrees = _from_point_cells(table)
    else:
        in_degrees = "lat" in table.cells
        points = _in_degrees(table) if in_degrees else _in_metres(table)
    if table.usable.any() and not (cropped or table.source.keep_strays):
        _skip_strays(table, strays.flat_m(points[table.usable], in_degrees), time_s)
    facts = table.finish()
    names, codes = table.names("id")
    kept = [names[code] for code in codes[table.usable].tolist()]
    return Places(table.source.path, kept, points[table.usable], in_degrees, facts)


def _skip_strays(table: Table, xy_m: Floats, time_s: Floats | None) -> None:
    far = strays.far_off(xy_m)
    if time_s is not None and far.any():
        track = table.names("id", fold_case=True)[1]
        far = strays.not_driven_to(far, xy_m, track[table.usable], time_s[table.usable])
    if far.any():
        rows = np.zeros_like(table.usable)
        rows[table.usable] = far
        nearest_km = np.hypot(*xy_m[far].T).min() / 1e3
        reason = f"a stray place {nearest_km:,.0f} km or more away (keep_strays = true keeps it)"
        is_named = time_s is None and "id" in table.cells
        table.skip(rows, reason, "id" if is_named else None, each=True)


def _from_point_cells(table: Table) -> tuple[Floats, bool]:
    """[rows, 2] from cells such as POINT(7.68 45.07), and whether they are degrees."""
    parts = pc.extract_regex(table.cells["point"].array, _POINT).flatten()
    points = np.column_stack([part.cast(pa.float64()) for part in parts])
    table.skip(~(np.abs(points) < _MAX_METRES).all(axis=1), "no readable point", "point")
    if not table.usable.any():
        return points, True
    order, typical = table.source.point_order, np.median(np.abs(points[table.usable]), axis=0)
    if "x" in table.source.columns or typical.max() > 360 or typical.min() > 90:
        return points, False
    if not order and typical.max() > 90:
        order = "lon-lat" if typical[0] > 90 else "lat-lon"
    elif not order and table.sheet.layout == ROME_TAXIS:
        order, fix = "lat-lon", 'set point_order = "lat-lon", or "lon-lat" for standard WKT'
        warn(
            "took the order of POINT(lat lon) from the Rome taxi layout", table.source.path, fix=fix
        )
    elif not order:
        raise InputError(
            f"{table.describe(int(table.usable.argmax()), 'point')} fits either order; "
            'set point_order = "lon-lat" (standard WKT) or "lat-lon", or columns.x and y for metres'
        )
    lon, lat = points.T if order == "lon-lat" else points.T[::-1]
    return _on_earth(table, lon, lat, "point", "point"), True


def _in_degrees(table: Table) -> Floats:
    lon, lat = degrees(table, "lon"), degrees(table, "lat")
    table.skip(np.isnan(lat), "no readable latitude", "lat")
    table.skip(np.isnan(lon), "no readable longitude", "lon")
    return _on_earth(table, lon, lat, "lon", "lat")


def _on_earth(table: Table, lon: Floats, lat: Floats, lon_role: Role, lat_role: Role) -> Floats:
    beyond = table.usable & (np.abs(lat) > 90)
    if beyond.sum() > table.usable.sum() / 2:
        fix = (
            "columns, as in columns = { lon = 1, lat = 2 }" if lat_role == "lat" else "point_order"
        )
        raise InputError(
            f"{table.describe(int(beyond.argmax()), lat_role)} is no latitude; if lat and lon are "
            f"swapped, or are metres, say so in {fix}"
        )
    table.skip(beyond, "a latitude beyond 90", lat_role)
    table.skip((lon < -180) | (lon > 360), "a longitude out of range", lon_role)
    table.skip((lat == 0) & (lon == 0), "0, 0, which receivers write for no position")
    return np.column_stack([lon, lat])


def _in_metres(table: Table) -> Floats:
    points = numbers(table, "x", "y")
    table.skip(~(np.abs(points[:, 0]) < _MAX_METRES), "no readable x", "x")
    table.skip(~(np.abs(points[:, 1]) < _MAX_METRES), "no readable y", "y")
    points[~table.usable] = 0
    if table.unit("x") not in _METRES and "x" not in table.source.columns:
        _doubt_metres(table, points[table.usable])
    axes: tuple[Role, ...] = ("x", "y")
    scale: Floats = np.array([_METRES.get(table.unit(role), 1) for role in axes])
    return points * scale


def _doubt_metres(table: Table, points: Floats) -> None:
    """GIS programs head degrees X and Y too. Metres that small mostly start near their origin."""
    if not (points % 1).any():
        return
    reach, span = np.abs(points).max(axis=0), np.ptp(points, axis=0).max()
    if reach.max() > 180 or reach.min() > 90:
        return
    fix = (
        'set columns = { lon = "x", lat = "y" } if they are, '
        'or columns = { x = "x", y = "y" } if they are metres'
    )
    if span < 2 or span < np.hypot(*points.T).min() / 10 or table.unit("x") == "deg":
        raise InputError(f"x and y look like degrees; {fix}")
    warn("read x and y as metres, but they may be degrees", table.source.path, fix=fix)
