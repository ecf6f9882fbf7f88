"""`ucran solve`."""

from pathlib import Path
from typing import Annotated

import typer

from ucran.cli.commands import options
from ucran.cli.commands.logged import logs_as


@logs_as("solve")
def command(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Snapshots, as JSON.")],
    policy: Annotated[str, typer.Option(help=options.POLICY_HELP)] = "jo-cdsd",
    time_limit: Annotated[
        str | None, typer.Option(metavar="TIME", help="Stop improving after this, such as 20ms.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Decide one slot for each snapshot."""
    import json
    import math

    from ucran.cli.solving import print_solution, solve_file
    from ucran.terminal import print_error
    from ucran_model import InputError

    limit_s = options.duration_s("--time-limit", time_limit) if time_limit else math.inf
    failed = False
    for path in files:
        try:
            solution = solve_file(path, policy, limit_s)
        except InputError as error:  # the other files still get their answers
            print_error(error)
            failed = True
        else:
            if as_json:
                print(json.dumps(solution), flush=True)
            else:
                print_solution(solution)
    if failed:
        raise typer.Exit(2)
