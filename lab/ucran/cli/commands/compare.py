"""`ucran compare`."""

import contextlib
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ucran.cli.commands.options import Budget, Csi, Json, ScenarioName, Settings, scenario_from

if TYPE_CHECKING:
    from ucran_model.scenario import Scenario

Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="Where the results go.")]
Jobs = Annotated[
    int | None, typer.Option("--jobs", min=1, help="Worker processes; one per core by default.")
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead."),
]
Fresh = Annotated[bool, typer.Option("--fresh", help="Run again what DIR has saved already.")]

_DEFAULT_POLICIES = ["jo-cdsd", "uplink-optimal", "block-descent", "cellular"]


def command(
    scenario: ScenarioName,
    more_policies: Annotated[
        list[str] | None,
        typer.Argument(metavar="POLICY", help="More for --policies, after spaces."),
    ] = None,
    policies: Annotated[
        list[str] | None,
        typer.Option(
            "--policies",
            metavar="A,B,...",
            help="Names, or my_file.py:MyPolicy. The others are set against the first.",
            show_default=",".join(_DEFAULT_POLICIES),
        ),
    ] = None,
    seeds: Annotated[int, typer.Option("--seeds", min=1, help="How many worlds.")] = 5,
    seed: Annotated[int | None, typer.Option("--seed", min=0, help="The first seed.")] = None,
    slots: Annotated[int, typer.Option("--slots", min=1, help="Length of each run.")] = 200,
    vary: Annotated[
        list[str] | None,
        typer.Option("--vary", metavar="KEY=A,B,C", help="Sweep a field: control.budget=0.5,1,2."),
    ] = None,
    budget: Budget = None,
    csi: Csi = None,
    settings: Settings = None,
    out: Out = Path("results/compare"),
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    fresh: Fresh = False,
    as_json: Json = False,
) -> None:
    """Run policies on the same worlds, and write a table, CSV files and an HTML report."""
    from ucran.experiments.compare import tables
    from ucran.experiments.compare.runner import ResultsFolder, run_trials, workers
    from ucran.experiments.compare.study import Study, parse_policies, parse_vary
    from ucran.experiments.compare.trial import PackedPolicy
    from ucran.logs import configure_logging
    from ucran.terminal import console, printable

    configure_logging("compare")

    def load(varied: list[str]) -> "Scenario":
        changes = [*(settings or []), *varied]
        return scenario_from(scenario, changes, budget=budget, seed=seed, csi=csi)

    names = parse_policies([*(policies or []), *(more_policies or [])] or _DEFAULT_POLICIES)
    sweeps = parse_vary(vary or [])
    with contextlib.redirect_stdout(sys.stderr):  # a policy may print
        study = Study(load, PackedPolicy.pack(names), seeds=seeds, slots=slots, vary=sweeps)
        study.check_policies()
    folder = ResultsFolder(out)
    with workers(jobs, scheduler) as executor:
        points = study.points(run_trials(study.trials(), folder, executor, fresh=fresh))

    from ucran.experiments.compare.report import report  # Matplotlib need not delay the first run

    summary, runs = tables.summary_records(points), tables.run_records(study, points)
    written = [
        folder.write("summary.csv", tables.to_csv(summary)),
        folder.write("runs.csv", tables.to_csv(runs)),
        folder.write("report.html", report(study, points)),
    ]
    if as_json:
        print(json.dumps({"scenario": study.name, "summary": summary, "runs": runs}))
    else:
        for table in tables.tables(study, points):
            table.show()
    stderr = console(stderr=True)
    for caution in tables.cautions(study, points):
        stderr.print(caution, style="bold red", soft_wrap=True)
    stderr.print(printable(f"Wrote {', '.join(map(str, written))}"), soft_wrap=True)
