"""Running the experiments, and writing the figures, their data and the claims."""

from concurrent.futures import Executor

from ucran import drawing
from ucran.experiments.compare import tables
from ucran.experiments.compare.runner import ResultsFolder, run_trials
from ucran.experiments.reproduce import claims, experiments, figures


def reproduce(
    scale: experiments.Scale,
    folder: ResultsFolder,
    executor: Executor,
    *,
    fresh: bool,
    kind: str = "png",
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
    rounds_by_slot: list[dict[str, object]] = [
        {"slot": slot, "round": number, "steps_to_optimum": each.steps_to_optimum}
        | {"upper": each.upper, "sampled": each.sampled, "least": each.least}
        for slot, rounds in enumerate(runs)
        for number, each in enumerate(rounds, start=1)
    ]
    folder.write("figure2.csv", tables.to_csv(rounds_by_slot))
    with drawing.house_style():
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
            folder.write(f"{name}.{kind}", drawing.render(figure, kind))
    findings = claims.findings(runs, points, scale)
    folder.write("claims.txt", "".join(f"{finding}\n" for finding in findings).encode())
    return findings
