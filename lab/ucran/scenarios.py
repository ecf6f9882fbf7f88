"""Finding a scenario, following what it extends, and applying overrides."""

import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import structlog
from pydantic import PrivateAttr

from ucran.files import read_limited
from ucran_controller.policies.registry import DEFAULT_POLICY, PolicyChoice
from ucran_emulator.world.own_models import MODEL_KEYS
from ucran_model import InputError, limits, text
from ucran_model.plugins import join_call, split_call
from ucran_model.scenario import Scenario
from ucran_model.scenario.document import Layer, Table, build, nested, parse_toml
from ucran_model.scenario.schema import FORMAT
from ucran_model.scenario.sources import FILE_KEYS
from ucran_model.scenario.unused import Unused, unused_settings

__all__ = ["load_scenario"]

BUILT_IN = {
    name: Path(__file__).with_name("builtin") / f"{name}.toml"
    for name in ("paper", "paper-multi", "campus", "city", "busy-campus", "busy-city", "small-edge")
}
_MAX_CHAIN = 32

ScenarioChoice: TypeAlias = str | os.PathLike[str] | Scenario

log = structlog.get_logger()


@dataclass
class _Origin:
    layers: list[Layer] = field(default_factory=list, compare=False)


class _LoadedScenario(Scenario):
    """Remembers what it was made from, so that more overrides can be laid over it."""

    _origin: _Origin = PrivateAttr(default_factory=_Origin)


def load_scenario(choice: ScenarioChoice, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A built-in, a TOML file or a loaded scenario, with `overrides` such as {"seed": 3}.

    Paths in a file count from that file's folder, and those in `overrides` from the current one.
    """
    if isinstance(choice, Scenario) and not overrides:
        return choice
    layers = _layers_of(choice) if isinstance(choice, Scenario) else _layers(str(choice))
    plain = {key: _as_written(value) for key, value in (overrides or {}).items()}
    for key, value in plain.items():
        if key in FILE_KEYS and isinstance(value, str) and value != "off":
            plain[key] = {"path": value}
    if plain:
        table = _with_absolute_paths(nested(plain), Path.cwd())
        layers.append(Layer("command line", table, is_file=False))
    scenario = _build(layers)
    for setting in unused_settings(scenario, layers, _templates()):
        _warn_once(setting)
    return scenario


def _build(layers: list[Layer]) -> Scenario:
    scenario = build(_LoadedScenario, list(_with_parameters_in_policy(layers)))
    scenario._origin.layers = layers
    return scenario


def _layers_of(scenario: Scenario) -> list[Layer]:
    layers = scenario._origin.layers if isinstance(scenario, _LoadedScenario) else []
    if not layers or _build(layers) != scenario:
        raise InputError("this scenario was changed after loading; give its changes to ucran.load")
    return list(layers)


def _as_written(value: Any) -> Any:
    """`value` as TOML would give it, so that NumPy's numbers and paths will do."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_as_written(each) for each in value]
    if isinstance(value, dict):
        return {key: _as_written(each) for key, each in value.items()}
    return str(value) if isinstance(value, Path) else value


def _with_parameters_in_policy(layers: list[Layer]) -> Iterator[Layer]:
    """Write `control.parameters` into the policy's text. Naming another policy drops them."""
    name, parameters = DEFAULT_POLICY, dict[str, Any]()
    for layer in layers:
        control = layer.table.get("control")
        if isinstance(control, dict) and control.keys() & {"policy", "parameters"}:
            control = dict(control)
            text, more = control.get("policy", name), control.pop("parameters", {})
            if not (isinstance(more, dict) and all(key.isidentifier() for key in more)):
                raise InputError(
                    f"{layer.origin}: control.parameters: write it like {{ margin_db = 3 }}"
                )
            if isinstance(text, str):
                named, own = split_call(text)
                name, parameters = named, (parameters if _is_same(named, name) else {}) | own | more
                control["policy"] = join_call(name, parameters)
            layer = replace(layer, table=layer.table | {"control": control})
        yield layer


def policy_in(scenario: Scenario, choice: PolicyChoice | None) -> PolicyChoice:
    """`choice`, or else the scenario's policy, whose parameters it gets if it names the same."""
    if not isinstance(choice, str):
        return scenario.control.policy if choice is None else choice
    (name, own), (usual, parameters) = split_call(choice), split_call(scenario.control.policy)
    return join_call(name, parameters | own) if _is_same(name, usual) else choice


def _is_same(name: str, other: str) -> bool:
    return "\0" not in name + other and os.path.realpath(name) == os.path.realpath(other)


def own_models(scenario: Scenario) -> dict[str, Any]:
    """What the scenario has under each key for a user's own model; None if it has none."""
    return {key: attrgetter(key)(scenario) for key in MODEL_KEYS}


def with_models(scenario: Scenario, models: Mapping[str, Any]) -> Scenario:
    """A plain copy of `scenario`, which has other `models` and does not know its origin."""
    sections = dict(scenario)
    for key, model in models.items():
        section, name = key.split(".")
        sections[section] = sections[section].model_copy(update={name: model})
    return Scenario.model_construct(**sections)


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
    if isinstance(control := table.get("control"), dict) and "policy" in control:
        control["policy"] = _class_in(path.absolute().parent, control["policy"])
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


def _class_in(folder: Path, choice: object) -> object:
    if not (isinstance(choice, str) and ".py:" in choice):
        return choice
    file, _, rest = choice.partition(".py:")
    return f"{_relative_to(folder, f'{file}.py')}:{rest}"


def _with_absolute_paths(table: Table, folder: Path) -> Table:
    for section_key, key in (dotted.split(".") for dotted in MODEL_KEYS):
        if isinstance(section := table.get(section_key), dict) and key in section:
            section[key] = _class_in(folder, section[key])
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
