"""`dcc-lru`: the textbook cell-free network, with ordinary caches.

Its clusters are dynamic cooperation clusters, as in Demir, Björnson and Sanguinetti, "Foundations
of User-Centric Cell-Free Massive MIMO" (2021): stations are chosen by their large-scale gain.
"""

import numpy as np

from ucran_controller.policies.base import Effort, Policy
from ucran_controller.solvers.capacity import eligible_stations
from ucran_controller.solvers.ids import positions
from ucran_controller.solvers.lru import LruCaches
from ucran_controller.solvers.strongest import in_rounds
from ucran_model import Decision, InputError, Problem
from ucran_model.arrays import Bools, Floats


class DccLru(Policy):
    """The strongest stations on average that have room, and least-recently-used caches.

    The anchor is the member at which a task would end soonest: one that has its service ready,
    or else the one with the shortest backhaul queue. The defaults gave the least mean delay on
    `busy-campus`.

    Args:
        averaging_s: The time over which gains are averaged.
        hysteresis_db: By how much a station must be stronger than a member to replace it.
        loading_share: No cache swap starts while more than this share of the budget is loading.
    """

    def __init__(
        self, averaging_s: float = 0.7, hysteresis_db: float = 3.0, loading_share: float = 0.3
    ) -> None:
        if not (averaging_s > 0 and 0 <= hysteresis_db <= 100 and loading_share >= 0):
            raise InputError(
                "dcc-lru needs averaging_s > 0, hysteresis_db from 0 to 100, and loading_share >= 0"
            )
        self._averaging_s, self._advantage = averaging_s, 10 ** (hysteresis_db / 10)
        self._caches = LruCaches(loading_share)
        self._users: tuple[str, ...] = ()
        self._stations: tuple[str, ...] = ()
        self._mean_snr = np.zeros((0, 0))

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        strength = self._averaged(problem) * np.where(problem.present_clusters, self._advantage, 1)
        serves = _strongest(problem, strength)
        return Decision(serves, self._caches.holds(problem, serves))

    def _averaged(self, problem: Problem) -> Floats:
        """[T, M] a moving average of the SNR. A link that is new starts at the controller's."""
        users, stations = problem.users.ids[: problem.task_count], problem.stations.ids
        mean = self._mean_snr
        if (users, stations) != (self._users, self._stations):
            known = np.ix_(positions(users, self._users), positions(stations, self._stations))
            mean = np.pad(mean, (0, 1))[known]
        mean = np.where(mean > 0, mean, problem.mean_snr)
        measured = problem.history.measured[: len(users)] if problem.history else problem.heard
        rate = min(problem.control.slot_s / self._averaging_s, 1.0)
        mean += rate * measured.any(axis=1, keepdims=True) * (problem.snr * measured - mean)
        self._users, self._stations, self._mean_snr = users, stations, mean
        return mean


def _strongest(problem: Problem, strength: Floats) -> Bools:
    """[T, M] feasible clusters of the stations with the most `strength` [T, M]."""
    size = problem.control.max_cluster_size
    if problem.control.clustering == "shared":
        stations = eligible_stations(problem)
        best = stations[np.argsort(-np.log1p(strength).sum(axis=0)[stations], kind="stable")[:size]]
        return problem.heard & np.isin(np.arange(strength.shape[1]), best)
    candidates = problem.ranked_stations
    order = np.argsort(-np.take_along_axis(strength, candidates, axis=1), kind="stable")
    choices = np.take_along_axis(candidates, order, axis=1)
    return in_rounds(problem, choices, size, np.zeros_like(problem.heard))
