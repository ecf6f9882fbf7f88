"""`ucran check`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ucran.cli.commands import options
from ucran.cli.commands.logged import logs_as

_PLOT_KINDS = ("png", "svg", "pdf")
_PLOT_HELP = "Draw the sites, users, coverage and requests into a .png, .svg or .pdf file."


@logs_as("check")
def command(
    scenario_name: options.ScenarioName,
    settings: options.Settings = None,
    seed: options.Seed = None,
    csi: options.Csi = None,
    plot: Annotated[Path | None, typer.Option("--plot", metavar="FILE", help=_PLOT_HELP)] = None,
    as_json: options.Json = False,
) -> None:
    """Validate a scenario and the files that it names, and say what it describes."""
    from ucran.cli.check import report_on, sample_world
    from ucran.cli.check_text import print_report
    from ucran_model import InputError

    if plot and plot.suffix[1:].lower() not in _PLOT_KINDS:
        raise InputError(f"--plot {plot}: name a file that ends in .png, .svg or .pdf")
    scenario = options.scenario_from(scenario_name, settings, seed=seed, csi=csi)
    on_one_screen = sys.stdout.isatty() and sys.stderr.isatty()
    sample = sample_world(scenario, quiet=on_one_screen and not as_json)
    if plot:
        from ucran.cli.check_plot import draw

        try:
            plot.write_bytes(draw(sample, plot.suffix[1:].lower()))
        except OSError as error:
            raise InputError(f"--plot {plot}: {error.strerror}") from None
    if as_json:
        print(report_on(sample).as_json())
    else:
        print_report(scenario, report_on(sample))
