"""The two halves of `jo-cdsd`, for policies that bring the other half."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.effort import Effort
from ucran_controller.solvers.placement.coverage import served_by, unsteered
from ucran_controller.solvers.placement.placement import Placement
from ucran_controller.solvers.repair import feasible_caches, feasible_clusters
from ucran_controller.solvers.slot_solver import SlotSolver
from ucran_model import Control, Decision, Problem


class CachePlanner:
    """Chooses caches as `jo-cdsd` does, for clusters of your own.

    It learns demand as it goes, so keep one for the whole run and call it once in every slot.
    """

    def __init__(self) -> None:
        self._placement, self._solver = Placement(), SlotSolver()

    def prepare(self, control: Control) -> None:
        """Compile what `control` needs. Call it from `Policy.prepare`, or the first slot waits."""
        self._solver.prepare(control)

    def decide(
        self,
        problem: Problem,
        serves: ArrayLike,
        effort: Effort | None = None,
        *,
        strongest: int | None = None,
    ) -> Decision:
        """Complete your clusters with caches that keep the budget.

        Args:
            problem: The slot's problem.
            serves: [T, M] each task's cluster. It is repaired if it breaks a rule.
            effort: Limits the search. Without it, the search stops at its own counts.
            strongest: Place services for clusters of each user's so many strongest stations.
                By default they are placed for the clusters that have been passed in.

        Returns:
            A feasible decision.
        """
        clusters = feasible_clusters(problem, serves)
        penalties = unsteered(strongest) if strongest else served_by(clusters)
        coefficients = Coefficients.of(problem, self._placement.place(problem, penalties))
        holds = self._solver.best_caches(coefficients, clusters, effort or Effort())
        return coefficients.decision(clusters, holds, None)

    def save(self) -> Mapping[str, NDArray[np.generic]]:
        """The demand forecast, for `Policy.save`."""
        return self._placement.save()

    def restore(self, saved: Mapping[str, NDArray[np.generic]]) -> None:
        """Take back what `save` returned."""
        self._placement.restore(saved)


class ClusterPlanner:
    """Chooses clusters as `jo-cdsd` does, for caches of your own. Keep one for the whole run."""

    def __init__(self) -> None:
        self._solver = SlotSolver()

    def prepare(self, control: Control) -> None:
        """Compile what `control` needs. Call it from `Policy.prepare`, or the first slot waits."""
        self._solver.prepare(control)

    def decide(self, problem: Problem, holds: ArrayLike, effort: Effort | None = None) -> Decision:
        """Complete your caches with the clusters of least delay.

        Args:
            problem: The slot's problem.
            holds: [M, K] what each station is to hold. It is repaired if it does not fit.
                Keeping the budget is up to you.
            effort: Limits the search. Without it, the search stops at its own counts.

        Returns:
            A feasible decision. It has no lower bound, since other caches may do better.
        """
        caches = feasible_caches(problem, holds)
        best = self._solver.solve(Coefficients.of(problem).for_caches(caches), effort or Effort())
        return Decision(best.serves, caches, anchors=best.anchors)

    def least_uplink(self, problem: Problem, effort: Effort | None = None) -> NDArray[np.bool_]:
        """[T, M] the clusters that would be best if no station held anything."""
        return self._solver.solve(Coefficients.of(problem).uplink_only(), effort or Effort()).serves
