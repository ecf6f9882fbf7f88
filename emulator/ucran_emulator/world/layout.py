"""Placing stations and users. Positions are metres east and north of the area's centre."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ucran_emulator.files import findings, headings
from ucran_emulator.files.opening import naming
from ucran_emulator.world.geography import Area, listed_sites, unique_ids
from ucran_emulator.world.mobility import WAYPOINTS, Mobility, Tracks, Walkers, WithBystanders
from ucran_emulator.world.randomness import fixed
from ucran_model import InputError, limits
from ucran_model.arrays import Floats, Ints
from ucran_model.scenario import Scenario
from ucran_model.scenario.sources import TableFile, TrackFile

if TYPE_CHECKING:
    from ucran_emulator.files.places import Places

_DEFAULT_USERS = 10
_TOP_SPEED_MPS = 150  # faster than any train
_ROAD_SPEED_MPS = 30.0
_GPS_ERROR_M = 30.0
_GLITCH_SHARE = 0.1  # of a receiver's fixes
_NAME_THE_ID = 'set columns.id to the column that tells who moved, as in columns = { id = "bus" }'


@dataclass(frozen=True)
class Layout:
    station_ids: tuple[str, ...]
    station_xy_m: Floats  # [M, 2]
    user_ids: tuple[str, ...]  # without the background users, who follow them in `mobility`
    mobility: Mobility


def numbered(prefix: str, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix}{index}" for index in range(count))


def lay_out(scenario: Scenario) -> Layout:
    area, settings = Area(scenario), scenario.stations
    listed = listed_sites(settings.file, area, settings.count) if settings.file else None
    mobility: Mobility
    if scenario.users.tracks:
        user_ids, mobility = _tracked_users(scenario, scenario.users.tracks, area)
    else:
        user_ids, mobility = _walking_users(scenario, area)
    if extra := scenario.background.count:
        draws = fixed(scenario.seed, "background places").random((extra, 2))
        mobility = WithBystanders(mobility, (draws - 0.5) * area.size_m)
    station_ids, station_xy_m = listed or (
        numbered("bs", settings.count or 0),
        _generated_sites(scenario, area.size_m),
    )
    findings.current().area_m = area.size_m
    return Layout(station_ids, station_xy_m, user_ids, mobility)


def _walking_users(scenario: Scenario, area: Area) -> tuple[tuple[str, ...], Walkers]:
    settings = scenario.users
    if settings.file:
        user_ids, waypoints_m = _listed_waypoints(scenario, settings.file, area)
    else:
        user_ids = numbered("ue", _DEFAULT_USERS if settings.count is None else settings.count)
        waypoints_m = _random_waypoints(scenario, len(user_ids), area.size_m)
    speed_mps = settings.speed_mps.at(fixed(scenario.seed, "speeds").random(len(user_ids)))
    return user_ids, Walkers(waypoints_m, speed_mps)


def _listed_waypoints(
    scenario: Scenario, source: TableFile, area: Area
) -> tuple[tuple[str, ...], Floats]:
    """Users start at their own row's place, and walk between the places of others."""
    from ucran_emulator.files.places import read_places

    places = read_places(source, headings.USERS, cropped=area.is_cropped)
    with naming(source.path):
        xy_m = area.place(places)
        rows = np.flatnonzero(area.contains(xy_m))
        starts = rows[_sample(scenario, len(rows))]
    stops = fixed(scenario.seed, "waypoints").choice(rows, (len(starts), WAYPOINTS))
    stops[:, 0] = starts
    findings.current().inputs["users"] = places.facts | {"count": len(starts)}
    return unique_ids((places.names[row] for row in starts), "ue"), xy_m[stops]


def _tracked_users(
    scenario: Scenario, source: TrackFile, area: Area
) -> tuple[tuple[str, ...], Tracks]:
    from ucran_emulator.files import ns2
    from ucran_emulator.files.places import read_fixes

    places, time_s = read_fixes(source, cropped=area.is_cropped)
    if places.facts["layout"] == ns2.LAYOUT and "max_gap_s" not in source.model_fields_set:
        source = source.model_copy(update={"max_gap_s": np.inf})  # a script loses no signal
    with naming(source.path):
        xy_m = area.place(places)
        inside = area.contains(xy_m)
        folded = {name: name.casefold() for name in set(places.names)}
        rank = {name: at for at, name in enumerate(sorted(set(folded.values())))}
        track = np.array([rank[folded[name]] for name in places.names])
        first = np.unique(track, return_index=True)[1]
        if len(first) == len(track):
            raise InputError(f"no track has two fixes; {_NAME_THE_ID}")
        _doubt_jumps(places, track, time_s, xy_m)
        entering = np.unique(track[inside])
        chosen = entering[_sample(scenario, len(entering))]
        rows = np.isin(track, chosen)
        user = np.searchsorted(chosen, track[rows])
        tracks = Tracks(user, time_s[rows], xy_m[rows], inside[rows], source)
    findings.current().recorded_xy_m = xy_m[rows & inside]
    findings.current().inputs["tracks"] = places.facts | {
        "users": len(chosen),
        "fixes": int(rows.sum()),
        "duration_s": round(float(np.ptp(time_s[rows & inside])), 3),
    }
    return unique_ids((places.names[row] for row in first[chosen]), "ue"), tracks


def _doubt_jumps(places: "Places", track: Ints, time_s: Floats, xy_m: Floats) -> None:
    """Several people who are taken for one make a track that jumps between them."""
    order = np.lexsort((time_s, track))
    step_m = np.hypot(*np.diff(xy_m[order], axis=0).T)
    step_s = np.diff(time_s[order])
    tick_s = step_s[step_s > 0].min() if (step_s > 0).any() else 0.0  # a coarse clock repeats
    reach_m = _TOP_SPEED_MPS * step_s + _ROAD_SPEED_MPS * tick_s + _GPS_ERROR_M
    jumps = (step_m > reach_m)[np.diff(track[order]) == 0]
    is_common = jumps.mean() > _GLITCH_SHARE
    if is_common and not any(places.names):
        raise InputError(
            f"it has several positions at the same time, or nearly, but no id; {_NAME_THE_ID}"
        )
    if is_common or (jumps.any() and not any(places.names)):
        findings.warn(
            "a track is in several places at once",
            places.path,
            jumps=int(jumps.sum()),
            fix=f"check time_unit, or {_NAME_THE_ID}",
        )


def _sample(scenario: Scenario, available: int) -> Ints:
    """Which of a file's users take part: all, or `users.count` of them at random."""
    count = scenario.users.count
    if count is None and available > limits.MAX_USERS:
        raise InputError(
            f"{available:,} users is over the limit of {limits.MAX_USERS:,}; "
            "set users.count or area.crop"
        )
    if count is not None and not 0 < count <= available:
        raise InputError(f"it has {available:,} users; set users.count within that, or remove it")
    return np.sort(fixed(scenario.seed, "user sample").permutation(available)[:count])


def _generated_sites(scenario: Scenario, size_m: Floats) -> Floats:
    settings, count = scenario.stations, scenario.stations.count or 0
    draws = fixed(scenario.seed, "sites").random((count, 2))
    if settings.layout == "ring":
        return _polar(settings.distance_m.at(draws[:, 0]), draws[:, 1])
    if settings.layout == "grid":
        rows = int(np.clip(round(np.sqrt(count * size_m[1] / size_m[0])), 1, count))
        row = np.arange(count) * rows // count
        column = np.arange(count) - np.searchsorted(row, row)
        draws = np.column_stack([(column + 0.5) / np.bincount(row)[row], (row + 0.5) / rows])
    return np.asarray((draws - 0.5) * size_m)


def _random_waypoints(scenario: Scenario, users: int, size_m: Floats) -> Floats:
    draws = fixed(scenario.seed, "waypoints").random((users, WAYPOINTS, 2))
    if scenario.users.radius_m is None:
        return (draws - 0.5) * size_m
    return _polar(scenario.users.radius_m * np.sqrt(draws[..., 0]), draws[..., 1])


def _polar(radius_m: Floats, turns: Floats) -> Floats:
    angle = 2 * np.pi * turns
    return np.stack([radius_m * np.cos(angle), radius_m * np.sin(angle)], axis=-1)
