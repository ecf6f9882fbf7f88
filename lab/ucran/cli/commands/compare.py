"""`ucran compare`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ucran.cli.commands.logged import logs_as
from ucran.cli.commands.options import (
    Budget,
    Csi,
    Json,
    ScenarioName,
    Settings,
    Warmup,
    scenario_from,
)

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
Figures = Annotated[
    str | None,
    typer.Option("--figures", metavar="KIND", help="Also write each figure as pdf, svg or png."),
]


@logs_as("compare")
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
            help="Names, or my_file.py:MyPolicy(key=value). The others are set against the first.",
            show_default="jo-cdsd,uplink-optimal,block-descent,cellular",
        ),
    ] = None,
    seeds: Annotated[int, typer.Option("--seeds", min=1, help="How many worlds.")] = 5,
    seed: Annotated[int | None, typer.Option("--seed", min=0, help="The first seed.")] = None,
    slots: Annotated[int, typer.Option("--slots", min=1, help="Length of each run.")] = 200,
    warmup: Warmup = 0,
    vary: Annotated[
        list[str] | None,
        typer.Option("--vary", metavar="KEY=A,B,C", help="Sweep a field: control.budget=0.5,1,2."),
    ] = None,
    budget: Budget = None,
    csi: Csi = None,
    settings: Settings = None,
    out: Out = Path("results/compare"),
    figures: Figures = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    fresh: Fresh = False,
    as_json: Json = False,
) -> None:
    """Run policies on the same worlds, and write a table, CSV files and an HTML report."""
    from ucran.experiments.compare import tables
    from ucran.experiments.compare.comparison import Comparison, require_figure_format, run_study
    from ucran.experiments.compare.study import (
        DEFAULT_POLICIES,
        Study,
        parse_policies,
        parse_vary,
        split_parameters,
    )
    from ucran.scenarios import parse_overrides
    from ucran.terminal import console, printable, results_only

    require_figure_format(figures)
    fixed, parameters = split_parameters(parse_overrides(settings or []))

    def load(varied: dict[str, Any]) -> "Scenario":
        return scenario_from(scenario, fixed | varied, budget=budget, seed=seed, csi=csi)

    names = parse_policies([*(policies or []), *(more_policies or [])] or DEFAULT_POLICIES)
    with results_only():
        study = Study(
            load,
            names,
            seeds=seeds,
            slots=slots,
            warmup=warmup,
            vary=parse_vary(vary or []),
            parameters=parameters,
        )
        points = run_study(study, out, jobs, scheduler, fresh=fresh)
    comparison = Comparison(study, points)
    written = comparison.save(out, figures)
    if as_json:
        summary, runs = tables.summary_records(points), tables.run_records(study, points)
        print(json.dumps({"scenario": study.name, "summary": summary, "runs": runs}))
    else:
        print(comparison, end="")
    stderr = console(stderr=True)
    for note in comparison.notes:
        stderr.print(note, style="bold red", soft_wrap=True)
    stderr.print(printable(f"Wrote {', '.join(map(str, written))}"), soft_wrap=True)
