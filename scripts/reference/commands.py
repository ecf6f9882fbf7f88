"""Every command with its arguments and options, as `--help` has them."""

import inspect
from collections.abc import Iterator
from typing import Any

import typer.main

from reference.text import table
from ucran.cli.main import build_app


def blocks() -> Iterator[str]:
    commands = typer.main.get_command(build_app()).commands
    yield "# Commands"
    yield (
        "`ucran COMMAND --help` prints the same. A flag overrides its environment variable. "
        "Bad input exits with code 2."
    )
    summaries = (
        (f"[`{name}`](#ucran-{name})", each.help.partition("\n")[0])
        for name, each in commands.items()
    )
    yield table(("command", "does"), summaries)
    for name, command in commands.items():
        yield f"## ucran {name}"
        yield inspect.cleandoc(command.help).replace("\b\n", "")
        context = command.context_class(command)
        rows = (_row(each, context) for each in command.params if not each.hidden)
        yield table(("argument or option", "default", "meaning"), rows)


def _row(parameter: Any, context: Any) -> tuple[str, str, str]:
    variable = f" Also `{parameter.envvar}`." if parameter.envvar else ""
    usage = parameter.get_help_record(context)[0].replace("<int range>", "<int>").replace("|", ",")
    if parameter.param_type_name == "argument":
        usage = usage.split()[0].upper()
    return f"`{usage}`", _default(parameter), (parameter.help or "") + variable


def _default(parameter: Any) -> str:
    if parameter.required:
        return "required"
    if isinstance(parameter.show_default, str):
        return parameter.show_default
    if parameter.default is True:
        return "on"
    return (
        "" if parameter.default is False or parameter.default is None else f"`{parameter.default}`"
    )
