"""The SINR that uploads really have: combiners from the estimates, on the true channels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucran_emulator.world.air import Air
from ucran_model import radio
from ucran_model.arrays import Bools, Complexes, Floats, Ints, true_columns
from ucran_model.problem import Channels, Receiver
from ucran_protos.pools import ReportedLinks

_BATCH_ENTRIES = 2**16  # of the channels that are gathered at once, so that they stay in the cache


def true_sinr(
    receiver: Receiver, air: Air, heard: ReportedLinks, antennas: Ints, task_clusters: Bools
) -> Floats:
    """[T] |w'g_u|^2 / (1 + sum_v |w'g_v|^2) for the tasks' clusters [T, M]; 0 without one.

    The combiner w knows only the links that were `heard`, but every user v of the band interferes.
    Each g is scaled by sqrt(power / noise).
    """
    count, user, station = len(task_clusters), heard.user, heard.station
    scale = np.sqrt(air.power_w[user] / heard.noise_w[station])[:, None]
    gain = np.asarray(heard.csi * scale, dtype=complex)
    known = Channels.from_links((len(air.band), len(antennas)), user, station, gain)
    clusters = np.concatenate([task_clusters, air.attached[count:] & air.heard[count:]])
    share = heard.estimation_error / antennas if heard.estimation_error.any() else None
    members, combiner = radio.combiners(receiver, known, air.band, clusters, count, share)
    result = np.zeros(count)
    if members.size == 0:
        return result
    combiner = (
        combiner.reshape(*members.shape, -1).conj() / np.sqrt(heard.noise_w)[members][..., None]
    )
    if air.nearest is not None:
        return _on_sparse_channels(air, air.nearest, members, combiner)
    combiner = combiner.reshape(count, 1, -1)
    # Only the serving stations' antennas matter.
    stations, members = np.unique(members, return_inverse=True)
    members = members.reshape(count, -1)
    for users in true_columns(air.band == np.unique(air.band[:count])[:, None]):
        users = users[users >= 0]
        tasks = np.flatnonzero(users < count)  # their places among the band's users
        # [stations, A, users]: a cluster's channels are then a few blocks that lie in one piece.
        channel = (
            air.channel[users].take(stations, axis=1).transpose(1, 2, 0).astype(complex, order="C")
        )
        step = max(1, _BATCH_ENTRIES // (combiner.shape[2] * len(users)))
        for start in range(0, len(tasks), step):
            own = tasks[start : start + step]
            rows = users[own]
            received = combiner[rows] @ channel[members[rows]].reshape(len(rows), -1, len(users))
            power = (received.real**2 + received.imag**2)[:, 0] * air.power_w[users]
            signal = power[np.arange(len(own)), own]
            power[np.arange(len(own)), own] = 0
            result[rows] = signal / (1 + power.sum(axis=1))
    return result


def _on_sparse_channels(air: Air, nearest: Ints, members: Ints, combiner: Complexes) -> Floats:
    """The same as one sparse product, for `members` [T, B] and scaled combiners [T, B, A]."""
    from scipy.sparse import csr_array  # slow to import, and only needed here

    count, antennas = len(members), combiner.shape[2]
    band = np.unique(air.band, return_inverse=True)[1]

    def by_antenna(values: NDArray[Any], stations: Ints) -> Any:
        """A row a user, and a column for each antenna of each station on each band."""
        place = band[: len(values), None] * len(air.down) + np.maximum(stations, 0)
        columns = (place[..., None] * antennas + np.arange(antennas)).ravel()
        starts = np.arange(len(values) + 1) * values[0].size
        width = (band.max() + 1) * len(air.down) * antennas
        return csr_array((values.ravel(), columns, starts), shape=(len(values), width))

    received = (by_antenna(combiner, members) @ by_antenna(air.channel, nearest).T).tocoo()
    task, user = received.coords
    power = np.abs(received.data) ** 2 * air.power_w[user]
    signal, others = (
        np.bincount(task, power * is_it, count) for is_it in (task == user, task != user)
    )
    return signal / (1 + others)
