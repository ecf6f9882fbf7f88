"""The SINR that uploads really have: combiners from the estimates, on the true channels.

`ucran_model.radio.sinr` is the reference. Shapes: U users of whom the first T have a task,
M stations, A antennas, and D antennas in a cluster.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucran_emulator.world.air import Air, Gains
from ucran_model.arrays import Bools, Complexes, Floats, Ints
from ucran_model.kernels.compiler import reads, subroutine, typed_kernel
from ucran_model.kernels.gram_schmidt import orthonormalise
from ucran_model.problem import Receiver
from ucran_model.radio import RANK_TOLERANCE
from ucran_protos.pools import ReportedLinks

_DENSE = np.zeros((0, 0), dtype=np.int16)


class _Air(NamedTuple):
    channel: Gains  # [U, M, A]; in a sparse world [U, C, A]
    estimate: Gains  # likewise
    place: NDArray[np.int16]  # [M, U] a link's place among those C, or -1; empty if dense
    heard: Bools  # [U, M]
    attached: Bools  # [U, M]
    clusters: Bools  # [T, M]
    power_w: Floats  # [U]
    noise_w: Floats  # [M]
    error_share: Floats  # [M] an estimate's error at one antenna, over the link's power at all


def true_sinr(
    receiver: Receiver, air: Air, heard: ReportedLinks, antennas: Ints, task_clusters: Bools
) -> Floats:
    """[T] |w'g_u|^2 / (|w|^2 + sum_v |w'g_v|^2) for the tasks' clusters [T, M]; 0 without one.

    The combiner w knows only the links that were `heard`, but every user v of the band interferes.
    Each g is scaled by sqrt(power / noise).
    """
    place: NDArray[np.int16] = _DENSE
    if air.nearest is not None:
        place = np.full(air.heard.shape[::-1], -1, dtype=np.int16)
        place[air.nearest, np.arange(len(air.band))[:, None]] = np.arange(air.nearest.shape[1])
    links = air.channel, air.estimate, place, air.heard, air.attached, task_clusters
    levels = air.power_w, heard.noise_w, heard.estimation_error / antennas
    arguments: list[Any] = [*map(np.ascontiguousarray, (*links, *levels, air.band))]
    arguments += air.band.argsort(kind="stable"), receiver == "zf"
    return _sinr(*arguments)


@subroutine
def _zf_combiner(combiner: Complexes, known: Complexes, count: int, width: int) -> None:
    """`known[0]` projected away from the other rows of `known[:count]`, which it overwrites."""
    for d in range(width):
        combiner[d] = known[0, d]
    rank = 0
    for row in range(1, count + 1):
        for d in range(width):
            known[rank, d] = known[row, d] if row < count else combiner[d]
        left = orthonormalise(known, rank, width, RANK_TOLERANCE**2)[0] * (rank < width)
        if row == count:
            for d in range(width):
                combiner[d] = known[rank, d] * (left > 0)
        rank += left > 0


@subroutine
def _mmse_combiner(
    combiner: Complexes, known: Complexes, count: int, width: int, floor: Floats, factor: Complexes
) -> None:
    """(F + sum_v g_v g_v')^-1 g for g = `known[0]`, the other rows g_v, and F = diag(`floor`).

    The matrix is kept as L diag(floor) L', with L' in `factor`, and takes in one row at a time
    (Gentleman, "Least squares computations by Givens transformations without square roots", 1973).
    Forming it outright would lose the noise floor at a high SNR.
    """
    for j in range(width):
        for k in range(j + 1, width):
            factor[j, k] = 0
    for row in range(1, count):
        rest, weight = known[row], 1.0
        for j in range(width):
            pivot, before = rest[j], floor[j]
            if pivot == 0:
                continue
            floor[j] += weight * (pivot.real**2 + pivot.imag**2)
            kept, taken = before / floor[j], pivot.conjugate() * (weight / floor[j])
            weight *= kept
            for k in range(j + 1, width):
                rest[k], factor[j, k] = (
                    rest[k] - pivot * factor[j, k],
                    kept * factor[j, k] + taken * rest[k],
                )
    for j in range(width):
        combiner[j] = known[0, j]
        for k in range(j + 1, width):
            known[0, k] -= factor[j, k] * combiner[j]
    for j in range(width - 1, -1, -1):
        combiner[j] /= floor[j]
        for k in range(j + 1, width):
            combiner[j] -= factor[j, k].conjugate() * combiner[k]


@subroutine
def _stack_estimates(
    known: Complexes, floor: Floats, task: int, cluster: Ints, mates: Ints, air: _Air, zf: bool
) -> int:
    """Fill `known` with the task's estimates, then those of the `mates` that the combiner counts.

    `floor` [D] gets the noise and those mates' estimation errors. Returns the number of rows.
    """
    count, antennas = 0, air.estimate.shape[2]
    for d in range(len(floor)):
        floor[d] = 1.0
    for index in range(-1, len(mates)):
        user = mates[index] if index >= 0 else task
        is_heard = is_nulled = False
        for at in cluster:
            is_heard |= air.heard[user, at]
            if zf and user < len(air.clusters):
                is_nulled |= air.clusters[user, at]
            elif zf:
                is_nulled |= air.attached[user, at] and air.heard[user, at]
        if index >= 0 and (user == task or not is_heard or (zf and not is_nulled)):
            continue
        for member in range(len(cluster)):
            at, power = cluster[member], 0.0
            scale = np.sqrt(air.power_w[user] / air.noise_w[at]) * air.heard[user, at]
            column = air.place[at, user] if len(air.place) else at
            for antenna in range(antennas):
                gain = scale * air.estimate[user, column, antenna]
                known[count, member * antennas + antenna] = gain
                power += gain.real**2 + gain.imag**2
            for antenna in range(antennas if count else 0):
                floor[member * antennas + antenna] += air.error_share[at] * power
        count += 1
    return count


@subroutine
def _received_sinr(combiner: Complexes, task: int, cluster: Ints, mates: Ints, air: _Air) -> float:
    """The SINR behind `combiner` [D], which it overwrites."""
    signal, noise, antennas = 0.0, 0.0, air.channel.shape[2]
    for d in range(len(cluster) * antennas):
        noise += combiner[d].real ** 2 + combiner[d].imag ** 2
        combiner[d] = combiner[d].conjugate() / np.sqrt(air.noise_w[cluster[d // antennas]])
    for user in mates:
        received = 0j
        for member in range(len(cluster)):
            column = air.place[cluster[member], user] if len(air.place) else cluster[member]
            for antenna in range(antennas if column >= 0 else 0):
                weight = combiner[member * antennas + antenna]
                received += weight * air.channel[user, column, antenna]
        power = air.power_w[user] * (received.real**2 + received.imag**2)
        signal, noise = signal + power * (user == task), noise + power * (user != task)
    return signal / noise if signal > 0 else 0.0


@typed_kernel(
    *(reads(np.complex64, 3), reads(np.complex64, 3), reads(np.int16, 2), *[reads(bool, 2)] * 3),
    *(*[reads(float, 1)] * 3, reads(int, 1), reads(int, 1), bool),
)
def _sinr(
    channel: Gains,
    estimate: Gains,
    place: NDArray[np.int16],
    heard: Bools,
    attached: Bools,
    clusters: Bools,
    power_w: Floats,
    noise_w: Floats,
    error_share: Floats,
    band: Ints,  # [U]
    by_band: Ints,  # [U] users in order of band
    zf: bool,
) -> Floats:
    air = _Air(channel, estimate, place, heard, attached, clusters, power_w, noise_w, error_share)
    widest = 0
    for row in clusters:
        size = 0
        for is_member in row:
            size += is_member
        widest = max(widest, size * channel.shape[2])
    known, floor = np.empty((len(band) + 1, widest), np.complex128), np.empty(widest)
    factor, combiner = np.empty((widest, widest), np.complex128), np.empty(widest, np.complex128)
    members, sinr = np.empty(len(noise_w), np.int64), np.zeros(len(clusters))
    first = end = 0
    for task in by_band:
        if end == 0 or band[task] != band[by_band[first]]:
            first = end
            while end < len(band) and band[by_band[end]] == band[task]:
                end += 1
        size = 0
        for station in range(len(noise_w) if task < len(clusters) else 0):
            members[size] = station
            size += clusters[task, station]
        if size == 0:
            continue
        cluster, mates, width = members[:size], by_band[first:end], size * channel.shape[2]
        count = _stack_estimates(known, floor, task, cluster, mates, air, zf)
        if zf:
            _zf_combiner(combiner, known, count, width)
        else:
            _mmse_combiner(combiner, known, count, width, floor, factor)
        sinr[task] = _received_sinr(combiner, task, cluster, mates, air)
    return sinr
