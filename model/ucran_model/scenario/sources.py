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

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value


class TableFile(Source):
    """A table in any format. What is left out is recognised from the file."""

    # A heading, a position from 1, or false for a role that no column has.
    columns: dict[Role, Any] = Field(default_factory=dict)
    member: str | None = None  # of a ZIP archive
    sheet: str | None = None  # of a workbook
    encoding: str | None = None
    separator: Literal[",", ";", "\t", "|", " ", "::"] | None = None
    decimal: Literal[".", ","] | None = None
    point_order: Literal["lon-lat", "lat-lon"] | None = None  # within a cell such as POINT(7 45)
    keep_strays: bool = False  # places far from all the others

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
    merge_within_m: Length = Field(1.0, alias="merge_within")


class TimedFile(TableFile):
    date_order: Literal["day-first", "month-first", "year-first"] | None = None
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "d"] | None = None
    clock: Clock | None = None


class TrackFile(TimedFile):
    time_scale: _Scale = 1.0  # seconds of the file that pass in one second of the run
    max_gap_s: Duration = Field(300.0, alias="max_gap")


class RequestFile(TimedFile):
    time_scale: Annotated[_Scale | None, unset_by("auto")] = None
    top: int | None = Field(None, ge=1, le=limits.MAX_SERVICES)
    sample: float = Field(1.0, gt=0, le=1)  # the share of the requests that is kept


class CsiFile(Source):
    variable: str | None = None
    axes: OneOrMore[Axis] | None = None
    subcarrier: int | None = Field(None, ge=0)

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
    lon: float | None = Field(None, ge=-180, le=180)
    x: float | None = Field(None, ge=-1e9, le=1e9)
    y: float | None = Field(None, ge=-1e9, le=1e9)
    size_m: OneOrMore[Extent] = Field(alias="size", max_length=2)

    @model_validator(mode="after")
    def _one_centre(self) -> Self:
        if self.model_fields_set - {"size_m"} not in ({"lat", "lon"}, {"x", "y"}):
            raise InputError("give the centre as lat and lon, or as x and y")
        return self
