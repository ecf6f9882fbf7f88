"""Running the experiments, and writing the figures, their data and the claims."""

from concurrent.futures import Executor

from ucran.experiments.compare import plots, tables
from ucran.experiments.compare.runner import ResultsFolder, run_trials
from ucran.experiments.reproduce import claims, experiments, figures


def reproduce(
    scale: experiments.Scale, folder: ResultsFolder, executor: Executor, *, fresh: bool
) -> list[claims.Finding]:
    studies = experiments.studies(scale)
    seeds = studies["figure3-slots"].seeds
    measuring = [
        executor.submit(experiments.measure_convergence, seed, scale.slots) for seed in seeds
    ]
    trials = [trial for study in studies.values() for trial in study.trials()]
    results = run_trials(trials, folder, executor, fresh=fresh)
    if failures := [result.first_failure for result in results.values() if result.first_failure]:
        raise RuntimeError(f"a built-in policy failed, which would falsify figures: {failures[0]}")
    points = {name: study.points(results) for name, study in studies.items()}
    runs = [rounds for future in measuring for rounds in future.result()]

    for name, own in points.items():
        folder.write(f"{name}.csv", tables.to_csv(tables.summary_records(own)))
    with plots.house_style():
        drawn = {
            "figure2": figures.convergence(runs),
            "tight-budget": figures.tight_budget(points["tight-budget"]),
            "trade-off": figures.trade_off(points["trade-off"]),
        }
        for name, title in (
            ("figure3", "Figure 3: one user"),
            ("figure4", "Figure 4: three users"),
        ):
            study = studies[f"{name}-slots"]
            heading = f"{title} (means of {len(study.seeds)} seeds, {study.slots} slots)"
            sweeps = (points[f"{name}-{sweep}"] for sweep in ("slots", "budget", "size"))
            drawn[name] = figures.performance(heading, *sweeps)
        for name, figure in drawn.items():
            folder.write(f"{name}.png", plots.render(figure, "png"))
    findings = claims.findings(runs, points)
    folder.write("claims.txt", "".join(f"{finding}\n" for finding in findings).encode())
    return findings
