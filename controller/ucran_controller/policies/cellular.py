"""`cellular`: the network that user-centric clusters are meant to replace."""

from ucran_controller.policies.base import Effort, PlacingPolicy
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.placement.coverage import unsteered
from ucran_controller.solvers.placement.placement import Placement
from ucran_controller.solvers.slot_solver import SlotSolver
from ucran_controller.solvers.strongest import strongest_clusters
from ucran_model import Control, Decision, Problem


class Cellular(PlacingPolicy):
    """Serves from the single strongest station, with the best caches for that."""

    def __init__(self) -> None:
        self.placement, self._solver = Placement(unsteered(1)), SlotSolver()

    def prepare(self, control: Control) -> None:
        self._solver.prepare(control)

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        coefficients = Coefficients.of(self.placement.place(problem))
        serves = strongest_clusters(problem, 1)
        return Decision(serves, self._solver.best_caches(coefficients, serves, effort))
