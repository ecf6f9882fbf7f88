"""The SINR that uploads really have: combiners from the estimates, on the true channels.

`ucran_model.radio.sinr` is the reference. Shapes: U users of whom the first T have a task,
M stations, L links that are heard, A antennas, and B stations in a cluster.
"""

import numpy as np

from ucran_emulator.world.air import Air, Gains
from ucran_model.arrays import Bools, Complexes, Floats, Ints, true_columns
from ucran_model.kernels.compiler import reads, subroutine, typed_kernel
from ucran_model.kernels.gram_schmidt import orthonormalise
from ucran_model.problem import Receiver
from ucran_model.radio import RANK_TOLERANCE
from ucran_protos.pools import ReportedLinks

_DENSE = np.zeros((0, 0), dtype=int)


def true_sinr(
    receiver: Receiver, air: Air, heard: ReportedLinks, antennas: Ints, task_clusters: Bools
) -> Floats:
    """[T] |w'g_u|^2 / (|w|^2 + sum_v |w'g_v|^2) for the tasks' clusters [T, M]; 0 without one.

    The combiner w knows only the links that were `heard`, but every user v of the band interferes.
    Each g is scaled by sqrt(power / noise).
    """
    packed = np.ascontiguousarray
    members, band, power_w = packed(true_columns(task_clusters)), air.band, air.power_w
    first_link = heard.station.searchsorted(np.arange(len(antennas) + 1))
    links = first_link, packed(heard.user), packed(heard.attached), packed(heard.csi)
    noise_w, error_share = heard.noise_w, heard.estimation_error / antennas
    zf = receiver == "zf"
    combiners = _combiners(members, band, power_w, noise_w, error_share, *links, zf)
    nearest = _DENSE if air.nearest is None else air.nearest
    known = band, band.argsort(kind="stable"), power_w, noise_w
    return _received_sinr(combiners, members, *known, packed(air.channel), nearest)


@subroutine
def _overlap(one: Ints, other: Ints) -> bool:
    """Whether two clusters, padded with -1, have a station in common."""
    found = False
    for station in one:
        for each in other:
            found |= station == each and station >= 0
    return found


@subroutine
def _zf_combiner(
    combiner: Complexes, known: Complexes, is_nulled: Bools, count: int, width: int
) -> None:
    """`known[0]` projected away from the nulled rows of `known[1:count]`, which it overwrites."""
    for d in range(width):
        known[count, d] = known[0, d]
    rank, left = 0, 0.0
    for row in range(1, count + 1):
        if row == count or is_nulled[row]:
            for d in range(width):
                known[rank, d] = known[row, d]
            left = orthonormalise(known, rank, width, RANK_TOLERANCE**2)[0] * (rank < width)
            rank += left > 0
    for d in range(width if left > 0 else 0):
        combiner[d] = known[rank - 1, d]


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


@typed_kernel(
    *(reads(int, 2), reads(int, 1), *[reads(float, 1)] * 3),
    *(reads(int, 1), reads(int, 1), reads(bool, 1), reads(np.complex64, 2), bool),
)
def _combiners(
    members: Ints,  # [T, B] padded with -1
    band: Ints,  # [U]
    power_w: Floats,  # [U]
    noise_w: Floats,  # [M]
    error_share: Floats,  # [M] an estimate's error at one antenna, over the link's power at all
    first_link: Ints,  # [M + 1] where each station's links begin
    link_user: Ints,  # [L]
    attached: Bools,  # [L]
    csi: Gains,  # [L, A]
    zf: bool,
) -> Complexes:
    """[T, B * A] each task's combiner, at any length."""
    (tasks, size), antennas = members.shape, csi.shape[1]
    widest = size * antennas
    combiners = np.zeros((tasks, widest), np.complex128)
    known, floor = np.empty((len(band) + 1, widest), np.complex128), np.empty(widest)
    factor, is_nulled = np.empty((widest, widest), np.complex128), np.empty(len(band), np.bool_)
    row_of, listed = np.full(len(band), -1), np.empty(len(band), np.int64)
    for task in range(tasks):
        row_of[task], listed[0], count, width = 0, task, 1, 0
        for d in range(widest):
            known[0, d], floor[d] = 0, 1.0
        for at in members[task]:
            for link in range(first_link[at], first_link[at + 1] if at >= 0 else 0):
                user, power = link_user[link], 0.0
                if band[user] != band[task]:
                    continue
                if row_of[user] < 0:
                    row_of[user], listed[count], is_nulled[count] = count, user, False
                    for d in range(widest):
                        known[count, d] = 0
                    count += 1
                is_nulled[row_of[user]] |= attached[link]
                for antenna in range(antennas):
                    gain = np.sqrt(power_w[user] / noise_w[at]) * csi[link, antenna]
                    known[row_of[user], width + antenna] = gain
                    power += gain.real**2 + gain.imag**2
                for antenna in range(antennas if user != task else 0):
                    floor[width + antenna] += error_share[at] * power
            width += antennas * (at >= 0)
        for row in range(count):
            row_of[listed[row]] = -1
            if zf and listed[row] < tasks:
                is_nulled[row] = _overlap(members[listed[row]], members[task])
        if zf:
            _zf_combiner(combiners[task], known, is_nulled, count, width)
        else:
            _mmse_combiner(combiners[task], known, count, width, floor, factor)
    return combiners


@typed_kernel(
    *(reads(complex, 2), reads(int, 2), reads(int, 1), reads(int, 1), reads(float, 1)),
    *(reads(float, 1), reads(np.complex64, 3), reads(int, 2)),
)
def _received_sinr(
    combiners: Complexes,  # [T, B * A]
    members: Ints,  # [T, B]
    band: Ints,  # [U]
    by_band: Ints,  # [U] users in order of band
    power_w: Floats,  # [U]
    noise_w: Floats,  # [M]
    channel: Gains,  # [U, M, A]; in a sparse world [U, C, A]
    nearest: Ints,  # [U, C]; empty in a dense world
) -> Floats:
    """[T]. It goes user by user, so that it reads the large array `channel` once and in order."""
    (tasks, size), antennas = members.shape, channel.shape[2]
    weights, signal, noise = combiners.copy(), np.zeros(tasks), np.zeros(tasks)
    for task in range(tasks):
        for d in range(size * antennas):
            weight, at = combiners[task, d], members[task, d // antennas]
            noise[task] += weight.real**2 + weight.imag**2
            weights[task, d] = weight.conjugate() / np.sqrt(noise_w[at])
    column = np.full(len(noise_w) + 1, -1)  # of `channel`, by station; the last serves -1
    for at in range(0 if len(nearest) else len(noise_w)):
        column[at] = at
    first = end = 0
    for user in by_band:
        if end == 0 or band[user] != band[by_band[first]]:
            first = end
            while end < len(band) and band[by_band[end]] == band[user]:
                end += 1
        for place in range(nearest.shape[1]):
            column[nearest[user, place]] = place
        for task in by_band[first:end]:
            received = 0j
            for member in range(size if task < tasks else 0):
                place = column[members[task, member]]
                for antenna in range(antennas if place >= 0 else 0):
                    weight = weights[task, member * antennas + antenna]
                    received += weight * channel[user, place, antenna]
            if received != 0:
                total = signal if task == user else noise
                total[task] += power_w[user] * (received.real**2 + received.imag**2)
        for place in range(nearest.shape[1]):
            column[nearest[user, place]] = -1
    for task in range(tasks):
        signal[task] /= noise[task] if signal[task] > 0 else 1
    return signal
