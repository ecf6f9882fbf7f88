"""What U users ask for in each slot, out of K services."""

import functools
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


class SessionStarts:
    """When each of U users last began a session: a Poisson process, readable at any slot.

    Time is cut into blocks of one mean session. Each block draws its own exponential gaps, which
    is exact because they have no memory. Every user also begins a session in slot 0.
    """

    _GAPS = 18  # a block holds more starts than this once in 10^17

    def __init__(self, seed: int, users: int, mean_slots: float) -> None:
        self._stream, self._users = RandomStream(seed, "sessions"), users
        self._mean_slots = mean_slots
        self._draws = functools.lru_cache(maxsize=32)(self._draw)

    def at(self, slot: int) -> tuple[Ints, Floats]:
        """[U] the slot in which each present session began, and [U] its own uniform number."""
        block, elapsed = divmod(slot / self._mean_slots, 1)
        start, choice = np.zeros(self._users), np.zeros(self._users)
        unknown = np.arange(self._users)
        while len(unknown):
            times, choices = (each[unknown] for each in self._draws(int(block)))
            last = (times <= elapsed).sum(axis=1) - 1
            found = last >= (0 if block == 0 else 1)  # only block 0 has a start at its own start
            start[unknown[found]] = block + times[found, last[found]]
            choice[unknown[found]] = choices[found, last[found]]
            unknown, block, elapsed = unknown[~found], block - 1, 1.0
        return np.minimum(np.ceil(start * self._mean_slots), slot).astype(int), choice

    def _draw(self, block: int) -> tuple[Floats, Floats]:
        """[U, gaps] the times within `block` from 0 on, and a uniform number for each."""
        draws = self._stream.at(block).random((self._users, 2, self._GAPS))
        gaps = -np.log1p(-draws[:, 0])
        return gaps.cumsum(axis=1) - gaps[:, :1], draws[:, 1]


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
        self._sessions = None
        if (session_s := scenario.demand.session_s) is not None:
            self._sessions = SessionStarts(scenario.seed, users, session_s / self._slot_s)
        self._session_choice, self._session_service = np.full(users, -1.0), np.full(users, IDLE)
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
        if self._sessions:
            service = self._service_of_session(*self._sessions.at(slot))
        else:
            service = self.ranking(slot)[self._rank(choice)]
        return np.where(present & (urge < self._settings.activity), service, IDLE)

    def _rank(self, choice: Floats) -> Ints:
        """[U] the rank that each uniform number in `choice` [U] stands for."""
        found = self._cumulative.searchsorted(self._taste + choice, side="right")
        rank: Ints = np.minimum(found - self._taste * self._count, self._count - 1)
        return rank

    def _service_of_session(self, start: Ints, choice: Floats) -> Ints:
        """[U] what each user drew in the slot `start` [U], from the popularity of that moment."""
        if (new := choice != self._session_choice).any():
            rank = self._rank(choice)
            for slot in np.unique(start[new]).tolist():
                self._session_service[start == slot] = self.ranking(slot)[rank[start == slot]]
            self._session_choice = choice
        return self._session_service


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
