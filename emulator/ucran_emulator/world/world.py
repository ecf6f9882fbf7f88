"""A scenario's components, put together."""

import numpy as np

from ucran_emulator.files.csi import read_csi
from ucran_emulator.world.air import Air, Gains
from ucran_emulator.world.demand import IDLE, FlashCrowds, Popularity, Requests, TaskSizes
from ucran_emulator.world.estimation import ChannelEstimator
from ucran_emulator.world.events import Faults
from ucran_emulator.world.geography import Area, listed_sites, unique_ids
from ucran_emulator.world.layout import numbered
from ucran_emulator.world.mobility import Visits
from ucran_emulator.world.own_models import OwnDemand
from ucran_emulator.world.randomness import RandomStream, fixed
from ucran_emulator.world.replay import ReplayedRequests
from ucran_emulator.world.scenes import ModelledScene, RecordedScene, Scene
from ucran_model.arrays import Bools, Floats, Ints, read_only
from ucran_model.scenario import Scenario


def count_stations(scenario: Scenario) -> int:
    """How many stations the world has. Reads a file only where that sets the number."""
    if scenario.channel.trace:
        return int(read_csi(scenario.channel.trace).gains.shape[2])
    stations = scenario.stations
    if stations.file and not stations.count:
        return len(listed_sites(stations.file, Area(scenario), None)[0])
    return stations.count or 0


class World:
    """Everything outside the controller's reach. `at` depends on scenario, seed and slot alone.

    The arrays are [M], one entry a station. One thread at a time may call `at`.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        stations, seed = scenario.stations, scenario.seed
        scene: Scene = (
            RecordedScene(scenario, read_csi(scenario.channel.trace))
            if scenario.channel.trace
            else ModelledScene(scenario)
        )
        self._scene = scene
        self.station_ids, self.user_ids = scene.station_ids, scene.user_ids
        self.station_xy_m = scene.station_xy_m
        self.antennas: Ints = read_only(scene.antennas)
        count = len(self.station_ids)
        self.max_users: Ints = read_only(np.resize(stations.max_users or self.antennas, count))
        self.noise_w: Floats = read_only(np.resize(stations.noise_w, count))
        error_db = scenario.channel.estimation_error_db
        error = 0.0 if error_db is None else 10 ** (error_db / 10)
        self.estimation_error: Floats = read_only(np.full(count, error))
        self.load_bps: Floats = read_only(np.resize([r or 0.0 for r in stations.load_bps], count))
        backhaul_bps = [rate or 0.0 for rate in stations.backhaul_bps]
        self.backhaul_bps: Floats = read_only(np.resize(backhaul_bps, count))
        self._capacity = np.stack(
            [np.resize(stations.storage_bits, count), np.resize(stations.cpu_hz, count)]
        )

        self.user_count, self.background_count = len(scene.user_ids), scene.background_count
        users, extra = self.user_count, self.background_count
        shared = scenario.control.clustering == "shared"
        self.users_per_band = int(self.max_users.min() if shared else self.max_users.sum())
        self.band_count = scenario.users.bands
        if scenario.channel.trace:  # it set the number of users, so it may need more bands
            self.band_count = max(self.band_count, -(-users // max(self.users_per_band, 1)))
        self._ids = np.array(unique_ids([*scene.user_ids, *numbered("bg", extra)], ""), object)
        self._band = np.concatenate([np.arange(users), np.arange(extra)]) % self.band_count
        self._power_w = np.concatenate(
            [np.resize(scenario.users.power_w, users), np.full(extra, scenario.background.power_w)]
        )
        churn = scenario.users.churn
        self._visits = Visits(fixed(seed, "churn"), churn, users) if churn else None
        self._requests: Requests
        if scenario.demand.model is not None:
            self._requests = OwnDemand(scenario, scene.positions_m)
        elif scenario.demand.trace:
            self._requests = ReplayedRequests(scenario, scenario.demand.trace, scene.user_ids)
        else:
            self._requests = Popularity(scenario, users)
        self._crowds = FlashCrowds(scenario, self.station_ids, self.station_xy_m)
        self._sizes = TaskSizes(scenario)
        self._estimator = ChannelEstimator(scenario, self.antennas, self.noise_w)
        self._faults = Faults(scenario, self.station_ids)
        self._attachments = RandomStream(seed, "background clusters")
        self._availability = RandomStream(seed, "availability")

    def at(self, slot: int) -> Air:
        users = self.user_count
        channel, xy_m, present = self._scene.at(slot)
        ids, present = self._ids, present[:users]
        if self._visits:
            visiting, visit = self._visits.at(slot * self.scenario.control.slot_s)
            present = present & visiting
            ids = ids.copy()
            for user in np.flatnonzero(present & (visit > 0)):
                ids[user] += f"~{visit[user]:.0f}"
        service = np.full(len(ids), IDLE)
        service[:users] = self._requests.at(slot, present)
        self._crowds.divert(slot, service[:users], xy_m)
        sizes = self._sizes.at(slot, service)

        sending = service != IDLE
        sending[users:] = True
        rows = slice(None) if np.count_nonzero(sending) == len(ids) else np.flatnonzero(sending)
        true: Gains = channel[rows]
        nearest = None if self._scene.nearest is None else self._scene.nearest[rows]
        estimate, heard = self._estimator.at(slot, true, self._power_w[rows], nearest)
        capacity = self._capacity
        if (availability := self.scenario.stations.availability) < 1:
            there = self._availability.at(slot).random(capacity.shape) < availability
            capacity = capacity * there
        down, report_lost, report_delay_s = self._faults.at(slot)
        return Air(
            user_ids=tuple(ids[rows].tolist()),
            band=self._band[rows],
            power_w=self._power_w[rows],
            user_xy_m=None if xy_m is None else xy_m[rows],
            service=service[rows],
            bits=sizes[rows, 0],
            cycles=sizes[rows, 1],
            attached=self._attached(slot)[rows],
            channel=true,
            estimate=estimate,
            heard=heard,
            nearest=nearest,
            storage_bits=capacity[0],
            cpu_hz=capacity[1],
            down=down,
            report_lost=report_lost,
            report_delay_s=report_delay_s,
        )

    def _attached(self, slot: int) -> Bools:
        """[users, M] a fresh random cluster for each background user."""
        count, extra = len(self.station_ids), self.background_count
        attached = np.zeros((self.user_count + extra, count), dtype=bool)
        if extra:
            sizes = self.scenario.background.cluster_size
            draws = self._attachments.at(slot).random((extra, count + 1))
            size = sizes.min + np.floor(draws[:, :1] * (sizes.max - sizes.min + 1))
            attached[self.user_count :] = draws[:, 1:].argsort(axis=1) < size
        return attached
