"""What the controller remembers of the users heard lately: channels, tasks and clusters.

It turns the problem that one slot's reports make up into the one that the policy is given.
Shapes: U users, M stations, L links, A antennas.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucran_controller.loop.averages import (
    ACTIVITY,
    BAND,
    BITS,
    CYCLES,
    IDLE_SLOTS,
    PERSISTENCE,
    SERVICE,
    average_links,
    average_users,
)
from ucran_controller.loop.catalogue import NO_TASK
from ucran_model import Problem, limits
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.problem import NO_ANCHOR, Channels, History, Tasks, Users

_AVERAGING_S = 2.0  # evens out fading, and a walker's shadowing hardly changes in that time
_POPULARITY_WINDOWS = 10  # of that length, over which requests are counted
_MEMORY_S = 5.0  # a user who is silent for longer is forgotten
_LEAST_SLOTS = 10  # that either lasts, however long a slot is
_UNDECIDED = -2  # the anchor of a user who has been in no decision

_NEW_USER = np.array([0, 0, NO_TASK, 0, 0, 0, np.nan, 0, np.nan])


def in_natural_order(ids: Iterable[str]) -> list[str]:
    """Sorted so that bs2 comes before bs10."""
    return sorted(sorted(ids), key=len)


@dataclass(frozen=True, eq=False)
class UserHistory:
    """Never changes. Its first users are those of the last problem, in the same order."""

    user_ids: tuple[str, ...] = ()
    station_ids: tuple[str, ...] = ()
    users: Floats = field(default_factory=lambda: np.zeros((0, len(_NEW_USER))))
    anchors: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))  # [U]
    clusters: Bools = field(default_factory=lambda: np.zeros((0, 0), dtype=bool))  # [U, M]
    link: Ints = field(default_factory=lambda: np.zeros((0, 0), dtype=int))  # [U, M]; -1 for none
    # [L + 1, 3] mean SNR, samples in it, and slots in which others heard the user but not this
    # station. As in Channels, the last row is zero and serves the link -1.
    averages: NDArray[np.float32] = field(default_factory=lambda: np.zeros((1, 3), np.float32))
    gains: NDArray[np.complex64] | None = None  # [L + 1, A] last estimates, for standing timing
    requests: Floats = field(default_factory=lambda: np.zeros(0))  # [K] faded counts

    def advance(
        self, observed: Problem, power_w: Floats, silent_ids: Sequence[str] = ()
    ) -> tuple["UserHistory", Problem]:
        """The history with one more slot, and the problem for that slot's policy.

        `observed` is what the slot's reports make up, and `power_w` has its users' powers. The
        stations `silent_ids` are up but have not reported. They are in no problem, yet remembered.
        """
        control, station_ids = observed.control, (*observed.stations.ids, *silent_ids)
        window = max(_LEAST_SLOTS, round(_AVERAGING_S / control.slot_s))
        memory_slots = max(_LEAST_SLOTS, round(_MEMORY_S / control.slot_s))
        user_ids, rows = self._users_after(observed, memory_slots)
        old, new = _positions(self.user_ids, user_ids), _positions(observed.users.ids, user_ids)
        columns = _positions(self.station_ids, station_ids)

        source = np.arange(len(user_ids)) if new is None else new
        tasks = observed.tasks
        said = observed.users.band, power_w, tasks.service, tasks.bits, tasks.cycles
        standing = control.timing == "standing"
        users = average_users(_rows(self.users, old, _NEW_USER), source, *said, window, standing)
        link_now = _rows(observed.channels.link, new, -1)
        if silent_ids:
            link_now = np.pad(link_now, ((0, 0), (0, len(silent_ids))), constant_values=-1)
        link_before = _rows(_rows(self.link, old, -1).T, columns, -1).T
        link, averages, gains = self._updated_links(link_before, link_now, observed, window)
        anchors = _rows(self.anchors, old, _UNDECIDED)
        if columns is not None:
            moved = _positions(station_ids, self.station_ids)
            assert moved is not None
            anchors = np.append(moved, [_UNDECIDED, NO_ANCHOR])[anchors]
        clusters = _rows(_rows(self.clusters, old, False).T, columns, False).T
        clusters = np.ascontiguousarray(clusters)
        is_listed = tasks.cycles < limits.MAX_QUANTITY  # its service is in the catalogue
        counts = np.bincount(tasks.service, is_listed, len(observed.services.ids))
        requests = counts.astype(float)
        if len(requests) == len(self.requests):
            requests += self.requests * (1 - 1 / (_POPULARITY_WINDOWS * window))
        if standing:
            users[rows:, IDLE_SLOTS] = memory_slots  # attached users matter only while they send
        after = UserHistory(
            user_ids, station_ids, users, anchors, clusters, link, averages, gains, requests
        )
        return after, after._problem(observed, rows, link_now >= 0, source)

    def decided(self, serves: Bools, anchors: Ints) -> tuple["UserHistory", int]:
        """The history after a decision, and how many stations joined a user's cluster in it."""
        rows, reporting = serves.shape
        if reporting < len(self.station_ids):
            # A silent station goes on serving those users who were given no other cluster.
            stays = self.clusters[:rows, reporting:] & (anchors < 0)[:, None]
            serves = np.concatenate([serves, stays], axis=1)
            anchors = np.where(
                (anchors < 0) & (self.anchors[:rows] >= reporting), self.anchors[:rows], anchors
            )
        joined = serves & ~self.clusters[:rows] & (self.anchors[:rows, None] != _UNDECIDED)
        clusters = np.concatenate([serves, self.clusters[rows:]])
        anchors = np.concatenate([anchors, self.anchors[rows:]])
        return replace(self, clusters=clusters, anchors=anchors), int(np.count_nonzero(joined))

    def renumbered(self, before: Sequence[str], after: Sequence[str]) -> "UserHistory":
        """The history for a catalogue whose service ids were `before`, and are now `after`."""
        if (moved := _positions(after, before)) is None:
            return self
        users = self.users.copy()
        users[:, SERVICE] = np.append(moved, NO_TASK)[users[:, SERVICE].astype(int)]
        counts = dict(zip(before, self.requests.tolist(), strict=False))
        return replace(self, users=users, requests=np.array([counts.get(k, 0.0) for k in after]))

    @property
    def served_users(self) -> int:
        """How many of the users have been in a decision."""
        return int(np.count_nonzero(self.anchors != _UNDECIDED))

    def _users_after(self, observed: Problem, memory_slots: int) -> tuple[tuple[str, ...], int]:
        """Everyone heard lately, and how many of them, from the first on, get a cluster."""
        heard, tasks, silent = observed.users.ids, observed.task_count, list[str]()
        if heard != self.user_ids:
            is_heard, recent = set(heard), (self.users[:, IDLE_SLOTS] < memory_slots).tolist()
            pairs = zip(self.user_ids, recent, strict=True)
            silent = [name for name, kept in pairs if kept and name not in is_heard]
            silent = silent[: limits.MAX_USERS - len(heard)]
        if observed.control.timing != "standing" or not (silent or len(heard) > tasks):
            return (*heard, *silent), tasks
        attached = observed.users.background_clusters.sum(axis=1).tolist()
        fixed = [name for name, on in zip(heard[tasks:], attached, strict=True) if on]
        free = in_natural_order({*heard, *silent}.difference(fixed))
        return (*free, *fixed), len(free)

    def _updated_links(
        self, before: Ints, now: Ints, observed: Problem, window: int
    ) -> tuple[Ints, NDArray[np.float32], NDArray[np.complex64] | None]:
        """New values of `link`, `averages` and `gains`, from two [U, M] tables of links."""
        before, now = np.ascontiguousarray(before), np.ascontiguousarray(now)
        link, averages, (old, new) = average_links(
            before, now, self.averages, observed.channels.snr, len(observed.stations.ids), window
        )
        if observed.control.timing != "standing":
            return link, averages, None
        gains = observed.channels.gain[new].astype(np.complex64)
        if self.gains is not None and len(stale := np.flatnonzero(new[:-1] < 0)):
            width = self.gains.shape[1]
            if width > gains.shape[1]:
                gains = np.pad(gains, ((0, 0), (0, width - gains.shape[1])))
            gains[stale, :width] = self.gains[old[stale]]
        return link, averages, gains

    def _problem(self, observed: Problem, rows: int, measured: Bools, source: Ints) -> Problem:
        """`source` [U] has each user's row in `observed`, or -1."""
        standing = self.gains is not None
        count = len(self.user_ids) if standing else len(observed.users.ids)
        stations, anchors = len(observed.stations.ids), self.anchors[:rows]
        link = np.ascontiguousarray(self.link[:count, :stations])
        history = History(
            mean_snr=self.averages[:, 0].astype(float)[link],
            measured=measured[:count, :stations],
            clusters=np.ascontiguousarray(self.clusters[:rows, :stations]),
            anchors=np.where(anchors < stations, np.maximum(anchors, NO_ANCHOR), NO_ANCHOR),
            activity=self.users[:rows, ACTIVITY].copy() if standing else np.ones(rows),
            requested=(source[:rows] >= 0) & (source[:rows] < observed.task_count),
            persistence=_persistence(self.users[:rows, PERSISTENCE], standing),
            requests=self.requests,
        )
        if self.gains is None:
            return replace(observed, history=history)
        backlogs = observed.backlogs
        if backlogs:
            upload_s = np.zeros(rows)
            upload_s[history.requested] = backlogs.upload_s
            backlogs = replace(backlogs, upload_s=upload_s)
        attached = observed.users.background_clusters[source[rows:count] - observed.task_count]
        return replace(
            observed,
            users=Users(self.user_ids, self.users[:, BAND].astype(int), attached),
            tasks=_expected_tasks(self.users[:rows]),
            channels=Channels(
                link, self.gains[:, : observed.channels.gain.shape[1]].astype(complex, order="C")
            ),
            history=history,
            backlogs=backlogs,
        )


def _persistence(measured: Floats, standing: bool) -> Floats:
    """`measured` [T] is NaN until a user's second task. A standing decision takes it as typical."""
    unknown, typical = np.isnan(measured), 0.0
    if standing and unknown.any():
        typical = 1.0 if unknown.all() else float(measured[~unknown].mean())
    return np.where(unknown, typical, measured)


def _expected_tasks(users: Floats) -> Tasks:
    """Each user's last service at its mean size. One that never asked is like the rest."""
    service, bits, cycles = users[:, SERVICE].astype(int), *users[:, [BITS, CYCLES]].T.copy()
    if (unknown := service == NO_TASK).all():
        service[:] = 0
    elif unknown.any():
        service[unknown] = np.bincount(service[~unknown]).argmax()
        bits[unknown], cycles[unknown] = np.median(bits[~unknown]), np.median(cycles[~unknown])
    return Tasks(service, bits, cycles)


def _positions(ids: Sequence[str], wanted: Sequence[str]) -> Ints | None:
    """Where each of `wanted` is among `ids`, or -1. None if the two are the same."""
    if ids == wanted:
        return None
    index = {name: position for position, name in enumerate(ids)}
    return np.array([index.get(name, -1) for name in wanted], dtype=int)


def _rows(array: NDArray[Any], positions: Ints | None, missing: Any) -> NDArray[Any]:
    """The rows of `array` at `positions`, and `missing` for the position -1."""
    if positions is None:
        return array
    padding = np.full((1, *array.shape[1:]), missing, dtype=array.dtype)
    rows: NDArray[Any] = np.concatenate([array, padding])[positions]
    return rows
