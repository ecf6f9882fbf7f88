"""`cellular`: the network that user-centric clusters are meant to replace."""

from ucran_controller.policies.base import Effort, PlacingPolicy
from ucran_controller.solvers.planners import CachePlanner
from ucran_controller.solvers.strongest import strongest_clusters
from ucran_model import Control, Decision, Problem


class Cellular(PlacingPolicy):
    """Serves from the single strongest station, with the best caches for that."""

    placement: CachePlanner

    def __init__(self) -> None:
        self.placement = CachePlanner()

    def prepare(self, control: Control) -> None:
        self.placement.prepare(control)

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        return self.placement.decide(problem, strongest_clusters(problem, 1), effort, strongest=1)
