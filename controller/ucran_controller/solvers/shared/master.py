"""Benders' master: lower bounds on a cluster's value, and on whole families of clusters.

A cluster's value is the sum of its tasks' cluster costs, less its gain: the objective but for a
constant. Cluster costs are bounded by leaving out interference, so that SINRs add over stations,
and by leaving out handovers.
"""

from functools import lru_cache, reduce
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.shared.caching import GainCut
from ucran_model import radio
from ucran_model.arrays import Floats, Ints, read_only

MAX_CUTS = 12
_SHARE_STEPS = 24
_CAP_RATIO = 1e3  # of the longest delay that a bound counts, to the best that a user can hope for


class ClusterFamily(NamedTuple):
    """The clusters that have all of `chosen`, and up to `spare` of `free`."""

    chosen: Ints
    free: Ints
    spare: int

    def has_at_most(self, count: int) -> bool:
        total = 0
        for size in range(min(self.spare, len(self.free)) + 1):
            total += comb(len(self.free), size)
            if total > count:
                return False
        return True

    def clusters(self) -> Ints:
        """[n, B] all of them, smallest first."""
        added = np.concatenate([self.free, [-1]])[_subsets(len(self.free), self.spare)]
        if not len(self.chosen):
            return added
        clusters = np.empty((len(added), len(self.chosen) + self.spare), dtype=int)
        clusters[:, : len(self.chosen)] = self.chosen
        clusters[:, len(self.chosen) :] = added
        return clusters

    def with_first(self, count: int) -> "ClusterFamily":
        """Those that have the first `count` free stations."""
        chosen = np.append(self.chosen, self.free[:count])
        return ClusterFamily(chosen, self.free[count:], self.spare - count)


@lru_cache(maxsize=256)
def _subsets(count: int, most: int) -> Ints:
    rows = [
        subset + (-1,) * (most - size)
        for size in range(min(most, count) + 1)
        for subset in combinations(range(count), size)
    ]
    return read_only(np.array(rows, dtype=int).reshape(len(rows), most))


class MasterBounds:
    """The cuts so far, and what follows from them."""

    def __init__(self, coefficients: Coefficients, first_cuts: list[GainCut]) -> None:
        self._problem, self._weight = coefficients.problem, coefficients.weights
        self._snr = coefficients.snr
        self._uplink_costs = coefficients.uplink_costs
        self._cuts, self._first = list(first_cuts), len(first_cuts)

    def add(self, cut: GainCut) -> None:
        """Keep the first cuts, which suit any cluster, and the latest ones."""
        self._cuts.append(cut)
        if len(self._cuts) > MAX_CUTS:
            del self._cuts[self._first]

    def gain_ceilings(self, clusters: Ints) -> Floats:
        """[n] the most that caching can gain in each of `clusters` [n, B]."""
        return reduce(np.minimum, (cut.ceilings(clusters) for cut in self._cuts))

    def cluster_bounds(self, clusters: Ints) -> Floats:
        """[n] a lower bound on the value of each of `clusters` [n, B]."""
        snr = (self._snr.T[clusters] * (clusters >= 0)[..., None]).sum(axis=1)
        return self._uplink(snr) - self.gain_ceilings(clusters)

    def station_bounds(self, family: ClusterFamily) -> tuple[Floats, Floats]:
        """Two lower bounds [F] on the family's clusters that have each of its F free stations.

        The first lets every user pick its own best stations, and is tight for few users. The
        second adds up what stations bring one at a time, and is tight for users far apart.
        """
        problem, control, spare = self._problem, self._problem.control, family.spare
        have = self._snr[:, family.chosen].sum(axis=1)
        offered = self._snr.T[family.free]  # [F, T]
        offsets = np.array(
            [cut.offset + cut.per_station[family.chosen].sum() for cut in self._cuts]
        )
        gains = np.array([cut.per_station[family.free] for cut in self._cuts]).T  # [F, cuts]

        best_snr = have + _best_sum_with(offered, spare)
        ceilings = offsets + _best_sum_with(gains, spare)
        each_for_itself = self._uplink(best_snr) - ceilings.min(axis=1)

        # Delay is convex in the SNR from where it leaves the cap. Starting there, stations bring
        # no more together than one at a time. Any cap under the timeout keeps the bound true.
        hoped_s = self._delays_s(best_snr.max(axis=0), np.inf)
        longest_s = hoped_s[np.isfinite(hoped_s)].max(initial=0.0)
        cap_s = min(control.timeout_s, _CAP_RATIO * longest_s or 1.0)
        nats = np.minimum(problem.tasks.bits * np.log(2) / (control.bandwidth_hz * cap_s), 300)
        start = np.maximum(have, np.expm1(nats))
        now = self._weight * self._delays_s(start, cap_s)
        alone = now - self._weight * self._delays_s(start + offered, cap_s)  # [F, T]
        at_most = np.maximum(now - self._weight * np.minimum(hoped_s, cap_s), 0)
        tightest = gains[:, ceilings.max(axis=0).argmin()]
        share = _overlap_shares(alone, at_most, tightest, spare)
        brought = offsets + _best_sum_with((alone @ share)[:, None] + gains, spare)
        return each_for_itself, now.sum() - at_most @ (1 - share) - brought.min(axis=1)

    def _delays_s(self, snr: Floats, cap_s: float) -> Floats:
        problem = self._problem
        return radio.uplink_s(problem.tasks.bits, snr, problem.control.bandwidth_hz, cap_s)

    def _uplink(self, snr: Floats) -> Floats:
        total: Floats = self._uplink_costs(snr).sum(axis=-1)
        return total


def _overlap_shares(alone: Floats, at_most: Floats, gains: Floats, count: int) -> Floats:
    """[T] shares s that keep stations from all being credited with the same user.

    A user gains no more than `at_most` [T], nor than the sum of `alone` [F, T] over the chosen
    stations; so no more than (1 - s) times the one and s times the other, for any s in [0, 1].
    Subgradient steps look for the shares that make the best `count` stations seem worst.
    """
    share = best = np.ones(len(at_most))
    least, scale = np.inf, np.where(at_most > 0, at_most, 1.0)
    for step in range(min(_SHARE_STEPS, len(share))):
        credit = alone @ share + gains
        top = credit.argsort()[-count:]
        if (total := credit[top].sum() + at_most @ (1 - share)) < least:
            least, best = total, share
        excess = (alone[top].sum(axis=0) - at_most) / scale
        share = np.minimum(np.maximum(share - excess * (0.4 * 0.85**step), 0.0), 1.0)
    return best


def _best_sum_with(values: Floats, count: int) -> Floats:
    """[F, N] per column of `values` [F, N] >= 0, the best sum of `count` rows that has row f."""
    best = np.sort(values, axis=0)[-count:]
    total: Floats = best[1:].sum(axis=0) + np.minimum(values, best[0])
    return total
