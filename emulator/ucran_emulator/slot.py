"""One slot on the air: what each station hears, and how the uploads that were served went."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ucran_emulator.reception import true_sinr
from ucran_emulator.uploads import StandingClusters, UploadQueues
from ucran_emulator.world import World
from ucran_emulator.world.air import total_power
from ucran_model import radio
from ucran_model.arrays import Bools, Floats, Ints, true_columns
from ucran_model.problem import NO_ANCHOR, Control
from ucran_model.routing import route
from ucran_protos.pools import UPLOAD_BACKLOG_S, PooledView, ReportedLinks, UploadedTask
from ucran_protos.v1 import emulator_pb2 as pb
from ucran_protos.v1.station_pb2 import Capacity, Heard


class Delivered(NamedTuple):
    """What stations learn of a slot's uploads, by station."""

    uplinks: dict[int, pb.Uplinks]  # of the users that it served by a Serve
    uploads: dict[int, list[UploadedTask]]  # that came to it as their anchor in any other way


class EmulatedSlot:
    """Shapes: U users of whom the first T have a task, M stations."""

    def __init__(self, world: World, number: int, service_ids: tuple[str, ...]) -> None:
        self._world, self.number = world, number
        self._air = air = world.at(number)
        has_task, stations = air.service >= 0, len(world.station_ids)
        self.task_count = int(np.count_nonzero(has_task))
        self.acts_on_standing = np.zeros(stations, dtype=bool)
        self._served: dict[int, list[str]] = {}  # user ids by station
        self._heard: dict[int, Heard] = {}
        self._clusters = np.zeros((self.task_count, stations), dtype=bool)  # that pools serve
        self._anchors = np.full(self.task_count, NO_ANCHOR)
        self._uploads_s: tuple[Bools, Floats] | None = None  # for those clusters

        station, user, estimate = air.heard_links()
        sizes = air.bits * has_task, air.cycles * has_task
        self.links = ReportedLinks(
            world.station_ids,
            world.noise_w,
            world.estimation_error,
            air.user_ids,
            service_ids,
            np.array([air.band, air.power_w, air.service, *sizes, np.zeros(len(has_task))]),
            air.user_xy_m,
            station,
            user,
            air.attached[user, station] & ~has_task[user],
            estimate,
        )

    @functools.cached_property
    def rows(self) -> dict[str, int]:
        return dict(zip(self._air.user_ids, range(len(self._air.user_ids)), strict=True))

    def note_backlogs(self, queues: UploadQueues) -> None:
        """Tell stations how far behind each user's uploads are, as in a buffer status report."""
        if (backlogs_s := queues.backlogs_s(self.number, self._air.user_ids)) is not None:
            self.links.users[UPLOAD_BACKLOG_S] = backlogs_s
            self._heard.clear()

    def heard(self, station: int) -> Heard:
        """One station's part of `links`, as it reports that on a stream of its own."""
        if station not in self._heard:
            self._heard[station] = Heard()
            self.links.fill(self._heard[station], station, self._world.antennas[station])
        return self._heard[station]

    def prepare_like(self, earlier: "EmulatedSlot") -> None:
        """Work out `heard` ahead of time, for the stations that asked an `earlier` slot for it."""
        for station in earlier._heard:
            self.heard(station)

    def views(self, delivered: Delivered) -> list[PooledView]:
        """[M] what each station meets, but for its links."""
        world, air = self._world, self._air
        limits = air.storage_bits, air.cpu_hz, world.max_users, world.load_bps, world.backhaul_bps
        delay_s = np.where(air.report_lost, math.inf, air.report_delay_s)
        queueing, ids, uploads = (
            world.scenario.stations.queueing,
            world.station_ids,
            delivered.uploads,
        )
        return [
            PooledView(ids[m], _capacity(*given, queueing), down, late_s, uploads.get(m, ()))
            for m, down, late_s, *given in zip(
                range(len(ids)),
                *(column.tolist() for column in (air.down, delay_s, *limits)),
                strict=True,
            )
        ]

    def serve(self, station: int, user_ids: list[str]) -> bool:
        """Note whom `station` serves. False, and nothing noted, unless it hears all their tasks."""
        rows, heard = [self.rows.get(each, -1) for each in user_ids], self._air.heard
        if not all(0 <= row < self.task_count and heard[row, station] for row in rows):
            return False
        self._served[station] = user_ids
        return True

    def serve_all(self, user_ids: tuple[str, ...], members: Ints, anchors: Ints) -> bool:
        """As `serve`, for stations `members` [n, B] and `anchors` [n] of `user_ids`, or -1."""
        rows = np.arange(len(user_ids))
        if user_ids != self._air.user_ids[: self.task_count]:
            rows = np.array([self.rows.get(each, -1) for each in user_ids], dtype=int)
        listed, place = (members >= 0).nonzero()
        task, station = rows[listed], members[listed, place]
        if not (
            ((task >= 0) & (task < self.task_count)).all() and self._air.heard[task, station].all()
        ):
            return False
        self._clusters[task, station] = True
        is_anchor = station == anchors[listed]
        self._anchors[task[is_anchor]] = station[is_anchor]
        return True

    def anticipate(self, control: Control, standing: StandingClusters) -> None:
        """Do the heavy part of `measure` now. It is of use unless the clusters change."""
        self._upload_times_s(self._routes(standing)[0], control)

    def measure(
        self, control: Control, standing: StandingClusters, queues: UploadQueues
    ) -> Delivered:
        """End the slot: upload its tasks, and say what each station learns of them."""
        air, delivered = self._air, Delivered({}, {})
        clusters, anchors = self._routes(standing)
        standing.end_slot(air.down)
        if not np.count_nonzero(clusters):
            return delivered
        upload_s = self._upload_times_s(clusters, control)
        handover_s, uplink_s = queues.send(
            self.number, air.user_ids[: len(clusters)], clusters, upload_s
        )
        for m, ids in self._served.items():
            rows = [self.rows[each] for each in ids]
            uplinks = pb.Uplinks(slot=self.number, user_ids=ids, uplinks_s=uplink_s[rows].tolist())
            if control.handover_s:
                uplinks.handovers_s.extend(handover_s[rows].tolist())
            delivered.uplinks[m] = uplinks
        if len(tasks := (anchors >= 0).nonzero()[0]):
            self._deliver(tasks, clusters, anchors, handover_s, uplink_s, delivered.uploads)
        return delivered

    def _routes(self, standing: StandingClusters) -> tuple[Bools, Ints]:
        """The clusters [T, M], and the anchors [T] that are to be handed their tasks."""
        air, count, clusters = self._air, self.task_count, self._clusters.copy()
        for station, ids in self._served.items():
            clusters[[self.rows[each] for each in ids], station] = True
        if not np.count_nonzero(acting := self.acts_on_standing & ~air.down):
            return clusters, self._anchors
        members, anchors = standing.of(self.rows)
        clusters |= members[:count] & acting
        links, snr = self.links, np.zeros(air.heard.shape)
        snr[links.user, links.station] = total_power(links.csi) / links.noise_w[links.station]
        clusters, anchors = route(clusters, anchors[:count], snr[:count] * (acting | clusters))
        return clusters, np.where(acting[anchors], anchors, NO_ANCHOR)

    def _upload_times_s(self, clusters: Bools, control: Control) -> Floats:
        """[T] bits / (B log2(1 + SINR)) in the `clusters` [T, M]; infinite without one."""
        if self._uploads_s is None or not np.array_equal(self._uploads_s[0], clusters):
            sinr = true_sinr(
                control.receiver, self._air, self.links, self._world.antennas, clusters
            )
            bits = self._air.bits[: self.task_count]
            self._uploads_s = clusters, radio.uplink_s(bits, sinr, control.bandwidth_hz, math.inf)
        return self._uploads_s[1]

    def _deliver(
        self,
        tasks: Ints,
        clusters: Bools,
        anchors: Ints,
        handover_s: Floats,
        uplink_s: Floats,
        by_anchor: dict[int, list[UploadedTask]],
    ) -> None:
        air, ids, services = self._air, self._world.station_ids, self.links.service_ids
        named: list[tuple[str, ...]] = [()] * len(tasks)  # a Decision has named the cluster
        if np.count_nonzero(self.acts_on_standing):
            members = true_columns(clusters[tasks]).tolist()
            named = [tuple([ids[m] for m in row if m >= 0]) for row in members]
        columns = anchors, air.service, air.bits, air.cycles, handover_s, uplink_s
        for task, cluster, anchor, service, *amounts in zip(
            tasks.tolist(), named, *(column[tasks].tolist() for column in columns), strict=True
        ):
            fields = self.number, air.user_ids[task], services[service], *amounts, cluster
            by_anchor.setdefault(anchor, []).append(UploadedTask._make(fields))


@functools.lru_cache(maxsize=4096)
def _capacity(
    storage_bits: float,
    cpu_hz: float,
    max_users: int,
    load_bps: float,
    backhaul_bps: float,
    queueing: bool,
) -> Capacity:
    return Capacity(
        storage_bits=storage_bits,
        cpu_hz=cpu_hz,
        max_users=max_users,
        load_bps=load_bps,
        backhaul_bps=backhaul_bps,
        queueing=queueing,
    )
