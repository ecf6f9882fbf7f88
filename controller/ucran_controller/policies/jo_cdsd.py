"""`jo-cdsd`: MEC clusters and caches that minimise Lyapunov drift plus penalty, with a bound."""

from ucran_controller.policies.base import Effort, PlacingPolicy
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.placement.placement import Placement
from ucran_controller.solvers.restarts import best_of_restarts
from ucran_controller.solvers.slot_solver import SlotSolver
from ucran_model import Control, Decision, Problem


class JoCdsd(PlacingPolicy):
    """Places services where loading takes time, and then solves the slot for what is ready."""

    placement: Placement

    def __init__(self) -> None:
        self.placement, self._solver = Placement(), SlotSolver()

    def prepare(self, control: Control) -> None:
        self._solver.prepare(control)

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        coefficients = Coefficients.of(problem, self.placement.place(problem))
        decision = self._solver.solve(coefficients, effort)
        if self._solver.in_doubt(problem.control):
            return best_of_restarts(coefficients, decision, effort)
        return decision
