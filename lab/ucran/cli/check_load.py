"""Whether a scenario's network can carry what its users offer, estimated from a sample of slots.

The estimates are kind to the network: clusters are never full, stations know their channels, and
the caches hold just what is asked for most. They are the same with queues and without.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from ucran_emulator.world import Air, World
from ucran_model import radio
from ucran_model.arrays import Floats
from ucran_model.problem import Channels

_USERS_A_SLOT = 64  # whose uplink is worked out


@dataclass(frozen=True)
class OfferedLoad:
    """What is offered, over what can be carried."""

    air: float  # upload time per unit of time, which a tenth of the users reach or pass
    cpu: float | None  # against all the copies that fit the stations; None if none fits
    backhaul: float | None  # of what the caches must miss; None where backhauls are unlimited

    def overloads(self) -> Iterator[str]:
        if self.air > 1:
            yield (
                f"the air is overloaded: tasks arrive {self.air:.3g} times as fast as the "
                "weakest tenth of the users can upload them; "
                "check demand.task_data, demand.activity and network.bandwidth"
            )
        if self.cpu and self.cpu > 1:
            yield (
                f"the edge is overloaded: tasks need {self.cpu:.3g} times the CPU of the copies "
                "that fit the stations; check demand.task_cycles, services.cpu and stations.cpu"
            )
        if self.backhaul and self.backhaul > 1:
            yield (
                f"the backhaul is overloaded: cloud tasks need {self.backhaul:.3g} times its rate; "
                "check stations.backhaul, demand.task_data and control.budget"
            )


class LoadSample:
    """Adds up the tasks of some of a world's slots."""

    def __init__(self, world: World) -> None:
        self._world, self._catalogue = world, world.scenario.catalogue()
        self._bits, self._cycles = np.zeros((2, len(self._catalogue)))
        self._uplinks_s: dict[str, list[float]] = defaultdict(list)
        self._slots = self._tasks = self._links = 0

    def add(self, air: Air) -> None:
        tasks = int((air.service >= 0).sum())
        self._slots, self._tasks = self._slots + 1, self._tasks + tasks
        candidates = self._world.scenario.control.max_candidates
        self._links += int(np.minimum(air.heard[:tasks].sum(axis=1), candidates).sum())
        np.add.at(self._bits, air.service[:tasks], air.bits[:tasks])
        np.add.at(self._cycles, air.service[:tasks], air.cycles[:tasks])
        for user, uplink_s in enumerate(self._uplink_s(air, min(tasks, _USERS_A_SLOT))):
            if air.heard[user].any():  # a user out of range has a warning of its own
                self._uplinks_s[air.user_ids[user]].append(uplink_s)

    def load(self) -> OfferedLoad:
        world, scenario = self._world, self._world.scenario
        sampled_s = self._slots * scenario.control.slot_s
        tasks_per_user_s = self._tasks / max(world.user_count, 1) / sampled_s
        uplink_s = np.percentile([fmean(each) for each in self._uplinks_s.values()] or [0.0], 90)
        edge_hz = self._edge_hz()
        cpu = self._cycles.sum() / sampled_s / edge_hz if edge_hz else None
        backhaul = None
        if world.backhaul_bps.all():
            edge_share = min(self._cached_share(), 1 / max(cpu, 1)) if cpu else 0
            cloud_bps = (1 - edge_share) * self._bits.sum() / sampled_s
            backhaul = round(float(cloud_bps / world.backhaul_bps.sum()), 3)
        return OfferedLoad(
            air=round(float(uplink_s * tasks_per_user_s), 3),
            cpu=None if cpu is None else round(float(cpu), 3),
            backhaul=backhaul,
        )

    def _uplink_s(self, air: Air, count: int) -> Floats:
        """[count] for the first users, each through its strongest stations with MMSE combining."""
        scenario = self._world.scenario
        scale = np.sqrt(air.power_w[:, None] / self._world.noise_w)
        channels = Channels.from_dense(air.channel.astype(complex) * scale[..., None], air.heard)
        rank = np.argsort(-channels.snr[channels.link[:count]], axis=1).argsort(axis=1)
        clusters = (rank < scenario.control.max_cluster_size) & air.heard[:count]
        sinr = radio.sinr("mmse", channels, air.band, clusters, count)
        bandwidth_hz, timeout_s = scenario.network.bandwidth_hz, scenario.control.timeout_s
        return radio.uplink_s(air.bits[:count], sinr, bandwidth_hz, timeout_s)

    def _cached_share(self) -> float:
        """The largest share of the tasks' bits whose service can be cached near its user.

        A user's candidate stations have their share of the budget and of the storage. Each of
        those limits is a fractional knapsack.
        """
        scenario, count = self._world.scenario, len(self._world.station_ids)
        nearby = self._links / max(self._tasks, 1) / count
        storage_bits = np.resize(scenario.stations.storage_bits, count).sum()
        cost, size_bits = np.array([(s.cost, s.size_bits) for s in self._catalogue]).T
        shares = []
        for weight, room in ((cost, scenario.control.budget), (size_bits, storage_bits)):
            order = np.argsort(weight / np.maximum(self._bits, 1e-9))
            used, cached_bits = (np.cumsum([0, *each[order]]) for each in (weight, self._bits))
            shares.append(np.interp(room * nearby, used, cached_bits) / max(cached_bits[-1], 1))
        return float(min(shares))

    def _edge_hz(self) -> float:
        """The most CPU that copies can reserve: each station's own, or what its storage holds."""
        stations, count = self._world.scenario.stations, len(self._world.station_ids)
        size_bits, cpu_hz = np.array([(s.size_bits, s.cpu_hz) for s in self._catalogue]).T
        total_hz = 0.0
        for room_bits, own_hz in zip(
            np.resize(stations.storage_bits, count), np.resize(stations.cpu_hz, count), strict=True
        ):
            fits = (size_bits <= room_bits) & (cpu_hz <= own_hz)
            copies = np.divide(
                room_bits, size_bits, np.full(len(fits), np.inf), where=size_bits > 0
            )
            total_hz += min(own_hz, (copies * cpu_hz)[fits].max(initial=0))
        return total_hz * stations.availability
