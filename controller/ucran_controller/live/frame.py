"""One slot as plain data, with all that the page needs to explain any user while it is paused.

Users and stations are named by their index; the list of stations begins with the problem's.
Long tables are columns: thousands of rows would wake the garbage collector, which stops the slot.
"""

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ucran_controller.loop.history import in_natural_order
from ucran_controller.loop.reports import SlotReports
from ucran_controller.loop.state import SlotResult, StationState
from ucran_model import limits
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
    reported = result.merged.source if result else SlotReports()
    in_problem = result.problem.stations.ids if result else ()
    stations = []
    for name in [*in_problem, *in_natural_order(known.keys() - in_problem)]:
        if report := reported.states.get(name):
            hello, capacity = reported.hellos[name], report.capacity
        else:
            hello, capacity = known[name].hello, known[name].capacity
        online = name in connected
        held = []
        if result and online:
            cache = result.caches.get(name, {})
            backlogs_s = report.backlogs_s if report else {}
            held = [
                _held(result.catalogue.by_id[key], bits, backlogs_s.get(key, 0.0))
                for key, bits in cache.items()
            ]
        stations.append(
            {
                "id": name,
                "position": _position(hello),
                "antennas": hello.antennas,
                "gateway": hello.gateway,
                "state": _state(name, result) if online else "disconnected",
                "refusal": result.refusals.get(name) if result else None,
                "storage_bits": capacity.storage_bits,
                "cpu_hz": capacity.cpu_hz,
                "cache": held,
                "backhaul_backlog_s": report.backhaul_backlog_s if report else None,
            }
        )
    return stations


def describe_slot(result: SlotResult) -> Json:
    """The slot's users, and what was decided for them."""
    problem = result.problem
    positions = _user_positions(result.merged.source)
    return {
        "slot": problem.slot,
        "queueing": problem.backlogs is not None,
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
    }


def columns(kind: type[NamedTuple], rows: Sequence[tuple[Any, ...]]) -> Json:
    return {name: [row[index] for row in rows] for index, name in enumerate(kind._fields)}


def _position(hello: pb.Hello) -> tuple[float, float] | None:
    return (hello.position.east_m, hello.position.north_m) if hello.HasField("position") else None


def _state(name: str, result: SlotResult | None) -> str:
    if result is None:
        return "waiting"
    for state, names in (
        ("drained" if name in result.merged.drained_ids else "up", result.applied),
        ("down", result.down),
        ("absent", result.absent),
        ("late", result.late),
        ("refused", result.refusals),
        ("unconfirmed", result.unacknowledged),
    ):
        if name in names:
            return state
    return "waiting"  # it has just joined, or its report was rejected


def _held(service: pb.Service, remaining_bits: float, backlog_s: float) -> Json:
    return {
        "id": service.id,
        "size_bits": service.size_bits,
        "remaining_bits": remaining_bits,
        "backlog_s": backlog_s,
    }


def _user_positions(reports: SlotReports) -> dict[str, list[float]]:
    """Where each user is, according to the first pool or station that says."""
    positions: dict[str, list[float]] = {}
    for pool, _ in reports.pools:
        if pool.positions_m is not None:
            positions = dict(zip(pool.user_ids, pool.positions_m.tolist(), strict=True)) | positions
    for station_id in in_natural_order(reports.messages):
        report = reports.messages[station_id]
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
    snr = problem.channels.snr[problem.channels.link[user, station]]
    if problem.history and problem.control.timing == "standing":
        snr = problem.history.mean_snr[user, station]  # by which its candidates are ranked
    return {
        "user": user.tolist(),
        "station": station.tolist(),
        "snr_db": _decibels(snr),
        "serves": clusters[user, station].tolist(),
    }


def _tasks(result: SlotResult) -> Json:
    """What the model predicts. Task t is user t's: its next one, under standing timing."""
    problem, model = result.problem, result.predicted
    outcomes = np.select([model.unserved, model.at_edge], ["unserved", "edge"], "cloud")
    # A task for a service outside the catalogue is marked by its size.
    services = np.where(problem.tasks.cycles < limits.MAX_QUANTITY, problem.tasks.service, -1)
    service_ids = *problem.services.ids, None
    return {
        "service": [service_ids[index] for index in services.tolist()],
        "bits": problem.tasks.bits.tolist(),
        "anchor": result.dispatch.anchors.tolist(),  # -1 without a cluster
        "upload_backlog_s": problem.waits.upload_s.tolist(),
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
