"""Joint reception: each user's combiner, its SINR and its uplink delay.

Channels are scaled by sqrt(power / noise), so noise has unit power. Within this file n is a
batch of users, N the users of the fullest band and D the antennas of the largest cluster.
"""

from collections.abc import Iterator

import numpy as np

from ucran_model.arrays import Bools, Complexes, Floats, Ints, true_columns
from ucran_model.problem import Channels, Problem, Receiver

# A unit vector with less than this outside a subspace counts as lying in it.
RANK_TOLERANCE = 1e-10
FIXED_POINT_STEPS = 4  # of `average_sinr`
ZF_LOADING = 1e-9  # keeps its zero-forcing form finite
_LOG_2 = float(np.log(2))
_BATCH_ENTRIES = 2**21
_MOST_GRAM_RANGE = 1e7  # of power over noise; it leaves nine digits


def sinr(
    receiver: Receiver,
    channels: Channels,
    band: Ints,
    clusters: Bools,
    count: int,
    estimates: Channels | None = None,
    error_share: Floats | None = None,
) -> Floats:
    """[count] linear SINR of the first `count` users: |w'g_u|^2 / (|w|^2 + sum_v |w'g_v|^2).

    `band` is [U] and `clusters` is [U, M], background users included. The combiner w is worked
    out from `estimates`, where given, and then meets the true `channels`.
    """
    result = np.zeros(count)
    members, combiner = combiners(
        receiver, estimates or channels, band, clusters, count, error_share
    )
    for users, listed in _batches(channels, band, members):
        power = (
            np.abs(_stack(channels, listed, members[users]) @ combiner[users].conj()[..., None])[
                ..., 0
            ]
            ** 2
        )
        result[users] = power[:, 0] / (1 + power[:, 1:].sum(axis=1))
    return result


def combiners(
    receiver: Receiver,
    known: Channels,
    band: Ints,
    clusters: Bools,
    count: int,
    error_share: Floats | None = None,
) -> tuple[Ints, Complexes]:
    """The first `count` users' stations [count, B], padded with -1, and combiners [count, B * A].

    A combiner has unit length, or is zero. `error_share` [M] is the error variance of a `known`
    channel at one antenna over the link's power at all. `mmse` counts the other users' errors as
    noise, since no combiner can cancel them.
    """
    members = true_columns(clusters[:count])
    result = np.zeros((count, members.shape[1] * known.gain.shape[1]), dtype=complex)
    for users, listed in _batches(known, band, members):
        stations = members[users]
        stacked = _stack(known, listed, stations)
        own, others = stacked[:, 0], stacked[:, 1:]
        if receiver == "zf":
            meets = clusters[listed[:, 1:, None], stations[:, None]] & (stations[:, None] >= 0)
            result[users] = _zf_combiner(own, others * meets.any(axis=2, keepdims=True))
        else:
            result[users] = _mmse_combiner(
                own, others, None if error_share is None else error_share[stations]
            )
    return members, result


def _batches(channels: Channels, band: Ints, members: Ints) -> Iterator[tuple[Ints, Ints]]:
    """The users [n] that have `members`, a few at a time, each with a list [n, 1 + N] of users.

    A list has the user itself, and then those of its band who have a link to its cluster.
    """
    if members.size == 0:
        return
    served = np.flatnonzero(members[:, 0] >= 0)
    hears = np.zeros((channels.link.shape[1] + 1, len(band)), dtype=bool)  # the last row is for -1
    hears[:-1] = (channels.link >= 0).T
    interferes = hears[members[served]].any(axis=1) & (band == band[served, None])
    interferes[np.arange(len(served)), served] = False
    listed = np.column_stack([served, true_columns(interferes)])
    dimensions = members.shape[1] * channels.gain.shape[1]
    step = max(1, _BATCH_ENTRIES // (dimensions * (listed.shape[1] + dimensions)))
    for start in range(0, len(served), step):
        yield served[start : start + step], listed[start : start + step]


def average_sinr(problem: Problem, serves: Bools) -> Floats:
    """[T] the SINR to expect in the clusters `serves` [T, M] once the fading has changed.

    This is the deterministic equivalent for independent Rayleigh fading (Hoydis, ten Brink and
    Debbah, "Massive MIMO in the UL/DL of cellular networks", 2013). Station m has N_m antennas,
    each of which hears user v with the mean SNR b_vm. The receiver keeps a share psi_m of a signal
    there, after spending antennas on the interferers v. From psi = 1 / floor, a few steps of

        psi_m = 1 / (floor_m + sum_v b_vm / (loading + sum_j N_j b_vj psi_j))

    approach it. For `mmse`, loading is 1, the floor is the noise with the interferers' estimation
    errors, and the SINR is S = sum_m N_m b_um psi_m. For `zf`, loading is 0, the floor is 1, and v
    runs over those who are nulled. The others count as noise, and S is divided by the mean noise
    of the stations, weighted by their terms of S.
    """
    result, members = np.zeros(len(serves)), true_columns(serves)
    zf = problem.control.receiver == "zf"
    if members.size == 0:
        return result
    band, mean, meeting = problem.band_index, antenna_snr(problem), nulling_clusters(problem)
    users_by_band = true_columns(band == np.arange(band.max() + 1)[:, None])
    step = max(1, _BATCH_ENTRIES // (members.shape[1] * users_by_band.shape[1]))
    for start in range(0, len(serves), step):
        users = np.arange(start, min(start + step, len(serves)))
        stations, others = members[users], users_by_band[band[users]]
        antennas = problem.stations.antennas[stations] * (stations >= 0)  # [n, B]
        pairs = others[:, :, None], stations[:, None]
        heard = mean[pairs] * ((others >= 0) & (others != users[:, None]))[..., None]  # [n, N, B]
        noise = floor = 1 + problem.stations.estimation_error[stations] * heard.sum(axis=1)
        if zf:
            nulled = (meeting[pairs] & (stations >= 0)[:, None]).any(axis=2, keepdims=True)
            noise, floor = noise + (heard * ~nulled).sum(axis=1), np.ones_like(noise)
            heard = heard * nulled
        psi = 1 / floor
        for _ in range(FIXED_POINT_STEPS):
            strength = (ZF_LOADING if zf else 1) + heard @ (antennas * psi)[..., None]
            psi = 1 / (floor + (heard / strength).sum(axis=1))
        signal = antennas * mean[users[:, None], stations] * psi
        disturbed = (signal * noise / floor).sum(axis=1)
        result[users] = signal.sum(axis=1) ** 2 / np.maximum(disturbed, np.finfo(float).tiny)
    return result


def antenna_snr(problem: Problem) -> Floats:
    """[U, M] the averaged SNR at one antenna; 0 for a link that has not been heard lately."""
    link = problem.channels.link
    mean = problem.history.mean_snr * (link >= 0) if problem.history else problem.channels.snr[link]
    return mean / np.maximum(problem.stations.antennas, 1)


def nulling_clusters(problem: Problem) -> Bools:
    """[U, M] `average_sinr` nulls a user under `zf` if the cluster has one of these stations.

    Per-user clusters count as they stand now, so that one user's choice changes no other's SINR.
    """
    shared = problem.control.clustering == "shared"
    tasks = problem.heard if shared else problem.present_clusters
    return np.concatenate([tasks, problem.users.background_clusters])


def uplink_s(bits: Floats, sinr: Floats, bandwidth_hz: float, timeout_s: float) -> Floats:
    """bits / (bandwidth * log2(1 + SINR)) (3, 4), capped at `timeout_s`. Arrays broadcast."""
    rate_bps = bandwidth_hz * np.log1p(sinr) / _LOG_2
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.fmin(bits / np.maximum(rate_bps, 0.0), timeout_s)  # 0 / 0 times out too


def _stack(channels: Channels, users: Ints, stations: Ints) -> Complexes:
    """[n, N, D] channels of `users` [n, N] over the antennas of `stations` [n, B]; -1 is zero."""
    user, station = users[:, :, None], stations[:, None, :]
    link = np.where((user >= 0) & (station >= 0), channels.link[user, station], -1)
    stacked: Complexes = channels.gain[link].reshape(*users.shape, -1)
    return stacked


def _unit(vectors: Complexes) -> Complexes:
    """Scale the last axis to length 1, leaving zero vectors zero."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    unit: Complexes = vectors / np.where(length > 0, length, 1)
    return unit


def _zf_combiner(own: Complexes, nulled: Complexes) -> Complexes:
    """[n, D] `own` [n, D] projected away from `nulled` [n, N, D], at unit length or zero (2)."""
    # Unit rows make the rank independent of transmit powers.
    _, singular, basis = np.linalg.svd(_unit(nulled), full_matrices=False)
    basis = basis * (singular > RANK_TOLERANCE)[..., None]
    rest = _unit(own)[:, None, :]
    for _ in range(2):  # the second pass removes what rounding left of the first
        rest = rest - rest @ basis.conj().swapaxes(1, 2) @ basis
    return _unit(rest[:, 0] * (np.linalg.norm(rest, axis=2) > RANK_TOLERANCE))


def _mmse_combiner(own: Complexes, others: Complexes, error_share: Floats | None) -> Complexes:
    """[n, D] (F + sum_v g_v g_v')^-1 g_u at unit length, for `own` [n, D], `others` [n, N, D].

    The diagonal F is 1 + error_share [n, B] * sum_v |g_v|^2, summed over a station's antennas.
    """
    count, dimensions = own.shape
    gram = others.swapaxes(1, 2) @ others.conj()
    diagonal = gram.reshape(count, -1)[:, :: dimensions + 1]
    floor = np.ones(own.shape)
    if error_share is not None:
        power = diagonal.real.reshape(*error_share.shape, -1)
        floor += np.repeat(error_share * power.sum(axis=2), power.shape[2], axis=1)
    lossy = np.flatnonzero(diagonal.real.max(axis=1) >= _MOST_GRAM_RANGE * floor.min(axis=1))
    diagonal += floor
    gram[lossy] = np.eye(dimensions)
    combiner = np.asarray(np.linalg.solve(gram, own[..., None]), dtype=complex)
    if len(lossy):
        # The Gram matrix loses the noise floor at a high SNR. A QR factor keeps it.
        noise = np.sqrt(floor[lossy])[..., None] * np.eye(dimensions)
        stacked = np.concatenate([others[lossy].conj(), noise], axis=1)
        factor: Complexes = np.asarray(np.linalg.qr(stacked, mode="r"))
        whitened = np.linalg.solve(factor.conj().swapaxes(1, 2), own[lossy, :, None])
        combiner[lossy] = np.linalg.solve(factor, whitened)
    return _unit(combiner[..., 0])
