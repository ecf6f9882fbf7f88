"""Users' own models of path loss, mobility and demand, and their adapters to the world.

A model is a function of what it is given. That keeps the world a function of scenario, seed and
slot, so every policy meets the same world, and a restarted emulator goes on where it stopped.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ucran_emulator.world.mobility import Mobility, Whereabouts
from ucran_emulator.world.randomness import RandomStream
from ucran_model import InputError
from ucran_model.arrays import Bools, Floats, Ints, read_only
from ucran_model.plugins import describe, instantiate
from ucran_model.scenario import Scenario

MODEL_KEYS = ("channel.path_loss_model", "users.mobility_model", "demand.model")
_ODOMETER_SLOTS = 1024  # bounds the work of reading a slot out of order


@dataclass(frozen=True, eq=False)
class PathLossInput:
    """The links between U users and M stations. Positions are metres from the area's centre."""

    distance_m: Floats  # [U, M] along the ground, and at least 10 m
    user_xy_m: Floats  # [U, 2]
    station_xy_m: Floats  # [M, 2]
    carrier_hz: float
    rng: np.random.Generator  # gives the same numbers in every slot of a seed


@dataclass(frozen=True, eq=False)
class MobilityInput:
    """A moment in the life of U users. Positions are metres from the area's centre."""

    time_s: float
    start_xy_m: Floats  # [U, 2] where the scenario places them at first
    rng: np.random.Generator  # gives the same numbers in every slot of a seed


@dataclass(frozen=True, eq=False)
class DemandInput:
    """A slot in which U users may each ask for one of K services."""

    slot: int
    time_s: float
    user_count: int
    service_count: int
    user_xy_m: Floats | None  # [U, 2]; None where a CSI trace has no positions
    rng: np.random.Generator  # gives other numbers in each slot


class PathLossModel(ABC):
    """Takes the place of `channel.path_loss`. The scenario's shadowing and fading come on top."""

    @abstractmethod
    def loss_db(self, links: PathLossInput) -> ArrayLike:
        """[U, M] the loss of each link in dB, which is positive."""


class MobilityModel(ABC):
    """Takes the place of the random waypoints, for all but the background users."""

    @abstractmethod
    def positions_m(self, moment: MobilityInput) -> ArrayLike:
        """[U, 2] each user's metres east and north of the area's centre."""


class DemandModel(ABC):
    """Takes the place of Zipf's law. Task sizes, churn and flash crowds stay the scenario's."""

    @abstractmethod
    def services(self, moment: DemandInput) -> ArrayLike:
        """[U] the service that each user asks for, as an index from 0 to K - 1, or -1 for none."""


class _CheckedModel:
    """Calls a user's model, and blames it for an answer that the world cannot use."""

    def __init__(self, scenario: Scenario, key: str, base: type, method: str) -> None:
        section, field = key.split(".")
        self._where, self._trusted = f"{scenario.name}: {key}", False
        try:
            model = instantiate(copy.deepcopy(getattr(getattr(scenario, section), field)), base)
        except InputError as error:
            raise self.fault(str(error)) from error
        self._method = getattr(model, method)

    def fault(self, what: str) -> InputError:
        return InputError(f"{self._where}: {what}")

    def __call__(self, inputs: Callable[[], object], shape: tuple[int, ...]) -> Floats:
        answer = self._ask(inputs(), shape)
        if not self._trusted and not np.array_equal(answer, self._ask(inputs(), shape)):
            raise self.fault(
                "it gave two answers for one slot; keep no state between calls, and draw random "
                "numbers only from the `rng` that it is given"
            )
        self._trusted = True
        return answer

    def _ask(self, inputs: object, shape: tuple[int, ...]) -> Floats:
        try:
            answer = np.array(self._method(inputs), dtype=float)
        except Exception as error:
            raise self.fault(describe(error)) from error
        if answer.shape != shape:
            raise self.fault(f"it must return an array of shape {shape}, not {answer.shape}")
        if not np.isfinite(answer).all():
            raise self.fault("it returned a number that is not finite")
        return answer


def _frozen(array: Floats) -> Floats:
    return read_only(array.copy())


class OwnPathLoss:
    def __init__(self, scenario: Scenario, station_xy_m: Floats) -> None:
        self._model = _CheckedModel(scenario, MODEL_KEYS[0], PathLossModel, "loss_db")
        self._station_xy_m, self._carrier_hz = _frozen(station_xy_m), scenario.channel.carrier_hz
        self._stream = RandomStream(scenario.seed, "own path loss")

    def loss_db(self, ground_m: Floats, xy_m: Floats) -> Floats:
        places = _frozen(ground_m), _frozen(xy_m), self._station_xy_m
        loss_db = self._model(
            lambda: PathLossInput(*places, self._carrier_hz, self._stream.at(0)), ground_m.shape
        )
        if loss_db.size and loss_db.max() < 0:
            raise self._model.fault("every loss is below 0 dB; return a loss, not a gain")
        return loss_db


class OwnMobility:
    """Moves the first `users` of those whom `others` places.

    Fading follows the distance travelled, which is summed slot by slot. The sum starts afresh
    every 1,024 slots, so that any slot can be read without all those before it.
    """

    def __init__(self, scenario: Scenario, others: Mobility, users: int) -> None:
        self._model = _CheckedModel(scenario, MODEL_KEYS[1], MobilityModel, "positions_m")
        self._start, self._slot_s = others.at(0.0), scenario.control.slot_s
        self._start_xy_m = _frozen(self._start.xy_m[:users])
        self._stream = RandomStream(scenario.seed, "own mobility")
        self._slot, self._last = -1, self._start

    def at(self, time_s: float) -> Whereabouts:
        wanted = round(time_s / self._slot_s)
        first = wanted - wanted % _ODOMETER_SLOTS
        present = np.ones(len(self._start.xy_m), dtype=bool)
        if not first <= self._slot <= wanted:
            xy_m = self._positions_m(first)
            moved_m = np.linalg.norm(xy_m - self._start.xy_m, axis=1)
            self._slot, self._last = first, Whereabouts(xy_m, moved_m, present)
        while self._slot < wanted:
            xy_m = self._positions_m(self._slot + 1)
            moved_m = self._last.travelled_m + np.linalg.norm(xy_m - self._last.xy_m, axis=1)
            self._slot, self._last = self._slot + 1, Whereabouts(xy_m, moved_m, present)
        return self._last

    def _positions_m(self, slot: int) -> Floats:
        start = self._start_xy_m
        xy_m = self._model(
            lambda: MobilityInput(slot * self._slot_s, start, self._stream.at(0)), start.shape
        )
        return np.concatenate([xy_m, self._start.xy_m[len(start) :]])


class OwnDemand:
    def __init__(self, scenario: Scenario, positions_m: Callable[[int], Floats | None]) -> None:
        self._model = _CheckedModel(scenario, MODEL_KEYS[2], DemandModel, "services")
        self._count, self._slot_s = len(scenario.services.entries()), scenario.control.slot_s
        self._positions_m, self._stream = positions_m, RandomStream(scenario.seed, "own demand")

    def at(self, slot: int, present: Bools) -> Ints:
        xy_m, users = self._positions_m(slot), len(present)
        places = None if xy_m is None else _frozen(xy_m[:users])
        facts = slot, slot * self._slot_s, users, self._count, places
        service = self._model(lambda: DemandInput(*facts, self._stream.at(slot)), (users,))
        if not np.isin(service, np.arange(-1, self._count)).all():
            raise self._model.fault(f"a service is a whole number from -1 to {self._count - 1}")
        return np.where(present, service.astype(int), -1)
