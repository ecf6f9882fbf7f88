"""A station that emulates nothing."""

import contextlib
from pathlib import Path

from ucran_agents.admission import fitting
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
from ucran_agents.host.feed import Feed
from ucran_agents.host.inbox import Inbox
from ucran_agents.host.installer import Installer
from ucran_agents.host.loader import Loader


class HostStation(Backend):
    _network: Network

    def __init__(self, config: HostConfig, home: Path) -> None:
        """Commands run in the folder `home`, and relative paths start there."""
        radio, feed, cache, place = config.radio, config.feed, config.cache, config.position_m
        self.station = Station(config.id, radio.antennas, (place[0], place[1]) if place else None)
        self._capacity = Capacity(
            storage_bits=cache.quota_bits,
            cpu_hz=cache.cpu_hz,
            max_users=radio.antennas if radio.max_users is None else radio.max_users,
            load_bps=cache.download_bps,
        )
        self._services_by_user: dict[str, str] = {}  # of this slot's tasks
        inbox = Inbox(radio.antennas, radio.noise_w, radio.gain_offset_db, feed.stale_after_s)
        with contextlib.ExitStack() as stack:
            self.feed = Feed(inbox, feed.listen, feed.publish, feed.publish_format)
            stack.callback(self.feed.close)
            self._loader = Loader(Installer(config, home.absolute()))
            stack.pop_all()

    def join(self, network: Network) -> None:
        self._network, catalogue = network, network.catalogue
        self.feed.join(network.slot_s)
        # If the catalogue has changed, a new file is fetched and a new CPU means a restart.
        listed = [catalogue[s.id] for s in self._loader.held() if s.id in catalogue]
        self._loader.hold(fitting(listed, self._capacity))
        self._publish_network()

    def hear(self, tick: Tick) -> Heard:
        if self.feed.has_new_subscriber():
            self._publish_network()
        heard = self.feed.take_heard(self._network.catalogue)
        assert isinstance(heard.tasks, list)
        tasks = zip(heard.user_ids, heard.tasks, strict=True)
        self._services_by_user = {user: task.service_id for user, task in tasks if task}
        return heard

    def holdings(self) -> Holdings:
        return Holdings(self._capacity, self._loader.remaining_bits())

    def outcomes(self) -> list[Outcome | LoadFailure]:
        return [*self.feed.take_outcomes(self._network.epoch), *self._loader.take_failures()]

    def apply(self, decision: Decision) -> None:
        self._loader.hold(decision.services)
        ready = [name for name, bits in self._loader.remaining_bits().items() if bits == 0]
        assignments = [
            {
                "user": each.user_id,
                "service": (service := self._services_by_user[each.user_id]),
                "stations": each.station_ids,
                "anchor": each.anchor_id,
                "at_edge": each.at_edge and (each.anchor_id != self.station.id or service in ready),
            }
            for each in decision.assignments
        ]
        self._publish("decision", slot=decision.slot, assignments=assignments, ready=ready)

    def close(self) -> None:
        self.feed.close()
        self._loader.close()

    def _publish_network(self) -> None:
        network = self._network
        self._publish(
            "network",
            slot_s=network.slot_s,
            backbone_bps=network.backbone_bps,
            timeout_s=network.timeout_s,
            services=[{"id": s.id, "cpu_hz": s.cpu_hz} for s in network.catalogue.values()],
        )

    def _publish(self, kind: str, **fields: object) -> None:
        heading = {"type": kind, "station": self.station.id, "epoch": self._network.epoch}
        self.feed.publish(heading | fields)
