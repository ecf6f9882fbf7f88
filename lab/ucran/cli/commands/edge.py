"""`ucran edge`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ucran.cli.commands import options
from ucran.cli.commands.logged import logs_as


@logs_as("edge", default_level="warning")
def command(
    scenario: options.ScenarioName = "small-edge",
    services: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="[services.NAME] tables that replace the example."),
    ] = None,
    load: Annotated[
        bool, typer.Option(help="Send the scenario's requests; or leave that to your client.")
    ] = True,
    gateway: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Where the first station listens; the others take the next ports.",
            show_default="free ports",
        ),
    ] = None,
    policy: options.PolicyName = None,
    slots: options.Slots = None,
    warmup: Annotated[
        int, typer.Option(min=0, help="Leave the first slots out of the clients' delays.")
    ] = 0,
    seed: options.Seed = None,
    settings: options.Settings = None,
    listen: options.Listen = None,
    metrics: options.MetricsAddress = None,
    record: options.Record = None,
    controller: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Join this controller; start none.")
    ] = None,
    emulator: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Join this `ucran emulator --real-requests`."),
    ] = None,
    insecure: options.Insecure = False,
    as_json: options.Json = False,
) -> None:
    """Run real services and requests on the emulated radio, behind stations' gateways."""
    import tempfile

    from ucran.edge import stations
    from ucran.edge.load import client_figures
    from ucran.edge.report import print_report
    from ucran.edge.run import EdgePlan, EdgeRun
    from ucran.launcher.launch import arguments
    from ucran.launcher.ports import LoopbackPorts
    from ucran.launcher.view import View
    from ucran.simulation import require_warmup
    from ucran_emulator.world import World
    from ucran_model import InputError, limits
    from ucran_protos.addresses import Address

    require_warmup(warmup, slots)
    if controller and (policy or listen or metrics or record or (slots and not load)):
        raise InputError("--controller: the flags that set up a controller belong to that one")
    chosen = options.scenario_from(scenario, settings, policy=policy, seed=seed)
    own_services = stations.own_services(services, chosen) if services else {}
    count = len((world := World(chosen)).station_ids)
    limits.require_at_most(count, stations.MAX_STATIONS, "stations with real services")
    first = Address.parse(gateway) if gateway else None
    if first and not 0 < first.port <= 2**16 - count:
        raise InputError(f"--gateway: {count} stations need that many ports from {first.port} on")
    if first and not (first.is_loopback or insecure):
        raise InputError(f"--gateway {first} is open to other machines; add --insecure")
    own_controller = arguments(
        scenario,
        policy=policy,
        slots=None if load else slots,
        set=settings,
        stations=count,
        listen=listen,
        metrics=metrics,
        record=record,
    )
    own_emulator = ["--real-requests", *arguments(scenario, listen=0, seed=seed, set=settings)]
    with (
        tempfile.TemporaryDirectory(prefix="ucran-edge-") as folder,
        LoopbackPorts() as ports,
    ):
        plan = EdgePlan(
            world,
            Address.parse(controller) if controller else own_controller,
            Address.parse(emulator) if emulator else own_emulator,
            gateways={
                name: first._replace(port=first.port + m) if first else ports.take()
                for m, name in enumerate(world.station_ids)
            },
            own_services=own_services,
            with_load=load,
            slots=slots,
        )
        with View(f"{chosen.name}, {count} stations, {chosen.control.policy}", as_json) as view:
            run = EdgeRun(plan, Path(folder), view)
            run.run()
        parties: dict[str, dict[str, Any]] = {} if own_services else {"servers": run.tallies()}
    if run.load:
        figures = client_figures(run.load.requests, warmup, chosen.control.timeout_s)
        parties = {"clients": figures | {"first_slot": run.load.first_slot}} | parties
    if run.summary or not run.exit_code:
        print_report(run.summary, parties, as_json)
    raise typer.Exit(run.exit_code)
