"""The `ucran` command."""

import os
import sys
from contextlib import nullcontext
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from ucran.cli.garbage import collect_less
from ucran.streams import guarded_streams, stdout_as_log

# Each name is a module in ucran.cli.commands with a function called `command`.
_COMMANDS = {
    "Run": ("up", "edge", "simulate", "solve"),
    "Scenarios": ("init", "check"),
    "Experiments": ("compare", "reproduce", "replay", "explain"),
    "Deploy": ("controller", "emulator", "agent", "status", "set", "reload", "drain"),
    "Real stations": ("conformance", "certs", "gnuradio", "receiver"),
}
_WITHOUT_RESULTS = {"agent", "emulator"}  # only a user's code prints in these


class _Sections(TyperGroup):
    """Lists the commands under their headings."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for heading, names in _COMMANDS.items():
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(11), self._summary(name)) for name in names])

    def _summary(self, name: str) -> str:
        return (self.commands[name].help or "").partition("\n")[0]


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"ucran {version('ucran')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """A controller and testbed for user-centric radio access networks with edge caching."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        cls=_Sections,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # importing Rich would nearly double the time that --help takes
    )
    app.callback()(_root)
    for names in _COMMANDS.values():
        for name in names:
            app.command(name)(import_module(f"ucran.cli.commands.{name}").command)
    return app


def main() -> None:
    # The matrices are small: BLAS threads only cost memory and take cores from other processes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    collect_less()
    only_logs = _WITHOUT_RESULTS.intersection(sys.argv[1:2]) and "--help" not in sys.argv
    with guarded_streams(), stdout_as_log() if only_logs else nullcontext():
        _run()


def _run() -> None:
    try:
        build_app()(prog_name="ucran")
    except ValueError as error:
        from ucran_model import InputError  # only now, so that --help need not import NumPy

        if not isinstance(error, InputError):
            raise
        from ucran.terminal import print_error

        print_error(error)
        sys.exit(2)
