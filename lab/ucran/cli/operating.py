"""Calling a running controller as its operator, and showing what it says."""

import contextlib
import json
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import grpc
import typer
from google.protobuf.message import Message
from rich.table import Table

from ucran.terminal import console, print_error, printable
from ucran_model import InputError
from ucran_protos.addresses import Address
from ucran_protos.handshakes import watch_handshakes
from ucran_protos.options import CHANNEL_OPTIONS
from ucran_protos.tls import Credentials, explain_failure
from ucran_protos.v1 import operator_pb2 as pb
from ucran_protos.v1.operator_pb2_grpc import OperatorServiceStub

CHANGE_TIMEOUT_S = 180  # a new policy may have to compile its kernels


@contextlib.contextmanager
def operator_stub(controller: str, tls: Path | None) -> Iterator[OperatorServiceStub]:
    """A refused value or certificate exits 2; a controller that cannot be reached exits 1."""
    address, credentials = str(Address.parse(controller)), Credentials.read(tls) if tls else None
    channel = (
        grpc.secure_channel(address, credentials.for_channel(), CHANNEL_OPTIONS)
        if credentials
        else grpc.insecure_channel(address, CHANNEL_OPTIONS)
    )
    try:
        with watch_handshakes(None), channel:
            yield OperatorServiceStub(channel)
    except grpc.RpcError as error:
        if error.code() in (grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.PERMISSION_DENIED):
            raise InputError(error.details()) from None
        why = explain_failure(credentials, error.details() or "")
        print_error(f"no answer from a controller at {address}: {why}")
        raise typer.Exit(1) from None


def print_json(message: Message) -> None:
    print(json.dumps(_plain(message)))


def _plain(value: Any) -> Any:
    """Unlike protobuf's own JSON, this keeps 64-bit integers as numbers, and shows zeros."""
    if not isinstance(value, Message):
        return value if isinstance(value, str | int | float) else list(map(_plain, value))
    return {
        field.name: (
            None
            if field.has_presence and not value.HasField(field.name)
            else _plain(getattr(value, field.name))
        )
        for field in value.DESCRIPTOR.fields
    }


def settings_text(settings: pb.Settings) -> str:
    v = f"{settings.v:g}" if settings.HasField("v") else "not derived yet"
    return f"policy {printable(settings.policy)}, budget {settings.budget:g}, v {v}"


def print_status(status: pb.GetStatusResponse) -> None:
    stations = Table("station", "antennas", "last slot", "cache", box=None)
    for station in status.stations:
        cache = ", ".join(
            entry.service_id + (" (loading)" if entry.remaining_bits else "")
            for entry in station.cache
        )
        took_part = "reported" if station.reporting else "left out"
        if station.station_id in status.drained_ids:
            took_part += f"; drained: {station.drain_awaits or 'empty'}"
        stations.add_row(
            printable(station.station_id), str(station.antennas), took_part, printable(cache)
        )
    clusters = Table("user", "cluster", "task goes to", box=None)
    for each in status.assignments:
        place = each.anchor_id if each.at_edge else "the cloud" if each.anchor_id else "nowhere"
        clusters.add_row(*map(printable, (each.user_id, " ".join(each.station_ids), place)))
    out = console()
    out.print(f"{status.slots:,} slots, cost {status.cost:g}, queue {status.queue:g}", style="bold")
    if status.trouble:
        out.print(f"unhealthy: {printable(status.trouble)}", style="bold red")
    out.print(settings_text(status.settings))
    out.print(f"{len(status.stations)} of {status.expected_stations} stations connected\n")
    out.print(stations, "", *([_gone_table(status), ""] if status.gone else []), sep="")
    out.print(_catalogue_table(status), "", clusters)


def _gone_table(status: pb.GetStatusResponse) -> Table:
    table = Table("gone", "since (UTC)", "why", box=None)
    for each in status.gone:
        since = f"{datetime.fromtimestamp(each.time_s, UTC):%Y-%m-%d %H:%M:%S}"
        why = "drained; " * (each.station_id in status.drained_ids) + each.reason
        table.add_row(printable(each.station_id), since, printable(why))
    return table


def _catalogue_table(status: pb.GetStatusResponse) -> Table:
    copies = Counter(entry.service_id for station in status.stations for entry in station.cache)
    table = Table("service", "size", "CPU", "cost", "copies", box=None)
    for each in status.catalogue:
        size, cpu = f"{each.size_bits / 8e6:.4g} MB", f"{each.cpu_hz / 1e9:.3g} GHz"
        table.add_row(printable(each.id), size, cpu, f"{each.cost:.3g}", str(copies[each.id]))
    return table
