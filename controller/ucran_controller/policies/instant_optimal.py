"""`instant-optimal`: exhaustive search, a baseline of Qin et al."""

from ucran_controller.policies.base import Effort, PlacingPolicy
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.placement.placement import Placement
from ucran_controller.solvers.restarts import MAX_CLUSTERS, cluster_count, every_cluster
from ucran_model import Control, Decision, InputError, Problem
from ucran_model.limits import require_at_most


class InstantOptimal(PlacingPolicy):
    """Tries every shared cluster, each with its best caches."""

    placement: Placement

    def __init__(self) -> None:
        self.placement = Placement()

    def prepare(self, control: Control) -> None:
        if control.clustering != "shared":
            raise InputError(
                "instant-optimal has no per-user form, as it would have to list every user's "
                'clusters in every combination; use jo-cdsd, or set control.clustering = "shared"'
            )

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        self.prepare(problem.control)
        require_at_most(cluster_count(problem), MAX_CLUSTERS, "clusters for instant-optimal to try")
        return every_cluster(Coefficients.of(problem, self.placement.place(problem)), effort)
