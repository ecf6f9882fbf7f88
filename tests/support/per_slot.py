"""The slot solver as a policy, without the placement that `jo-cdsd` puts before it."""

from ucran_controller import Policy
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.slot_solver import SlotSolver


class PerSlot(Policy):
    def __init__(self):
        self._solver = SlotSolver()

    def prepare(self, control):
        self._solver.prepare(control)

    def decide(self, problem, effort):
        return self._solver.solve(Coefficients.of(problem), effort)
