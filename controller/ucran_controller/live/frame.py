"""One slot as plain data, with all that the page needs to explain any user while it is paused.

Users and stations are named by their index; the list of stations begins with the problem's.
Long tables are columns: thousands of rows would wake the garbage collector, which stops the slot.
"""

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ucran_controller.loop.accounting import EndedTask
from ucran_controller.loop.history import in_natural_order
from ucran_controller.loop.reports import CheckedReport
from ucran_controller.loop.state import SlotResult, StationState
from ucran_model.arrays import Floats
from ucran_protos.v1 import station_pb2 as pb

Json: TypeAlias = dict[str, Any]

_FLOOR_DB = -99  # JSON has no -inf


def describe_stations(
    result: SlotResult | None,
    known: Mapping[str, StationState],
    connected: Container[str],
) -> list[Json]:
    """The stations that took part in the slot, and then all others that are `known`."""
    reports = {each.hello.station_id: each for each in result.merged.reports} if result else {}
    stations = []
    for name in [*reports, *in_natural_order(known.keys() - reports.keys())]:
        if report := reports.get(name):
            hello, capacity = report.hello, report.message.capacity
        else:
            hello, capacity = known[name].hello, known[name].capacity
        online = name in connected
        held = []
        if result and online:
            cache = result.caches.get(name, {})
            held = [_held(result.catalogue.by_id[key], bits) for key, bits in cache.items()]
        stations.append(
            {
                "id": name,
                "position": _position(hello),
                "antennas": hello.antennas,
                "state": _state(name, result) if online else "disconnected",
                "refusal": result.refusals.get(name) if result else None,
                "storage_bits": capacity.storage_bits,
                "cpu_hz": capacity.cpu_hz,
                "cache": held,
            }
        )
    return stations


def describe_slot(result: SlotResult, ended: list[EndedTask]) -> Json:
    """The slot's users, with their outcomes where those are among `ended`."""
    problem = result.problem
    positions = _user_positions(result.merged.reports)
    return {
        "slot": problem.slot,
        "solve_s": result.solve_s,
        "gap": result.gap,
        "fallback": result.policy_result.failure,
        "users": {
            "id": problem.users.ids,
            "position": list(map(positions.get, problem.users.ids)),
            "band": problem.users.band.tolist(),
        },
        "links": _links(result),
        "tasks": _tasks(result),
        "measured": columns(EndedTask, [task for task in ended if task.slot == problem.slot]),
    }


def columns(kind: type[NamedTuple], rows: Sequence[tuple[Any, ...]]) -> Json:
    return {name: [row[index] for row in rows] for index, name in enumerate(kind._fields)}


def _position(hello: pb.Hello) -> tuple[float, float] | None:
    return (hello.position.east_m, hello.position.north_m) if hello.HasField("position") else None


def _state(name: str, result: SlotResult | None) -> str:
    if result is None:
        return "waiting"
    for state, names in (
        ("up", result.applied),
        ("down", result.down),
        ("absent", result.absent),
        ("late", result.late),
        ("refused", result.refusals),
        ("unconfirmed", result.unacknowledged),
    ):
        if name in names:
            return state
    return "waiting"  # it has just joined, or its report was rejected


def _held(service: pb.Service, remaining_bits: float) -> Json:
    return {"id": service.id, "size_bits": service.size_bits, "remaining_bits": remaining_bits}


def _user_positions(reports: list[CheckedReport]) -> dict[str, list[float]]:
    """Where each user is, according to the first station that says."""
    positions: dict[str, list[float]] = {}
    for report in reports:
        names = report.heard.user_ids
        if not all(map(positions.get, names)) and (flat_m := report.message.heard.positions_m):
            for row, name in enumerate(names):
                if name not in positions:
                    positions[name] = flat_m[2 * row : 2 * row + 2]
    return positions


def _links(result: SlotResult) -> Json:
    """Each user's strongest stations, and those of its cluster."""
    problem = result.problem
    clusters = np.concatenate([result.decision.serves, problem.users.background_clusters])
    listed = clusters.copy()
    task, rank = np.nonzero(problem.ranked_stations >= 0)
    listed[task, problem.ranked_stations[task, rank]] = True
    user, station = np.nonzero(listed)
    return {
        "user": user.tolist(),
        "station": station.tolist(),
        "snr_db": _decibels(problem.channels.snr[problem.channels.link[user, station]]),
        "serves": clusters[user, station].tolist(),
    }


def _tasks(result: SlotResult) -> Json:
    """What the model predicts. Task t belongs to user t."""
    problem, model = result.problem, result.predicted
    station_index = {name: index for index, name in enumerate(problem.stations.ids)}
    outcomes = np.select([model.unserved, model.at_edge], ["unserved", "edge"], "cloud")
    return {
        "service": [problem.services.ids[index] for index in problem.tasks.service.tolist()],
        "bits": problem.tasks.bits.tolist(),
        "anchor": [station_index.get(each.anchor_id) for each in result.dispatch.assignments],
        "sinr_db": _decibels(model.sinr),
        "edge_s": problem.edge_s.tolist(),
        "cloud_s": problem.cloud_s.tolist(),
        "outcome": outcomes.tolist(),
        "uplink_s": model.uplink_s.tolist(),
        "processing_s": model.processing_s.tolist(),
    }


def _decibels(ratio: Floats) -> list[float]:
    decibels = 10 * np.log10(np.maximum(ratio, 10 ** (_FLOOR_DB / 10)))
    rounded: list[float] = decibels.round(1).tolist()
    return rounded
