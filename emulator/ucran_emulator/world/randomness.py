"""Random processes that can be read at any slot without running through the slots before."""

import numpy as np
from numpy.typing import NDArray

from ucran_emulator.world.air import Gains
from ucran_emulator.world.nearest import NearestStations
from ucran_model.arrays import Floats, Ints


class RandomStream:
    """The random numbers of one component. Drawing more or fewer disturbs no other stream."""

    def __init__(self, seed: int, component: str) -> None:
        self._bits = np.random.Philox(np.random.SeedSequence(seed, spawn_key=component.encode()))
        self._generator = np.random.Generator(self._bits)
        self._state = self._bits.state

    def at(self, slot: int) -> np.random.Generator:
        """The generator, wound to the start of `slot`'s own block of 2^128 counters."""
        self._state["state"]["counter"][2] = slot
        self._bits.state = self._state
        return self._generator


def fixed(seed: int, component: str) -> np.random.Generator:
    """A generator for what a component draws once."""
    return RandomStream(seed, component).at(0)


def complex_normal(generator: np.random.Generator, shape: tuple[int, ...]) -> Gains:
    """Circular Gaussian numbers of unit mean power."""
    parts = generator.standard_normal((*shape, 2), dtype=np.float32) * np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]


def phasors(turns: Floats) -> Gains:
    """exp(2 pi j turns). Whole turns go first, so single precision holds at any slot."""
    angle = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    result = np.empty(turns.shape, dtype=np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


class Laps:
    """Each of U users goes round its own loop of legs with the given `lengths` [U, legs]."""

    def __init__(self, lengths: Floats) -> None:
        self._lengths = np.maximum(lengths, 1e-9)
        self._ends = self._lengths.cumsum(axis=1)
        self._rows = np.arange(len(lengths))
        self.total: Floats = self._ends[:, -1]

    def locate(self, progress: Floats) -> tuple[Floats, Ints, Floats]:
        """The laps done, the current leg and the share of it done after `progress`; each [U]."""
        laps, rest = np.divmod(progress, self.total)
        leg = (self._ends > rest[:, None]).argmax(axis=1)
        return laps, leg, 1 - (self._ends[self._rows, leg] - rest) / self._lengths[self._rows, leg]


class GaussianField:
    """M nearly independent unit Gaussian maps with correlation exp(-distance / `distance_m`).

    Each is a sum of plane waves. The wave numbers k follow the spectrum of that correlation,
    whose distribution in the plane is 1 - (1 + (k distance_m)^2)^(-1/2).
    """

    _WAVES = 128

    def __init__(self, generator: np.random.Generator, maps: int, distance_m: float) -> None:
        tail = (np.arange(self._WAVES) + 1 - generator.random(self._WAVES)) / self._WAVES
        turns_per_m = np.sqrt(tail**-2 - 1) / distance_m / (2 * np.pi)
        # Steps of the golden angle give waves of like length unlike directions.
        angle = generator.uniform(0, 2 * np.pi) + np.arange(self._WAVES) * np.pi * (3 - 5**0.5)
        self._waves = turns_per_m * np.stack([np.cos(angle), np.sin(angle)])
        weights = phasors(generator.random((maps, self._WAVES))).view(np.float32)
        self._weights = weights.T * np.float32((2 / self._WAVES) ** 0.5)

    def at(self, xy_m: Floats, near: NearestStations | None = None) -> NDArray[np.float32]:
        """[U, M] each map's value at the points `xy_m` [U, 2]; or [U, C] those of the `near`."""
        waves = phasors(xy_m @ self._waves).view(np.float32)
        if near:
            return near.product(waves, np.ascontiguousarray(self._weights)[..., None])[..., 0]
        return waves @ self._weights
