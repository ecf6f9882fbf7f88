"""Trying shared clusters one by one, each with its best caches."""

import numpy as np

from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.effort import Effort
from ucran_controller.solvers.shared.caching import CachingSubproblem
from ucran_controller.solvers.shared.uplink import Uplinks
from ucran_model import Decision
from ucran_model.arrays import Ints

MAX_WORK = 7e8  # per decision of the Benders search
STEP_WORK = 5e5
CALL_WORK = 5e4  # the Python around a step
_MAX_WORK = 10 * MAX_WORK  # more than that search gets, as nothing here is pruned
_MAX_PACKING_STEPS = 100  # per cluster


class ClusterTrials:
    """Remembers the best cluster that it was given."""

    def __init__(self, coefficients: Coefficients, effort: Effort) -> None:
        self._coefficients, self._effort = coefficients, effort
        self._uplinks, self._caching = Uplinks(coefficients), CachingSubproblem(coefficients)
        self._work, self._holds = 0.0, coefficients.kept
        self.best: Ints | None = None  # [B], padded with -1
        self.value = np.inf  # the objective, less a constant

    def run(self, clusters: Ints) -> None:
        """Try `clusters` [n, B] in order, while effort lasts. The first of all is always tried."""
        while len(clusters) and self._may_go_on():
            costs, work = self._uplinks.costs(clusters[:512], STEP_WORK)
            self._work += work
            for cluster, uplink in zip(clusters, costs.sum(axis=1), strict=False):
                if not self._may_go_on():
                    return
                self._try(cluster, float(uplink))
            clusters = clusters[len(costs) :]

    def decision(self) -> Decision:
        assert self.best is not None
        chosen = (np.arange(len(self._holds))[:, None] == self.best).any(axis=1)
        serves = self._coefficients.problem.heard & chosen
        return self._coefficients.decision(serves, self._holds, None, self._caching.anchors)

    def _may_go_on(self) -> bool:
        return self.best is None or (self._work < _MAX_WORK and self._effort.more())

    def _try(self, cluster: Ints, uplink: float) -> None:
        to_beat = uplink - self.value if self.value < np.inf else -np.inf
        packing = self._caching.packing(cluster, to_beat)
        for _ in range(_MAX_PACKING_STEPS):
            self._work += packing.advance(STEP_WORK) + CALL_WORK / 5
            if packing.gain >= packing.ceiling or not self._effort.more():
                break
        value = uplink - packing.gain
        if self.best is None or (packing.gain > to_beat and value < self.value):
            self.best, self.value = cluster, value
            self._holds = self._caching.holds(cluster, packing)
