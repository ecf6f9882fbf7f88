"""Clusters that are chosen for the radio alone, with no regard to what stations hold."""

from dataclasses import replace

import numpy as np

from ucran_controller.policies.base import Effort
from ucran_controller.policies.jo_cdsd import JoCdsd
from ucran_controller.solvers.strongest import strongest_clusters
from ucran_model import Problem
from ucran_model.arrays import Bools
from ucran_model.problem import Caches, Control


def strongest_station(problem: Problem) -> Bools:
    """[T, M] each user's strongest station that has room; a shared cluster is one for all."""
    return strongest_clusters(problem, 1)


class BestRadio:
    """The clusters of least mean uplink delay: what `jo-cdsd` picks if nothing can be cached."""

    def __init__(self) -> None:
        self._solver = JoCdsd()

    def prepare(self, control: Control) -> None:
        self._solver.prepare(control)

    def clusters(self, problem: Problem, effort: Effort) -> Bools:
        """[T, M] feasible clusters, shared or per-user as the problem asks."""
        nothing = np.zeros(len(problem.stations.ids))
        bare = replace(
            problem,
            control=replace(problem.control, v=1.0),
            queue=0.0,
            stations=replace(
                problem.stations, storage_bits=nothing, cpu_hz=nothing, load_bps=nothing + np.inf
            ),
            caches=Caches.empty(*problem.caches.held.shape),
        )
        return self._solver.decide(bare, effort).serves
