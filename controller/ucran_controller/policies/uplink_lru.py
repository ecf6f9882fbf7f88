"""`uplink-lru`: a cell-free network with ordinary caches."""

from ucran_controller.policies.base import Effort, Policy
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.lru import LruCaches
from ucran_controller.solvers.slot_solver import SlotSolver
from ucran_model import Control, Decision, Problem


class UplinkLru(Policy):
    """The clusters of least uplink delay, and least-recently-used caches."""

    def __init__(self) -> None:
        self._solver, self._caches = SlotSolver(), LruCaches()

    def prepare(self, control: Control) -> None:
        self._solver.prepare(control)

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        serves = self._solver.solve(Coefficients.of(problem).uplink_only(), effort).serves
        return Decision(serves, self._caches.holds(problem, serves))
