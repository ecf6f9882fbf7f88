"""Reports in: checking each station's Report, and merging all of them into one Problem.

Nothing unchecked gets past this file. The result does not depend on the order in which reports
came. A link is one station's entry about one user; all work per link is array code.
"""

import copy
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ucran_controller.loop.catalogue import NO_TASK, Catalogue
from ucran_controller.loop.draining import without_stations
from ucran_controller.loop.history import POWER_W, UserHistory, in_natural_order
from ucran_model import Problem, limits
from ucran_model.arrays import Bools, Complexes, Floats, Ints, read_only
from ucran_model.decision import usable
from ucran_model.problem import Backlogs, Caches, Channels, Control, Stations, Tasks, Users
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


# What each station says about a user, in the order of the rows of `stated`.
_USER_COLUMNS = ("bands", "powers_w", "services", "bits", "cycles")
_AGREEMENT = np.array([0, 1e-6, 0, 1e-6, 1e-6])[:, None]  # relative; allows for float32 sources
_MOST_CANDIDATES = 16  # in the vote on one user; bounds its work


@dataclass(frozen=True, eq=False)
class Merged:
    problem: Problem  # for the policy
    observed: Problem  # this slot's own tasks and channels
    reports: list[CheckedReport]  # [M], in the order of the problem's stations
    power_w: Floats  # [U], in the order of the problem's users
    faults: list[StationFault]
    history_before: UserHistory | None  # None in a recording of release 0.1
    history: UserHistory  # with this slot's reports, and without its decision
    # By row of `observed`: service id and cycles of tasks whose service is not in the catalogue.
    foreign: dict[int, tuple[str, float]]
    drained_ids: tuple[str, ...] = ()


def merge(
    by_station: dict[str, CheckedReport],
    catalogue: Catalogue,
    control: Control,
    queue: float,
    slot: int,
    history: UserHistory | None,
    drained_ids: Collection[str] = (),
) -> Merged:
    reports, faults = _within_limits([by_station[name] for name in in_natural_order(by_station)])
    link_user_ids = list(chain.from_iterable(report.heard.user_ids for report in reports))
    user_ids = in_natural_order(set(link_user_ids))
    index = {name: position for position, name in enumerate(user_ids)}
    user = np.fromiter(map(index.__getitem__, link_user_ids), dtype=int, count=len(link_user_ids))
    station = np.repeat(np.arange(len(reports)), [len(each.heard.bands) for each in reports])
    stated = np.array([_column(reports, name) for name in _USER_COLUMNS])

    if any(gateways := [report.hello.gateway for report in reports]):
        _share_tasks(stated, user, np.array(gateways)[station])
    facts, agrees = _majority(stated, user, len(user_ids))
    disputes = dict(zip(station[~agrees].tolist(), user[~agrees].tolist(), strict=True))
    for column, row in disputes.items():
        reason = f"other stations give user {user_ids[row]!r} another band, power or task"
        faults.append(
            StationFault(reports[column].hello.station_id, FaultKind.DISAGREEMENT, reason)
        )

    tasks_first = np.argsort(facts[2] == NO_TASK, kind="stable")
    band, power_w, service, bits, cycles = np.ascontiguousarray(facts[:, tasks_first])
    user = np.argsort(tasks_first)[user]
    task_count = np.count_nonzero(service != NO_TASK)
    # A task whose service nobody can hold is given so much work that only the cloud will do.
    foreign = {}
    for row in np.flatnonzero(service == UNKNOWN_SERVICE).tolist():
        link = np.flatnonzero(agrees & (user == row))[0]
        first = np.searchsorted(station, station[link])
        name = reports[station[link]].message.heard.task_service_ids[link - first]
        foreign[row] = name[: limits.MAX_ID_BYTES], float(cycles[row])
        service[row], cycles[row] = 0, limits.MAX_QUANTITY
    shape = (len(user_ids), len(reports))
    attached = np.zeros(shape, dtype=bool)
    attached[user, station] = agrees & (_column(reports, "attached") > 0)
    noise_w = np.array([report.message.heard.noise_w for report in reports])
    gain = _gains(reports, len(user)) * np.sqrt(power_w[user] / noise_w[station])[:, None]
    stations, backlogs = _stations(reports), None
    if stations.queueing.any():
        upload_s = np.zeros(len(user_ids))
        np.maximum.at(upload_s, user[agrees], _column(reports, "upload_backlogs_s")[agrees])
        backlogs = _backlogs(reports, catalogue, upload_s[:task_count])
    observed = Problem(
        control=control,
        queue=queue,
        slot=slot,
        services=catalogue.services,
        stations=stations,
        caches=_caches(reports, catalogue),
        users=Users(
            tuple(map(user_ids.__getitem__, tasks_first.tolist())),
            band=band.astype(int),
            background_clusters=attached[task_count:],
        ),
        tasks=Tasks(service[:task_count].astype(int), bits[:task_count], cycles[:task_count]),
        channels=Channels.from_links(shape, user[agrees], station[agrees], gain[agrees]),
        backlogs=backlogs,
        runnable=_runnable(reports, catalogue),
    )
    if history is None:
        return Merged(observed, observed, reports, power_w, faults, None, UserHistory(), foreign)
    after, problem = history.advance(observed, power_w)
    power_w = after.users[: len(problem.users.ids), POWER_W]
    drained = tuple(name for name in stations.ids if name in drained_ids)
    problem = without_stations(problem, drained) if drained else problem
    return Merged(problem, observed, reports, power_w, faults, history, after, foreign, drained)


def _within_limits(reports: list[CheckedReport]) -> tuple[list[CheckedReport], list[StationFault]]:
    """Leave out the largest reports until the others together are within the limits."""
    faults = []
    while reports:
        links = sum(len(report.heard.user_ids) for report in reports)
        widest = max(report.hello.antennas for report in reports)
        users = (report.heard.user_ids for report in reports)
        if links * widest > limits.MAX_CHANNEL_ENTRIES:
            limit = f"{limits.MAX_CHANNEL_ENTRIES:,} channel entries"
        elif links > limits.MAX_USERS and len(set(chain.from_iterable(users))) > limits.MAX_USERS:
            limit = f"{limits.MAX_USERS:,} users"
        else:
            break
        largest = max(reports, key=lambda report: report.heard.csi.size)
        reports = [report for report in reports if report is not largest]
        reason = f"this slot's reports are over the limit of {limit}, and this is the largest"
        faults.append(StationFault(largest.hello.station_id, FaultKind.OVER_LIMIT, reason))
    return reports, faults


def _column(reports: list[CheckedReport], name: str) -> Floats:
    """[links] one column of all reports."""
    return np.fromiter(chain.from_iterable([getattr(each.heard, name) for each in reports]), float)


def _share_tasks(stated: Floats, user: Ints, at_gateway: Bools) -> None:
    """Only the gateway that got a request knows of it, so the others do not vote against it."""
    asking = np.flatnonzero(at_gateway & (stated[2] != NO_TASK))
    source = np.full(len(user), -1)  # by user: the link that states its task
    source[user[asking]] = asking
    links = np.flatnonzero(at_gateway & (source[user] >= 0))
    stated[2:, links] = stated[2:, source[user[links]]]


def _majority(stated: Floats, user: Ints, users: int) -> tuple[Floats, Bools]:
    """What most stations say of each user [5, users], and which links agree with it [links]."""
    facts = stated[:, np.unique(user, return_index=True)[1]].reshape(len(stated), users)
    agrees = _agree(stated, facts[:, user])
    if agrees.all():
        return facts, agrees
    by_user = np.split(np.argsort(user, kind="stable"), np.bincount(user).cumsum())
    for disputed in np.unique(user[~agrees]):
        said = stated[:, by_user[disputed]]
        common = Counter(map(tuple, said.T.tolist())).most_common(_MOST_CANDIDATES)
        candidates = np.array([values for values, _ in common])[..., None]
        facts[:, disputed] = candidates[_agree(said, candidates).sum(axis=1).argmax(), :, 0]
    return facts, _agree(stated, facts[:, user])


def _agree(stated: Floats, facts: Floats) -> Bools:
    """[..., n] whether `stated` [5, n] are `facts` [..., 5, n] but for rounding."""
    return np.asarray((np.abs(stated - facts) <= _AGREEMENT * np.abs(stated)).all(axis=-2))


def _gains(reports: list[CheckedReport], links: int) -> Complexes:
    """[links, A] amplitude gains, zero-padded to the largest station."""
    gain = np.zeros((links, max((each.hello.antennas for each in reports), default=1)), complex)
    start = 0
    for report in reports:
        users, antennas = report.heard.csi.shape
        gain[start : start + users, :antennas] = report.heard.csi
        start += users
    return gain


def _stations(reports: list[CheckedReport]) -> Stations:
    capacities = [report.message.capacity for report in reports]
    return Stations(
        tuple(report.hello.station_id for report in reports),
        antennas=np.array([report.hello.antennas for report in reports], dtype=int),
        max_users=np.array([each.max_users for each in capacities], dtype=int),
        storage_bits=np.array([each.storage_bits for each in capacities]),
        cpu_hz=np.array([each.cpu_hz for each in capacities]),
        load_bps=np.array([each.load_bps or np.inf for each in capacities]),
        backhaul_bps=np.array([each.backhaul_bps or np.inf for each in capacities]),
        queueing=np.array([each.queueing for each in capacities], dtype=bool),
        estimation_error=np.array(
            [
                each.message.heard.estimation_error if each.heard.user_ids else 0.0
                for each in reports
            ]
        ),
    )


def _backlogs(reports: list[CheckedReport], catalogue: Catalogue, upload_s: Floats) -> Backlogs:
    copy_s = np.zeros((len(reports), len(catalogue.messages)))
    for row, report in enumerate(reports):
        for name, backlog_s in report.backlogs_s.items():
            copy_s[row, catalogue.index[name]] = backlog_s
    backhaul_s = np.array([report.message.backhaul_backlog_s for report in reports])
    return Backlogs(upload_s, copy_s, backhaul_s)


def _runnable(reports: list[CheckedReport], catalogue: Catalogue) -> Bools | None:
    """[M, K] what each station can run, or None if all can run everything."""
    limited = [row for row, report in enumerate(reports) if report.hello.HasField("runnable")]
    if not limited:
        return None
    runnable = np.ones((len(reports), len(catalogue.messages)), dtype=bool)
    for row in limited:
        listed = {*reports[row].hello.runnable.ids, *reports[row].cache}
        runnable[row] = [name in listed for name in catalogue.by_id]
    return read_only(runnable)


def _caches(reports: list[CheckedReport], catalogue: Catalogue) -> Caches:
    held = np.zeros((len(reports), len(catalogue.messages)), dtype=bool)
    remaining_bits = np.zeros(held.shape)
    for row, report in enumerate(reports):
        for name, bits in report.cache.items():
            held[row, catalogue.index[name]] = True
            remaining_bits[row, catalogue.index[name]] = bits
    return Caches(held, remaining_bits)
