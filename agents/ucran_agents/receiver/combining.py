"""Joint MMSE reception on many subcarriers, and the flat channel that stands for it.

K counts subcarriers, N data symbols, U users, M stations, and A the antennas of all stations
together. Noise has unit power.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ucran_agents.host.wideband import reduce_wideband
from ucran_agents.receiver.ofdm import ReceivedFrame
from ucran_model.arrays import Bools, Complexes, Floats

_FIT_STEPS = 10


class LinkQuality(NamedTuple):
    sinr: float  # linear; the one that would give a flat channel the same rate
    symbol_error_rate: float


def decode(frame: ReceivedFrame, user: int, antennas: Bools, sent: Complexes) -> LinkQuality:
    """Combine `antennas` [A] for one user, and compare the result with what it `sent` [N, K].

    On each subcarrier the combiner is w = (I + sum_v h_v h_v')^-1 h_u, scaled so that w'h_u = 1.
    The SINR there is 1 / mean |w'y - x|^2, so all that the estimates got wrong counts as noise.
    The band's SINR is 2^(mean_k log2(1 + SINR_k)) - 1.
    """
    channels, data = frame.channels[..., antennas], frame.data[..., antennas]
    if not channels[:, user].any():
        return LinkQuality(0.0, 1.0)
    combiner = (_error_covariance(channels) @ channels)[:, user, :, None].conj()
    symbols = ((data @ combiner) / (channels[:, user, None] @ combiner))[..., 0].T
    # N - 1, because the reciprocal of a mean of N squared errors is too large by N / (N - 1).
    sinr = (len(sent) - 1) / (np.abs(symbols - sent) ** 2).sum(axis=0)
    wrong = (symbols.real * sent.real <= 0) | (symbols.imag * sent.imag <= 0)
    return LinkQuality(float(np.expm1(np.log1p(sinr).mean())), float(wrong.mean()))


def fit_flat_channels(
    channels: Complexes, stations: Bools, heard: Bools, max_cluster_size: int
) -> Complexes:
    """[U, A] flat channels on which every cluster has the rate that it has on `channels`.

    `channels` is [K, U, A], `stations` [M, A] marks each station's antennas, and links that are
    not `heard` [U, M] come out as zero.

    The controller's model has one vector for a link. How well a cluster tells users apart changes
    across the band, which no station can see alone. So this starts from each station's own
    reduction, and takes Levenberg-Marquardt steps that turn the vectors but keep their power,
    towards the least sum over clusters and users of (ln(1 + SINR) - mean_k ln(1 + SINR_k))^2.
    """
    sizes = range(1, min(max_cluster_size, len(stations)) + 1)
    clusters = np.array([np.any(c, axis=0) for size in sizes for c in combinations(stations, size)])
    target = _rates_nats(channels[:, None] * clusters[:, None]).mean(axis=0)
    flat = np.zeros(channels.shape[1:], complex)
    for user, station in np.argwhere(heard):
        flat[user, stations[station]] = reduce_wideband(channels[:, user, stations[station]])

    same_station = (stations.T @ stations).astype(float)  # [A, A]; sums over a link's antennas

    def lengths(vectors: Complexes) -> Floats:
        return np.asarray(np.sqrt(np.abs(vectors) ** 2 @ same_station))

    def unit(vectors: Complexes) -> Complexes:
        return np.asarray(vectors / np.maximum(lengths(vectors), 1e-300))

    def misfit(direction: Complexes) -> Floats:
        return np.ravel(target - _rates_nats(length * direction * clusters[:, None]))

    length, direction, damping = lengths(flat), unit(flat), 1.0
    error = misfit(direction)
    for _ in range(_FIT_STEPS):
        slopes = _rate_gradients(length * direction * clusters[:, None]) * length
        slopes -= direction * ((slopes * direction.conj()).real @ same_station)  # keeps the power
        jacobian = slopes.reshape(len(error), -1).view(float)
        normal = jacobian.T @ jacobian + damping * np.eye(jacobian.shape[1])
        step = np.linalg.solve(normal, jacobian.T @ error).view(complex).reshape(flat.shape)
        trial_error = misfit(trial := unit(direction + step))
        if trial_error @ trial_error < error @ error:
            direction, error, damping = trial, trial_error, damping / 2
        else:
            damping *= 8
    return length * direction


def _error_covariance(channels: Complexes) -> Complexes:
    """[..., U, U] E = (I + H H')^-1 of the MMSE receiver, for `channels` H [..., U, A]."""
    gram = channels @ channels.conj().swapaxes(-1, -2)
    return np.asarray(np.linalg.inv(np.eye(gram.shape[-1]) + gram), dtype=complex)


def _rates_nats(channels: Complexes) -> Floats:
    """[..., U] ln(1 + SINR_u) = -ln E_uu, for `channels` [..., U, A]."""
    return np.asarray(-np.log(_error_covariance(channels).diagonal(0, -2, -1).real))


def _rate_gradients(channels: Complexes) -> Complexes:
    """[C, U, U, A] the gradient of user u's rate in H_va: 2 E_vu (E H)_ua / E_uu."""
    errors = _error_covariance(channels)
    weighted = errors @ channels / errors.diagonal(0, -2, -1).real[..., None]
    return np.ascontiguousarray(2 * errors.conj()[..., None] * weighted[:, :, None])
