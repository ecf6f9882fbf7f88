"""`uplink-optimal`: a baseline of Qin et al. that thinks of the radio first."""

from ucran_controller.policies.base import Effort, PlacingPolicy
from ucran_controller.solvers.planners import CachePlanner, ClusterPlanner
from ucran_model import Control, Decision, Problem


class UplinkOptimal(PlacingPolicy):
    """Takes the clusters of least uplink delay, and then the best caches for them."""

    placement: CachePlanner

    def __init__(self) -> None:
        self._clusters, self.placement = ClusterPlanner(), CachePlanner()

    def prepare(self, control: Control) -> None:
        self._clusters.prepare(control)

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        serves, size = (
            self._clusters.least_uplink(problem, effort),
            problem.control.max_cluster_size,
        )
        return self.placement.decide(problem, serves, effort, strongest=size)
