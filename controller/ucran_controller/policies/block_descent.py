"""`block-descent`: block coordinate descent, a baseline of Qin et al."""

from ucran_controller.policies.base import Effort, PlacingPolicy
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.placement.placement import Placement
from ucran_controller.solvers.restarts import block_descent
from ucran_controller.solvers.slot_solver import SlotSolver
from ucran_model import Control, Decision, Problem


class BlockDescent(PlacingPolicy):
    """Improves one block of the decision at a time, until no block can be improved."""

    placement: Placement

    def __init__(self) -> None:
        self.placement = Placement()

    def prepare(self, control: Control) -> None:
        SlotSolver().prepare(control)

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        coefficients = Coefficients.of(problem, self.placement.place(problem))
        return block_descent(coefficients, effort)
