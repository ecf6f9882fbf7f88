"""Bringing the places in users' files onto one flat map, in metres from the area's centre."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ucran_emulator.files import findings, headings
from ucran_emulator.files.opening import naming
from ucran_model import InputError, limits
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.scenario import Scenario
from ucran_model.scenario.sources import SiteFile

if TYPE_CHECKING:
    from ucran_emulator.files.places import Places

_NAME_BYTES = limits.MAX_ID_BYTES - 28  # leaves room for the numbers that make an id unique


class Area:
    """The crop if there is one; else the extent of the first file; else the scenario's size."""

    def __init__(self, scenario: Scenario) -> None:
        crop = scenario.area.crop
        self.is_cropped = crop is not None
        self.size_m: Floats = np.resize((crop or scenario.area).size_m, 2)
        self._centre: Floats | None = None
        if crop:
            self._in_degrees, self._origin = crop.lat is not None, "area.crop"
            self._centre = np.array((crop.lon, crop.lat) if self._in_degrees else (crop.x, crop.y))

    def place(self, places: "Places") -> Floats:
        """[N, 2] metres east and north of the centre. Refuses a file that misses the crop."""
        if self._centre is None:
            self._in_degrees, self._origin = places.in_degrees, places.path
            self._centre = _middle(places)
            self.fit(self._project(places.points))
        if places.in_degrees != self._in_degrees:
            own, other = ("degrees", "metres") if places.in_degrees else ("metres", "degrees")
            raise InputError(f"it is in {own}, but {self._origin} is in {other}; use one for both")
        xy_m = self._project(places.points)
        if not self.contains(xy_m).any():
            raise InputError(f"nothing lies inside area.crop; try {_crop_advice(places)}")
        return xy_m

    def fit(self, xy_m: Floats) -> None:
        """Without a crop, take the size that just holds `xy_m` [N, 2]."""
        if not self.is_cropped:
            extent_m = 2 * np.abs(xy_m).max(axis=0)
            # One site, or a straight row of them, spans no area of its own.
            self.size_m = np.where(extent_m > 1, extent_m, self.size_m)

    def contains(self, xy_m: Floats) -> Bools:
        """[N] which points survive the crop."""
        reach_m = self.size_m / 2 if self.is_cropped else np.inf
        return np.asarray((np.abs(xy_m) <= reach_m).all(axis=1))

    def _project(self, points: Floats) -> Floats:
        assert self._centre is not None
        if not self._in_degrees:
            return points - self._centre
        from pyproj import Proj

        lon, lat = map(float, self._centre)
        flatten = Proj(proj="aeqd", lon_0=lon, lat_0=lat, ellps="WGS84")
        return np.column_stack(flatten(points[:, 0].tolist(), points[:, 1].tolist()))


def listed_sites(source: SiteFile, area: Area, count: int | None) -> tuple[tuple[str, ...], Floats]:
    """The ids and positions of a site list's stations: all, or the `count` nearest the centre."""
    from ucran_emulator.files.places import read_places

    places = read_places(source, headings.SITES, cropped=area.is_cropped)
    with naming(source.path):
        xy_m = area.place(places)
        rows = np.flatnonzero(area.contains(xy_m))
        rows = rows[_distinct(xy_m[rows], source.merge_within_m)]
        if count is None and len(rows) > limits.MAX_STATIONS:
            raise InputError(
                f"{len(rows):,} sites is over the limit of {limits.MAX_STATIONS:,} stations; "
                f"crop them, as in {_crop_advice(places)}"
            )
        if count is not None:
            if count > len(rows):
                raise InputError(f"it has {len(rows)} sites; lower or remove stations.count")
            rows = np.sort(rows[np.argsort(np.hypot(*xy_m[rows].T), kind="stable")[:count]])
            area.fit(xy_m[rows])
    findings.current().inputs["stations"] = places.facts | {"count": len(rows)}
    return unique_ids((places.names[row] for row in rows), "bs"), xy_m[rows]


def unique_ids(names: Iterable[str], prefix: str) -> tuple[str, ...]:
    """Valid ids: a missing name is numbered, a long one cut, and a repeated one gets a suffix."""
    ids: dict[str, None] = {}
    for index, name in enumerate(names):
        name = name.encode(errors="replace")[:_NAME_BYTES].decode(errors="ignore")
        unique = name = name or f"{prefix}{index}"
        suffix = index
        while unique in ids:
            unique, suffix = f"{name}-{suffix}", suffix + 1
        ids[unique] = None
    return tuple(ids)


def _distinct(xy_m: Floats, within_m: float) -> Ints:
    """The rows that are left when each absorbs the later ones that lie `within_m` of it."""
    from scipy.spatial import KDTree

    rows = np.sort(np.unique(xy_m, axis=0, return_index=True)[1])
    tree, absorbed = KDTree(xy_m[rows]), np.zeros(len(rows), dtype=bool)
    crowded = np.asarray(tree.query(xy_m[rows], k=2)[0])[:, 1] <= within_m
    for at in np.flatnonzero(crowded):
        if not absorbed[at]:
            absorbed[tree.query_ball_point(xy_m[rows[at]], within_m)] = True
            absorbed[at] = False
    return rows[~absorbed]


def _middle(places: "Places") -> Floats:
    points = places.points.copy()
    if places.in_degrees:  # measured from the first point, the date line is no edge
        points[:, 0] = (points[:, 0] - points[0, 0] + 180) % 360 - 180 + points[0, 0]
    middle: Floats = (points.min(axis=0) + points.max(axis=0)) / 2
    return middle


def _crop_advice(places: "Places") -> str:
    """A crop around the file's busiest few kilometres."""
    cells = np.round(places.points / (0.03 if places.in_degrees else 3000))
    _, cell, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    x, y = np.median(places.points[cell == counts.argmax()], axis=0)
    centre = f"lat = {y:.4f}, lon = {x:.4f}" if places.in_degrees else f"x = {x:.0f}, y = {y:.0f}"
    return f'area.crop = {{ {centre}, size = "3 km" }}'
