"""The SINR to expect on averaged channels, in many clusters of many tasks at once.

`ucran_model.radio.average_sinr` gives the equations, and is the reference. Eight tasks go through
them side by side. C counts a task's candidates, N its interferers and B a cluster's stations.
"""

from collections.abc import Callable

import numpy as np

from ucran_controller.kernels.simd import WIDTH, load, store, zeros
from ucran_model import Problem, radio
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.kernels.compiler import reads, typed_kernel, writes
from ucran_model.radio import FIXED_POINT_STEPS, ZF_LOADING

_PRODUCTS_PER_STEP = 3e6  # tasks x clusters x stations x interferers, between two calls of `more`


class AverageChannels:
    """One problem's mean SNRs, by station and then by band."""

    def __init__(self, problem: Problem) -> None:
        band, zf = problem.band_index, problem.control.receiver == "zf"
        by_band = band.argsort(kind="stable")
        own = band[: problem.task_count]
        first, end = (band.searchsorted(own, side, by_band) for side in ("left", "right"))
        self._mean = np.ascontiguousarray(radio.antenna_snr(problem)[by_band].T)
        self._nulled = np.zeros((0, 0), dtype=bool)
        if zf:
            self._nulled = np.ascontiguousarray(radio.nulling_clusters(problem)[by_band].T)
        self._users = np.column_stack([by_band.argsort()[: len(own)], first, end])
        self._stations = np.array([problem.stations.antennas, problem.stations.estimation_error])
        self._snr, self.band_size = problem.mean_snr, int((end - first).max(initial=1))

    def sinr(self, station: Ints, ranks: Ints, more: Callable[[], bool] = lambda: True) -> Floats:
        """[T, O] for the clusters `ranks` [O, B] of the candidates `station` [T, C].

        Both are padded with -1. Once `more` says stop, the other tasks get their SNR, a bound.
        """
        station, ranks = (np.ascontiguousarray(each, dtype=int) for each in (station, ranks))
        table = np.empty((len(station), len(ranks)))
        stride = WIDTH * int(1 + _PRODUCTS_PER_STEP / (1 + WIDTH * ranks.size * self.band_size))
        for first in range(0, len(table), stride):
            if first and not more():
                snr = np.take_along_axis(self._snr, station, axis=1) * (station >= 0)
                table[first:] = np.pad(snr[first:], ((0, 0), (0, 1)))[:, ranks].sum(axis=2)
                break
            part = slice(first, first + stride)
            known = self._mean, self._nulled, self._stations, self.band_size
            _fill(table[part], station[part], self._users[part], ranks, *known)
        return table


@typed_kernel(
    writes(float, 2), *[reads(int, 2)] * 3, reads(float, 2), reads(bool, 2), reads(float, 2), int
)
def _fill(
    table: Floats,  # [T, O]
    station: Ints,  # [T, C]
    users: Ints,  # [T, 3] the task's column of `mean`, and the range of its band's
    ranks: Ints,  # [O, B]
    mean: Floats,  # [M, U]
    nulled: Bools,  # [M, U]; empty for MMSE
    stations: Floats,  # [2, M] antennas and estimation error
    band_size: int,
) -> None:
    zf, candidates, size = len(nulled) > 0, station.shape[1], ranks.shape[1]
    heard = np.zeros((candidates, band_size, WIDTH))
    apart = np.ones((candidates if zf else 0, band_size, WIDTH))  # 0 where the user is nulled
    own, antennas, noise = np.zeros((3, candidates, WIDTH))
    psi, floor, leaks = np.zeros((3, size, WIDTH))
    share, missed = np.zeros((2, band_size, WIDTH))
    constants = np.ones((3, WIDTH))
    constants[1] = ZF_LOADING if zf else 1.0
    one, loading, members = load(constants, 0), load(constants, 1), np.empty(size, np.int64)
    for start in range(0, len(table), WIDTH):
        filled, others = min(WIDTH, len(table) - start), 0
        heard.fill(0.0)
        for element in range(filled):
            task, count = start + element, 0
            for user in range(users[task, 1], users[task, 2]):
                any_heard = False
                for rank in range(candidates if user != users[task, 0] else 0):
                    if station[task, rank] >= 0:
                        heard[rank, count, element] = mean[station[task, rank], user]
                        any_heard |= heard[rank, count, element] > 0
                    if zf:
                        meets = station[task, rank] >= 0 and nulled[station[task, rank], user]
                        apart[rank, count, element] = not meets
                count += any_heard
            others = max(others, count)
            for rank in range(candidates):
                at, total = station[task, rank], 0.0
                for index in range(count):
                    total += heard[rank, index, element]
                antennas[rank, element] = stations[0, at] * (at >= 0)
                own[rank, element] = antennas[rank, element] * mean[at, users[task, 0]]
                noise[rank, element] = 1 + stations[1, at] * total
        for option in range(len(ranks)):
            count = 0
            for rank in ranks[option]:
                if rank >= 0:
                    members[count] = rank
                    count += 1
            for index in range(others if zf else 0):
                product = one
                for j in range(count):
                    product = product * load(apart[members[j]], index)
                store(missed, index, product)
            for j in range(count):
                leak = load(noise, members[j])
                store(floor, j, one if zf else leak)
                store(psi, j, one / load(floor, j))
                for index in range(others if zf else 0):
                    leak = leak + load(missed, index) * load(heard[members[j]], index)
                store(leaks, j, leak / load(floor, j))
            for _ in range(FIXED_POINT_STEPS):
                for index in range(others):
                    store(share, index, loading)
                for j in range(count):
                    row, scale = heard[members[j]], load(antennas, members[j]) * load(psi, j)
                    for index in range(others):
                        store(share, index, load(share, index) + scale * load(row, index))
                for index in range(others):
                    store(share, index, (one - load(missed, index)) / load(share, index))
                for j in range(count):
                    row, spent = heard[members[j]], load(floor, j)
                    for index in range(others):
                        spent = spent + load(row, index) * load(share, index)
                    store(psi, j, one / spent)
            signal = disturbed = zeros()
            for j in range(count):
                part = load(own, members[j]) * load(psi, j)
                signal, disturbed = signal + part, disturbed + part * load(leaks, j)
            store(constants, 2, signal * signal / disturbed)
            for element in range(filled):
                sinr = constants[2, element]
                table[start + element, option] = sinr if sinr > 0 else 0.0  # not 0 / 0
