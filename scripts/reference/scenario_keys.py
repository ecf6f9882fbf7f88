"""Every key of a scenario, from the fields of the schema and their docstrings."""

import inspect
import json
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from reference.text import field_descriptions, table
from ucran_model.scenario import Scenario
from ucran_model.scenario.fields import Range, Section
from ucran_model.scenario.sources import TableFile, TimedFile

_INTRODUCTION = """\
[Scenarios](../scenarios.md) explains how to write one, and lists the units. A *range* is one value,
or `{ min = …, max = … }`. A *list* is one value, or several; those of stations and users are dealt
out to them in turn. A key with no default is off, unless its meaning says otherwise. [Your own
data](../own-data.md), [your own models](../python.md#your-own-models) and [busy
networks](../busy-networks.md) say more about their keys."""
# The loader resolves these before the schema sees the scenario.
_LOADER_KEYS = {
    "": {"extends": "A built-in or a file. Tables merge key by key; values and lists replace."},
    "control": {
        "parameters": "A table of [the policy's parameters](../python.md#policy-parameters), as "
        "in `{ margin_db = 3 }`. Naming another policy drops them."
    },
}
_COMMON = {TableFile: "Any table file", TimedFile: "Files with times"}
# By the ending of a field's name, largest first.
_UNITS = {
    "s": {"min": 60, "s": 1, "ms": 1e-3},
    "m": {"km": 1e3, "m": 1},
    "mps": {"m/s": 1},
    "hz": {"GHz": 1e9, "MHz": 1e6, "Hz": 1},
    "bps": {"Mbit/s": 1e6},
    "bits": {"Gbit": 1e9, "Mbit": 1e6},
    "w": {"W": 1},
    "db": {"dB": 1},
}
_HEADINGS = ("key", "default", "meaning")


def blocks() -> Iterator[str]:
    yield from ("# Scenario keys", _INTRODUCTION)
    yield from _section("", "The top level", Scenario)
    for base, title in _COMMON.items():
        bases = [each for each in _COMMON if each in base.__mro__[1:]]
        yield from (f"## {title}", _summary(base, bases), table(_HEADINGS, _rows(base, bases)))


def _section(path: str, title: str, section: type[Section]) -> Iterator[str]:
    bases = [base for base in _COMMON if issubclass(section, base)]
    yield from (f"## {title}", _summary(section, bases))
    extra = [(f"`{key}`", "", meaning) for key, meaning in _LOADER_KEYS.get(path, {}).items()]
    yield table(_HEADINGS, [*_rows(section, bases), *extra])
    for name, field in section.model_fields.items():
        if inner := _inner_section(field):
            key = f"{path}.{field.alias or name}".lstrip(".")
            yield from _section(key, f"`[[{key}]]`" if _is_list(field) else f"`[{key}]`", inner)


def _summary(section: type[Section], bases: list[type[Section]]) -> str:
    titles = [_COMMON[base].lower() for base in bases]
    links = " and of ".join(f"[{title}](#{title.replace(' ', '-')})" for title in titles)
    return inspect.cleandoc(section.__doc__ or "") + (links and f" It takes the keys of {links}.")


def _rows(section: type[Section], bases: list[type[Section]]) -> Iterator[tuple[str, str, str]]:
    meanings: dict[str, str] = {}
    for base in reversed(section.__mro__[: section.__mro__.index(Section)]):
        meanings |= field_descriptions(base)
    inherited = {name for base in bases for name in base.model_fields}
    for name, field in section.model_fields.items():
        if name in inherited or (section is Scenario and _inner_section(field)):
            continue
        if not meanings[name]:
            raise ValueError(f"{section.__name__}.{name} needs a docstring under it")
        yield f"`{field.alias or name}`", _default(name, field), f"{meanings[name]} {_kind(field)}"


def _types_within(annotation: Any) -> Iterator[Any]:
    yield annotation
    if get_origin(annotation) not in (Literal, dict):
        for each in get_args(annotation):
            yield from _types_within(each)


def _classes(field: FieldInfo, base: type) -> list[Any]:
    within = _types_within(field.annotation)
    return [each for each in within if inspect.isclass(each) and issubclass(each, base)]


def _inner_section(field: FieldInfo) -> type[Section] | None:
    return None if _classes(field, Range) else next(iter(_classes(field, Section)), None)


def _is_list(field: FieldInfo) -> bool:
    return any(get_origin(each) is tuple for each in _types_within(field.annotation))


def _kind(field: FieldInfo) -> str:
    literals = (each for each in _types_within(field.annotation) if get_origin(each) is Literal)
    if words := [f"`{json.dumps(word)}`" for each in literals for word in get_args(each)]:
        return f"{'A list' if _is_list(field) else 'One'} of {', '.join(words)}."
    return "A range." if _classes(field, Range) else "A list." if _is_list(field) else ""


def _default(name: str, field: FieldInfo) -> str:
    """The default as a user would write it."""
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if isinstance(value, tuple):
        (value,) = value or (None,)
    if value in (None, "", {}):
        return ""
    if isinstance(value, dict):
        return f"`{{ min = {json.dumps(value['min'])}, max = {json.dumps(value['max'])} }}`"
    if not isinstance(value, str) and (units := _UNITS.get(name.rpartition("_")[2])):
        fitting = (unit for unit, scale in units.items() if value >= scale)
        unit = next(fitting, [*units][-1])
        value = f"{value / units[unit]:g} {unit}"
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value)}`"
