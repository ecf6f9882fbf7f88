"""The policy `jo-cdsd-paper`."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ucran_controller.policies.base import Effort, PlacingPolicy
from ucran_controller.policies.paper.benders import Benders
from ucran_controller.policies.paper.primal import Primal
from ucran_controller.solvers.capacity import eligible_stations, trim_to_fit
from ucran_controller.solvers.placement.placement import Placement
from ucran_controller.solvers.strongest import strongest_clusters
from ucran_model import Decision, InputError, Problem
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.limits import require_at_most
from ucran_model.problem import Caches, Control

MAX_VARIABLES = 20_000  # of the primal LP


class JoCdsdPaper(PlacingPolicy):
    """JO-CDSD as printed. It caches what is requested whatever the queue says."""

    placement: Placement

    def __init__(self) -> None:
        self.placement = Placement()
        self._primal_for = lru_cache(maxsize=16)(Primal)

    def prepare(self, control: Control) -> None:
        if control.clustering != "shared":
            raise InputError(
                "jo-cdsd-paper has no per-user form, as the paper's algorithms choose one cluster "
                'for all; use jo-cdsd, or set control.clustering = "shared"'
            )

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        self.prepare(problem.control)
        problem = _after_orders(problem, self.placement.place(problem))
        if not len(eligible_stations(problem)):
            return _strongest(problem)
        requested = len(np.unique(problem.tasks.service))
        variables = requested * len(problem.stations.ids)
        require_at_most(variables, MAX_VARIABLES, "requested services x stations in jo-cdsd-paper")
        search = Benders(problem, self._primal_for, effort)
        plan = search.relax() if requested == 1 else search.dichotomy()
        if plan is None:
            return _strongest(problem)
        holds = round_placement(problem, search.caching.services, plan.probability)
        return Decision(problem.heard & plan.cluster, holds)


def _after_orders(problem: Problem, placed: Bools) -> Problem:
    """`problem` where the stations that need time to load hold `placed` [M, K]."""
    loading = placed & ~problem.ready
    return replace(problem, caches=Caches(placed, loading.astype(float)))


def _strongest(problem: Problem) -> Decision:
    return Decision(strongest_clusters(problem, problem.control.max_cluster_size), problem.kept)


def round_placement(problem: Problem, services: Ints, probability: Floats) -> Bools:
    """[M, K] from `probability` [J, M]: each of 1/2 or more that fits, likeliest first."""
    chance = np.zeros(problem.kept.shape)
    chance[:, services] = probability.T
    likely = (chance >= 0.5) & problem.instant[:, None]
    holds: Bools = problem.kept | trim_to_fit(problem, likely, chance)
    return holds
