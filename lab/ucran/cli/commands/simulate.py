"""`ucran simulate`."""

from typing import Annotated

import typer

from ucran.cli.commands import options
from ucran.cli.commands.logged import logs_as


@logs_as("simulate")
def command(
    scenario: options.ScenarioName = options.DEFAULT_SCENARIO,
    policy: options.PolicyName = None,
    slots: Annotated[int, typer.Option(min=1, help="How many slots to run.")] = 1000,
    warmup: options.Warmup = 0,
    budget: options.Budget = None,
    seed: options.Seed = None,
    csi: options.Csi = None,
    settings: options.Settings = None,
    record: options.Record = None,
    record_limit: options.RecordLimit = options.RECORD_LIMIT,
    record_keep: options.RecordKeep = "first",
    as_json: options.Json = False,
) -> None:
    """Run a scenario in one process, as fast as it goes."""

    from ucran.simulation import recording_to, simulate
    from ucran.summaries import print_summary
    from ucran.terminal import counting, results_only

    chosen = options.scenario_from(
        scenario, settings, policy=policy, budget=budget, seed=seed, csi=csi
    )
    limit_bytes = options.record_limit_bytes(record_limit)
    with (
        recording_to(record, limit_bytes, record_keep) as recorder,
        results_only(),
        counting("slots", slots) as step,
    ):
        summary = simulate(
            chosen, slots, warmup=warmup, on_slot=lambda result: step(), recorder=recorder
        )
    print_summary(vars(summary), as_json)
