"""`uplink-optimal`: a baseline of Qin et al. that thinks of the radio first."""

from ucran_controller.policies.base import Effort, PlacingPolicy
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.placement.coverage import unsteered
from ucran_controller.solvers.placement.placement import Placement
from ucran_controller.solvers.slot_solver import SlotSolver
from ucran_model import Control, Decision, Problem


class UplinkOptimal(PlacingPolicy):
    """Takes the clusters of least uplink delay, and then the best caches for them."""

    def __init__(self) -> None:
        self.placement, self._solver = Placement(unsteered()), SlotSolver()

    def prepare(self, control: Control) -> None:
        self._solver.prepare(control)

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        coefficients = Coefficients.of(self.placement.place(problem))
        serves = self._solver.solve(coefficients.uplink_only(), effort).serves
        return Decision(serves, self._solver.best_caches(coefficients, serves, effort))
