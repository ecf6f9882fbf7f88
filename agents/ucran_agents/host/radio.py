"""A radio stack behind the ZeroMQ feed, as a station sees it."""

from collections.abc import Sequence

from ucran_agents.backend import Assignment, Heard, Network
from ucran_agents.host.config import FeedSettings, RadioSettings
from ucran_agents.host.feed import Feed
from ucran_agents.host.inbox import Inbox


class RadioStack:
    network: Network

    def __init__(self, station_id: str, radio: RadioSettings, feed: FeedSettings) -> None:
        self._station_id = station_id
        inbox = Inbox(radio.antennas, radio.noise_w, radio.gain_offset_db, feed.stale_after_s)
        self.feed = Feed(inbox, feed.listen, feed.publish, feed.publish_format)

    def join(self, network: Network) -> None:
        self.network = network
        self.feed.join(network.slot_s)
        self._publish_network()

    def hear(self) -> Heard:
        if self.feed.has_new_subscriber():
            self._publish_network()
        return self.feed.take_heard(self.network.catalogue)

    def publish(self, kind: str, **fields: object) -> None:
        heading = {"type": kind, "station": self._station_id, "epoch": self.network.epoch}
        self.feed.publish(heading | fields)

    def _publish_network(self) -> None:
        network = self.network
        self.publish(
            "network",
            slot_s=network.slot_s,
            backbone_bps=network.backbone_bps,
            timeout_s=network.timeout_s,
            services=[{"id": s.id, "cpu_hz": s.cpu_hz} for s in network.catalogue.values()],
        )


def cluster_fields(assignment: Assignment) -> dict[str, str | Sequence[str]]:
    return {
        "user": assignment.user_id,
        "stations": assignment.station_ids,
        "anchor": assignment.anchor_id,
    }
