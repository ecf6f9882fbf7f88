"""`instant-optimal`: exhaustive search, a baseline of Qin et al."""

from math import comb

import numpy as np

from ucran_controller.policies.base import Effort, PlacingPolicy
from ucran_controller.solvers.capacity import eligible_stations
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.placement.placement import Placement
from ucran_controller.solvers.shared.master import ClusterFamily
from ucran_controller.solvers.shared.trials import ClusterTrials
from ucran_model import Control, Decision, InputError, Problem
from ucran_model.limits import require_at_most

MAX_CLUSTERS = 100_000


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
        trials = ClusterTrials(Coefficients.of(problem, self.placement.place(problem)), effort)
        stations = eligible_stations(problem)
        size = min(problem.control.max_cluster_size, len(stations))
        count = sum(comb(len(stations), each) for each in range(size + 1))
        require_at_most(count, MAX_CLUSTERS, "clusters for instant-optimal to try")
        # Large clusters of strong stations first, in case the slot ends before the list does.
        weakest_first = stations[np.argsort(problem.snr.sum(axis=0)[stations])]
        trials.run(ClusterFamily(stations[:0], weakest_first, size).clusters()[::-1])
        return trials.decision()
