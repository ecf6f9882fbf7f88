"""What one slot hands to the next. Stations, users and services are matched by their ids."""

from dataclasses import dataclass

import numpy as np

from ucran_controller.kernels.cluster_tree import options_of
from ucran_controller.solvers.ids import positions
from ucran_controller.solvers.per_user.clusters import assign
from ucran_controller.solvers.per_user.tables import FIRST_COPY, Plan, SlotTables
from ucran_model.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class WarmStart:
    tables: SlotTables
    plan: Plan
    multipliers: Floats

    def recall(self, tables: SlotTables) -> tuple[Floats, Plan]:
        """The last slot's capacity multipliers and plan, as far as they still fit `tables`."""
        station = positions(tables.problem.stations.ids, self.tables.problem.stations.ids)
        multipliers, held = self._multipliers(tables, station), self._copies(tables, station)
        wishes = self._options(tables, station)
        newcomers_last = np.argsort(wishes < 0, kind="stable")
        return multipliers, tables.plan(
            assign(tables, held, multipliers, newcomers_last, wishes, passes=0), held
        )

    def _multipliers(self, tables: SlotTables, station: Ints) -> Floats:
        was, now = self.tables.problem, tables.problem
        bands = positions(*(sorted(set(each.users.band.tolist())) for each in (now, was)))
        band, at = np.divmod(tables.band_key % now.room.size, len(now.stations.ids))
        known = (tables.tasks.room > 0) & (bands[band] >= 0) & (station[at] >= 0)
        key = bands[band] * len(was.stations.ids) + station[at]
        found = np.searchsorted(self.tables.band_key, key) % len(self.multipliers)
        known &= self.tables.band_key[found] == key
        scale = tables.coefficients.weight / self.tables.coefficients.weight
        return np.where(known, self.multipliers[found] * scale, 0.0)

    def _copies(self, tables: SlotTables, station: Ints) -> Bools:
        held, copies = tables.no_copies(), tables.copies
        if len(held) == FIRST_COPY:
            return held
        services = self.tables.problem.services.ids
        service = positions(tables.problem.services.ids, services)[tables.copy_service]
        old = self.tables.copies.station * len(services) + self.tables.copy_service
        new = np.where(service >= 0, station[copies.station] * len(services) + service, -1)
        held[FIRST_COPY:] = np.isin(new[FIRST_COPY:], old[FIRST_COPY:][self.plan.held[FIRST_COPY:]])
        for share in copies.share:
            overfull = np.bincount(copies.station, share * held) > 1
            held[FIRST_COPY:] &= ~overfull[copies.station[FIRST_COPY:]]
        return held

    def _options(self, tables: SlotTables, station: Ints) -> Ints:
        """[T] they may overfill station bands, and are -1 for new users."""
        was, now = self.tables.problem, tables.problem
        user = positions(now.users.ids[: now.task_count], was.users.ids[: was.task_count])
        served = np.where(self.tables.tree.member[self.plan.choice], self.tables.station, -2)
        served = np.sort(served, axis=1)[user, -self.tables.tree.size.max() :]
        member = (station[tables.station][:, :, None] == served[:, None]).any(axis=2)
        return np.where(user >= 0, options_of(tables.tree, member & (tables.station >= 0)), -1)
