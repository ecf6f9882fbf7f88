"""`ucran gnuradio`."""

from pathlib import Path
from typing import Annotated

import typer

from ucran.cli.commands import options
from ucran.cli.commands.logged import logs_as


@logs_as("receiver", default_level="warning")
def command(
    folder: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FOLDER]",
            help="Has uplink.grc, receiver.toml and scenario.toml.",
            show_default="the built-in example",
        ),
    ] = None,
    init: Annotated[
        bool, typer.Option("--init", help="Only copy the example into FOLDER, to be edited.")
    ] = False,
    policy: options.PolicyName = None,
    slot: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Length of a slot.", show_default="the scenario's"),
    ] = None,
    slots: Annotated[int, typer.Option(min=1, help="Stop after this many slots.")] = 120,
    flat: Annotated[bool, typer.Option("--flat", help="Channels without multipath.")] = False,
    seed: Annotated[
        int | None, typer.Option(min=0, max=2**29, help="Seed of the channels and the noise.")
    ] = None,
    block: Annotated[
        str | None,
        typer.Option(metavar="STATION", help="Block this station's channel half way through."),
    ] = None,
    settings: options.Settings = None,
    listen: options.Listen = None,
    metrics: options.MetricsAddress = None,
    record: options.Record = None,
    as_json: options.Json = False,
) -> None:
    """Run a GNU Radio flowgraph with the receiver, agents and a controller."""
    import contextlib
    import json
    import tempfile

    from ucran.files import read_limited
    from ucran.gnuradio import testbed
    from ucran.gnuradio.flowgraph import Flowgraph
    from ucran.gnuradio.report import print_uplinks, uplink_rows
    from ucran.gnuradio.run import Blockage, RadioRun
    from ucran.launcher.launch import arguments
    from ucran.launcher.view import View
    from ucran.summaries import print_summary
    from ucran_agents.receiver.config import parse_receiver_config
    from ucran_agents.receiver.joint import JointReceiver
    from ucran_model import InputError, limits, text

    if init:
        testbed.copy_example(folder := folder or Path())
        print(f"wrote {', '.join(str(folder / name) for name in testbed.FILES)}")
        return
    testbed.require_files(folder := folder or testbed.EXAMPLE)
    if options.is_lockstep(slot):
        raise InputError("--slot 0: samples come in real time, so a slot needs a length")
    path = folder / testbed.RECEIVER
    config = parse_receiver_config(read_limited(path, limits.MAX_SCENARIO_BYTES), path)
    station_ids = [station.id for station in config.stations]
    if block is not None and block not in station_ids:
        raise InputError(f"--block: no station is {block!r}; {text.suggestion(block, station_ids)}")
    settings = [f"network.bandwidth={config.bandwidth_hz!r} Hz", *(settings or [])]
    scenario_path = str(folder / testbed.SCENARIO)
    scenario = options.controllers_scenario(scenario_path, settings, policy=policy, slot=slot)
    service_ids = testbed.checked_services(scenario, config)

    with contextlib.ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ucran-gnuradio-")))
        ports = stack.enter_context(testbed.FreePorts())
        config, control, record = ports.assign(config), ports.take(), record or work / "recording"
        parameters = {
            "samp_rate": config.sample_rate_hz,
            "samples": ",".join(str(station.samples) for station in config.stations),
            "control": control,
            "multipath": 0 if flat else None,
            "seed": seed,
        }
        controller = arguments(
            scenario_path,
            policy=policy,
            slot=slot,
            slots=slots,
            set=settings,
            stations=len(station_ids),
            listen=listen,
            metrics=metrics,
            record=record,
        )
        blockage = Blockage(station_ids.index(block), slots // 2, control) if block else None
        title = f"GNU Radio, {len(station_ids)} stations, {scenario.control.policy}"
        with (
            View(title, as_json) as view,
            contextlib.closing(Flowgraph(folder / testbed.FLOWGRAPH, parameters)) as flowgraph,
        ):
            agents = testbed.write_agent_configs(work, config, service_ids)
            run = RadioRun(JointReceiver(config), agents, view)
            run.run(flowgraph, controller, blockage)
        if not run.summary:
            raise typer.Exit(run.exit_code)
        rows = uplink_rows(record, run.uplinks, blockage.unmoved_rates_bps if blockage else {})

    last_clear = blockage.after_slot if blockage and blockage.blocked else None
    if as_json:
        uplinks = [row._asdict() for row in rows]
        print(json.dumps(run.summary | {"blocked_after_slot": last_clear, "uplinks": uplinks}))
    else:
        print_summary(run.summary, as_json)
        if last_clear is None:
            print_uplinks("Uplinks", rows)
        else:
            print_uplinks("Before", [row for row in rows if row.slot <= last_clear])
            print_uplinks(f"With {block} blocked", [row for row in rows if row.slot > last_clear])
    raise typer.Exit(run.exit_code)
