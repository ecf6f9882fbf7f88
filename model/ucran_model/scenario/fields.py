"""The kinds of value that a scenario's fields hold."""

from collections.abc import Callable
from typing import Annotated, Any, Generic, Literal, Self, TypeAlias, TypeVar, get_origin

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from ucran_model import limits, text
from ucran_model.errors import InputError
from ucran_model.scenario import units

_Value = TypeVar("_Value")
_Number = TypeVar("_Number", bound=float)


class Section(BaseModel):
    """A TOML table. A field's name ends in its SI unit; its alias is the key that users write."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        table = cls._expand(table)
        if isinstance(table, dict):
            keys = {field.alias or name: field for name, field in cls.model_fields.items()}
            for key in table:
                if key not in keys:
                    raise FieldError(key, f"unknown key; {text.suggestion(key, keys)}")
            # Keywords such as "UMa" and "MMSE" may be written in any case.
            words = [key for key, field in keys.items() if get_origin(field.annotation) is Literal]
            table = table | {k: table[k].lower() for k in words if isinstance(table.get(k), str)}
        return table

    @classmethod
    def _expand(cls, value: Any) -> Any:
        """The table that a shorthand stands for."""
        return value


class FieldError(InputError):
    """A fault in the field `key` of the table that is being checked.

    `others` are the fields of that table that share the blame.
    """

    def __init__(self, key: str, message: str, *others: str) -> None:
        super().__init__(message)
        self.key, self.others = key, others


class NoStationsError(FieldError):
    """Nothing says how many stations there are, which only an emulated world needs to know."""


class Range(Section, Generic[_Number]):
    """`{ min = ..., max = ... }`, or one value for both."""

    min: _Number
    max: _Number

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, list):
            raise InputError("write one value, or a range as { min = ..., max = ... }")
        return value if isinstance(value, dict | Range) else {"min": value, "max": value}

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise InputError("min is above max; swap them")
        return self

    def at(self, fraction: Any) -> Any:
        """The value, or array of values, that lies `fraction` of the way from min to max."""
        return self.min + (self.max - self.min) * fraction


def _measured(kind: units.Kind, low: float, high: float) -> BeforeValidator:
    def parse(value: object) -> float:
        number = units.parse_quantity(value, kind)
        if not low <= number <= high:
            bound = f"at least {low:g}" if number < low else f"at most {high:g}"
            raise InputError(f"{value!r} is impossible; it must be {bound} {kind.unit}")
        return number

    return BeforeValidator(parse)


def written(default: object, key: str | None = None) -> Any:
    """A field whose default is written as a user would write it."""
    return Field(default, alias=key, validate_default=True)


def unset_by(word: str) -> BeforeValidator:
    """TOML has no null, so a word such as "off" takes back what an extended scenario set."""
    return BeforeValidator(lambda value: None if str(value).lower() == word else value)


def _tuple_of(wrap_single: bool) -> Callable[[Any], Any]:
    def convert(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return tuple(value)
        return (value,) if wrap_single else value

    return convert


OFF = unset_by("off")
Many: TypeAlias = Annotated[tuple[_Value, ...], BeforeValidator(_tuple_of(wrap_single=False))]
OneOrMore: TypeAlias = Annotated[
    tuple[_Value, ...], Field(min_length=1), BeforeValidator(_tuple_of(wrap_single=True))
]

Id: TypeAlias = Annotated[str, AfterValidator(limits.checked_id)]
Amount: TypeAlias = Annotated[float, Field(ge=0, le=limits.MAX_QUANTITY)]
Share: TypeAlias = Annotated[float, Field(ge=0, le=1)]
Slot: TypeAlias = Annotated[int, Field(ge=0, le=2**53)]
Duration: TypeAlias = Annotated[float, _measured(units.TIME, 1e-6, 1e9)]
DurationOrZero: TypeAlias = Annotated[
    float, _measured(units.TIME, 0, 1e9), BeforeValidator(lambda v: 0 if v == "off" else v)
]
Length: TypeAlias = Annotated[float, _measured(units.LENGTH, 0, 1e7)]
Extent: TypeAlias = Annotated[float, _measured(units.LENGTH, 1, 1e7)]
Height: TypeAlias = Annotated[float, _measured(units.LENGTH, 1.5, 1000)]
Speed: TypeAlias = Annotated[float, _measured(units.SPEED, 0, 1000)]
Frequency: TypeAlias = Annotated[float, _measured(units.FREQUENCY, 1, 1e18)]
FrequencyOrZero: TypeAlias = Annotated[float, _measured(units.FREQUENCY, 0, 1e18)]
Bits: TypeAlias = Annotated[float, _measured(units.DATA, 0, 1e21)]
DataRate: TypeAlias = Annotated[float, _measured(units.DATA_RATE, 1, 1e18)]
Cycles: TypeAlias = Annotated[float, _measured(units.WORK, 0, 1e21)]
Power: TypeAlias = Annotated[float, _measured(units.POWER, 1e-12, 1000)]
NoisePower: TypeAlias = Annotated[float, _measured(units.POWER, 1e-20, 1)]
Decibels: TypeAlias = Annotated[float, _measured(units.RATIO, -300, 300)]
Deviation: TypeAlias = Annotated[float, _measured(units.RATIO, 0, 20)]
ErrorLevel: TypeAlias = Annotated[float, _measured(units.RATIO, -300, 10)]


# Each range is a class of its own, because pickle cannot find Range[...] by name.
class BitsRange(Range[Bits]): ...


class CyclesRange(Range[Cycles]): ...


class FrequencyRange(Range[Frequency]): ...


class LengthRange(Range[Length]): ...


class SpeedRange(Range[Speed]): ...


class StationsRange(Range[Annotated[int, Field(ge=0, le=limits.MAX_STATIONS)]]): ...
