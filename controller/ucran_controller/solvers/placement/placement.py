"""What stations hold where loading takes time, so that one slot gives no reason to order."""

import math
import statistics
from collections.abc import Mapping

import numpy as np
import structlog
from numpy.typing import NDArray

from ucran_controller.solvers.capacity import trim_to_fit
from ucran_controller.solvers.coefficients import chosen_per_slot
from ucran_controller.solvers.placement.coverage import (
    UplinkPenalties,
    follows_users,
    learn_coverage,
    steered,
)
from ucran_controller.solvers.placement.forecast import Forecast
from ucran_controller.solvers.placement.review import REVIEW_SLOTS, REVIEW_STATIONS, Review
from ucran_controller.solvers.placement.sessions import UserReview
from ucran_model import Problem
from ucran_model.arrays import Bools, Ints

log = structlog.get_logger()

_LEAD_SLOTS = (20.0, 1e6)  # the least and the most
_RECENT_SLOTS = 200
_FAILURE_SLOTS = 2000


class Placement:
    """Orders and evicts services for the demand that it forecasts, slot after slot."""

    def __init__(self) -> None:
        self._forecast = Forecast()

    def place(self, problem: Problem, penalties: UplinkPenalties = steered) -> Bools:
        """[M, K] what stations hold after this slot's orders; nothing at those chosen per slot.

        `penalties` says how far the policy that chooses the clusters goes to reach a service.
        """
        forecast, placed = self._forecast, ~chosen_per_slot(problem)
        if not np.count_nonzero(placed):
            forecast.pending[:] = False
            return problem.kept
        rows = forecast.rows(problem.stations.ids, problem.services.ids)
        lead_slots = _lead_slots(problem)
        self._read_caches(problem, rows, placed)
        if follows_users(problem):
            self._learn_demand(problem, rows, lead_slots)
            UserReview(forecast, problem, rows, lead_slots, penalties).run()
        else:
            self._review(problem, rows, lead_slots)
            if self._learn_demand(problem, rows, lead_slots):
                learn_coverage(forecast, problem, rows, penalties)
        held: Bools = forecast.held[rows]
        forecast.pending[:] = False  # what a silent station loses says nothing about the service
        forecast.pending[rows] = held & ~problem.ready & ~problem.instant[:, None]
        return held

    def save(self) -> Mapping[str, NDArray[np.generic]]:
        return self._forecast.save() if self._forecast.slots else {}

    def restore(self, saved: Mapping[str, NDArray[np.generic]]) -> None:
        try:
            self._forecast = Forecast.restored(saved) if saved else Forecast()
        except ValueError as error:
            log.warning("the saved forecast is unusable, and is learnt afresh", why=str(error))

    def _read_caches(self, problem: Problem, rows: Ints, placed: Bools) -> None:
        """Start from what stations say that they hold, less what no longer fits."""
        forecast, services = self._forecast, problem.services
        forecast.slots += 1
        forecast.last_seen[rows] = forecast.slots
        rate = 1 / min(int(forecast.slots), _RECENT_SLOTS)
        instant_cost = problem.caches.held[~placed].sum(axis=0) @ services.cost
        forecast.instant_cost += rate * (instant_cost - forecast.instant_cost)
        forecast.busy_share += rate * ((problem.task_count > 0) - forecast.busy_share)
        held = trim_to_fit(problem, problem.caches.held & placed[:, None], forecast.saving_s)
        failures = forecast.failures[rows] * (1 - 1 / _FAILURE_SLOTS) + (
            forecast.pending[rows] & ~held
        )
        forecast.failures[rows], forecast.held[rows] = failures * ~problem.ready, held

    def _learn_demand(self, problem: Problem, rows: Ints, lead_slots: float) -> bool:
        """Returns whether the slot had anything to learn from."""
        if taught := bool(problem.ranked_stations.size and problem.requested.any()):
            self._forecast.learn_demand(problem, rows[problem.ranked_stations[:, 0]], lead_slots)
        return taught

    def _review(self, problem: Problem, rows: Ints, lead_slots: float) -> None:
        """Review the stations whose turn it is."""
        forecast, slow = self._forecast, np.flatnonzero(~problem.instant)
        groups = min(-(-len(slow) // REVIEW_STATIONS), REVIEW_SLOTS)
        turn = (int(forecast.slots) - 2) % REVIEW_SLOTS  # 0 once a slot has been seen
        if turn >= groups:
            return
        if forecast.sampled and forecast.requests.any():
            Review(forecast, problem, rows, lead_slots).run(slow[turn::groups])
        elif problem.queue > 0 and forecast.slots > _LEAD_SLOTS[0]:
            forecast.held[rows] = False  # over budget, and nobody has asked for anything


def _lead_slots(problem: Problem) -> float:
    """The time scale of placement: two typical loads, and never just a few slots."""
    rates_bps = [rate for rate in problem.stations.load_bps.tolist() if rate < math.inf]
    if not (problem.services.ids and rates_bps):
        return _LEAD_SLOTS[0]
    mean_bits = float(problem.services.size_bits.sum()) / len(problem.services.ids)
    slot_bits = statistics.median(rates_bps) * problem.control.slot_s
    return min(max(2 * mean_bits / slot_bits, _LEAD_SLOTS[0]), _LEAD_SLOTS[1])
