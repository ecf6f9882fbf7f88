"""The messages of pool.proto as records of arrays, and their packing.

State machines exchange the records, so a simulation packs nothing. Shapes: S or M stations,
U or T users, L links, A antennas.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ucran_model import limits
from ucran_model.arrays import Bools, Floats, Ints
from ucran_protos.checks import BadMessageError, FaultKind, require_at_most
from ucran_protos.packing import pack_csi
from ucran_protos.v1 import pool_pb2 as packed
from ucran_protos.v1 import station_pb2 as pb

MAX_POOL_MESSAGE_BYTES = 2**28
LEAST_POOL = 17  # fewer stations than this have a stream each
# The rows of `ReportedLinks.users`.
BAND, POWER_W, SERVICE, BITS, CYCLES, UPLOAD_BACKLOG_S = range(6)


class ReportedLinks(NamedTuple):
    """What S stations hear. The links are sorted by station, and then by user."""

    station_ids: tuple[str, ...]
    noise_w: Floats  # [S]
    estimation_error: Floats  # [S]
    user_ids: tuple[str, ...]
    service_ids: tuple[str, ...]  # what the SERVICE row counts; -1 stands for no task
    users: Floats  # [6, U]
    positions_m: Floats | None  # [U, 2]
    station: Ints  # [L]
    user: Ints  # [L]
    attached: Bools  # [L]
    csi: NDArray[np.complex64]  # [L, A]

    def of_stations(self, wanted: Bools) -> "ReportedLinks":
        """Only the links of the `wanted` [S] stations."""
        if np.count_nonzero(wanted) == len(wanted):
            return self
        kept = wanted[self.station]
        return self._replace(
            station=self.station[kept],
            user=self.user[kept],
            attached=self.attached[kept],
            csi=self.csi[kept],
        )

    def fill(self, heard: pb.Heard, station: int, antennas: int) -> None:
        """Write one station's part in the form of station.proto."""
        heard.noise_w, heard.estimation_error = (
            self.noise_w[station],
            self.estimation_error[station],
        )
        links = slice(*self.station.searchsorted((station, station + 1)).tolist())
        users, names = self.user[links], (*self.service_ids, "")
        bands, powers_w, services, bits, cycles, backlogs_s = self.users[:, users].tolist()
        heard.user_ids.extend([self.user_ids[user] for user in users.tolist()])
        heard.bands.extend(map(int, bands))
        heard.powers_w.extend(powers_w)
        heard.csi = pack_csi(self.csi[links, :antennas])
        heard.task_service_ids.extend([names[int(service)] for service in services])
        heard.task_bits.extend(bits)
        heard.task_cycles.extend(cycles)
        heard.attached.extend(self.attached[links].tolist())
        if any(backlogs_s):
            heard.upload_backlogs_s.extend(backlogs_s)
        if self.positions_m is not None:
            heard.positions_m.extend(self.positions_m[users].ravel().tolist())


class TaskOutcome(NamedTuple):
    """The fields of an Outcome message that a station without a gateway sets."""

    slot: int
    user_id: str
    result: pb.TaskResult
    uplink_s: float
    processing_s: float
    handover_s: float
    queue_s: float
    station_ids: Sequence[str]
    reason: str = ""


class StationReport(NamedTuple):
    """A sound Report, less what the station has heard. Nobody changes its parts."""

    epoch: int
    slot: int
    capacity: pb.Capacity
    cache: dict[str, float]  # service id -> bits still to be loaded
    backlogs_s: dict[str, float]  # of the copies that have one, by service id
    backhaul_backlog_s: float
    outcomes: Sequence[TaskOutcome | pb.Outcome]

    def packed(self) -> pb.AgentMessage:
        message = pb.AgentMessage()
        report = message.report
        report.epoch, report.slot = self.epoch, self.slot
        report.capacity.CopyFrom(self.capacity)
        report.backhaul_backlog_s = self.backhaul_backlog_s
        for name, bits in self.cache.items():
            report.cache.add(
                service_id=name, remaining_bits=bits, backlog_s=self.backlogs_s.get(name)
            )
        for each in self.outcomes:
            report.outcomes.append(
                pb.Outcome(**each._asdict()) if isinstance(each, TaskOutcome) else each
            )
        return message


class PoolAnswer(NamedTuple):
    by_station: dict[str, StationReport | pb.AgentMessage]
    links: ReportedLinks | None = None

    def unpooled(self, hellos: dict[str, pb.Hello]) -> "PoolAnswer":
        """The same, with each station's links in its own Report."""
        messages = {
            name: each.packed() if isinstance(each, StationReport) else each
            for name, each in self.by_station.items()
        }
        for row, name in enumerate(self.links.station_ids if self.links else ()):
            if self.links and name in messages and messages[name].HasField("report"):
                self.links.fill(messages[name].report.heard, row, hellos[name].antennas)
        return PoolAnswer(dict(messages))


class Clusters(NamedTuple):
    station_ids: tuple[str, ...]
    user_ids: tuple[str, ...]  # [T]
    members: Ints  # [T, B] padded with -1
    anchors: Ints  # [T]


class PoolDecision(NamedTuple):
    epoch: int
    slot: int
    clusters: Clusters
    holds: list[tuple[str, ...]]  # [M] service ids


PoolOrder: TypeAlias = pb.ControllerMessage | PoolDecision


class UploadedTask(NamedTuple):
    """An Upload message of emulator.proto."""

    slot: int
    user_id: str
    service_id: str
    bits: float
    cycles: float
    handover_s: float
    uplink_s: float
    station_ids: Sequence[str]


class PooledView(NamedTuple):
    """The fields of a StationView message of emulator.proto that a pool's station needs."""

    station_id: str
    capacity: pb.Capacity
    down: bool
    report_delay_s: float
    uploads: Sequence[UploadedTask]


def pack_links(links: ReportedLinks) -> packed.PackedLinks:
    return packed.PackedLinks(
        station_ids=links.station_ids,
        stations=_bytes([links.noise_w, links.estimation_error], "<f8"),
        user_ids=links.user_ids,
        service_ids=links.service_ids,
        users=_bytes(links.users, "<f8"),
        positions_m=b"" if links.positions_m is None else _bytes(links.positions_m, "<f4"),
        links=_bytes(links.station * len(links.user_ids) + links.user, "<i4"),
        attached=_bytes(links.attached, "u1"),
        csi=pack_csi(links.csi),
    )


def unpack_links(message: packed.PackedLinks) -> ReportedLinks:
    """Raises BadMessageError unless the arrays fit each other. Their values are not checked."""
    require_at_most("links.station_ids", message.station_ids, limits.MAX_STATIONS)
    require_at_most("links.user_ids", message.user_ids, limits.MAX_USERS)
    require_at_most("links.service_ids", message.service_ids, limits.MAX_SERVICES)
    stations, users, count = len(message.station_ids), len(message.user_ids), len(message.attached)
    table = _array("users", message.users, "<f8", 6, users)
    pairs = _array("links", message.links, "<i4", count).astype(int)
    is_sorted = (np.diff(pairs, prepend=-1, append=stations * users) > 0).all()
    is_named = np.isin(table[SERVICE], np.arange(-1, len(message.service_ids))).all()
    has_band = (table[BAND] >= 0) & (table[BAND] <= limits.MAX_BAND)
    if not (is_sorted and is_named and has_band.all() and (table[BAND] % 1 == 0).all()):
        reason = "a pool's links must rise, and its bands and indices be whole and in range"
        raise BadMessageError(FaultKind.MALFORMED, reason)
    if len(set(message.station_ids)) < stations:
        raise BadMessageError(FaultKind.BAD_ID, "links.station_ids lists a station twice")
    positions, csi = message.positions_m, message.csi
    noise_w, estimation_error = _array("stations", message.stations, "<f8", 2, stations)
    station, user = np.divmod(pairs, max(users, 1))
    return ReportedLinks(
        tuple(message.station_ids),
        noise_w,
        estimation_error,
        tuple(message.user_ids),
        tuple(message.service_ids),
        table,
        _array("positions_m", positions, "<f4", users, 2) if positions else None,
        station,
        user,
        _array("attached", message.attached, "u1", count) > 0,
        _array("csi", csi, "<c8", count, len(csi) // (8 * count) if count else 0),
    )


def pack_answer(answer: PoolAnswer) -> packed.PoolAgentMessage:
    return packed.PoolAgentMessage(
        station_ids=answer.by_station,
        messages=[
            each.packed() if isinstance(each, StationReport) else each
            for each in answer.by_station.values()
        ],
        links=answer.links and pack_links(answer.links),
    )


def unpack_answer(message: packed.PoolAgentMessage) -> PoolAnswer:
    if not len(message.messages) == len(message.station_ids) == len(set(message.station_ids)):
        raise BadMessageError(
            FaultKind.WRONG_LENGTH, "a pool sends one message for each station id"
        )
    for each in message.messages:
        if each.HasField("report"):
            each.report.ClearField("heard")
    links = unpack_links(message.links) if message.HasField("links") else None
    return PoolAnswer(dict(zip(message.station_ids, message.messages, strict=True)), links)


def pack_clusters(clusters: Clusters) -> packed.PackedClusters:
    stations = _bytes(np.column_stack([clusters.anchors, clusters.members]), "<i4")
    return packed.PackedClusters(
        station_ids=clusters.station_ids, user_ids=clusters.user_ids, stations=stations
    )


def unpack_clusters(message: packed.PackedClusters) -> Clusters:
    users, data = len(message.user_ids), message.stations
    width = max(len(data) // (4 * users), 1) if users else 1
    table = _array("stations", data, "<i4", users, width).astype(int)
    if ((table < -1) | (table >= len(message.station_ids))).any():
        raise BadMessageError(FaultKind.MALFORMED, "a cluster has a station that is not listed")
    return Clusters(tuple(message.station_ids), tuple(message.user_ids), table[:, 1:], table[:, 0])


def pack_order(order: PoolOrder) -> packed.PoolControllerMessage:
    if not isinstance(order, PoolDecision):
        return packed.PoolControllerMessage(shared=order)
    decision = packed.PackedDecision(
        epoch=order.epoch,
        slot=order.slot,
        clusters=pack_clusters(order.clusters),
        holds=[pb.ServiceIds(ids=each) for each in order.holds],
    )
    return packed.PoolControllerMessage(decision=decision)


def unpack_order(message: packed.PoolControllerMessage) -> PoolOrder:
    if not message.HasField("decision"):
        return message.shared
    decision = message.decision
    holds = [tuple(each.ids) for each in decision.holds]
    return PoolDecision(decision.epoch, decision.slot, unpack_clusters(decision.clusters), holds)


def _bytes(values: Any, dtype: str) -> bytes:
    return np.asarray(values).astype(dtype, copy=False).tobytes()


def _array(name: str, data: bytes, dtype: str, *shape: int) -> NDArray[Any]:
    if len(data) != (expected := np.dtype(dtype).itemsize * int(np.prod(shape))):
        reason = f"a pool's {name} has {len(data)} bytes, but needs {expected}"
        raise BadMessageError(FaultKind.WRONG_LENGTH, reason)
    return np.frombuffer(data, dtype).reshape(shape)
