"""Merges the checked reports of a slot into one Problem.

The result does not depend on the order in which reports came. A link is one station's entry about
one user; all work per link is array code.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from ucran_controller.loop import links
from ucran_controller.loop.averages import POWER_W
from ucran_controller.loop.catalogue import NO_TASK, Catalogue
from ucran_controller.loop.draining import without_stations
from ucran_controller.loop.history import UserHistory, in_natural_order
from ucran_controller.loop.report_checks import CheckedReport, StationFault, check_report
from ucran_model import Problem, limits
from ucran_model.arrays import Bools, Floats, cached_property, read_only
from ucran_model.problem import Backlogs, Caches, Channels, Control, Stations, Tasks, Users
from ucran_protos.checks import (
    UNKNOWN_SERVICE,
    FaultKind,
)
from ucran_protos.pools import SERVICE, ReportedLinks, StationReport
from ucran_protos.v1 import station_pb2 as pb


class SlotReports:
    """The reports of one slot that came in time, by station id."""

    def __init__(self) -> None:
        self.hellos: dict[str, pb.Hello] = {}
        self.states: dict[str, StationReport] = {}
        self.messages: dict[str, CheckedReport] = {}  # of those that came as a Report message
        self.pools: list[tuple[ReportedLinks, set[str]]] = []  # and for whom each speaks

    def add(self, hello: pb.Hello, state: StationReport, checked: CheckedReport | None) -> None:
        self.hellos[hello.station_id], self.states[hello.station_id] = hello, state
        if checked:
            self.messages[hello.station_id] = checked

    def drop(self, station_id: str) -> None:
        for table in (self.hellos, self.states, self.messages):
            table.pop(station_id, None)

    def unpooled(self, catalogue: Catalogue) -> dict[str, CheckedReport]:
        """Each station's whole Report, as if it had sent that on a stream of its own."""
        reports = dict(self.messages)
        pooled = {
            name: (links, row)
            for links, own_ids in self.pools
            for row, name in enumerate(links.station_ids)
            if name in own_ids
        }
        for name, hello in self.hellos.items():
            if name in pooled or name not in reports:
                report = self.states[name].packed().report
                if name in pooled:
                    pooled[name][0].fill(report.heard, pooled[name][1], hello.antennas)
                reports[name] = check_report(report, hello, catalogue)
        return reports


@dataclass(frozen=True, eq=False)
class Merged:
    problem: Problem  # for the policy
    observed: Problem  # this slot's own tasks and channels
    hellos: list[pb.Hello]  # [M], in the order of the problem's stations
    power_w: Floats  # [U], in the order of the problem's users
    faults: list[StationFault]
    history_before: UserHistory | None  # None in a recording of release 0.1
    history: UserHistory  # with this slot's reports, and without its decision
    # By row of `observed`: service id and cycles of tasks whose service is not in the catalogue.
    foreign: dict[int, tuple[str, float]]
    drained_ids: tuple[str, ...]
    source: SlotReports
    catalogue: Catalogue

    @cached_property
    def reports(self) -> list[CheckedReport]:
        """[M] each station's Report. Making those of a pool takes longer than the slot did."""
        reports = self.source.unpooled(self.catalogue)
        return [reports[hello.station_id] for hello in self.hellos]


def merge(
    reports: SlotReports,
    catalogue: Catalogue,
    control: Control,
    queue: float,
    slot: int,
    history: UserHistory | None,
    drained_ids: Collection[str] = (),
    up_ids: Collection[str] = (),
) -> Merged:
    """`up_ids` are the stations that are connected and in service, whether they reported or not."""
    reports, faults = _within_limits(reports, catalogue)
    station_ids = _in_order(tuple(reports.hellos))
    hellos = [reports.hellos[name] for name in station_ids]
    states = [reports.states[name] for name in station_ids]
    heard, noise_w, estimation_error, disputes = _heard(reports, station_ids, catalogue)
    for column, user_id in disputes.items():
        reason = f"other stations give user {user_id!r} another band, power or task"
        faults.append(StationFault(station_ids[column], FaultKind.DISAGREEMENT, reason))

    user_ids, table, user, station = heard.user_ids, heard.users, heard.user, heard.station
    is_idle = table[SERVICE] == NO_TASK
    task_count = len(user_ids) - np.count_nonzero(is_idle)
    if task_count < len(user_ids):
        tasks_first = np.argsort(is_idle, kind="stable")
        user_ids = tuple(map(user_ids.__getitem__, tasks_first.tolist()))
        table, user = table[:, tasks_first], np.argsort(tasks_first)[user]
    band, power_w, service, bits, cycles, upload_s = np.ascontiguousarray(table)
    # A task whose service nobody can hold is given so much work that only the cloud will do.
    foreign = {}
    for row in (service == UNKNOWN_SERVICE).nonzero()[0].tolist():
        said = reports.messages[station_ids[station[user == row][0]]].message.heard
        name = said.task_service_ids[said.user_ids[:].index(user_ids[row])]
        foreign[row] = name[: limits.MAX_ID_BYTES], float(cycles[row])
        service[row], cycles[row] = 0, limits.MAX_QUANTITY
    attached = np.zeros((len(user_ids) - task_count, len(station_ids)), dtype=bool)
    if len(attached):
        fixed = heard.attached & (user >= task_count)
        attached[user[fixed] - task_count, station[fixed]] = True
    gain = heard.csi * np.sqrt(power_w[user] / noise_w[station])[:, None]
    stations = _stations(hellos, states, station_ids, estimation_error)
    observed = Problem(
        control=control,
        queue=queue,
        slot=slot,
        services=catalogue.services,
        stations=stations,
        caches=_caches(states, catalogue),
        users=Users(user_ids, band.astype(int), attached),
        tasks=Tasks(service[:task_count].astype(int), bits[:task_count], cycles[:task_count]),
        channels=Channels.from_links((len(user_ids), len(hellos)), user, station, gain),
        backlogs=_backlogs(states, catalogue, upload_s[:task_count])
        if np.count_nonzero(stations.queueing)
        else None,
        runnable=_runnable(hellos, states, catalogue),
    )
    if history is None:
        after, problem = UserHistory(), observed
    else:
        silent_ids = in_natural_order(set(up_ids).difference(station_ids))
        after, problem = history.advance(observed, power_w, silent_ids)
        power_w = after.users[: len(problem.users.ids), POWER_W]
    drained = tuple(name for name in station_ids if name in drained_ids) if drained_ids else ()
    problem = without_stations(problem, drained) if drained else problem
    return Merged(
        problem,
        observed,
        hellos,
        power_w,
        faults,
        history,
        after,
        foreign,
        drained,
        reports,
        catalogue,
    )


@lru_cache(maxsize=8)
def _in_order(station_ids: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(in_natural_order(station_ids))


def _heard(
    reports: SlotReports, station_ids: tuple[str, ...], catalogue: Catalogue
) -> tuple[links.Links, Floats, Floats, dict[int, str]]:
    """All links, [M] each station's noise and estimation error, and the stations outvoted."""
    columns = dict(zip(station_ids, range(len(station_ids)), strict=True))
    antennas = max([hello.antennas for hello in reports.hellos.values()], default=1)
    noise_w, error = np.zeros((2, len(station_ids) + 1))  # the last entries take the column -1
    parts = []
    for pool, own_ids in reports.pools:
        places = np.array(
            [columns.get(name, -1) if name in own_ids else -1 for name in pool.station_ids],
            dtype=int,
        )
        parts.append(links.of_pool(pool, places, catalogue))
        noise_w[places] = pool.noise_w
        error[places] = np.where(
            np.bincount(pool.station, None, len(places)), pool.estimation_error, 0
        )
    alone = {columns[name]: each for name, each in reports.messages.items() if each.heard.user_ids}
    for column, each in alone.items():
        noise_w[column], error[column] = (
            each.message.heard.noise_w,
            each.message.heard.estimation_error,
        )
    if alone or not parts:
        in_order = sorted(alone)
        parts.append(
            links.of_stations([alone[column].heard for column in in_order], in_order, antennas)
        )
    gateways = [column for column, each in alone.items() if each.hello.gateway]
    heard, disputes = links.joined(parts, gateways, antennas)
    return heard, noise_w[:-1], error[:-1], disputes


def _within_limits(
    reports: SlotReports, catalogue: Catalogue
) -> tuple[SlotReports, list[StationFault]]:
    """Leave out the largest reports until the others together are within the limits."""
    faults: list[StationFault] = []
    while limit := _limit_passed(reports):
        if not faults:
            whole, reports = reports.unpooled(catalogue), SlotReports()
            for name in in_natural_order(whole):
                reports.add(whole[name].hello, whole[name].state, whole[name])
            if not _limit_passed(reports):
                break  # a pool's table had users whom none of its stations hears
        largest = max(reports.messages, key=lambda name: reports.messages[name].heard.csi.size)
        reports.drop(largest)
        reason = f"this slot's reports are over the limit of {limit}, and this is the largest"
        faults.append(StationFault(largest, FaultKind.OVER_LIMIT, reason))
    return reports, faults


def _limit_passed(reports: SlotReports) -> str:
    users: list[Sequence[str]] = [each.heard.user_ids for each in reports.messages.values()]
    count = sum(map(len, users)) + sum(len(pool.user) for pool, _ in reports.pools)
    users += [pool.user_ids for pool, _ in reports.pools]
    if count * limits.MAX_ANTENNAS > limits.MAX_CHANNEL_ENTRIES:
        widest = max((hello.antennas for hello in reports.hellos.values()), default=0)
        if count * widest > limits.MAX_CHANNEL_ENTRIES:
            return f"{limits.MAX_CHANNEL_ENTRIES:,} channel entries"
    if sum(map(len, users)) > limits.MAX_USERS < len(set(chain.from_iterable(users))):
        return f"{limits.MAX_USERS:,} users"
    return ""


def _stations(
    hellos: list[pb.Hello], states: list[StationReport], ids: tuple[str, ...], error: Floats
) -> Stations:
    rows = tuple([_capacity_row(each.capacity) for each in states])
    return _stations_of(ids, tuple([hello.antennas for hello in hellos]), rows, error.tobytes())


@lru_cache(maxsize=1)  # they seldom change from one slot to the next
def _stations_of(
    ids: tuple[str, ...], antennas: tuple[int, ...], rows: tuple[Any, ...], error: bytes
) -> Stations:
    table = np.array(rows).reshape(-1, 6).T.copy()
    max_users, storage_bits, cpu_hz, load_bps, backhaul_bps, queueing = table
    return Stations(
        ids,
        antennas=np.array(antennas, dtype=int),
        max_users=max_users.astype(int),
        storage_bits=storage_bits,
        cpu_hz=cpu_hz,
        load_bps=load_bps,
        backhaul_bps=backhaul_bps,
        queueing=queueing > 0,
        estimation_error=np.frombuffer(error),
    )


def _capacity_row(given: pb.Capacity) -> tuple[float, ...]:
    rates_bps = given.load_bps or np.inf, given.backhaul_bps or np.inf
    return given.max_users, given.storage_bits, given.cpu_hz, *rates_bps, given.queueing


def _backlogs(states: list[StationReport], catalogue: Catalogue, upload_s: Floats) -> Backlogs:
    copy_s = np.zeros((len(states), len(catalogue.messages)))
    for row, state in enumerate(states):
        for name, backlog_s in state.backlogs_s.items():
            copy_s[row, catalogue.index[name]] = backlog_s
    return Backlogs(upload_s, copy_s, np.array([state.backhaul_backlog_s for state in states]))


def _runnable(
    hellos: list[pb.Hello], states: list[StationReport], catalogue: Catalogue
) -> Bools | None:
    """[M, K] what each station can run, or None if all can run everything."""
    limited = [row for row, hello in enumerate(hellos) if hello.HasField("runnable")]
    if not limited:
        return None
    runnable = np.ones((len(hellos), len(catalogue.messages)), dtype=bool)
    for row in limited:
        listed = {*hellos[row].runnable.ids, *states[row].cache}
        runnable[row] = [name in listed for name in catalogue.by_id]
    return read_only(runnable)


def _caches(states: list[StationReport], catalogue: Catalogue) -> Caches:
    index, width = catalogue.index, len(catalogue.messages)
    copies = [row * width + index[name] for row, each in enumerate(states) for name in each.cache]
    held, remaining_bits = np.zeros(len(states) * width, bool), np.zeros(len(states) * width)
    held[copies] = True
    remaining_bits[copies] = [bits for each in states for bits in each.cache.values()]
    return Caches(held.reshape(len(states), width), remaining_bits.reshape(len(states), width))
