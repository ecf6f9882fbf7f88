"""`ucran reproduce`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from ucran.cli.commands.compare import Fresh, Jobs, Out, Scheduler
from ucran.cli.commands.logged import logs_as
from ucran.cli.commands.options import Json


@logs_as("reproduce")
def command(
    quick: Annotated[
        bool, typer.Option("--quick", help="Fewer seeds, slots and points: under a minute.")
    ] = False,
    out: Out = Path("results/paper"),
    figures: Annotated[str, typer.Option(metavar="KIND", help="png, pdf or svg.")] = "png",
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    fresh: Fresh = False,
    as_json: Json = False,
) -> None:
    """Draw the paper's figures, and set its claims beside what is measured."""
    from ucran.experiments.compare.comparison import require_figure_format
    from ucran.experiments.compare.runner import ResultsFolder, workers
    from ucran.experiments.reproduce import experiments
    from ucran.experiments.reproduce.run import reproduce
    from ucran.terminal import console, printable

    require_figure_format(figures)
    folder = ResultsFolder(out)
    with workers(jobs, scheduler) as executor:
        scale = experiments.QUICK if quick else experiments.FULL
        findings = reproduce(scale, folder, executor, fresh=fresh, kind=figures)
    if as_json:
        print(json.dumps({finding.claim: finding.measured for finding in findings}))
    else:
        print(*findings, sep="\n")
    message = f"Wrote the figures, their data and claims.txt to {out}"
    console(stderr=True).print(printable(message), soft_wrap=True)
