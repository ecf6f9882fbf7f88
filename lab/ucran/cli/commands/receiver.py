"""`ucran receiver`."""

from pathlib import Path
from typing import Annotated

import typer

from ucran.cli.commands.logged import logs_as


@logs_as("receiver")
def command(
    config: Annotated[
        Path, typer.Argument(metavar="CONFIG", help="A TOML file of stations and users.")
    ],
) -> None:
    """Turn stations' samples into CSI for host agents, and decode their clusters.

    It prints a line of JSON for each upload that it has measured.
    """
    import contextlib
    import json
    import threading

    from ucran.files import read_limited
    from ucran.liveness import on_stop_signals
    from ucran_agents.receiver.config import parse_receiver_config
    from ucran_agents.receiver.connections import ReceiverConnections
    from ucran_agents.receiver.joint import JointReceiver
    from ucran_model import limits

    settings = parse_receiver_config(read_limited(config, limits.MAX_SCENARIO_BYTES), config)
    stopping = threading.Event()
    on_stop_signals(stopping.set)
    with contextlib.closing(ReceiverConnections(JointReceiver(settings))) as connections:
        while not stopping.is_set():
            for uplink in connections.poll():
                print(json.dumps(uplink._asdict()), flush=True)
