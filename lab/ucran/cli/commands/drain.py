"""`ucran drain`."""

from typing import Annotated

import typer

from ucran.cli.commands import options

_POLL_EVERY_S = 0.1


def command(
    station: Annotated[str, typer.Argument(help="The station's id.")],
    undo: Annotated[bool, typer.Option("--undo", help="Take it back into service.")] = False,
    wait: Annotated[str, typer.Option(help="How long to wait until it is empty.")] = "2min",
    controller: options.ControllerAddress = options.CONTROLLER_ADDRESS,
    tls: options.Tls = None,
) -> None:
    """Move users and services off a station, so that it can be switched off.

    Exits 0 once the station is empty, and 1 if it is not by the end of the wait.
    """
    import time

    from ucran.cli.operating import operator_stub
    from ucran.terminal import print_error, printable
    from ucran_protos.v1.operator_pb2 import DrainRequest, GetStatusRequest

    until_s = time.monotonic() + options.positive_s("--wait", wait)
    with operator_stub(controller, tls) as stub:
        stub.Drain(DrainRequest(station_id=station, undo=undo), timeout=5)
        while not undo:
            stations = stub.GetStatus(GetStatusRequest(), timeout=5).stations
            awaits = next((s.drain_awaits for s in stations if s.station_id == station), "")
            if not awaits:
                break
            if time.monotonic() > until_s:
                print_error(f"{station} stays drained, but is not empty yet: {awaits}")
                raise typer.Exit(1)
            time.sleep(_POLL_EVERY_S)
    print(printable(station), "is back in service" if undo else "is empty, and can be switched off")
