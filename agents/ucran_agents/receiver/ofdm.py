"""The frame that users send over and over, and what a station learns from it.

A frame is P pilot symbols and then N data symbols, on K subcarriers around an empty centre. All U
users send at once, and A counts antennas.
"""

from typing import NamedTuple

import numpy as np

from ucran_agents.receiver.config import FrameSettings
from ucran_model.arrays import Complexes, Floats

_DETECTION_RATIO = 3.0  # of the pilots' correlation peak to its mean; noise alone gives up to 2
_LEAST_NOISE_SHARE = 1e-9  # of an antenna's power, for samples that were made without noise


class ReceivedFrame(NamedTuple):
    """Each antenna is scaled so that its noise has unit power."""

    channels: Complexes  # [K, U, A] estimates
    data: Complexes  # [K, N, A] what arrived in the data symbols


def qpsk(seed: int, shape: tuple[int, int]) -> Complexes:
    """Known symbols of unit power. RandomState draws the same in every version of NumPy."""
    return np.exp(0.5j * np.pi * (np.random.RandomState(seed).randint(4, size=shape) + 0.5))


class Waveform:
    def __init__(self, frame: FrameSettings, users: int) -> None:
        self._frame = frame
        half, pilots = frame.subcarriers // 2, frame.pilot_symbols
        self._bins = np.r_[-half:0, 1 : half + 1]
        # Each user turns the common pilots at a rate of its own, which makes them orthogonal.
        turns = np.exp(2j * np.pi * np.outer(range(users), range(pilots)) / pilots)
        self.pilots = qpsk(0, (pilots, frame.subcarriers)) * turns[..., None]  # [U, P, K]
        shape = (frame.data_symbols, frame.subcarriers)
        self.payloads = np.array([qpsk(1 + user, shape) for user in range(users)])  # [U, N, K]
        self._pilot_spectra = np.fft.fft(self._modulate(self.pilots), frame.samples)

        delays = np.arange(0, frame.cyclic_prefix + 0.1, 0.25)
        responses = np.exp(-2j * np.pi * np.outer(self._bins, delays) / frame.fft_size)
        basis, singular, _ = np.linalg.svd(responses, full_matrices=False)
        self._delay_basis = basis[:, singular > 1e-3 * singular[0]]

    def find_start(self, samples: Complexes) -> int | None:
        """Where a frame starts in one frame's length of `samples` [samples, A], if there is one.

        The correlation with the pilots is the power-delay profile. The start is chosen so that
        the profile lies in the middle of the cyclic prefix.
        """
        spectra = np.fft.fft(_at_unit_power(samples).T)
        correlation = np.fft.ifft(spectra[:, None] * self._pilot_spectra.conj())
        profile = (np.abs(correlation) ** 2).sum(axis=(0, 1))
        window = np.hanning(self._frame.cyclic_prefix + 3)[1:-1] ** 0.25  # nearly flat
        energy = np.correlate(np.r_[profile, profile[: len(window) - 1]], window)
        return int(energy.argmax()) if energy.max() > _DETECTION_RATIO * energy.mean() else None

    def receive(self, samples: Complexes) -> ReceivedFrame:
        """Estimate channels and noise from one whole frame, [samples, A].

        The least-squares estimate is h = mean_p y_p x_p*. What it leaves of the pilot symbols is
        noise, with P - U degrees of freedom on each subcarrier. The estimate is then projected
        onto the responses of paths within the cyclic prefix, which removes most of its own noise.
        """
        frame, (users, pilots, subcarriers) = self._frame, self.pilots.shape
        symbols = samples.reshape(pilots + frame.data_symbols, -1, samples.shape[1])
        grid = np.fft.fft(symbols[:, frame.cyclic_prefix :], axis=1, norm="ortho")[:, self._bins]
        grid, sent = grid.swapaxes(0, 1), self.pilots.T  # [K, P + N, A] and [K, P, U]
        channels = sent.conj().swapaxes(1, 2) @ grid[:, :pilots] / pilots
        noise = _power(grid[:, :pilots] - sent @ channels) * pilots / (pilots - users)
        noise = np.maximum(noise, _LEAST_NOISE_SHARE * _power(grid))
        scale = np.where(noise > 0, noise, 1) ** -0.5
        paths = self._delay_basis.conj().T @ channels.reshape(subcarriers, -1)
        smooth = (self._delay_basis @ paths).reshape(channels.shape)
        return ReceivedFrame(smooth * scale, grid[:, pilots:] * scale)

    def _modulate(self, symbols: Complexes) -> Complexes:
        """[U, samples] for `symbols` [U, count, K]."""
        grid = np.zeros((*symbols.shape[:2], self._frame.fft_size), complex)
        grid[..., self._bins] = symbols
        times = np.arange(-self._frame.cyclic_prefix, self._frame.fft_size)
        return np.fft.ifft(grid, norm="ortho")[..., times].reshape(len(symbols), -1)


def _power(values: Complexes) -> Floats:
    """[A] mean power, for `values` [..., A]."""
    return np.asarray((np.abs(values) ** 2).reshape(-1, values.shape[-1]).mean(axis=0))


def _at_unit_power(samples: Complexes) -> Complexes:
    """So that one loud antenna cannot drown the others."""
    power = _power(samples)
    return np.asarray(samples / np.sqrt(np.where(power > 0, power, 1)))
