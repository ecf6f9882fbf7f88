"""`block-descent`: block coordinate descent, a baseline of Qin et al."""

import numpy as np

from ucran_controller.policies.base import Effort, PlacingPolicy
from ucran_controller.solvers.capacity import eligible_stations
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.placement.placement import Placement
from ucran_controller.solvers.shared.trials import ClusterTrials
from ucran_controller.solvers.slot_solver import SlotSolver
from ucran_model import Control, Decision, Problem, evaluate
from ucran_model.arrays import Bools

_MAX_SWEEPS = 20


class BlockDescent(PlacingPolicy):
    """Improves one block of the decision at a time, until no block can be improved."""

    placement: Placement

    def __init__(self) -> None:
        self.placement, self._solver = Placement(), SlotSolver()

    def prepare(self, control: Control) -> None:
        self._solver.prepare(control)

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        coefficients = Coefficients.of(problem, self.placement.place(problem))
        if problem.control.clustering == "shared":
            return _descend_by_place(coefficients, effort)
        return self._alternate(coefficients, effort)

    def _alternate(self, coefficients: Coefficients, effort: Effort) -> Decision:
        """One block is all users' clusters, and the other is all caches."""

        def sweep(holds: Bools) -> tuple[Decision, float]:
            serves = SlotSolver().solve(coefficients.for_caches(holds), effort).serves
            best_caches = self._solver.best_caches(coefficients, serves, effort)
            decision = coefficients.decision(serves, best_caches, None)
            return decision, evaluate(coefficients.problem, decision).objective

        best, least = sweep(coefficients.kept)
        for _ in range(_MAX_SWEEPS):
            if (best.holds == coefficients.kept).all() or not effort.more():
                break
            trial, objective = sweep(best.holds)
            if objective >= least:
                break
            best, least = trial, objective
        return best


def _descend_by_place(coefficients: Coefficients, effort: Effort) -> Decision:
    """A block is one place in the shared cluster, which any station may take, and the caches."""
    stations = eligible_stations(coefficients.problem)
    size = min(coefficients.problem.control.max_cluster_size, len(stations))
    trials = ClusterTrials(coefficients, effort)
    trials.run(np.full((1, size), -1))
    before = None
    while trials.best is not before:
        before = trials.best
        for place in range(size):
            assert trials.best is not None
            others = np.delete(trials.best, place)
            takers = np.append(np.setdiff1d(stations, others), -1)
            trials.run(np.insert(np.tile(others, (len(takers), 1)), place, takers, axis=1))
    return trials.decision()
