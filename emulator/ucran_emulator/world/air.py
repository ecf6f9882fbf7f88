"""One slot of the world."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ucran_model.arrays import Bools, Floats, Ints, ReadOnlyArrays

Gains: TypeAlias = NDArray[np.complex64]


@dataclass(frozen=True, eq=False, kw_only=True)
class Air(ReadOnlyArrays):
    """U users transmit, those with a task first, to M stations of at most A antennas."""

    user_ids: tuple[str, ...]
    band: Ints  # [U]
    power_w: Floats  # [U]
    user_xy_m: Floats | None  # [U, 2]; None where a CSI trace has no positions
    service: Ints  # [U] index into the catalogue; -1 for a background user
    bits: Floats  # [U]
    cycles: Floats  # [U]
    attached: Bools  # [U, M] the fixed clusters of background users
    channel: Gains  # [U, M, A] true amplitude gains; zero past a station's antennas
    estimate: Gains  # [U, M, A] what stations take them to be; zero where not heard
    heard: Bools  # [U, M]
    storage_bits: Floats  # [M]
    cpu_hz: Floats  # [M]
    down: Bools  # [M]
    report_lost: Bools  # [M]
    report_delay_s: Floats  # [M]
    # [U, C] in a sparse world: each user's stations. `channel` and `estimate` are then [U, C, A].
    nearest: Ints | None = None

    def dense(self) -> "Air":
        """The same slot with a channel, zero perhaps, from every user to every station."""
        if (nearest := self.nearest) is None:
            return self
        channel, estimate = (
            spread_out(each, nearest, len(self.down)) for each in (self.channel, self.estimate)
        )
        return replace(self, channel=channel, estimate=estimate, nearest=None)

    def heard_links(self) -> tuple[Ints, Ints, Gains]:
        """[L] the station and [L] the user of each link that is heard, and [L, A] its estimate."""
        if self.nearest is None:
            station, user = self.heard.T.nonzero()
            return station, user, self.estimate[user, station]
        user, place = np.nonzero(np.take_along_axis(self.heard, self.nearest, axis=1))
        station = self.nearest[user, place]
        order = np.argsort(station, kind="stable")
        return station[order], user[order], self.estimate[user[order], place[order]]


def spread_out(values: NDArray[Any], nearest: Ints, stations: int) -> NDArray[Any]:
    """[U, M, ...] from `values` [U, C, ...] at the stations `nearest` [U, C]; zero elsewhere."""
    dense = np.zeros((len(values), stations, *values.shape[2:]), dtype=values.dtype)
    dense[np.arange(len(values))[:, None], nearest] = values
    return dense


def total_power(gains: Gains) -> NDArray[np.float32]:
    """[...] |gain|^2 summed over the last axis of `gains` [..., A]."""
    parts = gains.view(np.float32)
    power: NDArray[np.float32] = np.einsum("...a,...a->...", parts, parts)
    return power
