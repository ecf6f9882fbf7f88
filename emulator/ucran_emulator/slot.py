"""One slot on the air: what each station hears, and how the uploads that were served went."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ucran_emulator.uploads import StandingClusters, UploadQueues
from ucran_emulator.world import World
from ucran_emulator.world.air import Gains, total_power
from ucran_model import radio
from ucran_model.arrays import Bools, Floats, Ints, true_columns
from ucran_model.problem import NO_ANCHOR, Channels, Control
from ucran_model.routing import route
from ucran_protos.packing import pack_csi
from ucran_protos.v1 import emulator_pb2 as pb


class Delivered(NamedTuple):
    """What stations learn of a slot's uploads, by station."""

    uplinks: dict[int, pb.Uplinks]  # of the users that it served
    uploads: dict[int, list[pb.Upload]]  # that came to it as their standing anchor


class EmulatedSlot:
    """Shapes: U users of whom T have a task, M stations, A antennas."""

    def __init__(self, world: World, number: int, service_ids: Sequence[str]) -> None:
        self._world, self.number, self._service_ids = world, number, service_ids
        self._air = air = world.at(number)
        self._has_task = air.service >= 0
        self.task_count = int(self._has_task.sum())
        self._user_ids = np.array(air.user_ids, dtype=object)
        self._rows = dict(zip(air.user_ids, range(len(air.user_ids)), strict=True))
        self._attached = air.attached & air.heard & ~self._has_task[:, None]
        self._served: dict[int, list[str]] = {}  # user ids by station
        self.acts_on_standing = np.zeros(len(world.station_ids), dtype=bool)

        # Every link that is heard, station by station, as the columns of Heard.
        station, user = np.nonzero(air.heard.T)
        self._starts = np.searchsorted(station, np.arange(len(world.station_ids) + 1)).tolist()
        self._link_user = user
        self._csi = air.estimate[user, station]
        self._columns = {
            "user_ids": self._user_ids[user].tolist(),
            "bands": air.band[user].tolist(),
            "powers_w": air.power_w[user].tolist(),
            "task_service_ids": np.array([*service_ids, ""], object)[air.service[user]].tolist(),
            "task_bits": (air.bits * self._has_task)[user].tolist(),
            "task_cycles": (air.cycles * self._has_task)[user].tolist(),
            "attached": self._attached[user, station].tolist(),
        }
        self._positions_m = [] if air.user_xy_m is None else air.user_xy_m[user].ravel().tolist()

    def note_backlogs(self, queues: UploadQueues) -> None:
        """Tell stations how far behind each user's uploads are, as in a buffer status report."""
        if (backlogs_s := queues.backlogs_s(self.number, self._air.user_ids)) is not None:
            self._columns["upload_backlogs_s"] = backlogs_s[self._link_user].tolist()

    def describe(self, station: int, view: pb.StationView) -> None:
        """Fill `view` with what `station` meets."""
        world, air = self._world, self._air
        if air.down[station]:
            view.down = True
            return
        view.report_delay_s = math.inf if air.report_lost[station] else air.report_delay_s[station]
        capacity, heard = view.capacity, view.heard
        capacity.storage_bits, capacity.cpu_hz = air.storage_bits[station], air.cpu_hz[station]
        capacity.max_users, capacity.load_bps = world.max_users[station], world.load_bps[station]
        capacity.backhaul_bps = world.backhaul_bps[station]
        capacity.queueing = world.scenario.stations.queueing
        if (error_db := world.scenario.channel.estimation_error_db) is not None:
            heard.estimation_error = 10 ** (error_db / 10)
        start, end = self._starts[station : station + 2]
        for name, column in self._columns.items():
            getattr(heard, name).extend(column[start:end])
        heard.positions_m.extend(self._positions_m[2 * start : 2 * end])
        heard.csi = pack_csi(self._csi[start:end, : world.antennas[station]])
        heard.noise_w = world.noise_w[station]

    def serve(self, station: int, user_ids: list[str]) -> bool:
        """Note whom `station` serves. False, and nothing noted, unless it hears all their tasks."""
        rows = [self._rows.get(each, -1) for each in user_ids]
        heard, has_task = self._air.heard, self._has_task
        if not all(row >= 0 and has_task[row] and heard[row, station] for row in rows):
            return False
        self._served[station] = user_ids
        return True

    def measure(
        self, control: Control, standing: StandingClusters, queues: UploadQueues
    ) -> Delivered:
        """End the slot: upload its tasks, and say what each station learns of them."""
        air, count, delivered = self._air, self.task_count, Delivered({}, {})
        rows = {m: [self._rows[each] for each in ids] for m, ids in self._served.items()}
        clusters = np.zeros((count, len(air.down)), dtype=bool)
        for station, users in rows.items():
            clusters[users, station] = True
        anchors = np.full(count, NO_ANCHOR)
        if (acting := self.acts_on_standing & ~air.down).any():
            members, anchors = standing.of(self._rows)
            clusters |= members[:count] & acting
            snr = total_power(air.estimate[:count]) / self._world.noise_w
            clusters, anchors = route(clusters, anchors[:count], snr * (acting | clusters))
        standing.end_slot(air.down)
        if not clusters.any():
            return delivered
        upload_s = self._uploads_s(clusters, control)[:count]
        handover_s, uplink_s = queues.send(self.number, air.user_ids[:count], clusters, upload_s)
        for m, ids in self._served.items():
            uplinks = pb.Uplinks(
                slot=self.number, user_ids=ids, uplinks_s=uplink_s[rows[m]].tolist()
            )
            if control.handover_s:
                uplinks.handovers_s.extend(handover_s[rows[m]].tolist())
            delivered.uplinks[m] = uplinks
        if len(tasks := np.flatnonzero((anchors >= 0) & acting[anchors])):
            self._deliver(tasks, clusters, anchors, handover_s, uplink_s, delivered.uploads)
        return delivered

    def _deliver(
        self,
        tasks: Ints,
        clusters: Bools,
        anchors: Ints,
        handover_s: Floats,
        uplink_s: Floats,
        by_anchor: dict[int, list[pb.Upload]],
    ) -> None:
        air, station_ids = self._air, self._world.station_ids
        columns = anchors, air.service, air.bits, air.cycles, handover_s, uplink_s
        for task, members, anchor, service, bits, cycles, wait_s, delay_s in zip(
            tasks.tolist(),
            true_columns(clusters[tasks]).tolist(),
            *(column[tasks].tolist() for column in columns),
            strict=True,
        ):
            upload = pb.Upload(
                slot=self.number,
                user_id=air.user_ids[task],
                service_id=self._service_ids[service],
                bits=bits,
                cycles=cycles,
                handover_s=wait_s,
                uplink_s=delay_s,
                station_ids=[station_ids[m] for m in members if m >= 0],
            )
            by_anchor.setdefault(anchor, []).append(upload)

    def _uploads_s(self, task_clusters: Bools, control: Control) -> Floats:
        """[U] bits / (B log2(1 + SINR)), with combiners from the estimates on the true channel."""
        air, clusters = self._air, self._attached.copy()
        clusters[: len(task_clusters)] = task_clusters
        # Only the serving stations' antennas matter, and radio.sinr wants its subjects first.
        stations = np.flatnonzero(task_clusters.any(axis=0))
        served = clusters.any(axis=1) & self._has_task
        users, count = np.argsort(~served, kind="stable"), int(served.sum())
        scale = np.sqrt(air.power_w[users, None] / self._world.noise_w[stations])[..., None]

        def channels(gains: Gains) -> Channels:
            scaled = gains.take(stations, axis=1).take(users, axis=0) * scale
            rows = np.concatenate([scaled.reshape(scale.size, -1), np.zeros_like(scaled[0, :1])])
            return Channels(
                np.arange(scale.size).reshape(len(users), -1), np.asarray(rows, complex)
            )

        true = channels(air.channel)
        known = None if np.may_share_memory(air.channel, air.estimate) else channels(air.estimate)
        clusters = clusters[users][:, stations]
        error_db = self._world.scenario.channel.estimation_error_db
        share = None if error_db is None else 10 ** (error_db / 10) / self._world.antennas[stations]
        sinr = radio.sinr(control.receiver, true, air.band[users], clusters, count, known, share)
        uplink_s = np.full(len(users), math.inf)
        subjects = users[:count]
        uplink_s[subjects] = radio.uplink_s(
            air.bits[subjects], sinr, control.bandwidth_hz, math.inf
        )
        return uplink_s
