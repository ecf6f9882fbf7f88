"""Finding a scenario, following what it extends, and applying overrides."""

import copy
import os
import tomllib
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import structlog

from ucran.files import read_limited
from ucran_model import InputError, limits, text
from ucran_model.scenario import Scenario
from ucran_model.scenario.document import Layer, Table, build, nested, parse_toml
from ucran_model.scenario.schema import FORMAT
from ucran_model.scenario.sources import FILE_KEYS
from ucran_model.scenario.unused import Unused, unused_settings

__all__ = ["load_scenario"]

BUILT_IN = {
    name: Path(__file__).with_name("builtin") / f"{name}.toml"
    for name in ("paper", "paper-multi", "campus", "city", "busy-campus", "busy-city")
}
_MAX_CHAIN = 32

log = structlog.get_logger()


def load_scenario(name_or_path: str | Path, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A built-in scenario or a TOML file, with `overrides` such as {"control.budget": 0.5}.

    Paths in a file count from that file's folder, and those in `overrides` from the current one.
    """
    layers = _layers(str(name_or_path))
    plain = {
        key: str(value) if isinstance(value, Path) else copy.deepcopy(value)
        for key, value in (overrides or {}).items()
    }
    for key, value in plain.items():
        if key in FILE_KEYS and isinstance(value, str) and value != "off":
            plain[key] = {"path": value}
    if plain:
        table = _with_absolute_paths(nested(plain), Path.cwd())
        layers.append(Layer("command line", table, is_file=False))
    scenario = build(Scenario, layers)
    for setting in unused_settings(scenario, layers, _templates()):
        _warn_once(setting)
    return scenario


def parse_overrides(settings: Iterable[str]) -> dict[str, Any]:
    """["control.v=10"] as {"control.v": 10}. A value is TOML, or else text without its quotes."""
    overrides = {}
    for setting in settings:
        key, equals, value = (part.strip() for part in setting.partition("="))
        if not (key and equals):
            raise InputError(f"{setting!r} is not KEY=VALUE, as in control.budget=5")
        try:
            overrides[key] = tomllib.loads(f"value = {value}")["value"]
        except (ValueError, RecursionError):
            overrides[key] = value
    return overrides


@cache
def _templates() -> list[Layer]:
    """What `ucran init` copies."""
    return [Layer(name, _read(path, name)) for name, path in BUILT_IN.items()]


@cache  # a sweep loads its scenario once for each value
def _warn_once(setting: Unused) -> None:
    log.warning("a setting has no effect", key=setting.key, source=setting.origin, why=setting.why)


def _layers(name: str) -> list[Layer]:
    """The scenario called `name` and all that it extends, the most basic first."""
    layers: list[Layer] = []
    seen: set[str] = set()
    path = _locate(name, Path(), "")
    while True:
        origin = name if name in BUILT_IN else str(path)
        if os.path.realpath(path) in seen:
            raise InputError(f"{layers[0].origin}: extends: {origin} leads back here; remove it")
        limits.require_at_most(len(seen) + 1, _MAX_CHAIN, "scenarios that extend each other")
        seen.add(os.path.realpath(path))
        table = _read(path, origin)
        layers.insert(0, Layer(origin, table))
        if "extends" not in table:
            return layers
        name = table.pop("extends")
        if not isinstance(name, str):
            raise InputError(f'{origin}: extends: name one scenario, as in extends = "campus"')
        path = _locate(name, path.parent, f"{origin}: extends: ")


def _read(path: Path, origin: str) -> Table:
    data = read_limited(path, limits.MAX_SCENARIO_BYTES)
    try:
        table = _with_absolute_paths(parse_toml(data), path.absolute().parent)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    # Said first, because a later format's keys would only give confusing messages.
    if isinstance(table.get("format"), int) and table["format"] > FORMAT:
        raise InputError(f"{origin}: format: this release reads format = {FORMAT}; upgrade ucran")
    control = table.get("control")
    if isinstance(control, dict) and ".py:" in str(control.get("policy")):
        control["policy"] = str(_relative_to(path.absolute().parent, str(control["policy"])))
    return {"name": path.stem.encode(errors="replace")[:100].decode(errors="ignore")} | table


def _locate(name: str, folder: Path, where: str) -> Path:
    if name in BUILT_IN:
        return BUILT_IN[name]
    path = _relative_to(folder, name)
    if not os.path.exists(path):  # noqa: PTH110 - Path.exists raises for a name that is too long
        advice = text.suggestion(name, BUILT_IN)
        raise InputError(f"{where}{name[:200]!r} is no file and no built-in scenario; {advice}")
    return path


def _relative_to(folder: Path, name: str) -> Path:
    return folder / os.path.expanduser(name)  # noqa: PTH111 - Path's raises for an unknown user


def _with_absolute_paths(table: Table, folder: Path) -> Table:
    for dotted in FILE_KEYS:
        section_key, key = dotted.split(".")
        section = table.get(section_key)
        if not isinstance(section, dict) or section.get(key, "off") == "off":
            continue
        if isinstance(section[key], str):
            section[key] = {"path": section[key]}
        source = section[key]
        if isinstance(source, dict) and isinstance(source.get("path"), str):
            source["path"] = str(_relative_to(folder, source["path"]))
    return table
