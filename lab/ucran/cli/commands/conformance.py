"""`ucran conformance`."""

from typing import TYPE_CHECKING, Annotated

import typer

from ucran.cli.commands import options
from ucran.cli.commands.logged import logs_as

if TYPE_CHECKING:
    from ucran.conformance.verdicts import RuleResult

_BUILT_IN_CATALOGUES = ("paper", "campus")  # the other built-in scenarios extend these
_COLOURS = {"pass": "green", "fail": "bold red", "untested": "yellow"}


@logs_as("conformance")
def command(
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where the agent expects its controller.")
    ] = options.CONTROLLER_ADDRESS,
    scenario: Annotated[
        str | None,
        typer.Option(
            "--scenario",
            help="The scenario whose services the agent's tasks need, if not built in.",
        ),
    ] = None,
    deadline: Annotated[
        str, typer.Option(metavar="TIME", help="How long the agent has to answer a Tick.")
    ] = "250ms",
    wait: Annotated[
        str,
        typer.Option(metavar="TIME", help="How long to wait for it, and for its first Outcome."),
    ] = "15s",
    tls: options.Tls = None,
    insecure: options.Insecure = False,
    as_json: options.Json = False,
) -> None:
    """Play the controller to one agent and judge it by each rule. This empties its cache."""
    import json
    from dataclasses import asdict

    from ucran.conformance.run import Setup, run_kit
    from ucran_protos.addresses import Address
    from ucran_protos.tls import Credentials
    from ucran_protos.v1.station_pb2 import Service

    address = Address.parse(listen)
    address.require_private(protected=bool(tls or insecure))
    scenarios = map(options.controllers_scenario, [scenario] if scenario else _BUILT_IN_CATALOGUES)
    specs = {spec.id: spec for each in scenarios for spec in each.catalogue()}
    setup = Setup(
        [Service(**asdict(spec)) for spec in specs.values()],
        knows_services=bool(scenario),
        deadline_s=options.positive_s("--deadline", deadline),
        wait_s=options.positive_s("--wait", wait),
    )
    verdicts = run_kit(address, Credentials.read(tls).for_server() if tls else None, setup)
    passed = all(each.verdict == "pass" for each in verdicts)
    if as_json:
        print(json.dumps({"passed": passed, "rules": [each._asdict() for each in verdicts]}))
    else:
        _show(verdicts)
    raise typer.Exit(0 if passed else 1)


def _show(verdicts: "list[RuleResult]") -> None:
    from rich.table import Table
    from rich.text import Text

    from ucran.terminal import console, printable

    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True)
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    first_with: dict[tuple[str, str], str] = {}  # one cause can leave many rules untested
    for rule, verdict, detail, fix in verdicts:
        words = Text(printable(detail[:400]))
        if fix and (first := first_with.setdefault((detail, fix), rule)) != rule:
            words = Text(f"as for {first}")
        elif fix:
            words.append(f"\nFix: {fix}", style="bold")
        table.add_row(Text(verdict.upper(), style=_COLOURS[verdict]), rule, words)
    held = sum(each.verdict == "pass" for each in verdicts)
    console().print(table)
    console().print(f"\n{held} of {len(verdicts)} rules hold.")
