"""What stations make of the true channels: whom they hear, and how well they estimate."""

import numpy as np

from ucran_emulator.world.air import Gains, total_power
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

    def at(self, slot: int, channel: Gains, power_w: Floats) -> tuple[Gains, Bools]:
        """The estimates [U, M, A] of `channel`, and the links [U, M] that are heard."""
        gain = total_power(channel)
        heard = gain > 0
        if self._floor_w is not None:
            heard &= gain * power_w[:, None] >= self._floor_w
        elif self._error_db is None:
            return channel, heard
        links, width = np.flatnonzero(heard), channel.shape[2]
        known = channel.reshape(-1, width).take(links, axis=0)
        if self._error_db is not None:
            station = links % len(self._antennas)
            variance = 10 ** (self._error_db / 10) * gain.take(links) / self._antennas[station]
            spread = np.sqrt(variance, dtype=np.float32)[:, None] * self._exists[station]
            known += spread * complex_normal(self._stream.at(slot), known.shape)
        estimate = np.zeros(channel.shape, dtype=np.complex64)
        estimate.reshape(-1, width)[links] = known
        return estimate, heard
