"""`ucran replay`."""

from pathlib import Path
from typing import Annotated

import typer

from ucran.cli.commands import options
from ucran.cli.commands.logged import logs_as


@logs_as("replay")
def command(
    recording: Annotated[Path, typer.Argument(help="A file made with --record.")],
    policy: Annotated[
        str | None, typer.Option(help="See what this policy would have done instead.")
    ] = None,
    snapshot: Annotated[
        int | None,
        typer.Option(metavar="SLOT", min=0, help="Print this slot as a snapshot for `solve`."),
    ] = None,
    epoch: Annotated[
        int | None, typer.Option(help="For --snapshot: which run, if several have that slot.")
    ] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print a row for each slot.")] = False,
    tasks_csv: Annotated[
        bool, typer.Option("--tasks-csv", help="Print a row for each task.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Run a recording again, with its own policy or another; or export it.

    With its own policy, it exits 1 if any decision comes out differently.
    """
    import json
    import sys
    from contextlib import closing

    import structlog

    from ucran.experiments.replay import export
    from ucran.experiments.replay.decisions import verify
    from ucran.experiments.replay.what_if import what_if
    from ucran.summaries import print_what_if
    from ucran.terminal import counting, results_only
    from ucran_controller.storage.recording import Recording
    from ucran_model import InputError

    if sum([policy is not None, snapshot is not None, as_csv, tasks_csv]) > 1:
        raise InputError("give only one of --policy, --snapshot, --csv and --tasks-csv")
    if epoch is not None and snapshot is None:
        raise InputError("--epoch goes with --snapshot")
    with closing(Recording(recording)) as source:
        if snapshot is not None:
            print(export.snapshot_text(source, snapshot, epoch))
        elif as_csv or tasks_csv:
            (export.write_slots if as_csv else export.write_tasks)(source, sys.stdout)
        elif policy and {row.policy for row in source.slots()} != {policy}:
            with results_only(), counting("slots", 2 * len(source)) as step:
                summaries = what_if(source, policy, step)
            print_what_if(map(vars, summaries), policy, as_json)
        else:
            if source.is_cut:
                structlog.get_logger().warning(
                    "the recording's first slots were dropped, so a policy that learns from "
                    "earlier slots may decide differently"
                )
            with results_only(), counting("slots", len(source)) as step:
                agreement = verify(source, policy, step)
            print(json.dumps(vars(agreement)) if as_json else agreement)
            raise typer.Exit(1 if agreement.different else 0)
