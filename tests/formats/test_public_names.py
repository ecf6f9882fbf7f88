"""public_names.txt lists every name that programs may rely on. Lines are added, never removed."""

import dataclasses
import inspect
from importlib import import_module
from pathlib import Path

import typer.main

from support.stations import slot_loop
from ucran.cli.main import build_app
from ucran.cli.solving import SolvedSnapshot
from ucran_controller.daemon.metrics import Metrics
from ucran_controller.loop.totals import Summary


def python_names():
    for package in map(import_module, ("ucran", "ucran_model", "ucran_controller", "ucran_agents")):
        for name in package.__all__:
            yield from members(f"{package.__name__}.{name}", getattr(package, name))


def members(path, thing):
    yield path
    if inspect.isfunction(thing):
        yield from (f"{path}({each})" for each in inspect.signature(thing).parameters)
    elif inspect.isclass(thing):
        for name in {*vars(thing), *inspect.get_annotations(thing)}:
            if not name.startswith("_"):
                yield from members(f"{path}.{name}", vars(thing).get(name))


def command_names():
    for name, command in typer.main.get_command(build_app()).commands.items():
        for parameter in (each for each in command.params if not each.hidden):
            flags = [each for each in parameter.opts if each.startswith("-")] or ["ARGUMENT"]
            variables = [f"${parameter.envvar}"] if parameter.envvar else []
            yield from (f"ucran {name} {each}" for each in flags + variables)
    yield from (f"ucran simulate --json {each.name}" for each in dataclasses.fields(Summary))
    yield from (f"ucran solve --json {each}" for each in SolvedSnapshot.__annotations__)


def metric_names():
    for family in Metrics(slot_loop("bs0"), 1).registry.collect():
        for sample in family.samples if family.name.startswith("ucran_") else ():
            labels = "".join(f" {k}={v}" for k, v in sample.labels.items() if k != "le")
            yield f"metric {family.name} {family.type}{labels}"


def present_names():
    names = {*python_names(), *command_names(), *metric_names()}
    return {name for name in names if not name.endswith("(self)")}


def test_no_public_name_is_gone_and_none_is_new_by_accident():
    listed = set(Path(__file__).with_name("public_names.txt").read_text().splitlines())
    assert listed - present_names() == set()
    assert present_names() - listed == set()
