"""`ucran agent`."""

from pathlib import Path
from typing import Annotated

import typer

from ucran.cli.commands import options
from ucran.cli.commands.emulator import HeartbeatFile
from ucran.cli.commands.logged import logs_as


@logs_as("agent")
def command(
    controller: options.ControllerAddress = options.CONTROLLER_ADDRESS,
    emulator: Annotated[
        str,
        typer.Option(
            metavar="HOST:PORT", envvar="UCRAN_EMULATOR", help="Where to lease emulated stations."
        ),
    ] = options.EMULATOR_ADDRESS,
    stations: Annotated[
        int, typer.Option(min=1, envvar="UCRAN_STATIONS", help="How many to lease.")
    ] = 1,
    backend: Annotated[
        str | None,
        typer.Option(
            metavar="FILE.py:Class|host",
            envvar="UCRAN_BACKEND",
            help="Run a real station in place of emulated ones.",
        ),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", envvar="UCRAN_CONFIG", help="The host backend's TOML file."),
    ] = None,
    station_id: Annotated[
        str | None,
        typer.Option(
            "--id",
            metavar="ID",
            envvar="UCRAN_ID",
            help="The station's id, over the backend's own.",
        ),
    ] = None,
    tls: options.Tls = None,
    heartbeat: HeartbeatFile = None,
) -> None:
    """Connect stations to a controller: emulated ones, or a real one through a backend."""
    import os

    os.environ.setdefault("GRPC_VERBOSITY", "ERROR")  # the agent says itself why a stream ended

    from ucran.cli.agent_process import AgentProcess
    from ucran.open_files import allow_connections
    from ucran_model import InputError, limits
    from ucran_protos.addresses import Address

    limits.require_at_most(stations, limits.MAX_STATIONS, "stations")
    allow_connections(stations)
    if (config is None) == (backend == "host"):
        raise InputError("--backend host and --config FILE.toml go together; give both or neither")
    if backend and stations > 1:
        raise InputError("--stations is for emulated stations; start one agent for each real one")
    if station_id is not None and not backend:
        raise InputError("--id needs --backend; the emulator names its own stations")
    process = AgentProcess(Address.parse(controller), tls, heartbeat)
    if not backend:
        process.run_emulated(Address.parse(emulator), stations)
    elif not process.run_backend(backend, config, station_id):
        raise typer.Exit(1)
