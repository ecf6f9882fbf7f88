"""A layer over a per-slot policy that decides what stations hold, where loading takes time."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import structlog
from numpy.typing import NDArray

from ucran_controller.policies.base import Effort, Policy
from ucran_controller.policies.loading.demand import learn_demand
from ucran_controller.policies.loading.memory import Memory
from ucran_controller.policies.loading.reach import Detours, learn_reach, steered
from ucran_controller.policies.loading.review import REVIEW_SLOTS, Review
from ucran_controller.solvers.capacity import trim_to_fit
from ucran_model import Decision, Problem
from ucran_model.arrays import Ints
from ucran_model.problem import Caches

log = structlog.get_logger()

_REVIEW_STATIONS = 64  # in one slot
_LEAD_SLOTS = (20.0, 1e6)  # the least and the most
_RECENT_SLOTS = 200
_FAILURE_SLOTS = 2000


class PlacingPolicy(Policy):
    """Places services for the demand that it forecasts, then leaves the slot to `decide_slot`.

    `detours` says how far `decide_slot` goes to reach a service. Where every station loads in no
    time there is nothing to place, and the slot's problem is passed on as it is.
    """

    def __init__(self, detours: Detours = steered) -> None:
        self._detours = detours
        self._memory = Memory()

    @abstractmethod
    def decide_slot(self, problem: Problem, effort: Effort) -> Decision:
        """Choose clusters and the caches of instant stations, and keep `problem.kept`."""

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        memory = self._memory
        if problem.instant.all():
            memory.pending[:] = False
            return self.decide_slot(problem, effort)
        rows = memory.rows(problem.stations.ids, problem.services.ids)
        lead_slots = _lead_slots(problem)
        self._take_stock(problem, rows)
        self._review(problem, rows, lead_slots)
        self._learn(problem, rows, lead_slots)

        held = memory.held[rows]
        left_bits = np.where(
            problem.kept, problem.caches.remaining_bits, problem.services.size_bits
        )
        left_bits[held & ~problem.kept & (left_bits == 0)] = 1  # not ready before it is reported
        memory.pending[:] = False  # what a silent station loses says nothing about the service
        memory.pending[rows] = held & ~problem.ready
        if (held != problem.kept).any():
            held |= problem.caches.held & problem.instant[:, None]
            problem = replace(problem, caches=Caches(held, left_bits * held))
        return self.decide_slot(problem, effort)

    def save(self) -> Mapping[str, NDArray[np.generic]]:
        return self._memory.save() if self._memory.slots else {}

    def restore(self, saved: Mapping[str, NDArray[np.generic]]) -> None:
        try:
            self._memory = Memory.restored(saved) if saved else Memory()
        except ValueError as error:
            log.warning("the saved forecast is unusable, and is learnt afresh", why=str(error))

    def _take_stock(self, problem: Problem, rows: Ints) -> None:
        """Start from what stations say that they hold, less what no longer fits."""
        memory, services = self._memory, problem.services
        memory.slots += 1
        memory.last_seen[rows] = memory.slots
        rate = 1 / min(int(memory.slots), _RECENT_SLOTS)
        instant_cost = problem.caches.held[problem.instant].sum(axis=0) @ services.cost
        memory.instant_cost += rate * (instant_cost - memory.instant_cost)
        memory.busy_share += rate * ((problem.task_count > 0) - memory.busy_share)
        held = trim_to_fit(problem, problem.kept, memory.saving_s)
        failures = memory.failures[rows] * (1 - 1 / _FAILURE_SLOTS) + (memory.pending[rows] & ~held)
        memory.failures[rows], memory.held[rows] = failures * ~problem.ready, held

    def _review(self, problem: Problem, rows: Ints, lead_slots: float) -> None:
        """Review the stations whose turn it is."""
        memory, slow = self._memory, np.flatnonzero(~problem.instant)
        groups = -(-len(slow) // _REVIEW_STATIONS)
        turn = (int(memory.slots) - 2) % max(groups, REVIEW_SLOTS)  # 0 once a slot has been seen
        if turn >= groups:
            return
        if memory.sampled and memory.requests.any():
            Review(memory, problem, rows, lead_slots).run(slow[turn::groups])
        elif problem.queue > 0 and memory.slots > _LEAD_SLOTS[0]:
            memory.held[rows] = False  # over budget, and nobody has asked for anything

    def _learn(self, problem: Problem, rows: Ints, lead_slots: float) -> None:
        if problem.ranked_stations.size:
            places = rows[problem.ranked_stations[:, 0]]
            learn_demand(self._memory, problem, places, lead_slots)
            learn_reach(self._memory, problem, rows, self._detours)


def _lead_slots(problem: Problem) -> float:
    """The time scale of placement: two typical loads, and never just a few slots."""
    if not problem.services.ids:
        return _LEAD_SLOTS[0]
    slot_bits = np.median(problem.stations.load_bps[~problem.instant]) * problem.control.slot_s
    return float(np.clip(2 * problem.services.size_bits.mean() / slot_bits, *_LEAD_SLOTS))
