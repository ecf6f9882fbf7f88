"""Modelled channels: path loss, shadowing and fading, for U users and M stations."""

import numpy as np

from ucran_emulator.world.air import Gains
from ucran_emulator.world.mobility import Whereabouts
from ucran_emulator.world.nearest import NearestStations
from ucran_emulator.world.own_models import OwnPathLoss
from ucran_emulator.world.pathloss import LIGHT_MPS, MIN_DISTANCE_M, URBAN, paper_loss_db
from ucran_emulator.world.randomness import (
    GaussianField,
    RandomStream,
    complex_normal,
    fixed,
    phasors,
)
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.scenario import Scenario

_LOS_DISTANCE_M = 50.0  # over which line of sight persists: TR 38.901, Table 7.6.3.1-2
_NEPERS_PER_DB = np.log(10) / 20


class LargeScale:
    """Path loss and shadowing, which depend on where a user is and on nothing else."""

    def __init__(self, scenario: Scenario, station_xy_m: Floats) -> None:
        self._scenario, self._station_xy_m = scenario, station_xy_m
        seed, count = scenario.seed, len(station_xy_m)
        distance_m = scenario.channel.shadowing_distance_m
        self._shadowing = GaussianField(fixed(seed, "shadowing"), count, distance_m)
        self._sight = GaussianField(fixed(seed, "line of sight"), count, _LOS_DISTANCE_M)
        has_own = scenario.channel.path_loss_model is not None
        self._own = OwnPathLoss(scenario, station_xy_m) if has_own else None

    def loss_db(self, xy_m: Floats, near: NearestStations | None = None) -> Floats:
        """[U, M] for users at `xy_m` [U, 2]; or [U, C] for the `near` stations."""
        channel = self._scenario.channel
        stations = near.table if near and not self._own else slice(None)
        east, north = (
            xy_m[:, axis, None] - self._station_xy_m[:, axis][stations] for axis in (0, 1)
        )
        ground_m = np.maximum(np.sqrt(east**2 + north**2), MIN_DISTANCE_M)
        if self._own:
            loss_db = self._own.loss_db(ground_m, xy_m)
            loss_db = np.take_along_axis(loss_db, near.table, axis=1) if near else loss_db
        elif urban := URBAN.get(channel.path_loss):
            los = self._in_sight(xy_m, near, urban.los_probability(ground_m))
            station_m = self._scenario.stations.height_m or urban.station_height_m
            user_m = self._scenario.users.height_m
            loss_db = urban.loss_db(ground_m, los, channel.carrier_hz, station_m, user_m)
            if channel.shadowing_db is None:
                return loss_db + np.where(los, *urban.shadowing_db) * self._shadowing.at(xy_m, near)
        else:
            loss_db = paper_loss_db(ground_m)
        if channel.shadowing_db:
            loss_db += channel.shadowing_db * self._shadowing.at(xy_m, near)
        return loss_db

    def _in_sight(self, xy_m: Floats, near: NearestStations | None, probability: Floats) -> Bools:
        choice = self._scenario.channel.line_of_sight
        if choice != "random":
            return np.full(probability.shape, choice == "always")
        from scipy.special import ndtr  # slow to import, and only needed here

        return np.asarray(ndtr(self._sight.at(xy_m, near)) <= probability)


class Jakes:
    """Rayleigh fading with correlation J0(2 pi x) between places x wavelengths apart.

    N waves leave each user at evenly spread angles a_n, and reach antenna j with phase p_nj:
    h_j(x) = sum_n exp(2 pi i (x cos a_n + q_n + p_nj)) / sqrt(N). That is one matrix product a
    slot. The phases of a station's antennas form orthogonal rows, so they fade independently.
    """

    _MIN_WAVES = 64

    def __init__(self, generator: np.random.Generator, shape: tuple[int, int, int]) -> None:
        users, stations, antennas = self._shape = shape
        waves = max(self._MIN_WAVES, antennas)
        # An offset near a quarter step keeps mirrored waves from sharing a Doppler shift.
        offset = generator.uniform(0.1, 0.4, (users, 1))
        self._cosines = np.cos(2 * np.pi * (np.arange(waves) + offset) / waves)
        self._start = generator.random((users, waves))
        ramp = generator.permutation(waves)[:, None, None] * np.arange(antennas) / waves
        arrival = phasors(generator.random((waves, stations, 1)) + ramp)
        self._arrival = arrival.reshape(waves, -1) / np.float32(waves**0.5)

    def at(self, wavelengths: Floats, near: NearestStations | None = None) -> Gains:
        """[U, M, A], or [U, C, A], after each user has moved `wavelengths` [U]."""
        leaving = phasors(wavelengths[:, None] * self._cosines + self._start)
        if near:
            return near.product(leaving, self._arrival.reshape(-1, *self._shape[1:]))
        return (leaving @ self._arrival).reshape(self._shape)


class ModelledChannels:
    def __init__(self, scenario: Scenario, station_xy_m: Floats, antennas: Ints, users: int):
        self._settings, self._slot_s = scenario.channel, scenario.control.slot_s
        self._shape = (users, len(antennas), int(antennas.max()))
        self._exists = np.arange(antennas.max()) < antennas[:, None]
        self._are_unequal = not self._exists.all()
        self._large_scale = LargeScale(scenario, station_xy_m)
        self._fading = RandomStream(scenario.seed, "fading")
        self._jakes = None
        if self._settings.fading == "jakes":
            self._jakes = Jakes(self._fading.at(0), self._shape)
        self._station_xy_m, self._last_xy_m = station_xy_m, np.zeros(0)
        self._near: NearestStations | None = None

    @property
    def nearest(self) -> Ints | None:
        """[U, C] the stations of the last gains, if the world is sparse."""
        return self._near.table if self._near else None

    def at(self, slot: int, where: Whereabouts) -> Gains:
        """[U, M, A] amplitude gains; [U, C, A] in a sparse world."""
        if where.xy_m is not self._last_xy_m:  # users who stand still keep their loss
            count = self._settings.nearest_stations
            if count and count < len(self._station_xy_m) and len(where.xy_m):
                self._near = NearestStations(where.xy_m, self._station_xy_m, count)
            loss_db = self._large_scale.loss_db(where.xy_m, self._near)
            gain_db = self._settings.gain_offset_db - loss_db
            amplitude = np.exp(np.minimum(gain_db, 0) * _NEPERS_PER_DB).astype(np.float32)
            self._amplitude, self._last_xy_m = amplitude[..., None], where.xy_m
        gains = self._small_scale(slot, where)
        parts = gains.view(np.float32)
        parts *= self._amplitude
        if self._are_unequal:
            gains *= self._exists[self._near.table] if self._near else self._exists
        return gains

    def _small_scale(self, slot: int, where: Whereabouts) -> Gains:
        settings, near = self._settings, self._near
        if self._jakes and settings.doppler_hz is None:
            return self._jakes.at(where.travelled_m * (settings.carrier_hz / LIGHT_MPS), near)
        if self._jakes and settings.doppler_hz is not None:
            turns = settings.doppler_hz * self._slot_s * slot
            return self._jakes.at(np.full(self._shape[0], turns), near)
        if settings.fading == "rayleigh":
            shape = (*near.table.shape, self._shape[2]) if near else self._shape
            return complex_normal(self._fading.at(slot), shape)
        # Without fading, each link keeps the phases that it has in slot 0.
        phases = self._fading.at(0).random(self._shape)
        return phasors(
            np.take_along_axis(phases, near.table[..., None], axis=1) if near else phases
        )
