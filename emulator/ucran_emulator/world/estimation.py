"""What stations make of the true channels: whom they hear, and how well they estimate."""

import numpy as np

from ucran_emulator.world.air import Gains, spread_out, total_power
from ucran_emulator.world.randomness import RandomStream, complex_normal
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.scenario import Scenario


class ChannelEstimator:
    """A link is heard if its SNR, power |h|^2 / noise averaged over antennas, meets the threshold.

    Its estimate is h + e, with e circular Gaussian and E|e|^2 = error * |h|^2.
    """

    def __init__(self, scenario: Scenario, antennas: Ints, noise_w: Floats) -> None:
        threshold_db = scenario.channel.hearing_threshold_db
        self._floor_w = None
        if threshold_db is not None:
            self._floor_w = 10 ** (threshold_db / 10) * noise_w * antennas
        self._error_db = scenario.channel.estimation_error_db
        self._antennas = antennas
        self._exists = np.arange(antennas.max()) < antennas[:, None]
        self._stream = RandomStream(scenario.seed, "estimation")

    def at(
        self, slot: int, channel: Gains, power_w: Floats, nearest: Ints | None = None
    ) -> tuple[Gains, Bools]:
        """The estimates of `channel` [U, M, A], and the links [U, M] that are heard.

        In a sparse world the channels and estimates are [U, C, A], for the stations `nearest`.
        """
        gain = total_power(channel)
        heard, estimate = gain > 0, channel
        if self._floor_w is not None:
            floor_w = self._floor_w if nearest is None else self._floor_w[nearest]
            heard &= gain * power_w[:, None] >= floor_w
        if self._floor_w is not None or self._error_db is not None:
            links, width = heard.ravel().nonzero()[0], channel.shape[2]
            known = channel.reshape(-1, width).take(links, axis=0)
            if self._error_db is not None:
                station = links % len(self._antennas) if nearest is None else nearest.take(links)
                variance = 10 ** (self._error_db / 10) * gain.take(links) / self._antennas[station]
                spread = np.sqrt(variance, dtype=np.float32)[:, None] * self._exists[station]
                known += spread * complex_normal(self._stream.at(slot), known.shape)
            estimate = np.zeros(channel.shape, dtype=np.complex64)
            estimate.reshape(-1, width)[links] = known
        return estimate, heard if nearest is None else spread_out(
            heard, nearest, len(self._antennas)
        )
