"""`ucran status`."""

from ucran.cli.commands import options


def command(
    controller: options.ControllerAddress = options.CONTROLLER_ADDRESS,
    tls: options.Tls = None,
    as_json: options.Json = False,
) -> None:
    """Show a running controller's stations, caches, queue and last decision."""
    from ucran.cli.operating import operator_stub, print_json, print_status
    from ucran_protos.v1.operator_pb2 import GetStatusRequest

    with operator_stub(controller, tls) as stub:
        status = stub.GetStatus(GetStatusRequest(), timeout=5)
    (print_json if as_json else print_status)(status)
