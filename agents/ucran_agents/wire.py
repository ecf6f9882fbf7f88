"""Between a backend's records and the protocol's messages."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from ucran_agents import validation
from ucran_agents.backend import (
    Backend,
    Capacity,
    Heard,
    Network,
    Outcome,
    Service,
    Station,
    Task,
)
from ucran_model import InputError, limits
from ucran_protos import PROTOCOL_VERSION
from ucran_protos.checks import check_capacity, check_outcome, hello_fault, require_amounts
from ucran_protos.packing import pack_csi
from ucran_protos.v1 import station_pb2 as pb

RESULTS: dict[Literal["edge", "cloud", "unserved"], pb.TaskResult] = {
    "edge": pb.TASK_RESULT_EDGE,
    "cloud": pb.TASK_RESULT_CLOUD,
    "unserved": pb.TASK_RESULT_UNSERVED,
}
MAX_REASON_CHARACTERS = 400
_NO_TASK = Task("", 0.0, 0.0)


def reason_text(reason: object) -> str:
    """`reason` as short, valid UTF-8."""
    return str(reason)[:MAX_REASON_CHARACTERS].encode(errors="replace").decode()


def unpack_network(welcome: pb.Welcome) -> Network:
    catalogue = {
        each.id: Service(each.id, each.size_bits, each.cpu_hz, each.cost, each.url, each.sha256)
        for each in welcome.catalogue
    }
    return Network(
        epoch=welcome.epoch,
        catalogue=catalogue,
        slot_s=welcome.slot_s,
        lockstep=welcome.lockstep,
        backbone_bps=welcome.backbone_bps,
        timeout_s=welcome.timeout_s,
        standing=welcome.standing,
        handover_s=welcome.handover_s,
    )


def pack_hello(station: Station, instance: str, backend: Backend | None = None) -> pb.Hello:
    hello = pb.Hello(protocol_version=PROTOCOL_VERSION, instance=instance)
    try:
        hello.station_id = validation.instance("id", station.id, str)
        hello.antennas = validation.whole("antennas", station.antennas)
        if station.position_m is not None:
            hello.position.east_m, hello.position.north_m = _places(
                "position_m", station.position_m
            )
        if backend:
            hello.standing, hello.gateway = bool(backend.acts_on_standing), bool(backend.is_gateway)
        if backend and backend.runnable_service_ids is not None:
            hello.runnable.CopyFrom(
                pb.ServiceIds(ids=_ids("runnable_service_ids", backend.runnable_service_ids))
            )
        fault = hello_fault(hello)
    except ValueError as error:
        fault = str(error)
    if fault:
        raise InputError(f"the backend's {station!r:.200} is unsound: {fault}")
    return hello


def pack_capacity(capacity: Capacity, into: pb.Capacity) -> None:
    validation.instance("Holdings.capacity", capacity, Capacity)
    into.storage_bits = validation.number("storage_bits", capacity.storage_bits)
    into.cpu_hz = validation.number("cpu_hz", capacity.cpu_hz)
    into.max_users = validation.whole("max_users", capacity.max_users)
    into.load_bps = validation.number("load_bps", capacity.load_bps)
    into.backhaul_bps = validation.number("backhaul_bps", capacity.backhaul_bps)
    into.queueing = bool(capacity.queueing)
    check_capacity(into)


def amounts_by_service(name: str, amounts: object) -> dict[str, float]:
    if not isinstance(amounts, Mapping):
        raise validation.wrong(name, amounts, "a dict by service id")
    checked = {
        validation.instance(f"a key of {name}", key, str): validation.number(name, amount)
        for key, amount in amounts.items()
    }
    if checked:
        require_amounts(name, list(checked.values()))
    return checked


def pack_outcome(outcome: Outcome, sequence: int = 0) -> pb.Outcome:
    if validation.instance("result", outcome.result, str) not in RESULTS:
        raise InputError(f"result is {outcome.result!r}; choose from {', '.join(RESULTS)}")
    message = pb.Outcome(
        slot=validation.whole("slot", outcome.slot, most=2**64 - 1),
        user_id=validation.instance("user_id", outcome.user_id, str),
        result=RESULTS[outcome.result],
        uplink_s=validation.number("uplink_s", outcome.uplink_s),
        processing_s=validation.number("processing_s", outcome.processing_s),
        handover_s=validation.number("handover_s", outcome.handover_s),
        queue_s=validation.number("queue_s", outcome.queue_s),
        station_ids=_ids("station_ids", outcome.station_ids),
    )
    if sequence:
        task = validation.instance("a gateway's Outcome.task", outcome.task, Task)
        message.sequence, message.reason = sequence, reason_text(outcome.reason)
        message.service_id = validation.instance("Task.service_id", task.service_id, str)
        message.bits = validation.number("Task.bits", task.bits)
        message.cycles = validation.number("Task.cycles", task.cycles)
    check_outcome(message)
    return message


def pack_heard(heard: Heard, antennas: int) -> pb.Heard:
    user_ids = validation.items("user_ids", heard.user_ids)
    if (users := len(user_ids)) == 0:
        return pb.Heard()
    csi = validation.array(
        "csi", heard.csi, "an array of numbers [users, antennas]", validation.COMPLEX
    )
    if csi.shape != (users, antennas):
        raise InputError(f"csi has shape {csi.shape}, not (users, antennas) = {(users, antennas)}")
    with np.errstate(over="ignore"):  # what float32 cannot hold is refused as infinite
        packed_csi = pack_csi(csi)
    tasks, positions_m = _tasks(heard.tasks, users), heard.positions_m
    bands = validation.column("bands", heard.bands, users, "whole number")
    backlogs_s = validation.column("upload_backlogs_s", heard.upload_backlogs_s, users, "number")
    return pb.Heard(
        user_ids=[validation.instance("each of user_ids", each, str) for each in user_ids],
        bands=[validation.whole("bands", band, most=limits.MAX_BAND) for band in bands],
        powers_w=validation.column("powers_w", heard.powers_w, users, "number"),
        csi=packed_csi,
        noise_w=validation.number("noise_w", heard.noise_w),
        task_service_ids=[validation.instance("Task.service_id", t.service_id, str) for t in tasks],
        task_bits=[validation.number("Task.bits", task.bits) for task in tasks],
        task_cycles=[validation.number("Task.cycles", task.cycles) for task in tasks],
        attached=validation.column("attached", heard.attached, users, "bool", validation.BOOL),
        positions_m=() if positions_m is None else _places("positions_m", positions_m, users),
        upload_backlogs_s=backlogs_s if any(backlogs_s) else (),
        estimation_error=validation.number("estimation_error", heard.estimation_error),
    )


def _ids(name: str, ids: object) -> list[str]:
    return [
        validation.instance(f"each of {name}", each, str) for each in validation.items(name, ids)
    ]


def _tasks(tasks: object, users: int) -> list[Task]:
    is_one = tasks is None or isinstance(tasks, Task)
    listed = [tasks] * users if is_one else validation.items("tasks", tasks)
    if len(listed) != users:
        raise InputError(f"tasks has {len(listed)} entries, but there are {users} users")
    return [
        _NO_TASK if t is None else validation.instance("each of tasks", t, Task) for t in listed
    ]


def _places(name: str, value: object, count: int = 1) -> list[float]:
    """East and north of each in turn."""
    wanted = "(east, north)" if count == 1 else f"(east, north) for each of the {count} users"
    places_m = validation.array(name, value, wanted)
    if places_m.shape not in ((count, 2), (2 * count,)):
        raise validation.wrong(name, value, wanted)
    return list(places_m.ravel().tolist())
