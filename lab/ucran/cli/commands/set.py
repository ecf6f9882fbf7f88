"""`ucran set`."""

import sys
from typing import Annotated

import typer

from ucran.cli.commands import options

_UNSAVED = "Warning: the controller cannot write its state. Until it can, a restart undoes this."


def command(
    budget: options.Budget = None,
    v: Annotated[float | None, typer.Option("--v", help="Weight of delay against cost.")] = None,
    policy: Annotated[str | None, typer.Option(help="A built-in or installed policy.")] = None,
    controller: options.ControllerAddress = options.CONTROLLER_ADDRESS,
    tls: options.Tls = None,
    as_json: options.Json = False,
) -> None:
    """Change the budget, v or policy of a running controller."""
    from ucran.cli.operating import CHANGE_TIMEOUT_S, operator_stub, print_json, settings_text
    from ucran_model import InputError
    from ucran_protos.v1.operator_pb2 import Settings, UpdateSettingsRequest

    if budget is None and v is None and policy is None:
        raise InputError("nothing to set; give --budget, --v or --policy")
    request = UpdateSettingsRequest(settings=Settings(budget=budget, v=v, policy=policy))
    with operator_stub(controller, tls) as stub:
        response = stub.UpdateSettings(request, timeout=CHANGE_TIMEOUT_S)
    if response.unsaved:
        print(_UNSAVED, file=sys.stderr)
    if as_json:
        print_json(response.settings)
    else:
        print(settings_text(response.settings))
