"""The way in to the two solvers: for a cluster that all users share, and for one per user."""

from typing import TYPE_CHECKING

from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.effort import Effort
from ucran_model import Control, Decision
from ucran_model.arrays import Bools

if TYPE_CHECKING:
    from ucran_controller.solvers.per_user.solver import PerUserSolver
    from ucran_controller.solvers.shared.solver import SharedSolver


class SlotSolver:
    """Minimises a slot's objective. Keep one from slot to slot, as it starts from the last."""

    def __init__(self) -> None:
        self._solvers: dict[str, SharedSolver | PerUserSolver] = {}

    def prepare(self, control: Control) -> None:
        """Compile the kernels that `control` needs, so that no slot waits for them."""
        self._solver(control).prepare(control)

    def solve(self, coefficients: Coefficients, effort: Effort) -> Decision:
        """The best clusters, the best caches of instant stations, and a lower bound."""
        return self._solver(coefficients.problem.control).solve(coefficients, effort)

    def in_doubt(self, control: Control) -> bool:
        """Whether the last slot was of a kind on which a simpler method may do better."""
        return self._solver(control).in_doubt

    def best_caches(self, coefficients: Coefficients, serves: Bools, effort: Effort) -> Bools:
        """[M, K] the caches with the least objective for the feasible clusters `serves` [T, M]."""
        return self._solver(coefficients.problem.control).best_caches(coefficients, serves, effort)

    def _solver(self, control: Control) -> "SharedSolver | PerUserSolver":
        # Imported on demand, so that only the kernels that will run are compiled.
        if control.clustering not in self._solvers:
            if control.clustering == "shared":
                from ucran_controller.solvers.shared.solver import SharedSolver

                self._solvers["shared"] = SharedSolver()
            else:
                from ucran_controller.solvers.per_user.solver import PerUserSolver

                self._solvers["per-user"] = PerUserSolver()
        return self._solvers[control.clustering]
