"""One review of the placement: what to drop, and what to order.

Values are in the objective's units, per slot. A copy is worth holding while `v` times the delay
that it saves exceeds its cost times the queue.
"""

import numpy as np

from ucran_controller.kernels.knapsack import knapsack
from ucran_controller.solvers.capacity import capacities, needs, runnable
from ucran_controller.solvers.placement.coverage import MarginalGains
from ucran_controller.solvers.placement.forecast import Forecast
from ucran_model import Problem
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.kernels.compiler import reads, typed_kernel

REVIEW_SLOTS = 5  # between two reviews of a station
REVIEW_STATIONS = 64  # in one slot, unless that would not get round to all in time
_SHORTLIST = 96  # services in a review
_MOST_CHANGES = 48  # in a review of up to so many stations
_HORIZON_LEADS = 8.0  # how long a forecast is expected to stay good
_COMMIT_LEADS = 1.5  # how long an order is expected to stand, at the least
# The best-looking of many forecasts is likely too high, and near ties are not worth a load.
_NEWCOMER_SHARE = 0.75  # of its forecast value that a new copy is credited with


class Review:
    """Changes `forecast.held`. Tables are [S, M] for a shortlist of S services."""

    def __init__(self, forecast: Forecast, problem: Problem, rows: Ints, lead_slots: float) -> None:
        self._forecast, self._problem, self._rows = forecast, problem, rows
        self._horizon_slots = _HORIZON_LEADS * lead_slots
        self._commit_slots = _COMMIT_LEADS * lead_slots
        self._changes, self._worst_yield = 0, np.inf
        services, control = problem.services, problem.control

        shares, (bits, saving_s) = forecast.shares(), forecast.typical_task()
        self._services = listed = _shortlist(forecast, shares * saving_s)
        self._cost = services.cost[listed]
        self._need = needs(problem)
        self._capacity = capacities(problem)
        self._slot_bits = problem.stations.load_bps * control.slot_s
        self._left_bits = np.where(
            problem.kept & forecast.held[rows], problem.caches.remaining_bits, services.size_bits
        )

        counted, self._excess = forecast.standing_copies(), forecast.overspend(problem)
        cover = counted[:, listed].T.astype(float)
        cover[:, rows[problem.instant]] = self._instant_cover(shares[listed], saving_s[listed])
        per_task = control.v * forecast.busy_share * (shares * saving_s)[listed]
        self._gains = MarginalGains(
            forecast,
            demand=per_task[:, None] * forecast.local_factors(listed).T,
            break_even_bps=np.maximum(bits[listed], 1) / np.maximum(saving_s[listed], 1e-12),
            cover=cover,
        )
        trust = forecast.trust(problem, rows, listed)
        wait_slots = self._left_bits[:, listed].T / self._slot_bits
        self._discount = trust.T * np.exp(-wait_slots / self._horizon_slots)
        self._station_of = np.zeros(len(forecast.held), dtype=int)
        self._station_of[rows] = np.arange(len(rows))
        self._paid = forecast.held[rows].T[listed] & (self._cost[:, None] > 0)
        self._asked_for = forecast.requests[0, listed] > 0

    def run(self, stations: Ints) -> None:
        """Drop what does not pay anywhere, and let `stations` order, best offer first."""
        self._most_changes = _MOST_CHANGES * max(len(stations) / REVIEW_STATIONS, 1)
        self._shed()
        best = self._best_offers(stations)
        for station in stations[np.argsort(-best, kind="stable")[: np.count_nonzero(best)]]:
            if self._may_order(station) and self._refill(station):
                self._shed()

    def _instant_cover(self, shares: Floats, saving_s: Floats) -> Floats:
        """[S, instant stations] what is left of a task's gain after paying for one slot's copy."""
        problem, tasks = self._problem, max(self._problem.task_count, 1)
        gain = problem.control.v * saving_s * np.maximum(shares, 1 / tasks)
        left = np.clip(1 - problem.queue * self._cost / np.maximum(gain, 1e-300), 0, 0.999)
        need, capacity = self._need[:, self._services, None], self._capacity[:, None]
        fitting: Floats = left[:, None] * (need <= capacity[..., problem.instant]).all(axis=0)
        fitting *= runnable(problem)[np.ix_(problem.instant, self._services)].T
        return fitting

    def _held(self, stations: Ints) -> Bools:
        return self._forecast.held[self._rows[stations]][:, self._services].T

    def _price(self, change: Floats) -> Floats:
        """The queue as it will stand after the commitment, were spending to change by that much.

        The present queue alone would let a slot order far more than the budget can keep.
        """
        ahead = self._problem.queue + self._commit_slots * (self._excess + change / 2)
        return np.asarray(np.maximum(ahead, 0.0))

    def _values(self, stations: Ints) -> Floats:
        return self._gains.value[:, self._rows[stations]] * self._discount[:, stations]

    def _shed(self) -> None:
        """Drop copies that do not pay, worst first. Each one lowers the price for the rest."""
        while self._changes < self._most_changes:
            services, stations = np.divmod(np.flatnonzero(self._paid), len(self._rows))
            values = self._gains.value[services, self._rows[stations]]
            yields = values * self._discount[services, stations] / self._cost[services]
            self._worst_yield = yields.min(initial=np.inf)
            if not len(yields):
                return
            service, station = services[yields.argmin()], stations[yields.argmin()]
            if self._worst_yield >= self._price(-self._cost[service]):
                return
            self._set(service, self._rows[station], held=False)

    def _profits(self, stations: Ints) -> tuple[Floats, Bools]:
        """[S, stations] of keeping or ordering each copy, and where it is best to move one here."""
        gains, rows, held = self._gains, self._rows[stations], self._held(stations)
        keeping = self._price(-self._cost)
        # A copy that beats the worst one can take over its share of the budget.
        ordering = np.clip(self._worst_yield, keeping, self._price(self._cost))
        price = np.where(held, keeping[:, None], ordering[:, None])
        value = self._values(stations) * np.where(held, 1, _NEWCOMER_SHARE)
        profit = value - price * self._cost[:, None]
        source = gains.source[:, rows]
        lost = np.take_along_axis(gains.value, source, axis=1)
        moving = gains.moved[:, rows] * self._discount[:, stations] - lost
        is_move = ~held & (source >= 0) & (moving > profit)
        is_move &= self._forecast.last_seen[source] == self._forecast.slots
        profit = np.where(is_move, moving, profit) * (held | self._asked_for[:, None])
        return np.maximum(profit, 0.0), is_move

    def _best_offers(self, stations: Ints) -> Floats:
        """[stations] the most profit of a newcomer that fits, or that outdoes some present copy."""
        profit, held = self._profits(stations)[0], self._held(stations)
        need, capacity = self._need[:, self._services, None], self._capacity[:, None, stations]
        free = capacity - (self._need @ self._forecast.held[self._rows[stations]].T)[:, None]
        density = np.arctan2(profit, need)  # rises with profit / need, and allows for no need
        denser = density > np.where(held, density, np.inf).min(axis=1, keepdims=True)
        richer = profit > np.where(held, profit, np.inf).min(axis=0)
        hopeful = ((need <= free) | ((denser | richer) & (need <= capacity))).all(axis=0)
        return np.asarray((profit * (hopeful & ~held)).max(axis=0))

    def _may_order(self, station: int) -> bool:
        """An order costs while it waits for the link, so none is made long before its turn."""
        backlog_bits = self._left_bits[station] @ self._forecast.held[self._rows[station]]
        link_is_free = backlog_bits < REVIEW_SLOTS / 2 * self._slot_bits[station]
        return bool(link_is_free) and self._changes < self._most_changes

    def _refill(self, station: int) -> bool:
        """Move towards the most profitable set that fits. Returns whether anything was ordered."""
        row, before, listed = self._rows[station], self._changes, self._services
        held, need = self._forecast.held[row], self._need[:, listed]
        profits, moves = self._profits(np.array([station]))
        profit, is_move = profits[:, 0], moves[:, 0]
        unlisted = self._need @ held - need @ held[listed]
        wanted = best_set(profit.copy(), need.copy(), self._capacity[:, station] - unlisted)
        by_profit = np.argsort(profit, kind="stable")
        spare = [each for each in by_profit if held[listed[each]] and not wanted[each]]
        new = np.flatnonzero(wanted & ~held[listed])
        for service in new[np.argsort(need[0, new] / profit[new], kind="stable")]:
            if not self._may_order(station):
                break
            if self._changes > before and not self._profits(np.array([station]))[0][service, 0]:
                break  # the orders before it have raised the price
            while spare and not self._fits(service, station):
                self._set(spare.pop(0), row, held=False)
            if self._fits(service, station):
                if is_move[service]:
                    self._set(service, self._gains.source[service, row], held=False)
                self._set(service, row, held=True)
        return self._changes > before

    def _fits(self, service: int, station: int) -> bool:
        used = self._need @ self._forecast.held[self._rows[station]]
        need = self._need[:, self._services[service]]
        return bool((used + need <= self._capacity[:, station]).all())

    def _set(self, service: int, row: int, *, held: bool) -> None:
        self._forecast.held[row, self._services[service]] = held
        self._excess += self._cost[service] if held else -self._cost[service]
        self._paid[service, self._station_of[row]] = held and self._cost[service] > 0
        self._gains.set_held(service, row, held)
        self._changes += 1


def _shortlist(forecast: Forecast, saving_s: Floats) -> Ints:
    """The services that are held or asked for; of too many, the leaders and a draw of the rest."""
    live = np.flatnonzero(forecast.held.any(axis=0) | (forecast.requests[0] > 0))
    if len(live) <= _SHORTLIST:
        return live
    leaders, rest = np.split(live[np.argsort(-saving_s[live], kind="stable")], [_SHORTLIST // 2])
    odds = saving_s[rest] + saving_s[leaders[-1]] * forecast.held[:, rest].any(axis=0) + 1e-300
    rng = np.random.default_rng(int(forecast.slots))
    drawn = rest[np.argsort(rng.exponential(size=len(rest)) / odds)[: _SHORTLIST // 2]]
    return np.concatenate([leaders, drawn])


@typed_kernel(reads(float, 1), reads(float, 2), reads(float, 1))
def best_set(profit: Floats, need: Floats, capacity: Floats) -> Bools:
    """[K] the set of most `profit` [K] whose `need` [2, K] fits, unless that takes over 0.2 ms."""
    chosen, scratch = np.empty(len(profit), np.bool_), np.empty((2, len(profit)), np.int64)
    knapsack(profit, need, (capacity[0], capacity[1]), (0, len(profit)), 4000, scratch, chosen)
    return chosen
