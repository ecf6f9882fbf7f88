"""The services that the kit adds to the catalogue, and the Decisions that it makes of them.

The catalogue goes out before any capacity is known. So it has a service for each power of two of
storage and of CPU, and any capacity can be passed by 1%, as a rule with services that fit alone.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import TypeAlias

from ucran.conformance.transcript import held
from ucran_protos.v1 import station_pb2 as pb

ARTIFACT = b"A file that the ucran conformance kit asked this station to fetch.\n"
PROBE_ID = "conformance-probe"
SUCCESSOR_ID = "conformance-successor"  # takes its place in a second Welcome
_LEAST = 8 * len(ARTIFACT)  # of a service's bits and hertz: nothing is free, or under its file
_RUNGS = range(10, 64)
_MARGIN = 1.01

# From a station's id and its Report to a Decision, or None if this Report offers no chance.
Order: TypeAlias = Callable[[str, pb.Report], pb.Decision | None]


def services(url: str) -> list[pb.Service]:
    """The kit's own services, all with the file ARTIFACT at `url`."""
    digest = hashlib.sha256(ARTIFACT).hexdigest()

    def service(name: str, size_bits: float = _LEAST, cpu_hz: float = _LEAST) -> pb.Service:
        return pb.Service(id=name, size_bits=size_bits, cpu_hz=cpu_hz, url=url, sha256=digest)

    return [
        service(PROBE_ID, cpu_hz=1e6),
        service(SUCCESSOR_ID, cpu_hz=1e6),
        *(service(f"conformance-storage-{k}", size_bits=2**k) for k in _RUNGS),
        *(service(f"conformance-cpu-{k}", cpu_hz=2**k) for k in _RUNGS),
    ]


def hold_probe(station_id: str, report: pb.Report) -> pb.Decision | None:
    if report.capacity.storage_bits < _LEAST or report.capacity.cpu_hz < 1e6:
        return None
    return _decision(station_id, _users(report, spare=0), [PROBE_ID])


def hold_successor(station_id: str, report: pb.Report) -> pb.Decision | None:
    """It assigns no task, so that any Outcome which follows is of an earlier one."""
    return hold_probe(station_id, report) and pb.Decision(service_ids=[SUCCESSOR_ID])


def serve_standing(station_id: str, report: pb.Report) -> pb.Decision:
    users = [*_users(report, spare=0), "conformance-unheard-user"]
    return pb.Decision(standing=_decision(station_id, users, []).assignments)


def hold_nothing(station_id: str, report: pb.Report) -> pb.Decision:
    return _decision(station_id, _users(report, spare=0), [])


def hold_the_same(station_id: str, report: pb.Report) -> pb.Decision:
    return _decision(
        station_id, _users(report, spare=0), list(held(report) & {PROBE_ID, SUCCESSOR_ID})
    )


def too_much_storage(station_id: str, report: pb.Report) -> pb.Decision | None:
    return _over("storage", report.capacity.storage_bits)


def too_much_cpu(station_id: str, report: pb.Report) -> pb.Decision | None:
    return _over("cpu", report.capacity.cpu_hz)


def too_many_users(station_id: str, report: pb.Report) -> pb.Decision | None:
    users = _users(report, spare=1)
    return _decision(station_id, users, []) if users != _users(report, spare=0) else None


def unknown_service(station_id: str, report: pb.Report) -> pb.Decision:
    return pb.Decision(service_ids=["conformance-not-in-the-catalogue"])


def _over(resource: str, capacity: float) -> pb.Decision | None:
    if not 0 <= capacity * _MARGIN < 2 ** _RUNGS[-1]:
        return None
    total = int(capacity * _MARGIN) + 2 ** _RUNGS[0]  # the lowest bits have no rung
    return pb.Decision(
        service_ids=[f"conformance-{resource}-{k}" for k in _RUNGS if total >> k & 1]
    )


def _users(report: pb.Report, spare: int) -> list[str]:
    """Users with a task: on each band, up to `spare` more than there is room for."""
    heard = report.heard
    attached = heard.attached or [False] * len(heard.user_ids)
    waiting: defaultdict[int, list[str]] = defaultdict(list)
    taken: Counter[int] = Counter()
    # Columns of unequal length are another rule's business.
    columns = zip(heard.user_ids, heard.bands, heard.task_service_ids, attached, strict=False)
    for user_id, band, service_id, is_attached in columns:
        if service_id:
            waiting[band].append(user_id)
        else:
            taken[band] += is_attached
    room = {band: max(0, report.capacity.max_users - taken[band]) + spare for band in waiting}
    return [user_id for band, users in waiting.items() for user_id in users[: room[band]]]


def _decision(station_id: str, users: Iterable[str], service_ids: list[str]) -> pb.Decision:
    assignments = [
        pb.Assignment(user_id=user, station_ids=[station_id], anchor_id=station_id, at_edge=True)
        for user in users
    ]
    return pb.Decision(assignments=assignments, service_ids=service_ids)
