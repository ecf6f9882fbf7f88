"""Snapshots: one slot's problem as JSON. The format is described in docs/model.md."""

import json
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from ucran_model import limits, text
from ucran_model.arrays import Bools, read_only
from ucran_model.errors import InputError
from ucran_model.problem import (
    NO_ANCHOR,
    Backlogs,
    Caches,
    Channels,
    Clustering,
    Control,
    History,
    Problem,
    Receiver,
    Services,
    Stations,
    Tasks,
    Timing,
    Users,
)


def _without_point(value: object) -> object:
    """3.0 as 3: JSON has one kind of number, and writers differ."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


_Whole = Annotated[int, BeforeValidator(_without_point)]
_Id = Annotated[str, AfterValidator(limits.checked_id)]
_Amount = Annotated[float, Field(ge=0, le=limits.MAX_QUANTITY)]
_Rate = Annotated[float, Field(ge=1 / limits.MAX_QUANTITY, le=limits.MAX_QUANTITY)]
_Count = Annotated[_Whole, Field(ge=1, le=limits.MAX_STATIONS)]


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class _Service(_Record):
    id: _Id
    size_bits: _Amount
    cpu_hz: _Rate
    cost: _Amount
    recent_requests: _Amount = 0.0  # counts only where users have a history


class _Station(_Record):
    id: _Id
    antennas: _Whole = Field(ge=1, le=limits.MAX_ANTENNAS)
    max_users: _Whole | None = Field(None, ge=0, lt=2**32)
    storage_bits: _Amount
    cpu_hz: _Amount
    noise_w: _Rate | None = None
    load_bps: _Rate | None = None
    cache: dict[str, _Amount] = {}  # service id -> bits still to be loaded
    runnable: list[str] | None = None  # service ids
    estimation_error: _Amount = 0.0
    backhaul_bps: _Rate | None = None
    queueing: bool = False
    backlogs_s: dict[str, _Amount] = {}  # by service id
    backhaul_backlog_s: _Amount = 0.0


class _Task(_Record):
    service: str
    bits: _Amount
    cycles: _Amount


class _History(_Record):
    """What the controller remembers of a user. The keys of `mean_snr` are station ids."""

    mean_snr: dict[str, _Amount] = {}  # for a link that is left out, its SNR in `csi`
    stale: list[str] = []  # stations whose entry in `csi` is from an earlier slot
    cluster: list[str] = []
    anchor: str | None = None
    activity: float = Field(default=1.0, ge=0, le=1)
    requested: bool = True
    persistence: float = Field(default=1.0, ge=0, le=1)


class _User(_Record):
    id: _Id
    power_w: _Amount
    band: _Whole = Field(0, ge=0, le=limits.MAX_BAND)
    task: _Task | None = None
    cluster: list[str] | None = None
    upload_backlog_s: _Amount = 0.0
    history: _History | None = None


class _Snapshot(_Record):
    format: Literal[1]
    clustering: Clustering
    receiver: Receiver
    max_cluster_size: _Count
    max_candidates: _Count = Control.max_candidates
    v: _Amount
    queue: _Amount
    budget: _Amount
    slot: _Whole = Field(0, ge=0, lt=2**63)
    bandwidth_hz: _Rate
    noise_w: _Rate
    backbone_bps: _Rate
    timeout_s: _Rate | None = None
    slot_s: _Rate = Control.slot_s
    timing: Timing = Control.timing
    handover_s: _Amount = Control.handover_s
    services: list[_Service] = Field(max_length=limits.MAX_SERVICES)
    stations: list[_Station] = Field(max_length=limits.MAX_STATIONS)
    users: list[_User] = Field(max_length=limits.MAX_USERS)
    csi: dict[str, dict[str, list[Annotated[list[float], Field(min_length=2, max_length=2)]]]]


class _Index(dict[str, int]):
    """Positions of unique ids, which explains a reference to one that is missing."""

    def __init__(self, kind: str, records: Sequence[_Service | _Station | _User]) -> None:
        super().__init__((record.id, position) for position, record in enumerate(records))
        self._kind = kind
        if len(self) < len(records):
            twice = Counter(record.id for record in records).most_common(1)[0][0]
            raise InputError(f"{kind}s: duplicate id {twice!r}; give each {kind} its own")

    def find(self, name: str, where: str) -> int:
        if name not in self:
            advice = text.suggestion(name, self)
            raise InputError(f"{where}: unknown {self._kind} {name[:130]!r}; {advice}")
        return self[name]


def parse_snapshot(data: bytes) -> Problem:
    """Read a snapshot's bytes. Raises InputError with the field that is wrong."""
    limits.require_at_most(len(data), limits.MAX_SNAPSHOT_BYTES, "bytes in a snapshot")
    try:
        return _problem(_Snapshot.model_validate(_parse_json(text.decode(data))))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{text.field_name(first['loc'])}: {_cause(first)}") from None


def _cause(error: ErrorDetails) -> str:
    if error["type"] == "extra_forbidden":
        return "unknown key; remove it"
    if error["type"] == "greater_than_equal" and error["input"] <= 0 < error["ctx"]["ge"]:
        return "Input should be greater than 0"
    # Pydantic writes a bound such as 1e30 with all its digits.
    message = re.sub(r"[\d.]{21,}$", lambda bound: f"{float(bound[0]):g}", error["msg"])
    return message.removeprefix("Value error, ")


def _parse_json(source: str) -> dict[str, Any]:
    if not source.strip():
        raise InputError("the file is empty")
    try:
        document = json.loads(source, object_pairs_hook=_without_duplicates)
    except json.JSONDecodeError as error:
        is_cut = source.lstrip().startswith("{") and not source.rstrip().endswith("}")
        hint = "; the file looks cut short" if is_cut else ""
        raise InputError(f"not valid JSON: {error}{hint}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError("not a snapshot: it nests too deeply or has a huge number") from None
    if not isinstance(document, dict):
        raise InputError("a snapshot is one JSON object, with keys such as format and stations")
    return document


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        twice = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"duplicate key {twice!r}; keep one")
    return mapping


def _problem(snapshot: _Snapshot) -> Problem:
    users = sorted(snapshot.users, key=lambda user: user.task is None)
    services, stations = _Index("service", snapshot.services), _Index("station", snapshot.stations)
    requests = [(user.id, user.task) for user in users if user.task]
    clusters = np.zeros((len(users), len(stations)), dtype=bool)
    for row, user in enumerate(users):
        if user.task and user.cluster is not None:
            raise InputError(f"user {user.id!r} has both a task and a cluster; remove one")
        for name in user.cluster or ():
            clusters[row, stations.find(name, f"cluster of user {user.id!r}")] = True
    settings = snapshot.model_dump(include=set(Control.__dataclass_fields__))
    settings["timeout_s"] = snapshot.timeout_s or math.inf
    channels = _channels(snapshot, users, stations)
    return Problem(
        control=Control(**settings),
        queue=snapshot.queue,
        slot=snapshot.slot,
        services=Services(
            tuple(services),
            size_bits=np.array([service.size_bits for service in snapshot.services]),
            cpu_hz=np.array([service.cpu_hz for service in snapshot.services]),
            cost=np.array([service.cost for service in snapshot.services]),
        ),
        stations=_stations(snapshot.stations),
        caches=_caches(snapshot.stations, services),
        users=Users(
            tuple(user.id for user in users),
            band=np.array([user.band for user in users], dtype=int),
            background_clusters=clusters[len(requests) :],
        ),
        tasks=Tasks(
            service=np.array(
                [services.find(task.service, f"task of user {name!r}") for name, task in requests],
                dtype=int,
            ),
            bits=np.array([task.bits for _, task in requests]),
            cycles=np.array([task.cycles for _, task in requests]),
        ),
        channels=channels,
        history=_history(users, stations, channels, len(requests), snapshot.services),
        backlogs=_backlogs(snapshot.stations, users[: len(requests)], services),
        runnable=_runnable(snapshot.stations, services),
    )


def _history(
    users: list[_User], stations: _Index, channels: Channels, tasks: int, services: list[_Service]
) -> History | None:
    if not any(user.history for user in users):
        return None
    known = [user.history or _History() for user in users]
    mean_snr, measured = channels.snr[channels.link], channels.link >= 0
    clusters, anchors = np.zeros(measured.shape, dtype=bool), np.full(len(users), NO_ANCHOR)
    for row, history in enumerate(known):
        where = f"history of user {users[row].id!r}"
        for name, snr in history.mean_snr.items():
            mean_snr[row, stations.find(name, where)] = snr
        measured[row, [stations.find(name, where) for name in history.stale]] = False
        clusters[row, [stations.find(name, where) for name in history.cluster]] = True
        if history.anchor is not None:
            if history.anchor not in history.cluster:
                raise InputError(
                    f"{where}: the anchor {history.anchor[:130]!r} is not in its cluster"
                )
            anchors[row] = stations[history.anchor]
    activity = np.array([each.activity for each in known[:tasks]])
    requested = np.array([each.requested for each in known[:tasks]], dtype=bool)
    persistence = np.array([each.persistence for each in known[:tasks]])
    demand = activity, requested, persistence, np.array([x.recent_requests for x in services])
    return History(mean_snr, measured, clusters[:tasks], anchors[:tasks], *demand)


def _backlogs(stations: list[_Station], users: list[_User], services: _Index) -> Backlogs | None:
    copy_s = np.zeros((len(stations), len(services)))
    for row, station in enumerate(stations):
        for name, backlog_s in station.backlogs_s.items():
            copy_s[row, services.find(name, f"backlogs_s of station {station.id!r}")] = backlog_s
    upload_s = np.array([user.upload_backlog_s for user in users])
    backhaul_s = np.array([station.backhaul_backlog_s for station in stations])
    if any(station.queueing for station in stations):
        return Backlogs(upload_s, copy_s, backhaul_s)
    if upload_s.any() or copy_s.any() or backhaul_s.any():
        raise InputError('there are backlogs, but no station has "queueing": true')
    return None


def _runnable(stations: list[_Station], services: _Index) -> Bools | None:
    runnable = np.ones((len(stations), len(services)), dtype=bool)
    for row, station in enumerate(stations):
        if station.runnable is not None:
            where = f"runnable of station {station.id!r}"
            runnable[row] = False
            runnable[row, [services.find(name, where) for name in station.runnable]] = True
            runnable[row, [services[name] for name in station.cache]] = True
    return None if runnable.all() else read_only(runnable)


def _stations(stations: list[_Station]) -> Stations:
    return Stations(
        tuple(station.id for station in stations),
        antennas=np.array([station.antennas for station in stations], dtype=int),
        max_users=np.array(
            [each.antennas if each.max_users is None else each.max_users for each in stations],
            dtype=int,
        ),
        storage_bits=np.array([station.storage_bits for station in stations]),
        cpu_hz=np.array([station.cpu_hz for station in stations]),
        load_bps=np.array([station.load_bps or math.inf for station in stations]),
        backhaul_bps=np.array([station.backhaul_bps or math.inf for station in stations]),
        queueing=np.array([station.queueing for station in stations], dtype=bool),
        estimation_error=np.array([station.estimation_error for station in stations]),
    )


def _caches(stations: list[_Station], services: _Index) -> Caches:
    held = np.zeros((len(stations), len(services)), dtype=bool)
    remaining_bits = np.zeros(held.shape)
    for row, station in enumerate(stations):
        for name, bits in station.cache.items():
            column = services.find(name, f"cache of station {station.id!r}")
            held[row, column], remaining_bits[row, column] = True, bits
    return Caches(held, remaining_bits)


def _channels(snapshot: _Snapshot, users: list[_User], stations: _Index) -> Channels:
    user_index = _Index("user", users)
    links = sum(map(len, snapshot.csi.values()))
    widest = max((station.antennas for station in snapshot.stations), default=1)
    limits.require_at_most(links * widest, limits.MAX_CHANNEL_ENTRIES, "channel entries")
    gain = np.zeros((links, widest), dtype=complex)
    link_users: list[int] = []
    link_stations: list[int] = []
    for station_id, heard in snapshot.csi.items():
        column = stations.find(station_id, "csi")
        station = snapshot.stations[column]
        for user_id, pairs in heard.items():
            row = user_index.find(user_id, f"csi.{station_id}")
            where = f"csi.{station_id}.{user_id}"
            if len(pairs) != station.antennas:
                raise InputError(
                    f"{where}: {len(pairs)} gains for a station with {station.antennas} antennas"
                )
            scale = math.sqrt(users[row].power_w / (station.noise_w or snapshot.noise_w))
            if max(math.hypot(*pair) for pair in pairs) * scale > math.sqrt(limits.MAX_SNR):
                raise InputError(f"{where}: the SNR is above 200 dB; gains are linear amplitudes")
            gain[len(link_users), : len(pairs)] = [complex(*pair) * scale for pair in pairs]
            link_users.append(row)
            link_stations.append(column)
    return Channels.from_links(
        (len(users), len(stations)),
        np.array(link_users, dtype=int),
        np.array(link_stations, dtype=int),
        gain,
    )
