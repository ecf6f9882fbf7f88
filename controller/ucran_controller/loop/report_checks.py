"""Checks one station's Report. A bad entry costs only itself."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from ucran_controller.loop.catalogue import Catalogue
from ucran_model import limits
from ucran_model.decision import usable
from ucran_protos.checks import (
    UNKNOWN_SERVICE,
    BadMessageError,
    FaultKind,
    HeardColumns,
    check_capacity,
    check_outcome,
    drop_bad_users,
    require_amounts,
    require_at_most,
    unknown_service,
)
from ucran_protos.pools import StationReport
from ucran_protos.v1 import station_pb2 as pb


class StationFault(NamedTuple):
    """Why something that a station sent was not used."""

    station_id: str
    kind: FaultKind
    reason: str
    entries: int = 1  # that have a fault of this kind


class CheckedReport(NamedTuple):
    hello: pb.Hello
    message: pb.Report  # without its bad entries
    heard: HeardColumns
    cache: dict[str, float]  # service id -> bits still to be loaded
    backlogs_s: dict[str, float]  # of the copies that have one, by service id
    errors: list[BadMessageError]  # one for each entry that was bad

    @property
    def state(self) -> StationReport:
        report = self.message
        held = report.capacity, self.cache, self.backlogs_s, report.backhaul_backlog_s
        return StationReport(report.epoch, report.slot, *held, report.outcomes)

    @property
    def faults(self) -> Iterator[StationFault]:
        """One for each kind of bad entry, and one for those that the agent has left out."""
        station_id = self.hello.station_id
        for kind in dict.fromkeys(error.kind for error in self.errors):
            reasons = [str(error) for error in self.errors if error.kind is kind]
            yield StationFault(station_id, kind, reasons[0], len(reasons))
        if count := min(self.message.dropped_entries, 10 * limits.MAX_USERS):
            reason = "the agent left out entries that its backend gave; its log says why"
            yield StationFault(station_id, FaultKind.MALFORMED, reason, count)


def report_fault(report: pb.Report, antennas: int, catalogue: Catalogue) -> str | None:
    """What is wrong with `report`, its epoch and slot aside, or None."""
    try:
        errors = check_report(copy.deepcopy(report), pb.Hello(antennas=antennas), catalogue).errors
    except BadMessageError as error:
        return str(error)
    return str(errors[0]) if errors else None


def check_report(report: pb.Report, hello: pb.Hello, catalogue: Catalogue) -> CheckedReport:
    """Unpack `report`, and take its bad entries out. Raises if it is bad as a whole."""
    if not report.HasField("capacity"):
        raise BadMessageError(FaultKind.MALFORMED, "capacity is missing")
    check_capacity(report.capacity)
    require_amounts("backhaul_backlog_s", [report.backhaul_backlog_s])
    require_at_most("load_failures", report.load_failures, limits.MAX_SERVICES)
    require_at_most("cache", report.cache, limits.MAX_SERVICES)
    require_at_most("outcomes", report.outcomes, 10 * limits.MAX_USERS)
    heard, errors = drop_bad_users(report.heard, hello.antennas, catalogue.index)
    for row in [row for row, each in enumerate(heard.services) if each == UNKNOWN_SERVICE]:
        errors.append(unknown_service("a task", report.heard.task_service_ids[row]))
    cache: dict[str, float] = {}
    backlogs_s: dict[str, float] = {}

    def take_copy(entry: pb.CachedService) -> None:
        if (service := catalogue.by_id.get(entry.service_id)) is None:
            raise unknown_service("cache", entry.service_id)
        if service.id in cache:
            raise BadMessageError(FaultKind.BAD_ID, f"cache lists {service.id!r} twice")
        require_amounts("cache.remaining_bits", [entry.remaining_bits], most=service.size_bits)
        if entry.backlog_s:
            require_amounts("cache.backlog_s", [entry.backlog_s])
            backlogs_s[service.id] = entry.backlog_s
        cache[service.id] = entry.remaining_bits

    errors += _drop_bad(report.cache, take_copy) + _drop_bad(report.outcomes, check_outcome)
    _require_room([catalogue.by_id[name] for name in cache], report.capacity)
    return CheckedReport(hello, report, heard, cache, backlogs_s, errors)


def sound_outcomes(report: pb.Report) -> Sequence[pb.Outcome]:
    """Those of a report that is refused as a whole. Their tasks should not be lost with it."""
    del report.outcomes[10 * limits.MAX_USERS :]
    _drop_bad(report.outcomes, check_outcome)
    return report.outcomes


def _drop_bad(entries: Any, check: Callable[[Any], None]) -> list[BadMessageError]:
    """Take those out of a message's list of `entries` for which `check` raises."""
    errors, kept = [], []
    for entry in entries:
        try:
            check(entry)
            kept.append(entry)
        except BadMessageError as error:
            errors.append(error)
    if errors:
        del entries[:]
        entries.extend(kept)
    return errors


def _require_room(held: list[pb.Service], capacity: pb.Capacity) -> None:
    storage_bits, cpu_hz = sum(each.size_bits for each in held), sum(each.cpu_hz for each in held)
    if storage_bits > usable(capacity.storage_bits) or cpu_hz > usable(capacity.cpu_hz):
        reason = f"cache needs {storage_bits:g} bit and {cpu_hz:g} Hz, more than capacity gives"
        raise BadMessageError(FaultKind.OVER_CAPACITY, reason)
