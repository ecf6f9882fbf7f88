"""`cellular-lru`: a cellular network with ordinary caches."""

from ucran_controller.policies.base import Effort, Policy
from ucran_controller.solvers.lru import LruCaches
from ucran_controller.solvers.strongest import strongest_clusters
from ucran_model import Decision, Problem


class CellularLru(Policy):
    """The strongest station, and least-recently-used caches."""

    def __init__(self) -> None:
        self._caches = LruCaches()

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        serves = strongest_clusters(problem, 1)
        return Decision(serves, self._caches.holds(problem, serves))
