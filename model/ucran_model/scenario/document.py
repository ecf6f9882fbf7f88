"""From TOML text to a Scenario: parsing, laying one document over another, explaining faults."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from ucran_model import text
from ucran_model.errors import InputError
from ucran_model.scenario.fields import FieldError, NoStationsError, Section

Table: TypeAlias = dict[str, Any]
_Section = TypeVar("_Section", bound=Section)

# Setting a key drops these inherited ones, which would otherwise overrule or contradict it.
_DISPLACES = {
    "services.count": ("list",),
    "services.list": ("count",),
    "stations.file": ("count",),
    "users.file": ("count", "tracks"),
    "users.tracks": ("count", "file"),
}
_MAX_DEPTH = 8
_ADVICE = {
    "missing": "missing; add it",
    "model_type": "this must be a table of keys",
    "dict_type": "this must be a table of keys",
    "tuple_type": "this must be a list; head each entry with double brackets, [[like.this]]",
    "int_type": "write a whole number, without quotes",
    "float_type": "write a number, without quotes or a unit",
    "bool_type": "write true or false, without quotes",
    "string_type": "write text in quotes",
    "too_short": "the list is empty; give at least one value",
}


@dataclass(frozen=True)
class Layer:
    """One file's keys, or the command line's. `origin` names it in messages."""

    origin: str
    table: Table
    is_file: bool = True


def parse_toml(data: bytes) -> Table:
    source = text.decode(data)
    try:
        table = tomllib.loads(source)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}{_syntax_advice(source, str(error))}") from None
    except (RecursionError, ValueError):
        raise InputError("not valid TOML: it nests too deeply or has a huge number") from None
    if not table:
        raise InputError("the file is empty")
    return table


def _syntax_advice(source: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    if not place:
        return "; the file looks cut short"
    line = source.split("\n")[int(place[1]) - 1]
    if re.search("[“”‘’]", line):
        return '; use straight quotes (")'
    if "\u00a0" in line:
        return "; the line has a no-break space, so type its spaces again"
    if "\\" in line:
        return "; write a path with / or in single quotes"
    if re.search(r"=\s*[-+]?\d+,\d", line):
        return "; use a decimal point"
    if re.search(r"=\s*(?:[-+]?[\d.]+ ?)?[^\W\d]", line):
        return '; put words and quantities in quotes, as in "10 MHz"'
    return ""


def nested(dotted: Mapping[str, Any]) -> Table:
    """{"a.b": 1} as {"a": {"b": 1}}."""
    table: Table = {}
    for key, value in dotted.items():
        for part in reversed(key.split(".")):
            value = {part: value}
        table = _overlay(table, value, displace=False)
    return table


def _overlay(base: Table, top: Table, prefix: str = "", *, displace: bool = True) -> Table:
    """`top` laid over `base`: tables merge key by key, and anything else replaces."""
    if prefix.count(".") > _MAX_DEPTH:
        return top
    displaced = {
        name
        for key, value in top.items()
        if displace and value != "off" and not (isinstance(value, dict) and key in base)
        for name in _DISPLACES.get(prefix + key, ())
    }
    merged = {key: value for key, value in base.items() if key not in displaced}
    for key, value in top.items():
        below = merged.get(key)
        if isinstance(value, dict) and isinstance(below, dict):
            value = _overlay(below, value, f"{prefix}{key}.", displace=displace)
        merged[key] = value
    return merged


def build(schema: type[_Section], layers: Sequence[Layer]) -> _Section:
    """The settings that `layers` give, each laid over those before it."""
    table: Table = {}
    for layer in layers:
        table = _overlay(table, layer.table)
    try:
        return schema.model_validate(table)
    except ValidationError as error:
        # Pydantic also calls a list too short when it has refused the entries.
        errors = [e for e in error.errors() if not (e["type"] == "too_short" and e["input"])]
        lines = (_explain(each, schema, table, layers) for each in errors[:10])
        message = "\n".join(dict.fromkeys(lines))
        if isinstance(cause := errors[0].get("ctx", {}).get("error"), NoStationsError):
            raise NoStationsError(cause.key, message) from None
        raise InputError(message) from None


def last_to_set(layers: Sequence[Layer], *keys: str) -> int:
    """The position of the last layer that has any of the dotted `keys`, or -1."""
    found = (
        at for at, layer in enumerate(layers) for key in keys if look_up(layer, key) is not None
    )
    return max(found, default=-1)


def look_up(layer: Layer, key: str) -> Any:
    """What `layer` has written for the dotted `key`, or None."""
    path = key.split(".")
    depth, value = _follow(layer.table, path)
    return value if depth == len(path) else None


def _explain(
    error: ErrorDetails, schema: type[Section], table: Table, layers: Sequence[Layer]
) -> str:
    path = list(error["loc"])
    cause = error.get("ctx", {}).get("error")
    others = []
    if isinstance(cause, FieldError):
        others = [".".join(map(str, [*path, other])) for other in cause.others]
        steps = re.split(r"\.|(?=\[\d{1,9}\])", cause.key)
        path += [int(s[1:-1]) if re.fullmatch(r"\[\d{1,9}\]", s) else s for s in steps]
    depth, value = _follow(table, path)
    if not isinstance(value, dict) and depth:
        del path[depth:]  # the rest lies inside a shorthand, which the user never wrote
    blamed = layers[max(_author(path, layers), last_to_set(layers, *others))]
    why = str(cause or _advice(error))
    if why.startswith("unknown key; choose") and (homes := _sections_with(path[-1], schema)):
        why = f"unknown key here; it belongs in {' or '.join(homes)}"
    return f"{blamed.origin}: {text.field_name(path)[:199]}: {why}"


def _sections_with(key: int | str, schema: type[Section]) -> list[str]:
    """The top-level tables that have `key`, as they are headed in a file."""
    return [
        f"[{name}]"
        for name, section in schema.model_fields.items()
        for own, field in getattr(section.annotation, "model_fields", {}).items()
        if key == (field.alias or own)
    ]


def _author(path: Sequence[int | str], layers: Sequence[Layer]) -> int:
    """The position of the layer that wrote the field at `path`, or that should have."""
    depth, at = max((_follow(layer.table, path)[0], at) for at, layer in enumerate(layers))
    if depth < len(path) <= 2:  # a section lacks it, whoever else added to that section
        return max((at for at, layer in enumerate(layers) if layer.is_file), default=at)
    return at


def _follow(value: Any, path: Sequence[int | str]) -> tuple[int, Any]:
    """How many steps of `path` exist in `value`, and what is there."""
    for depth, step in enumerate(path):
        in_list = isinstance(value, list) and isinstance(step, int) and step < len(value)
        if not (in_list or (isinstance(value, dict) and step in value)):
            return depth, value
        value = value[step]
    return len(path), value


def _advice(error: ErrorDetails) -> str:
    kind, context = error["type"], error.get("ctx", {})
    if kind in _ADVICE:
        return _ADVICE[kind]
    value = repr(error["input"])[:60]
    if kind == "literal_error":
        return f"{value} is not known; choose from {context['expected']}"
    if kind == "less_than_equal":
        return f"{value} is over the limit of {context['le']:,}"
    if kind == "too_long":
        return f"the list is over the limit of {context['max_length']:,} entries"
    return f"{value} is impossible; {error['msg'].replace('Input should', 'it must')}"
