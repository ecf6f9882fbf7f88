"""What U users ask for in each slot, out of K services."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ucran_emulator.world.events import station_index
from ucran_emulator.world.randomness import RandomStream, fixed
from ucran_model import InputError
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.scenario import Scenario

IDLE = -1


class Requests(Protocol):
    def at(self, slot: int, present: Bools) -> Ints:
        """[U] each user's service, or IDLE."""


class Popularity:
    """Zipf's law over a ranking that may drift.

    Services are ranked by a score each: a sum of sinusoids with Gaussian frequencies, so that
    scores t apart have correlation exp(-(t / drift)^2).
    """

    _SINUSOIDS = 16

    def __init__(self, scenario: Scenario, users: int) -> None:
        self._settings, self._slot_s = scenario.demand, scenario.control.slot_s
        self._count = len(scenario.services.entries())
        exponents, taste = np.unique(np.resize(scenario.demand.zipf, users), return_inverse=True)
        weight = np.arange(1.0, self._count + 1) ** -exponents[:, None]
        # Each taste's distribution lies in its own unit interval, so one search serves them all.
        cumulative = weight.cumsum(axis=1) / weight.sum(axis=1, keepdims=True)
        self._cumulative = (cumulative + np.arange(len(exponents))[:, None]).ravel()
        self._taste = taste
        self._stream = RandomStream(scenario.seed, "requests")
        drift = fixed(scenario.seed, "drift")
        self._frequency = drift.normal(0, 2**0.5, (self._count, self._SINUSOIDS))
        self._phase = drift.uniform(0, 2 * np.pi, self._frequency.shape)

    def ranking(self, slot: int) -> Ints:
        """[K] the services, the most popular first."""
        if self._settings.drift_s is None:
            return np.arange(self._count)
        age = slot * self._slot_s / self._settings.drift_s
        return np.argsort(np.cos(self._frequency * age + self._phase).sum(axis=1))

    def at(self, slot: int, present: Bools) -> Ints:
        choice, urge = self._stream.at(slot).random((len(present), 2)).T
        found = self._cumulative.searchsorted(self._taste + choice, side="right")
        rank = np.minimum(found - self._taste * self._count, self._count - 1)
        return np.where(present & (urge < self._settings.activity), self.ranking(slot)[rank], IDLE)


class FlashCrowds:
    """For a while, a share of the requests, anywhere or near one station, go to one service."""

    def __init__(
        self, scenario: Scenario, station_ids: Sequence[str], station_xy_m: Floats | None
    ) -> None:
        services = {entry.id: k for k, entry in enumerate(scenario.services.entries())}
        self._crowds = []
        for index, crowd in enumerate(scenario.demand.flash_crowds):
            field, centre_m = f"{scenario.name}: demand.flash_crowds[{index}].near", None
            if crowd.near is not None:
                if station_xy_m is None:
                    raise InputError(f"{field}: the CSI trace has no positions; remove it")
                centre_m = station_xy_m[station_index(crowd.near, station_ids, field)]
            stream = RandomStream(scenario.seed, f"flash crowd {index}")
            self._crowds.append((crowd, services[crowd.service], centre_m, stream))

    def divert(self, slot: int, service: Ints, xy_m: Floats | None) -> None:
        """Change `service` [U] in place, for users at `xy_m` [U or more, 2]."""
        for crowd, wanted, centre_m, stream in self._crowds:
            if crowd.covers(slot):
                joins = (service != IDLE) & (stream.at(slot).random(len(service)) < crowd.share)
                if centre_m is not None and xy_m is not None:
                    distance_m = np.linalg.norm(xy_m[: len(service)] - centre_m, axis=1)
                    joins &= distance_m <= crowd.radius_m
                service[joins] = wanted


class TaskSizes:
    def __init__(self, scenario: Scenario) -> None:
        demand = scenario.demand
        ranges = [
            (entry.task_bits or demand.task_bits, entry.task_cycles or demand.task_cycles)
            for entry in scenario.services.entries()
        ]
        # A last row of zeros serves the index -1 of users without a task.
        self._low = np.array([(bits.min, cycles.min) for bits, cycles in ranges] + [(0, 0)])
        high = np.array([(bits.max, cycles.max) for bits, cycles in ranges] + [(0, 0)])
        self._width = high - self._low
        self._stream = RandomStream(scenario.seed, "task sizes")

    def at(self, slot: int, service: Ints) -> Floats:
        """[U, 2] bits and cycles, each uniform over the range of the user's `service` [U]."""
        draws = self._stream.at(slot).random((len(service), 2))
        sizes: Floats = self._low[service] + self._width[service] * draws
        return sizes
