"""What lasts on the air from slot to slot: standing clusters, handovers and upload queues."""

from collections.abc import Mapping, Sequence

import numpy as np

from ucran_model import limits
from ucran_model.arrays import Bools, Floats, Ints, true_columns
from ucran_model.problem import NO_ANCHOR, Control


class StandingClusters:
    """The clusters that stations have said they are in. A late station's may be out of date."""

    def __init__(self, stations: int) -> None:
        self._stations = stations
        self._anchors: dict[int, dict[str, int]] = {}  # station -> user id -> anchor; oldest first
        self._pending: dict[int, dict[str, int]] = {}

    def announce(self, station: int, anchors: dict[str, int]) -> None:
        """Note the users whom `station` serves once this slot has ended, each with its anchor."""
        self._pending[station] = anchors

    def end_slot(self, down: Bools) -> None:
        """Put what was announced in force. Stations that are `down` [M] forget their clusters."""
        older = {m: users for m, users in self._anchors.items() if m not in self._pending}
        fresh = set().union(*self._pending.values()) if older else set()
        for users in older.values():  # a newer decision replaces a user's cluster as a whole
            for user in fresh.intersection(users):
                del users[user]
        self._anchors = {m: users for m, users in (older | self._pending).items() if not down[m]}
        self._pending = {}

    def of(self, rows: Mapping[str, int]) -> tuple[Bools, Ints]:
        """The clusters [U, M] and anchors [U] of the users whose ids `rows` numbers."""
        clusters = np.zeros((len(rows), self._stations), dtype=bool)
        anchors = np.full(len(rows), NO_ANCHOR)
        entries = [
            (rows[user_id], station, anchor)
            for station, users in self._anchors.items()
            for user_id, anchor in users.items()
            if user_id in rows
        ]
        if entries:
            row, station, anchor = np.array(entries).T
            clusters[row, station], anchors[row] = True, anchor
        return clusters, anchors


class UploadQueues:
    """Each user's last cluster, and when its transmitter is free. Times count from slot 0."""

    def __init__(self, control: Control, queueing: bool) -> None:
        self._control, self._queueing = control, queueing
        self._last_cluster: dict[str, set[int]] = {}  # the user who sent longest ago first
        self._free_s: dict[str, float] = {}

    def backlogs_s(self, slot: int, user_ids: Sequence[str]) -> Floats | None:
        """[U] how long each user's earlier uploads last into `slot`; None if none does."""
        now_s = slot * self._control.slot_s
        self._free_s = {user: end_s for user, end_s in self._free_s.items() if end_s > now_s}
        return self._waits_s(user_ids, now_s) if self._free_s else None

    def send(
        self, slot: int, user_ids: Sequence[str], clusters: Bools, upload_s: Floats
    ) -> tuple[Floats, Floats]:
        """[T] the handover delay and [T] the uplink delay of tasks that arise in `slot`.

        An upload takes `upload_s` [T]. It starts after any handover into `clusters` [T, M], and
        with queueing after its user's earlier uploads. One that would pass the timeout never
        starts, and its uplink delay is infinite.
        """
        control, handover_s = self._control, np.zeros(len(user_ids))
        if control.handover_s:
            handover_s[self._joined(user_ids, clusters)] = control.handover_s
        if not self._queueing:
            return handover_s, upload_s
        now_s = slot * control.slot_s
        end_s = np.maximum(handover_s, self._waits_s(user_ids, now_s)) + upload_s
        in_time = end_s < control.timeout_s
        for user, after_s, starts in zip(user_ids, end_s.tolist(), in_time.tolist(), strict=True):
            if starts:
                self._free_s[user] = now_s + after_s
        return handover_s, np.where(in_time, end_s - handover_s, np.inf)

    def _waits_s(self, user_ids: Sequence[str], now_s: float) -> Floats:
        return np.array([self._free_s.get(user, now_s) - now_s for user in user_ids])

    def _joined(self, user_ids: Sequence[str], clusters: Bools) -> list[int]:
        """The tasks whose cluster has a station that their user's last task did not have."""
        joined, last = [], self._last_cluster
        for row, members in enumerate(true_columns(clusters).tolist()):
            if cluster := set(members) - {-1}:
                if cluster - last.pop(user_ids[row], cluster):
                    joined.append(row)
                last[user_ids[row]] = cluster
        while len(last) > 2 * limits.MAX_USERS:  # users who have left for good
            del last[next(iter(last))]
        return joined
