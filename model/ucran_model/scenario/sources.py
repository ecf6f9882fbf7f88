"""The tables of a scenario that name users' own files and say how to read them."""

from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from ucran_model import limits
from ucran_model.errors import InputError
from ucran_model.scenario.fields import Duration, Extent, Length, OneOrMore, Section, unset_by

# The keys that hold a file, either as a path or as a table with the key `path`.
FILE_KEYS = ("stations.file", "users.file", "users.tracks", "demand.trace", "channel.trace")

Role: TypeAlias = Literal[
    "id", "lat", "lon", "x", "y", "point", "time", "date", "service", "user", "count"
]
Axis: TypeAlias = Literal["slot", "user", "station", "antenna", "subcarrier"]
Clock: TypeAlias = Literal["hh:mm:ss", "hh:mm", "mm:ss"]
AXES: tuple[Axis, ...] = ("slot", "user", "station", "antenna")
_Scale: TypeAlias = Annotated[float, Field(ge=1e-6, le=1e12)]


class Source(Section):
    path: str = Field(min_length=1)
    """The file. A path alone may stand for the whole table."""

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value


class TableFile(Source):
    """A table in any format. What is left out is recognised from the file."""

    columns: dict[Role, Any] = Field(default_factory=dict)
    """Gives roles by heading, or by position from 1, as in `{ time = "when", service = 2 }`.
    Positions need no header. `false` says that no column has the role."""
    member: str | None = None
    """The file to read in a ZIP archive."""
    sheet: str | None = None
    """The sheet to read in a workbook."""
    encoding: str | None = None
    """The code page, such as `"gbk"`."""
    separator: Literal[",", ";", "\t", "|", " ", "::"] | None = None
    """What parts the cells of a row."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. It settles `1,234`, and also `1.234` among whole numbers in a table with
    semicolons or tabs."""
    point_order: Literal["lon-lat", "lat-lon"] | None = None
    """It settles `POINT(41.9 12.5)`. Standard WKT is `"lon-lat"`, and the Rome taxi trace is known
    to be `"lat-lon"`."""
    keep_strays: bool = False
    """Whether to keep places that lie far from all the others."""

    @model_validator(mode="after")
    def _named_or_numbered(self) -> Self:
        for role, column in self.columns.items():
            is_position = type(column) is int and column >= 1
            if not (is_position or isinstance(column, str) or column is False):
                raise InputError(
                    f"columns.{role} must be a heading, or a position counted from 1, or false"
                )
        return self


class SiteFile(TableFile):
    """A table of sites."""

    merge_within_m: Length = Field(1.0, alias="merge_within")
    """A row this close to an earlier one is the same station."""


class TimedFile(TableFile):
    """A table of tracks or of requests."""

    date_order: Literal["day-first", "month-first", "year-first"] | None = None
    """It settles `01/02/2024`."""
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "d"] | None = None
    """The unit of numeric times."""
    clock: Clock | None = None
    """The fields of a time such as `10.11.12`, `2300` or `59:30`."""


class TrackFile(TimedFile):
    """A table of users' places over time."""

    time_scale: _Scale = 1.0
    """The seconds of the file that pass in one second of the run."""
    max_gap_s: Duration = Field(300.0, alias="max_gap")
    """A user is away during a longer gap between two fixes."""


class RequestFile(TimedFile):
    """A table of requests over time."""

    time_scale: Annotated[_Scale | None, unset_by("auto")] = None
    """The seconds of the file that pass in one second of the run. The default, `"auto"`, is about
    the highest at which 99% of requests find a free user."""
    top: int | None = Field(None, ge=1, le=limits.MAX_SERVICES)
    """Keeps only this many of the most requested services."""
    sample: float = Field(1.0, gt=0, le=1)
    """The share of the requests that is kept, evenly through the file."""


class CsiFile(Source):
    """An array of complex channel gains."""

    variable: str | None = None
    """The array, such as `"H"`, or `"data/csi"` within a group or a struct. Without it, ucran takes
    `csi`, or else the only array with enough axes."""
    axes: OneOrMore[Axis] | None = None
    """The array's axes in order. Name three or more; one that is left out has length 1."""
    subcarrier: int | None = Field(None, ge=0)
    """Which subcarrier to take, counted from 0. Without it, ucran takes the middle one and
    warns."""

    @model_validator(mode="after")
    def _each_axis_once(self) -> Self:
        if self.axes and not 3 <= len(set(self.axes)) == len(self.axes):
            raise InputError(
                f"axes must name three or more of {', '.join(AXES)} and subcarrier, each once"
            )
        return self


class Crop(Section):
    """A rectangle around a centre in degrees, or in the files' own metres."""

    lat: float | None = Field(None, ge=-90, le=90)
    """The centre's latitude."""
    lon: float | None = Field(None, ge=-180, le=180)
    """The centre's longitude."""
    x: float | None = Field(None, ge=-1e9, le=1e9)
    """The centre's easting, in place of `lon`."""
    y: float | None = Field(None, ge=-1e9, le=1e9)
    """The centre's northing, in place of `lat`."""
    size_m: OneOrMore[Extent] = Field(alias="size", max_length=2)
    """A square's side, or `[width, height]`."""

    @model_validator(mode="after")
    def _one_centre(self) -> Self:
        if self.model_fields_set - {"size_m"} not in ({"lat", "lon"}, {"x", "y"}):
            raise InputError("give the centre as lat and lon, or as x and y")
        return self
