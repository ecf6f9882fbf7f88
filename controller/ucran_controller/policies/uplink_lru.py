"""`uplink-lru`: a cell-free network with ordinary caches."""

from ucran_controller.policies.base import Effort, Policy
from ucran_controller.solvers.lru import LruCaches
from ucran_controller.solvers.planners import ClusterPlanner
from ucran_model import Control, Decision, Problem


class UplinkLru(Policy):
    """The clusters of least uplink delay, and least-recently-used caches."""

    def __init__(self) -> None:
        self._clusters, self._caches = ClusterPlanner(), LruCaches()

    def prepare(self, control: Control) -> None:
        self._clusters.prepare(control)

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        serves = self._clusters.least_uplink(problem, effort)
        return Decision(serves, self._caches.holds(problem, serves))
