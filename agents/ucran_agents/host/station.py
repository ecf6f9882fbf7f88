"""A station that emulates nothing, and whose radio stack carries the tasks."""

import contextlib
from pathlib import Path

from ucran_agents.backend import (
    Backend,
    Capacity,
    Decision,
    Heard,
    Holdings,
    LoadFailure,
    Network,
    Outcome,
    Station,
    Tick,
)
from ucran_agents.host.config import HostConfig
from ucran_agents.host.installer import Installer
from ucran_agents.host.loader import Loader
from ucran_agents.host.radio import RadioStack, cluster_fields
from ucran_model import limits


def station_of(config: HostConfig) -> tuple[Station, Capacity]:
    radio, cache, place = config.radio, config.cache, config.position_m
    antennas, max_users = (radio.antennas, radio.max_users) if radio else (1, limits.MAX_USERS)
    return Station(config.id, antennas, (place[0], place[1]) if place else None), Capacity(
        storage_bits=cache.quota_bits,
        cpu_hz=cache.cpu_hz,
        max_users=antennas if max_users is None else max_users,
        load_bps=cache.download_bps,
    )


class HostStation(Backend):
    def __init__(self, config: HostConfig, home: Path) -> None:
        """Commands run in the folder `home`, and relative paths start there."""
        assert config.radio, "without one, the config has a gateway"
        self.station, self._capacity = station_of(config)
        self.runnable_service_ids = config.runnable_service_ids()
        self._services_by_user: dict[str, str] = {}  # of this slot's tasks
        with contextlib.ExitStack() as stack:
            self._radio = RadioStack(config.id, config.radio, config.feed)
            self.feed = self._radio.feed
            stack.callback(self.feed.close)
            self._loader = Loader(Installer(config, home.absolute()))
            stack.pop_all()

    def join(self, network: Network) -> None:
        self._loader.follow(network.catalogue, self._capacity)
        self._radio.join(network)

    def hear(self, tick: Tick) -> Heard:
        heard = self._radio.hear()
        assert isinstance(heard.tasks, list)
        tasks = zip(heard.user_ids, heard.tasks, strict=True)
        self._services_by_user = {user: task.service_id for user, task in tasks if task}
        return heard

    def holdings(self) -> Holdings:
        return Holdings(self._capacity, self._loader.report())

    def outcomes(self) -> list[Outcome | LoadFailure]:
        epoch = self._radio.network.epoch
        return [*self.feed.take_outcomes(epoch), *self._loader.take_failures()]

    def apply(self, decision: Decision) -> None:
        self._loader.hold(decision.services)
        ready = self._loader.ready_ids()
        assignments = [
            {
                **cluster_fields(each),
                "service": (service := self._services_by_user[each.user_id]),
                "at_edge": each.at_edge and (each.anchor_id != self.station.id or service in ready),
            }
            for each in decision.assignments
        ]
        self._radio.publish("decision", slot=decision.slot, assignments=assignments, ready=ready)

    def close(self) -> None:
        self.feed.close()
        self._loader.close()
