"""`ucran controller`."""

from typing import Annotated

import typer

from ucran.cli.commands import options


def command(
    scenario: options.ScenarioName = options.DEFAULT_SCENARIO,
    listen: options.Listen = None,
    metrics: options.MetricsAddress = None,
    state: options.State = None,
    policy: options.PolicyName = None,
    slot: options.SlotLength = None,
    slots: options.Slots = None,
    warmup: options.Warmup = 0,
    budget: options.Budget = None,
    stations: Annotated[
        int | None,
        typer.Option(
            min=1, help="How many stations to expect.", show_default="the scenario's, or 1"
        ),
    ] = None,
    settings: options.Settings = None,
    record: options.Record = None,
    record_limit: options.RecordLimit = options.RECORD_LIMIT,
    record_keep: options.RecordKeep = "first",
    tls: options.Tls = None,
    insecure: options.Insecure = False,
    as_json: options.Json = False,
    launcher_fd: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """Run the controller daemon, for emulated or real stations."""
    import signal

    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # its files are about to be read anyway

    from ucran.logs import configure_logging

    configure_logging("controller")  # before the imports, since some of them compile and say so

    import sys
    from contextlib import nullcontext, redirect_stdout
    from functools import partial

    from ucran.launcher.status_events import StatusEvents
    from ucran.open_files import allow_connections
    from ucran.summaries import print_summary
    from ucran_controller.daemon.listening import Port
    from ucran_controller.daemon.pacer import Pace
    from ucran_controller.daemon.reload import ControllerFiles
    from ucran_controller.daemon.run import Config, run_daemon
    from ucran_controller.loop.catalogue import Catalogue
    from ucran_controller.loop.settings import Settings
    from ucran_emulator.world import count_stations
    from ucran_model import limits
    from ucran_model.scenario import Scenario
    from ucran_protos.addresses import Address
    from ucran_protos.handshakes import watch_handshakes
    from ucran_protos.tls import Credentials

    grpc_address = Address.parse(listen or options.CONTROLLER_ADDRESS)
    grpc_address.require_private(protected=bool(tls or insecure))
    limits.require_at_most(stations or 0, limits.MAX_STATIONS, "stations")
    read_scenario = partial(
        options.controllers_scenario, scenario, settings, policy=policy, budget=budget, slot=slot
    )

    def files_of(chosen: Scenario) -> ControllerFiles:
        credentials = Credentials.read(tls) if tls else None
        return ControllerFiles(
            Catalogue.of(chosen), chosen.to_control(), Settings.of(chosen), credentials
        )

    chosen = read_scenario()
    launched = launcher_fd is not None
    config = Config(
        files=files_of(chosen),
        read_again=lambda: files_of(read_scenario()),
        pace=Pace(options.is_lockstep(slot), stations or count_stations(chosen), slots),
        listen=Port(grpc_address, "--listen", or_any=launched and not listen),
        metrics=Port(
            Address.parse(metrics or options.METRICS_ADDRESS),
            "--metrics",
            or_any=launched and not metrics,
        ),
        agents=Port(Address("127.0.0.1", 0), "--listen") if launched else None,
        state=state,
        record=record,
        record_limit_bytes=options.record_limit_bytes(record_limit),
        record_keep=record_keep,
        warmup_slots=warmup,
    )
    allow_connections(config.pace.expected_stations)
    with watch_handshakes() if tls else nullcontext(), redirect_stdout(sys.stderr):
        summary = run_daemon(config, StatusEvents(launcher_fd))
    if not launched:
        print_summary(vars(summary), as_json)
