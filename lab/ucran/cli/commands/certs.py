"""`ucran certs`."""

from pathlib import Path
from typing import Annotated

import typer

from ucran.cli.commands import options


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where they go.")] = Path("certs"),
    stations: Annotated[
        list[str] | None, typer.Option("--station", metavar="ID", help="A station. Repeatable.")
    ] = None,
    operators: Annotated[
        list[str] | None,
        typer.Option(
            "--operator", metavar="NAME", help="An operator; at first `admin`. Repeatable."
        ),
    ] = None,
    hosts: Annotated[
        list[str] | None,
        typer.Option(
            "--host",
            metavar="NAME",
            help="A name or IP address by which others reach the controller. Repeatable.",
        ),
    ] = None,
    emulated: Annotated[
        str | None,
        typer.Option(metavar="SCENARIO", help="Add keys for its emulator and emulated stations."),
    ] = None,
    days: Annotated[
        int, typer.Option(min=1, max=3650, help="How long new certificates last.")
    ] = 730,
    as_json: options.Json = False,
) -> None:
    """Make a lab CA and TLS credentials, or add to them. Nothing is ever overwritten."""
    import json
    from datetime import UTC, datetime

    from ucran.certs.folders import Wanted, provide
    from ucran.terminal import printable

    emulated_ids = _station_ids(emulated) if emulated else []
    wanted = Wanted(hosts or [], stations or [], operators or [], emulated_ids, days)
    folders = provide(folder, wanted, datetime.now(UTC))
    if as_json:
        rows = [{"path": str(f.path), "holder": f.holder, "new": f.is_new} for f in folders]
        print(json.dumps({"folders": rows}))
        return
    width = max(len(str(each.path)) for each in folders)
    for each in folders:
        verb = "made" if each.is_new else "kept"
        print(printable(f"{verb}  {each.path!s:{width}}  {each.holder}"))
    print("\nGive each process its own folder as --tls.")


def _station_ids(scenario: str) -> list[str]:
    from ucran.logs import configure_logging
    from ucran_emulator.world import World

    configure_logging("certs")
    return list(World(options.scenario_from(scenario)).station_ids)
