"""Recognising columns by their headings."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, TypeAlias

from ucran_model import InputError
from ucran_model.scenario.sources import Role

# The columns that a user chose: a heading, a position from 1, or False for none.
Chosen: TypeAlias = Mapping[Role, str | int]

# Each unit's spellings, after normalising has turned the micro sign into a Greek letter.
_UNITS = {
    "mm": "mm",
    "cm": "cm",
    "m": "m|met(?:er|re)s?",
    "km": "km|kilomet(?:er|re)s?",
    "ft": "ft|feet",
    "deg": "deg(?:rees?)?|dd|wgs ?84|°",
    "ns": "ns(?:ecs?)?|nanos(?:ec(?:ond)?s?)?",
    "us": "[uμ]s(?:ecs?)?|micros(?:ec(?:ond)?s?)?",
    "ms": "ms(?:ecs?)?|millis(?:ec(?:ond)?s?)?",
    "s": "s|sec(?:ond)?s?",
    "min": "mins?|minutes",
    "h": "h|hrs?|hours",
    "d": "d|days",
    "": "utc",
}
_UNIT = re.compile(rf"(?:(.+?)[\s_\-/(\[]+)??({'|'.join(_UNITS.values())})[)\]]?")
_HEMISPHERE = re.compile(
    r"(ns|ew)(indicator)?|hem.*|(gps)?(lat|lon|lng).*(ns|ew|ref|dir|direction|hem.*)"
)
# Each string is a rank of headings, as `plain` spells them. An earlier rank wins.
_PLACE: dict[Role, tuple[str, ...]] = {
    "lat": (
        "lat latitude latitud breite breitengrad",
        "gpslat gpslatitude locationlat sitelat ylat",
    ),
    "lon": (
        "lon lng long longitude longitud lange langengrad",
        "gpslon gpslng gpslongitude locationlong locationlon sitelon xlon",
    ),
    "x": ("x easting east posx xpos xcoord coordx", "positionx vehiclex"),
    "y": ("y northing north posy ypos ycoord coordy", "positiony vehicley"),
    "point": ("wkt geometry geom thegeom point", "position location coordinates"),
}
_TIME: dict[Role, tuple[str, ...]] = {
    "time": (
        "time timestamp datetime ts t epoch unixtime",
        "eventtime requesttime arrivaltime arrival createdat created gmtcreate starttime "
        "recordedat recordedattime gpstime basedatetime",
        "timesteptime starttimestamp",
        "endtimestamp",
    ),
    "date": ("date day",),
}
NAME_ROLES = ("id", "service", "user")
VAGUE_COUNTS = "calls hits views n"  # which may also describe the service, or number the rows
_USER = "user userid uid ue ueid"


@dataclass(frozen=True)
class Columns:
    """What a kind of file holds: one of the `required` sets of roles, and perhaps the others."""

    headings: Mapping[Role, tuple[str, ...]]
    required: tuple[tuple[Role, ...], ...]
    example: str
    labels: tuple[Role, ...] = ()  # roles that only name things, so that any match will do
    # In a wide trace, the columns without a role hold counts: one column for each of these.
    column_per: Literal["interval", "service"] | None = None


SITES = Columns(
    _PLACE
    | {
        "id": (
            "site siteid station stationid bs bsid idsupport",
            "id cell cellid",
            "name sitename stationname",
        )
    },
    required=(("lat", "lon"), ("x", "y"), ("point",)),
    example='{ lat = "N", lon = 3 }, or x and y for metres',
    labels=("id",),
)
USERS = Columns(_PLACE | {"id": (_USER, "id", "name")}, SITES.required, SITES.example, ("id",))
TRACKS = Columns(
    _PLACE
    | _TIME
    | {
        "id": (
            f"{_USER} vehicle vehicleid device deviceid taxiid busid mmsi",
            "track trackid trajectoryid trajid",
            "trip tripid",
            "id",
            "name",
            "driver driverid taxi cab cabid car carid bus veh vehid person personid pedestrianid "
            "agent agentid nodeid objectid bikeid truckid shipid imei imsi",
        )
    },
    required=(
        ("time", "lat", "lon"),
        ("time", "x", "y"),
        ("date", "lat", "lon"),
        ("date", "x", "y"),
        ("time", "point"),
        ("date", "point"),
    ),
    example='{ id = "bus", time = "seen", lat = 3, lon = 4 }',
)
REQUESTS = Columns(
    _TIME
    | {
        "service": (
            "service serviceid servicename",
            "item itemid model modelid modelname checkpointmodelversionid app appid application "
            "function functionid func content contentid object objectid objid movieid videoid",
            "url key",
            "hashfunction funcname funcid functionname csuristem uri path page",
        ),
        "user": (_USER, "client clientid device deviceid group groupid"),
        "count": (
            "count counts requestcount requestscount numrequests nrequests invocationcount",
            "requests invocations cnt",
            VAGUE_COUNTS,
        ),
    },
    required=(("time", "service"), ("date", "service")),
    example='{ time = "when", service = 2 }',
)
PER_SERVICE = Columns(_TIME, (("time",), ("date",)), REQUESTS.example, column_per="service")
PER_INTERVAL = Columns(
    {
        "service": (*REQUESTS.headings["service"], "hashapp", "name", "id"),
        "user": REQUESTS.headings["user"],
    },
    required=(("service",),),
    example=REQUESTS.example,
    column_per="interval",
)


@lru_cache(maxsize=4096)
def plain(heading: str) -> tuple[str, str]:
    """A heading without case, accents or punctuation, and the unit that it ends in, if any."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", heading[:200])  # as in timeMs
    name, unit = unicodedata.normalize("NFKD", spaced).casefold().strip(), ""
    # "hour" alone may be a part of a time, as in created_hour. In brackets it is a unit.
    name = re.sub(r"([(\[](?:minute|hour|day))[)\]]$", r"\1s", name)
    if match := _UNIT.fullmatch(name):
        name = match[1] or name
        unit = next(key for key, spelt in _UNITS.items() if re.fullmatch(spelt, match[2]))
    return "".join(filter(str.isalnum, name)), unit


def hemisphere_columns(header: Sequence[str], positions: Mapping[Role, int]) -> dict[Role, int]:
    """The columns of N or S, and of E or W, that follow the angles in receivers' logs."""
    return {
        role: at + 1
        for role, at in positions.items()
        if role in ("lat", "lon")
        and at + 1 < len(header)
        and _HEMISPHERE.fullmatch(re.sub(r"[\W_]", "", header[at + 1].casefold()))
    }


def count_columns(header: Sequence[str], wanted: Columns, taken: Mapping[Role, int]) -> list[int]:
    """The positions of a wide trace's counts. An interval is headed by its number or its time."""
    free = {at: header[at].strip() for at in range(len(header)) if at not in taken.values()}
    if wanted.column_per == "interval":
        counted = [at for at in free if re.fullmatch(r"\d[\d\-/.:TZ+ eE]*", free[at])]
        numbers = [int(free[at][:30]) for at in counted if free[at].isdecimal()]
        return counted if numbers == sorted(numbers) else []
    # A column of users or of ids shows a list of requests, whose service has an unknown heading.
    names = (plain(heading)[0] for heading in free.values())
    if not wanted.column_per or any(name in _USER.split() or name.endswith("id") for name in names):
        return []
    return [at for at in free if free[at].lower() not in ("", "total", "totals")]


def find_columns(header: Sequence[str], wanted: Columns, mapped: Chosen) -> dict[Role, int] | None:
    """Each role's position, or None if `header` lacks a required or a mapped one."""
    found: dict[Role, list[int]] = {}
    for role, column in mapped.items():
        if column is False:
            continue
        if isinstance(column, int):
            found[role] = [column - 1] if column <= len(header) else []
        else:
            exact = [at for at, heading in enumerate(header) if heading.strip() == column.strip()]
            found[role] = exact or [at for at, h in enumerate(header) if plain(h) == plain(column)]
    if not all(found.values()):
        return None
    taken = {at for positions in found.values() for at in positions}
    names = {at: plain(heading)[0] for at, heading in enumerate(header) if at not in taken}
    for role, ranks in wanted.headings.items():
        for rank in map(str.split, ranks):
            if role not in {*found, *mapped} and (hits := [n for n in names if names[n] in rank]):
                found[role] = hits
    if mapped.get("x") or mapped.get("y") or mapped.get("point"):
        found = {role: found[role] for role in found if role not in ("lat", "lon")}
    if not mapped.get("point") and ({"lat", "lon"} <= found.keys() or {"x", "y"} <= found.keys()):
        found.pop("point", None)
    if not any(found.keys() >= set(roles) for roles in wanted.required):
        return None
    for role in ("x", "y") if {"lat", "lon"} <= found.keys() or "point" in found else ():
        found.pop(role, None)
    for role in () if {"lat", "lon"} <= found.keys() else ("lat", "lon"):
        found.pop(role, None)
    for role, positions in found.items():
        if len(positions) > 1 and role not in wanted.labels:
            rivals = " and ".join(repr(header[at][:40]) for at in positions[:2])
            raise InputError(
                f"both {rivals} could be the {role}; "
                f"choose by heading or position, as in columns = {{ {role} = {positions[0] + 1} }}"
            )
    chosen = {role: positions[0] for role, positions in found.items()}
    return None if wanted.column_per and len(count_columns(header, wanted, chosen)) < 2 else chosen


class MissingColumnsError(InputError):
    """No row of a file has the headings that are wanted."""


def missing_columns(header: Sequence[str], wanted: Columns, mapped: Chosen) -> InputError:
    usual = [roles for roles in wanted.required if not {"date", "point"} & set(roles)]
    given = f" with columns = {dict(mapped)}" if mapped else ""
    shown = ", ".join(repr(cell.strip()[:30]) for cell in header[:30])
    return MissingColumnsError(
        f"found no columns for {' or '.join(map('+'.join, usual))}{given} among {shown}; "
        f"name them by heading or position, as in columns = {wanted.example}"
    )
