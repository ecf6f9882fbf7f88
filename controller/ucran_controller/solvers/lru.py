"""Least-recently-used caches under the cost budget: what a practitioner would deploy.

Plain LRU orders on every miss, and then spends its budget on services that are evicted before they
are ready. These caches have the usual cures, so that beating them means something:

- A miss is admitted only if the service was last asked for after its victims were.
- What is loading is never swapped out for a miss, and once caches are full, only a small part
  of the budget is loading at a time.
- The budget is pooled: the copy that is evicted for its cost is the stalest of any station.
"""

import numpy as np

from ucran_controller.solvers.capacity import capacities, needs, runnable, trim_to_fit
from ucran_model import Problem
from ucran_model.arrays import Bools, Floats, Ints

_PAY_BACK_SLOTS = 20  # in which the queue is to be worked off
_MOST_MISSES = 256  # that are looked at in a slot


class LruCaches:
    """Remembers when each station was last asked for each service."""

    def __init__(self, loading_share: float = 0.03) -> None:
        """No swap starts while more than `loading_share` of the budget is loading."""
        self._loading_share, self._now = loading_share, 0
        self._last_asked: dict[str, Floats] = {}  # station id -> [K] slot, 0 for never

    def holds(self, problem: Problem, serves: Bools) -> Bools:
        """[M, K] the caches after this slot's tasks have come through `serves` [T, M]."""
        self._now += 1
        stations, never = problem.stations.ids, np.zeros(len(problem.services.ids))
        rows = [self._last_asked.pop(name, never) for name in stations]
        asked = np.array([row if len(row) == len(never) else never for row in rows])
        caches = _SlotCaches(
            problem, asked.reshape(problem.kept.shape), self._now, self._loading_share
        )
        caches.serve(serves)
        # Stations that missed a report are remembered, but no more of them than are present.
        absent = list(self._last_asked.items())[-len(stations) - 1 :]
        self._last_asked = dict(absent) | dict(
            zip(stations, map(np.copy, caches.asked), strict=True)
        )
        return caches.held


class _SlotCaches:
    """All stations' caches during one slot. `asked` [M, K] is when each was last asked for what."""

    def __init__(self, problem: Problem, asked: Floats, now: int, loading_share: float) -> None:
        self._problem, self.asked, self._now = problem, asked, now
        self._need, self._capacity = needs(problem), capacities(problem)
        self._cost, self._runnable = problem.services.cost, runnable(problem)
        self._most_loading = loading_share * problem.control.budget
        self.held = trim_to_fit(problem, problem.caches.held, asked)
        self._loading = self.held & problem.kept & ~problem.ready
        # An order may go over this by one service, and the queue then makes up for it.
        self._allowance = problem.control.budget - problem.queue / _PAY_BACK_SLOTS

    def serve(self, serves: Bools) -> None:
        problem = self._problem
        tasks = np.flatnonzero((problem.saving_s > 0) & problem.requested & serves.any(axis=1))
        wanted, strength = problem.tasks.service[tasks], (1 + problem.snr[tasks]) * serves[tasks]
        hosts = strength * self.held.T[wanted]
        hit = hosts.any(axis=1)
        if hit.any():
            self.asked[hosts[hit].argmax(axis=1), wanted[hit]] = self._now
        self.asked[self._loading] = self._now
        misses = np.flatnonzero(~hit)
        last_asked = (self.asked.T[wanted[misses]] * serves[tasks[misses]]).max(axis=1, initial=0)
        for miss in misses[np.argsort(-last_asked, kind="stable")[:_MOST_MISSES]]:
            cluster = np.flatnonzero(strength[miss] * self._runnable[:, wanted[miss]])
            if len(cluster) and not self.held[cluster, wanted[miss]].any():
                self._admit(wanted[miss], cluster[np.argsort(-strength[miss, cluster])])
        miss, station = np.nonzero(strength[misses])
        self.asked[station, wanted[misses][miss]] = self._now
        self._keep_budget()

    def _admit(self, service: int, cluster: Ints) -> None:
        """Order `service` at the strongest station of `cluster` with room, or else with victims."""
        problem = self._problem
        busy = self._loading.sum(axis=0) @ self._cost > self._most_loading
        used = self._need @ self.held[cluster].T + self._need[:, [service]]
        full = (used > self._capacity[:, cluster]).any(axis=0)
        busy &= self.held.sum(axis=0) @ self._cost > self._allowance or full.all()
        for station in cluster[np.argsort(full, kind="stable")]:
            instant = problem.instant[station]
            if not instant and (busy or self._loading[station].any()):
                continue
            # Where loading takes no time, the task at hand is a hit too, so nothing is asked of it.
            stale = self.asked < (self._now if instant else max(self.asked[station, service], 1))
            held = self._with_room(station, service, self.held & stale)
            if held is not None:
                self.held = held
                self.held[station, service], self._loading[station, service] = True, not instant
                self.asked[station, service] = self._now
                return

    def _with_room(self, station: int, service: int, victims: Bools) -> Bools | None:
        """`held` less the stalest `victims` that make room and pay, or None if all would not."""
        held, free = self.held.copy(), self._capacity[:, station] - self._need[:, service]
        local = np.flatnonzero(victims[station])
        for victim in local[np.argsort(self.asked[station, local], kind="stable")]:
            held[station, victim] = (self._need @ held[station] <= free).all()
        if (self._need @ held[station] > free).any():
            return None
        return held if self._evict_down_to(self._allowance, held, held & victims) else None

    def _keep_budget(self) -> None:
        dearest = self._cost[self.held.any(axis=0)].max(initial=0.0)
        self._evict_down_to(self._allowance + dearest, self.held, self.held.copy())

    def _evict_down_to(self, allowance: float, held: Bools, victims: Bools) -> bool:
        """Evict `victims` from `held`, stalest first. Returns whether that met the allowance."""
        over = held.sum(axis=0) @ self._cost - allowance
        if over <= 0:
            return True
        station, service = np.nonzero(victims & (self._cost > 0))
        order = np.argsort(self.asked[station, service], kind="stable")
        count = int(np.searchsorted(self._cost[service[order]].cumsum(), over)) + 1
        held[station[order[:count]], service[order[:count]]] = False
        return count <= len(order)
