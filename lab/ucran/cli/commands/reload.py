"""`ucran reload`."""

from ucran.cli.commands import options


def command(
    controller: options.ControllerAddress = options.CONTROLLER_ADDRESS,
    tls: options.Tls = None,
    as_json: options.Json = False,
) -> None:
    """Have a running controller read its scenario and certificates again."""
    from ucran.cli.operating import CHANGE_TIMEOUT_S, operator_stub, print_json
    from ucran.terminal import printable
    from ucran_protos.v1.operator_pb2 import ReloadRequest

    with operator_stub(controller, tls) as stub:
        response = stub.Reload(ReloadRequest(), timeout=CHANGE_TIMEOUT_S)
    if as_json:
        print_json(response)
    else:
        print("\n".join(map(printable, response.changes)) or "nothing has changed")
