"""What fits into a station: the checks that a Decision must pass, and what to evict."""

from collections.abc import Iterable, Mapping

from ucran_agents.backend import Assignment, Capacity, Decision, Service, Unavailable
from ucran_model.decision import usable
from ucran_protos.v1 import station_pb2 as pb


def admit(
    decision: pb.Decision, report: pb.Report, station_id: str, catalogue: Mapping[str, Service]
) -> Decision:
    """`decision` for a backend. Raises Unavailable if it breaks the `report` that it answers."""
    services = admit_services(decision.service_ids[:], report.capacity, catalogue)
    assignments, standing = _unpacked(decision.assignments), _unpacked(decision.standing)
    if assignments:
        _check_assignments(assignments, report, station_id)
    for each in standing:
        if each.anchor_id not in each.station_ids:
            raise Unavailable(f"the standing cluster of {each.user_id[:40]!r} lacks its anchor")
    return Decision(decision.slot, assignments, services, standing)


def admit_services(
    service_ids: Iterable[str], capacity: pb.Capacity, catalogue: Mapping[str, Service]
) -> list[Service]:
    """The services that a Decision orders. Raises Unavailable if they are unknown or too many."""
    services = []
    for service_id in dict.fromkeys(service_ids):
        if service_id not in catalogue:
            raise Unavailable(f"the service {service_id[:40]!r} is not in the catalogue")
        services.append(catalogue[service_id])
    if services:
        _check_services(services, capacity)
    return services


def still_fitting(
    remaining_bits: Mapping[str, float], capacity: pb.Capacity, catalogue: Mapping[str, Service]
) -> list[Service]:
    """What a station keeps of its services when capacity or catalogue shrink: ready ones first."""
    ready_first = sorted(remaining_bits, key=lambda each: remaining_bits[each] > 0)
    return fitting([catalogue[each] for each in ready_first if each in catalogue], capacity)


def fitting(services: Iterable[Service], capacity: Capacity | pb.Capacity) -> list[Service]:
    """Those of `services` that fit, taken in order."""
    storage_bits, cpu_hz = usable(capacity.storage_bits), usable(capacity.cpu_hz)
    kept, used_bits, used_hz = [], 0.0, 0.0
    for each in services:
        if used_bits + each.size_bits <= storage_bits and used_hz + each.cpu_hz <= cpu_hz:
            kept.append(each)
            used_bits += each.size_bits
            used_hz += each.cpu_hz
    return kept


def _unpacked(assignments: Iterable[pb.Assignment]) -> list[Assignment]:
    return [
        Assignment(each.user_id, tuple(each.station_ids[:]), each.anchor_id, each.at_edge)
        for each in assignments
    ]


def _check_services(services: list[Service], capacity: pb.Capacity) -> None:
    if len(fitting(services, capacity)) < len(services):
        raise Unavailable(
            f"the services need {sum(each.size_bits for each in services):g} bit of storage and "
            f"{sum(each.cpu_hz for each in services):g} Hz of CPU, but the station has "
            f"{capacity.storage_bits:g} and {capacity.cpu_hz:g}"
        )


def _check_assignments(assignments: list[Assignment], report: pb.Report, station_id: str) -> None:
    heard, max_users = report.heard, report.capacity.max_users
    bands, services = heard.bands[:], heard.task_service_ids[:]
    rows = dict(zip(heard.user_ids[:], range(len(bands)), strict=True))
    taken = [bands[row] for row, on in enumerate(heard.attached[:]) if on and not services[row]]
    for each in assignments:
        row = rows.pop(each.user_id, None)
        if row is None or not services[row]:
            raise Unavailable(f"the user {each.user_id[:40]!r} has no task here, or comes twice")
        if station_id not in each.station_ids or each.anchor_id not in each.station_ids:
            raise Unavailable(f"the cluster of {each.user_id!r} lacks this station or its anchor")
        taken.append(bands[row])
        if len(taken) > max_users and taken.count(bands[row]) > max_users:
            raise Unavailable(f"band {bands[row]} is given more than max_users = {max_users}")
