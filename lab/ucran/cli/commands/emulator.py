"""`ucran emulator`."""

from pathlib import Path
from typing import Annotated

import typer

from ucran.cli.commands import options
from ucran.cli.commands.logged import logs_as

HeartbeatFile = Annotated[
    Path | None,
    typer.Option(
        "--heartbeat",
        metavar="FILE",
        envvar="UCRAN_HEARTBEAT",
        help="Touch this file every second unless stuck, for a health check.",
    ),
]


@logs_as("emulator")
def command(
    scenario: options.ScenarioName = options.DEFAULT_SCENARIO,
    listen: Annotated[
        str,
        typer.Option(
            metavar="HOST:PORT",
            envvar="UCRAN_EMULATOR_LISTEN",
            help="Where agents connect. Port 0 takes a free one.",
        ),
    ] = options.EMULATOR_ADDRESS,
    seed: options.Seed = None,
    csi: options.Csi = None,
    settings: options.Settings = None,
    tls: options.Tls = None,
    insecure: options.Insecure = False,
    heartbeat: HeartbeatFile = None,
    real_requests: Annotated[
        bool, typer.Option("--real-requests", help="Carry the requests of stations' gateways.")
    ] = False,
    ready_fd: Annotated[int | None, typer.Option(hidden=True)] = None,
    warmup: Annotated[int, typer.Option(hidden=True)] = 0,
) -> None:
    """Serve a scenario's users, channels and requests to emulated stations."""
    import contextlib
    import gc
    import json
    import os
    import threading

    import structlog

    from ucran.liveness import Heartbeat, on_stop_signals
    from ucran_emulator import server
    from ucran_emulator.real_requests import RealRequestEmulator, without_waits
    from ucran_emulator.service import Emulator
    from ucran_emulator.world import World
    from ucran_protos.addresses import Address
    from ucran_protos.curve import ServerKeys
    from ucran_protos.sockets import bound_address

    stopping, pulse = threading.Event(), Heartbeat(heartbeat)
    address, keys = Address.parse(listen), ServerKeys.read(tls) if tls else None
    address.require_private(protected=bool(keys or insecure))
    chosen = options.scenario_from(scenario, settings, seed=seed, csi=csi)
    world = World(without_waits(chosen) if real_requests else chosen)
    emulator = RealRequestEmulator(world, chosen) if real_requests else Emulator(world, warmup)
    on_stop_signals(stopping.set)
    emulator.prepare()

    def tell_launcher(**status: object) -> None:
        if ready_fd is not None:
            with contextlib.suppress(BrokenPipeError):
                os.write(ready_fd, json.dumps(status).encode() + b"\n")

    def keep_going() -> bool:
        pulse.beat()
        return not stopping.is_set()

    with server.listening(address, keys) as socket:
        bound = bound_address(socket)
        structlog.get_logger().info(
            "waiting for agents",
            listen=str(bound),
            stations=len(world.station_ids),
            curve=bool(keys),
        )
        tell_launcher(listening=str(bound))
        gc.freeze()  # a full collection over every imported module would cost a slot
        server.serve(emulator, socket, keep_going)
    tell_launcher(slots=emulator.slots_ended, tasks=emulator.tasks_asked)
