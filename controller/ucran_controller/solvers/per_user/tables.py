"""A slot's coefficients in the form that kernels search: a table of options for each task."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ucran_controller.kernels.cluster_tree import EMPTY, ClusterTree
from ucran_controller.kernels.links import sorting_order
from ucran_controller.solvers.coefficients import AnchorGains, Coefficients
from ucran_model import Decision, Problem
from ucran_model.arrays import Bools, Floats, Ints

NO_COPY, FIRST_COPY = 0, 1  # copy 0 is never held, and stands where none can be added


class Groups(NamedTuple):
    """The (task, rank) pairs of group g are at start[g] up to start[g + 1]."""

    start: Ints
    task: Ints
    rank: Ints


class TaskCosts(NamedTuple):
    """A task's value is its option's `cluster` cost, less the best gain among the ranks in it."""

    cluster: Floats  # [T, O] never above the true cost; infinite for options that do not exist
    assured: Floats  # [T, C] the gain of each rank as the anchor
    hosted: Floats  # [T, C] its gain if `copy` is held, and 0 where that is NO_COPY
    saving: Floats  # [T] no gain is larger
    copy: Ints  # [T, C]
    station_band: Ints  # [T, C]
    room: Ints  # [station bands] for so many users


class Copies(NamedTuple):
    """The copies that may be added. Those of station m are start[m] up to start[m + 1]."""

    start: Ints  # [M + 1]
    station: Ints  # [copies]
    cost: Floats  # [copies]
    share: Floats  # [2, copies] of the station's storage and CPU

    @classmethod
    def none(cls, stations: int) -> "Copies":
        start, station = np.full(stations + 1, FIRST_COPY), np.zeros(FIRST_COPY, dtype=np.int64)
        return cls(start, station, np.zeros(FIRST_COPY), np.zeros((2, FIRST_COPY)))


class Plan(NamedTuple):
    """A feasible decision."""

    value: float  # the objective, less its constant
    choice: Ints  # [T] each task's option
    held: Bools  # [copies]


@dataclass(frozen=True, eq=False)
class SlotTables:
    coefficients: Coefficients
    anchors: AnchorGains
    joining: Floats  # [T, C] see `Coefficients.joining_costs`
    tree: ClusterTree
    tasks: TaskCosts
    copies: Copies
    copy_service: Ints  # [copies]
    copy_users: Groups
    band_users: Groups
    band_key: Ints  # [station bands] band index * M + station; one more takes the padding
    offset: float  # the objective's constant
    unserved: Floats  # [T] the cost of an empty cluster

    @property
    def problem(self) -> Problem:
        return self.coefficients.problem

    @property
    def station(self) -> Ints:
        """[T, C] each task's candidates, padded with -1."""
        return self.anchors.station

    def gains(self, held: Bools) -> Floats:
        """[T, C] each rank's gain as the anchor, where the copies `held` exist."""
        return np.where(held[self.tasks.copy], self.tasks.hosted, self.tasks.assured)

    def with_fixed(self, held: Bools) -> "SlotTables":
        """The same tasks, for whom the copies `held` are there for free and no others exist."""
        copy = np.zeros_like(self.tasks.copy)
        tasks = self.tasks._replace(
            assured=self.gains(held), hosted=np.zeros(copy.shape), copy=copy
        )
        return replace(self, tasks=tasks, copies=Copies.none(1))

    def no_copies(self) -> Bools:
        return np.zeros(len(self.copies.cost), dtype=bool)

    def plan(self, choice: Ints, held: Bools, cluster: Floats | None = None) -> Plan:
        """Value a decision, by the table unless each task's `cluster` [T] cost is given."""
        if cluster is None:
            cluster = self.tasks.cluster[np.arange(len(choice)), choice]
        gain = (self.tree.member[choice] * self.gains(held)).max(axis=1)
        return Plan(float(cluster.sum() - gain.sum() + self.copies.cost @ held), choice, held)

    def decision(self, plan: Plan, lower_bound: float | None) -> Decision:
        serves = np.zeros(self.problem.heard.shape, dtype=bool)
        task, rank = np.nonzero(self.tree.member[plan.choice])
        serves[task, self.station[task, rank]] = True
        holds = self.coefficients.kept.copy()
        holds[self.copies.station[plan.held], self.copy_service[plan.held]] = True
        return self.coefficients.decision(serves, holds, lower_bound, self.anchors)


def make_tables(
    coefficients: Coefficients, station: Ints, tree: ClusterTree, sinr: Floats
) -> SlotTables:
    """From each task's candidates `station` [T, C] and each option's `sinr` [T, O]."""
    problem, anchors = coefficients.problem, coefficients.anchor_gains(station)
    nowhere = problem.room.size
    keys = problem.band_index[: len(station), None] * problem.room.shape[1] + station
    band_key, station_band = _numbered(np.where(station >= 0, keys, nowhere), nowhere + 1)
    room = np.append(problem.room, 0)[band_key]
    assured, hosted, saving = anchors.assured, anchors.hosted, anchors.most
    copy, copies, copy_service = _copies(coefficients, station, hosted > 0)
    joining = coefficients.joining_costs(station)
    cluster = np.ascontiguousarray(coefficients.uplink_costs(sinr.T).T)
    if np.isinf(coefficients.timeout_s):  # then a user left out must outweigh everything else
        worst = cluster.max(axis=1, where=np.isfinite(cluster), initial=0.0)
        np.minimum(cluster, 1e6 * (worst.sum() + saving.sum() + joining.sum()) or 1.0, out=cluster)
    if joining.any():
        cluster += joining.max(axis=1, keepdims=True) * (joining @ tree.member.T > 0)
    closed = room[station_band] == 0
    if (affected := np.flatnonzero(closed.any(axis=1))).size:
        missing = closed[affected].astype(float) @ tree.member.T.astype(float) > 0
        cluster[affected] = np.where(missing, np.inf, cluster[affected])
    return SlotTables(
        coefficients=coefficients,
        anchors=anchors,
        joining=joining,
        tree=tree,
        tasks=TaskCosts(cluster, assured, hosted, saving, copy, station_band, room),
        copies=copies,
        copy_service=copy_service,
        copy_users=_groups(copy, len(copies.cost)),
        band_users=_groups(station_band, len(room)),
        band_key=band_key,
        offset=coefficients.kept_cost + anchors.baseline,
        unserved=cluster[:, EMPTY].copy(),
    )


def _copies(coefficients: Coefficients, station: Ints, useful: Bools) -> tuple[Ints, Copies, Ints]:
    """The copy at each `useful` [T, C] candidate, all those copies, and their services."""
    problem, copy = coefficients.problem, np.full(station.shape, NO_COPY)
    stations, services = problem.kept.shape
    if not useful.any():
        return copy, Copies.none(stations), np.zeros(FIRST_COPY, dtype=np.int64)
    wanted = (station * services + problem.tasks.service[:, None])[useful]
    keys, numbers = _numbered(wanted, problem.kept.size)
    copy[useful] = FIRST_COPY + numbers
    at, of = np.divmod(keys, services)
    capacity, share = coefficients.capacity[:, at], np.zeros((2, FIRST_COPY + len(keys)))
    share[:, FIRST_COPY:] = coefficients.need[:, of] / np.where(capacity > 0, capacity, 1.0)
    start = FIRST_COPY + np.searchsorted(at, np.arange(stations + 1))
    copies = Copies(start, np.append(0, at), np.append(0.0, coefficients.copy_costs[of]), share)
    return copy, copies, np.append(0, of)


def _numbered(keys: Ints, limit: int) -> tuple[Ints, Ints]:
    """The distinct keys in order, and each key's position among them. Keys are below `limit`."""
    present, position = np.zeros(limit, dtype=bool), np.empty(limit, dtype=np.int64)
    present[keys] = True
    distinct = np.flatnonzero(present)
    position[distinct] = np.arange(len(distinct))
    return distinct, position[keys]


def _groups(label: Ints, count: int) -> Groups:
    order = sorting_order(label, count)
    start = label.ravel()[order].searchsorted(np.arange(count + 1))
    return Groups(start, *np.divmod(order, label.shape[1]))
