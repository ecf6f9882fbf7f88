"""What the uplinks cost in many shared clusters at once."""

import numpy as np

from ucran_controller.kernels.average_sinr import AverageChannels
from ucran_controller.kernels.receivers import mmse_sinr, zf_sinr
from ucran_controller.solvers.coefficients import Coefficients
from ucran_model.arrays import Bools, Complexes, Floats, Ints
from ucran_model.kernels.compiler import reads, typed_kernel, writes


class Uplinks:
    """One problem's channels, laid out for the kernel."""

    def __init__(self, coefficients: Coefficients) -> None:
        self._coefficients, problem = coefficients, coefficients.problem
        self._average = AverageChannels(problem) if coefficients.averaged else None
        band = problem.users.band
        by_band = band.argsort(kind="stable")
        in_order, own = band[by_band], band[: problem.task_count]
        self._arguments = (
            np.ascontiguousarray(problem.channels.link, dtype=int),
            np.ascontiguousarray(problem.channels.gain, dtype=complex),
            np.ascontiguousarray(
                np.concatenate([problem.heard, problem.users.background_clusters])
            ),
            *(by_band, in_order.searchsorted(own), in_order.searchsorted(own, "right")),
            problem.control.receiver == "zf",
        )

    def costs(self, clusters: Ints, allowance: float = np.inf) -> tuple[Floats, float]:
        """[n, T] the cluster costs of as many `clusters` as `allowance` pays for, and the work."""
        problem, clusters = self._coefficients.problem, np.ascontiguousarray(clusters, dtype=int)
        if self._average:
            each = 500.0 + problem.task_count * clusters.shape[1] * (5 + self._average.band_size)
            clusters = clusters[: int(min(1 + allowance / each, len(clusters)))]
            sinr, work = self._average.sinr(*self._as_ranks(clusters)).T, each * len(clusters)
        else:
            sinr = np.zeros((len(clusters), problem.task_count))
            done, work = _fill_sinr(sinr, clusters, *self._arguments, allowance)
            sinr, clusters = sinr[:done], clusters[:done]
        costs = self._coefficients.uplink_costs(sinr)
        if problem.control.handover_s:
            station, ranks = self._as_ranks(clusters)
            joining = np.pad(self._coefficients.joining_costs(station), ((0, 0), (0, 1)))
            costs = costs + joining[:, ranks].max(axis=2, initial=0.0).T
        return costs, work

    def _as_ranks(self, clusters: Ints) -> tuple[Ints, Ints]:
        """The clusters' stations as each task's candidates [T, C], and their ranks there [n, B]."""
        stations = np.unique(clusters[clusters >= 0])
        ranks = np.where(clusters >= 0, stations.searchsorted(clusters), -1)
        return np.where(self._coefficients.problem.heard[:, stations], stations, -1), ranks


@typed_kernel(
    *(writes(float, 2), reads(int, 2), reads(int, 2), reads(complex, 2), reads(bool, 2)),
    *(reads(int, 1), reads(int, 1), reads(int, 1), bool, float),
)
def _fill_sinr(
    sinr: Floats,  # [n, T]
    clusters: Ints,  # [n, B]
    link: Ints,  # [U, M]
    gain: Complexes,  # [L + 1, A]
    joins: Bools,  # [U, M] the station is in the user's cluster, if it is chosen
    by_band: Ints,  # [U] users in order of band
    band_first: Ints,  # [T] where the task's band begins in `by_band`
    band_end: Ints,  # [T]
    zero_forcing: bool,
    allowance: float,
) -> tuple[int, float]:
    """Fill rows of `sinr`, at least one, until `allowance` is spent. Returns how many, and work."""
    users, antennas = len(link), gain.shape[1]
    widest = clusters.shape[1] * antennas
    stack = np.empty((users, widest), np.complex128)
    rows = np.empty((min(users, widest) + 1, users + widest), np.complex128)
    nulled, members = np.empty(users, np.bool_), np.empty(clusters.shape[1], np.int64)
    work = 0.0
    for index in range(len(clusters)):
        if work > allowance:
            return index, work
        for task in range(sinr.shape[1]):
            size = 0
            for station in clusters[index]:
                if station >= 0 and joins[task, station]:
                    members[size] = station
                    size += 1
            work += 30
            if size == 0:
                continue
            first, end = band_first[task], band_end[task]
            count, width = 0, size * antennas
            for place in range(first - 1, end):
                user = by_band[place] if place >= first else task  # its own channel goes first
                heard = meets = False
                for member in range(size):
                    heard |= link[user, members[member]] >= 0
                    meets |= joins[user, members[member]]
                if heard and (user != task or count == 0):
                    for member in range(size):
                        row = link[user, members[member]]
                        for antenna in range(antennas):
                            stack[count, member * antennas + antenna] = gain[row, antenna]
                    nulled[count] = meets
                    count += 1
            if zero_forcing:
                sinr[index, task] = zf_sinr(rows, stack, nulled, count, width, leakage=True)
            else:
                sinr[index, task] = mmse_sinr(rows, stack, count, width)
            rank = min(count - 1, width) + 2
            work += 100 + 3 * (end - first) * size + 1.5 * rank**2 * (count - 1 + width)
    return len(clusters), work
