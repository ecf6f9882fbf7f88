"""Placement for the users who are there now, where they keep their service or their anchor.

A copy has three kinds of value, in the objective's units per slot: to the sessions that are live,
to sessions that are yet to begin and would otherwise wait for a load, and to the tasks for other
services that reach its station because their users are anchored there.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ucran_controller.solvers.capacity import capacities, needs
from ucran_controller.solvers.coefficients import chosen_per_slot
from ucran_controller.solvers.placement.coverage import UplinkPenalties, usable_penalties
from ucran_controller.solvers.placement.forecast import SAMPLE_STATIONS, Forecast, edge_savings_s
from ucran_model import Problem, objective
from ucran_model.arrays import Bools, Floats, Ints, true_columns
from ucran_model.kernels.compiler import inlined, reads, typed_kernel, writes

_POPULAR = 64  # services that are considered beside those that are held or in use
_ROUNDS = 6  # in a slot; each changes at most one copy of a service
_HORIZON_LEADS = 8.0  # how long a value is expected to last
_COMMIT_LEADS = 1.5  # how long an order is expected to stand, at the least
_NEWCOMER_SHARE = 0.75  # of its value that a new copy is credited with, so that ties cause no swaps
# Popularity is judged from few sessions, so the services that lead are likely overrated.
_FORESEEN_SHARE = 0.5  # of their value that sessions to come are credited with
_SESSION_WINDOW = 2  # of the forecast: long enough to have seen many sessions begin
_crowding_s: Callable[..., Any] = inlined(objective.crowding_s)  # on single numbers


class UserReview:
    """Changes `forecast.held`. Tables are [S, M] for a shortlist of S services."""

    def __init__(
        self,
        forecast: Forecast,
        problem: Problem,
        rows: Ints,
        lead_slots: float,
        penalties: UplinkPenalties,
    ) -> None:
        self._forecast, self._problem, self._rows = forecast, problem, rows
        self._commit_slots, self._excess = _COMMIT_LEADS * lead_slots, forecast.overspend(problem)
        self._demand = demand = _Demand(forecast, problem, rows, lead_slots, penalties)
        listed, caches = demand.services, problem.caches
        self._cost, self._need = problem.services.cost[listed], needs(problem)[:, listed]
        self._held = forecast.held[rows][:, listed].T.copy()
        self._free = capacities(problem) - self._need @ self._held
        self._ready = self._held & (caches.remaining_bits[:, listed].T == 0)
        self._backlog_bits = (caches.remaining_bits * forecast.held[rows]).sum(axis=1)
        self._slot_bits = problem.stations.load_bps * problem.control.slot_s
        wait = np.exp(-self._need[0, :, None] / self._slot_bits / (_HORIZON_LEADS * lead_slots))
        trust = forecast.trust(problem, rows, listed).T * ~chosen_per_slot(problem)
        self._credit = _NEWCOMER_SHARE * wait * trust
        self._value = np.zeros(self._held.shape)
        demand.fill(self._value, self._held, self._ready, np.arange(len(listed)))

    def run(self) -> None:
        """Drop the copies that do not pay, and order those that do, best first."""
        for _ in range(_ROUNDS):
            if not (changed := self._shed() or self._order()):
                break
            self._demand.fill(self._value, self._held, self._ready, np.array(sorted(changed)))
        self._forecast.held[np.ix_(self._rows, self._demand.services)] = self._held.T

    def _rent(self, sign: int) -> Floats:
        """[S] a copy's cost times the queue, as that will stand if one is added (1) or dropped."""
        ahead = self._commit_slots * (self._excess + sign * self._cost / 2)
        return self._cost * np.maximum(self._problem.queue + ahead, 0.0)

    def _shed(self) -> set[int]:
        """Drop the worst copy of each service, while that does not pay. Returns the services."""
        values, changed = np.where(self._held, self._value, np.inf), set[int]()
        worst = values.min(axis=1)
        failing = np.flatnonzero(worst < self._rent(-1))
        for service in failing[np.argsort(worst[failing] / self._cost[failing])].tolist():
            if worst[service] < self._rent(-1)[service]:  # each drop lowers the rent
                self._set(service, int(values[service].argmin()), held=False)
                changed.add(service)
        return changed

    def _order(self) -> set[int]:
        """Order the best copy of each service, if that pays for what it evicts."""
        rent = self._rent(1)
        profit = self._credit * self._value - rent[:, None]
        # An order costs while it waits for the link, so none is made long before its turn.
        open_ = (profit > 0) & ~self._held & (self._backlog_bits < 2 * self._slot_bits)
        services, stations = open_.nonzero()
        if not len(services):
            return set()
        victims, loss = self._evictions(services, stations)
        net = profit[services, stations] - loss
        changed, taken = set[int](), set[int]()
        for index in np.argsort(-net, kind="stable")[: np.count_nonzero(net > 0)].tolist():
            service, station = int(services[index]), int(stations[index])
            if service in changed or station in taken:
                continue
            evicted = victims[index, victims[index] >= 0].tolist()
            if changed.isdisjoint(evicted) and net[index] > (self._rent(1) - rent)[service]:
                for victim in evicted:
                    self._set(victim, station, held=False)
                self._set(service, station, held=True)
                changed.update([service, *evicted])
                taken.add(station)
        return changed

    def _evictions(self, services: Ints, stations: Ints) -> tuple[Ints, Floats]:
        """For n orders: [n, H] the services to evict, padded with -1, and [n] what that loses.

        Each order evicts either its station's least profitable copies, or one that is enough.
        """
        held = true_columns(self._held.T)[stations]
        lost = np.maximum(self._value[held, stations[:, None]] - self._rent(-1)[held], 0.0)
        lost[held < 0] = np.inf
        order = lost.argsort(axis=1, kind="stable")
        held, lost = np.take_along_axis(held, order, 1), np.take_along_axis(lost, order, 1)
        short, freed = (
            (self._need[:, services] - self._free[:, stations])[..., None],
            self._need[:, held],
        )
        needed = (freed.cumsum(axis=2) - freed < short).any(axis=0)
        fits = ((freed * needed).sum(axis=2) >= short[..., 0]).all(axis=0)
        loss = np.where(fits, np.where(needed, lost, 0.0).sum(axis=1), np.inf)
        alone = np.where((freed >= short).all(axis=0), lost, np.inf)
        single = alone.min(axis=1, initial=np.inf)
        first = (alone == single[:, None]) & ((alone == single[:, None]).cumsum(axis=1) == 1)
        evicted = np.where((single < loss)[:, None], first, needed)
        return np.where(evicted, held, -1), np.minimum(loss, single)

    def _set(self, service: int, station: int, *, held: bool) -> None:
        sign, instant = 1 if held else -1, self._problem.instant[station]
        self._held[service, station], self._ready[service, station] = held, held and instant
        self._excess += sign * self._cost[service]
        self._free[:, station] -= sign * self._need[:, service]
        self._backlog_bits[station] += held * self._need[0, service]


class _Demand:
    """What this slot's users are expected to ask for, as the kernel takes it."""

    def __init__(
        self,
        forecast: Forecast,
        problem: Problem,
        rows: Ints,
        lead_slots: float,
        penalties: UplinkPenalties,
    ) -> None:
        count, wanted = problem.task_count, problem.tasks.service
        same = forecast.learn_sessions(problem)
        shares, bits, saving_s = np.zeros((3, len(problem.services.ids)))
        if forecast.requests.any():
            shares = forecast.window_shares()[_SESSION_WINDOW] if same > 0.5 else forecast.shares()
            bits, saving_s = forecast.typical_task()
            shares = shares * (forecast.requests[0] > 0)
            if same > 0.5:  # a session waits the longer, the larger its service is
                shares *= problem.services.size_bits / max(problem.services.size_bits.mean(), 1)
            shares[np.argsort(-shares * saving_s, kind="stable")[_POPULAR:]] = 0
        listed = forecast.held[rows].any(axis=0) | (shares > 0)
        listed[wanted] = True
        self.services = np.flatnonzero(listed)

        stations, penalty = problem.ranked_stations[:, :SAMPLE_STATIONS], np.zeros((count, 0))
        if stations.size:
            penalty = usable_penalties(problem, stations, penalties)
        tasks = problem.control.v / max(count, 1) * problem.activity
        outlast = same ** (lead_slots / 2)  # the chance that a session outlasts a load
        later = _FORESEEN_SHARE * tasks * problem.persistence * (1 - outlast)
        anchors = problem.present_anchors
        anchored = np.bincount(anchors + 1, tasks * (1 - problem.persistence), len(rows) + 1)[1:]
        if problem.control.timing != "standing":  # a task can then be steered to any host
            later, anchored = later + tasks * (1 - problem.persistence), np.zeros_like(anchored)
        work_s = problem.activity * problem.edge_s * (problem.backlogs is not None)
        by_service = wanted.argsort(kind="stable")
        live = tasks * problem.persistence * outlast
        users = live, later, problem.tasks.bits, edge_savings_s(problem), work_s
        self._arguments = (
            np.ascontiguousarray(stations[by_service], dtype=int),
            np.ascontiguousarray(penalty[by_service], dtype=float),
            np.array(users, dtype=float)[:, by_service].copy(),
            np.append(wanted[by_service].searchsorted(self.services), count),
            np.array([shares, bits, saving_s])[:, self.services].copy(),
            anchored.astype(float),
            float(problem.control.slot_s),
        )

    def fill(self, value: Floats, held: Bools, ready: Bools, services: Ints) -> None:
        """Bring the rows `services` of `value` [S, M] up to date."""
        _fill_values(value, held, services, *self._arguments)
        if len(loading := services[(held != ready)[services].any(axis=1)]):
            # A copy keeps its users until the one that is to take them over is ready.
            meanwhile = np.zeros_like(value)
            _fill_values(meanwhile, ready, loading, *self._arguments)
            np.maximum(value, meanwhile * ready, out=value)


@typed_kernel(
    *(writes(float, 2), reads(bool, 2), reads(int, 1), reads(int, 2), reads(float, 2)),
    *(reads(float, 2), reads(int, 1), reads(float, 2), reads(float, 1), float),
)
def _fill_values(
    value: Floats,  # [S, M] what a copy would add, or what its loss would take away
    held: Bools,  # [S, M]
    services: Ints,
    stations: Ints,  # [T, C] in order of service, padded with -1
    penalty: Floats,  # [T, C] in s/bit
    users: Floats,  # [5, T]
    first_user: Ints,  # [S + 1]
    typical: Floats,  # [3, S] each service's share of the requests, bits and saving
    anchored: Floats,  # [M] the weight of the tasks for other services that reach each station
    slot_s: float,
) -> None:
    """Each user gains from its best copy, so that copy is worth its lead over the second best."""
    live, later, bits, saving_s, work_s = users[0], users[1], users[2], users[3], users[4]
    count, width = stations.shape
    load_s, host, ahead_s = np.empty(held.shape[1]), np.empty(count, np.int64), np.empty(count)
    gain = np.empty(width)
    for k in services:
        out, has, share = value[k], held[k], typical[0, k]
        for station in range(len(out)):
            out[station], load_s[station] = anchored[station] * share * typical[2, k], 0.0
        for user in range(count if share > 0 else 0):
            best, second, leader = 0.0, 0.0, 0
            for rank in range(width if later[user] > 0 else 0):
                gain[rank] = typical[2, k] - max(typical[1, k], 1.0) * penalty[user, rank]
                if has[stations[user, rank]]:
                    second = max(second, min(best, gain[rank]))
                    if gain[rank] > best:
                        best, leader = gain[rank], stations[user, rank]
            out[leader] += share * later[user] * (best - second)
            for rank in range(width if later[user] > 0 else 0):
                out[stations[user, rank]] += share * later[user] * max(gain[rank] - best, 0.0)
        # Live users take their best copy one after another, and crowd it for those who follow.
        for user in range(first_user[k], first_user[k + 1]):
            best, host[user] = 0.0, -1
            for rank in range(width):
                at = stations[user, rank]
                net = saving_s[user] - max(bits[user], 1.0) * penalty[user, rank]
                net -= _crowding_s(load_s[at], work_s[user], slot_s)
                if has[at] and net > best:
                    best, host[user], ahead_s[user] = net, rank, load_s[at]
            if host[user] >= 0:
                load_s[stations[user, host[user]]] += work_s[user]
        for user in range(first_user[k], first_user[k + 1]):
            best, second, moved_s = 0.0, 0.0, ahead_s[user] if host[user] >= 0 else 0.0
            for rank in range(width):
                at = stations[user, rank]
                # Without its copy it would follow those ahead of it to the back of another line.
                line_s = moved_s if rank == host[user] else load_s[at] + has[at] * moved_s
                gain[rank] = saving_s[user] - max(bits[user], 1.0) * penalty[user, rank]
                gain[rank] -= _crowding_s(line_s, work_s[user], slot_s)
                if rank == host[user]:
                    best = gain[rank]
                elif has[at]:
                    second = max(second, gain[rank])
            if host[user] >= 0:
                out[stations[user, host[user]]] += live[user] * max(best - second, 0.0)
            for rank in range(width):
                if gain[rank] > best and not has[stations[user, rank]]:
                    out[stations[user, rank]] += live[user] * (gain[rank] - best)
                    load_s[stations[user, rank]] += work_s[user]
