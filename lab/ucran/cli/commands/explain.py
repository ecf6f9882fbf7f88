"""`ucran explain`."""

from pathlib import Path
from typing import Annotated

import typer

from ucran.cli.commands import options
from ucran.cli.commands.logged import logs_as

_TIME = "such as 14:03 or '2026-03-01 14:03:20'; UTC, as in the logs, unless it has an offset."


@logs_as("explain")
def command(
    recording: Annotated[Path, typer.Argument(help="A file made with --record.")],
    user: Annotated[str, typer.Argument(help="The user's id.")],
    slots: Annotated[
        str | None, typer.Option(metavar="FIRST-LAST", help="Only these slots, such as 100-200.")
    ] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help=f"Only from this time on, {_TIME}")
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="Only up to this time.")
    ] = None,
    epoch: Annotated[
        int | None, typer.Option(min=0, max=2**62, help="Only this run of the controller.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Say what happened to a user in a recording, and why."""
    import json
    from contextlib import closing
    from dataclasses import asdict

    from ucran.experiments.explain.account import explain
    from ucran.experiments.explain.sentences import sentences
    from ucran.experiments.explain.spans import parse_slots, parse_times_s
    from ucran.terminal import printable
    from ucran_controller.storage.recording import Recording, Span

    with closing(Recording(recording)) as source:
        span = Span(
            slots=None if slots is None else parse_slots(slots),
            times_s=parse_times_s(start, end, source.times_s()[1]) if start or end else None,
            epoch=epoch,
        )
        told = explain(source, user, span)
    print(json.dumps(asdict(told)) if as_json else "\n".join(map(printable, sentences(told))))
