"""`ucran up`."""

from typing import Annotated

import typer

from ucran.cli.commands import options
from ucran.cli.commands.logged import logs_as


@logs_as("up")
def command(
    scenario: options.ScenarioName = options.DEFAULT_SCENARIO,
    policy: options.PolicyName = None,
    slot: options.SlotLength = None,
    slots: options.Slots = None,
    warmup: options.Warmup = 0,
    budget: options.Budget = None,
    seed: options.Seed = None,
    csi: options.Csi = None,
    settings: options.Settings = None,
    listen: options.Listen = None,
    metrics: options.MetricsAddress = None,
    emulator_address: Annotated[
        str,
        typer.Option(
            "--emulator",
            metavar="HOST:PORT",
            envvar="UCRAN_EMULATOR_LISTEN",
            help="Where the emulator listens.",
            show_default="a free port",
        ),
    ] = "127.0.0.1:0",
    state: options.State = None,
    record: options.Record = None,
    record_limit: options.RecordLimit = options.RECORD_LIMIT,
    record_keep: options.RecordKeep = "first",
    as_json: options.Json = False,
) -> None:
    """Start a controller, an emulator and the stations' agents, and watch them."""
    from ucran.launcher.launch import agent_pools, arguments, launch
    from ucran.launcher.overload import OverloadAdvice
    from ucran.launcher.view import View
    from ucran.open_files import allow_connections
    from ucran.simulation import require_warmup
    from ucran.streams import stdout_as_log
    from ucran.summaries import print_summary
    from ucran_emulator.world import count_stations

    chosen = options.scenario_from(
        scenario, settings, policy=policy, budget=budget, seed=seed, csi=csi, slot=slot
    )
    stations = count_stations(chosen)
    allow_connections(stations)
    controller = arguments(
        scenario,
        policy=policy,
        slot=slot,
        slots=slots,
        warmup=require_warmup(warmup, slots),
        budget=budget,
        set=settings,
        stations=stations,
        listen=listen,
        metrics=metrics,
        state=state,
        record=record,
        record_limit=record_limit,
        record_keep=record_keep,
    )
    world_slot = [] if slot is None or options.is_lockstep(slot) else [f"control.slot={slot}"]
    world = {"seed": seed, "csi": csi, "warmup": warmup, "set": [*(settings or []), *world_slot]}
    emulator = arguments(scenario, listen=emulator_address, **world)
    title = f"{chosen.name}, {stations} stations, {chosen.control.policy}"
    with stdout_as_log(), View(title, as_json) as view:
        advice = OverloadAdvice(chosen, len(agent_pools(stations)), view.log)
        view.on_overload = advice.start
        summary, exit_code = launch(controller, emulator, stations, view)
        if summary and summary["overloaded"]:
            advice.wait()
            summary["holding_slot_s"] = advice.slot_s
    if summary:
        print_summary(summary, as_json)
    raise typer.Exit(exit_code)
