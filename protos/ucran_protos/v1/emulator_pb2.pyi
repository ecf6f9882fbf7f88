from ucran_protos.v1 import pool_pb2 as _pool_pb2
from ucran_protos.v1 import station_pb2 as _station_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class EmulatorRequest(_message.Message):
    __slots__ = ("id", "agent", "lease", "listen", "serve", "serve_all", "transmit", "clock")
    ID_FIELD_NUMBER: _ClassVar[int]
    AGENT_FIELD_NUMBER: _ClassVar[int]
    LEASE_FIELD_NUMBER: _ClassVar[int]
    LISTEN_FIELD_NUMBER: _ClassVar[int]
    SERVE_FIELD_NUMBER: _ClassVar[int]
    SERVE_ALL_FIELD_NUMBER: _ClassVar[int]
    TRANSMIT_FIELD_NUMBER: _ClassVar[int]
    CLOCK_FIELD_NUMBER: _ClassVar[int]
    id: int
    agent: str
    lease: Lease
    listen: Listen
    serve: Serve
    serve_all: ServeAll
    transmit: Transmit
    clock: Clock
    def __init__(self, id: _Optional[int] = ..., agent: _Optional[str] = ..., lease: _Optional[_Union[Lease, _Mapping]] = ..., listen: _Optional[_Union[Listen, _Mapping]] = ..., serve: _Optional[_Union[Serve, _Mapping]] = ..., serve_all: _Optional[_Union[ServeAll, _Mapping]] = ..., transmit: _Optional[_Union[Transmit, _Mapping]] = ..., clock: _Optional[_Union[Clock, _Mapping]] = ...) -> None: ...

class Lease(_message.Message):
    __slots__ = ("count", "held_ids", "eligible_ids")
    COUNT_FIELD_NUMBER: _ClassVar[int]
    HELD_IDS_FIELD_NUMBER: _ClassVar[int]
    ELIGIBLE_IDS_FIELD_NUMBER: _ClassVar[int]
    count: int
    held_ids: _containers.RepeatedScalarFieldContainer[str]
    eligible_ids: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, count: _Optional[int] = ..., held_ids: _Optional[_Iterable[str]] = ..., eligible_ids: _Optional[_Iterable[str]] = ...) -> None: ...

class Listen(_message.Message):
    __slots__ = ("epoch", "slot", "station_ids", "standing", "pooled")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    STATION_IDS_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    POOLED_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    slot: int
    station_ids: _containers.RepeatedScalarFieldContainer[str]
    standing: bool
    pooled: bool
    def __init__(self, epoch: _Optional[int] = ..., slot: _Optional[int] = ..., station_ids: _Optional[_Iterable[str]] = ..., standing: _Optional[bool] = ..., pooled: _Optional[bool] = ...) -> None: ...

class ServeAll(_message.Message):
    __slots__ = ("epoch", "slot", "station_ids", "clusters")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    STATION_IDS_FIELD_NUMBER: _ClassVar[int]
    CLUSTERS_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    slot: int
    station_ids: _containers.RepeatedScalarFieldContainer[str]
    clusters: _pool_pb2.PackedClusters
    def __init__(self, epoch: _Optional[int] = ..., slot: _Optional[int] = ..., station_ids: _Optional[_Iterable[str]] = ..., clusters: _Optional[_Union[_pool_pb2.PackedClusters, _Mapping]] = ...) -> None: ...

class Serve(_message.Message):
    __slots__ = ("epoch", "slot", "station_id", "user_ids", "standing")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    STATION_ID_FIELD_NUMBER: _ClassVar[int]
    USER_IDS_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    slot: int
    station_id: str
    user_ids: _containers.RepeatedScalarFieldContainer[str]
    standing: _containers.RepeatedCompositeFieldContainer[_station_pb2.Assignment]
    def __init__(self, epoch: _Optional[int] = ..., slot: _Optional[int] = ..., station_id: _Optional[str] = ..., user_ids: _Optional[_Iterable[str]] = ..., standing: _Optional[_Iterable[_Union[_station_pb2.Assignment, _Mapping]]] = ...) -> None: ...

class EmulatorReply(_message.Message):
    __slots__ = ("id", "refusal", "stations", "views", "links", "serves_pools", "transmission", "clock")
    ID_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    STATIONS_FIELD_NUMBER: _ClassVar[int]
    VIEWS_FIELD_NUMBER: _ClassVar[int]
    LINKS_FIELD_NUMBER: _ClassVar[int]
    SERVES_POOLS_FIELD_NUMBER: _ClassVar[int]
    TRANSMISSION_FIELD_NUMBER: _ClassVar[int]
    CLOCK_FIELD_NUMBER: _ClassVar[int]
    id: int
    refusal: str
    stations: _containers.RepeatedCompositeFieldContainer[LeasedStation]
    views: _containers.RepeatedCompositeFieldContainer[StationView]
    links: _pool_pb2.PackedLinks
    serves_pools: bool
    transmission: Transmission
    clock: Clock
    def __init__(self, id: _Optional[int] = ..., refusal: _Optional[str] = ..., stations: _Optional[_Iterable[_Union[LeasedStation, _Mapping]]] = ..., views: _Optional[_Iterable[_Union[StationView, _Mapping]]] = ..., links: _Optional[_Union[_pool_pb2.PackedLinks, _Mapping]] = ..., serves_pools: _Optional[bool] = ..., transmission: _Optional[_Union[Transmission, _Mapping]] = ..., clock: _Optional[_Union[Clock, _Mapping]] = ...) -> None: ...

class LeasedStation(_message.Message):
    __slots__ = ("station_id", "antennas", "position")
    STATION_ID_FIELD_NUMBER: _ClassVar[int]
    ANTENNAS_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    station_id: str
    antennas: int
    position: _station_pb2.Position
    def __init__(self, station_id: _Optional[str] = ..., antennas: _Optional[int] = ..., position: _Optional[_Union[_station_pb2.Position, _Mapping]] = ...) -> None: ...

class StationView(_message.Message):
    __slots__ = ("station_id", "capacity", "heard", "down", "report_delay_s", "uplinks", "uploads")
    STATION_ID_FIELD_NUMBER: _ClassVar[int]
    CAPACITY_FIELD_NUMBER: _ClassVar[int]
    HEARD_FIELD_NUMBER: _ClassVar[int]
    DOWN_FIELD_NUMBER: _ClassVar[int]
    REPORT_DELAY_S_FIELD_NUMBER: _ClassVar[int]
    UPLINKS_FIELD_NUMBER: _ClassVar[int]
    UPLOADS_FIELD_NUMBER: _ClassVar[int]
    station_id: str
    capacity: _station_pb2.Capacity
    heard: _station_pb2.Heard
    down: bool
    report_delay_s: float
    uplinks: Uplinks
    uploads: _containers.RepeatedCompositeFieldContainer[Upload]
    def __init__(self, station_id: _Optional[str] = ..., capacity: _Optional[_Union[_station_pb2.Capacity, _Mapping]] = ..., heard: _Optional[_Union[_station_pb2.Heard, _Mapping]] = ..., down: _Optional[bool] = ..., report_delay_s: _Optional[float] = ..., uplinks: _Optional[_Union[Uplinks, _Mapping]] = ..., uploads: _Optional[_Iterable[_Union[Upload, _Mapping]]] = ...) -> None: ...

class Uplinks(_message.Message):
    __slots__ = ("slot", "user_ids", "uplinks_s", "handovers_s")
    SLOT_FIELD_NUMBER: _ClassVar[int]
    USER_IDS_FIELD_NUMBER: _ClassVar[int]
    UPLINKS_S_FIELD_NUMBER: _ClassVar[int]
    HANDOVERS_S_FIELD_NUMBER: _ClassVar[int]
    slot: int
    user_ids: _containers.RepeatedScalarFieldContainer[str]
    uplinks_s: _containers.RepeatedScalarFieldContainer[float]
    handovers_s: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, slot: _Optional[int] = ..., user_ids: _Optional[_Iterable[str]] = ..., uplinks_s: _Optional[_Iterable[float]] = ..., handovers_s: _Optional[_Iterable[float]] = ...) -> None: ...

class Upload(_message.Message):
    __slots__ = ("slot", "user_id", "service_id", "bits", "cycles", "handover_s", "uplink_s", "station_ids")
    SLOT_FIELD_NUMBER: _ClassVar[int]
    USER_ID_FIELD_NUMBER: _ClassVar[int]
    SERVICE_ID_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    CYCLES_FIELD_NUMBER: _ClassVar[int]
    HANDOVER_S_FIELD_NUMBER: _ClassVar[int]
    UPLINK_S_FIELD_NUMBER: _ClassVar[int]
    STATION_IDS_FIELD_NUMBER: _ClassVar[int]
    slot: int
    user_id: str
    service_id: str
    bits: float
    cycles: float
    handover_s: float
    uplink_s: float
    station_ids: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, slot: _Optional[int] = ..., user_id: _Optional[str] = ..., service_id: _Optional[str] = ..., bits: _Optional[float] = ..., cycles: _Optional[float] = ..., handover_s: _Optional[float] = ..., uplink_s: _Optional[float] = ..., station_ids: _Optional[_Iterable[str]] = ...) -> None: ...

class Transmit(_message.Message):
    __slots__ = ("user_id", "bits")
    USER_ID_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    user_id: str
    bits: float
    def __init__(self, user_id: _Optional[str] = ..., bits: _Optional[float] = ...) -> None: ...

class Transmission(_message.Message):
    __slots__ = ("handover_s", "uplink_s", "station_ids", "anchor_id")
    HANDOVER_S_FIELD_NUMBER: _ClassVar[int]
    UPLINK_S_FIELD_NUMBER: _ClassVar[int]
    STATION_IDS_FIELD_NUMBER: _ClassVar[int]
    ANCHOR_ID_FIELD_NUMBER: _ClassVar[int]
    handover_s: float
    uplink_s: float
    station_ids: _containers.RepeatedScalarFieldContainer[str]
    anchor_id: str
    def __init__(self, handover_s: _Optional[float] = ..., uplink_s: _Optional[float] = ..., station_ids: _Optional[_Iterable[str]] = ..., anchor_id: _Optional[str] = ...) -> None: ...

class Clock(_message.Message):
    __slots__ = ("slot", "age_s")
    SLOT_FIELD_NUMBER: _ClassVar[int]
    AGE_S_FIELD_NUMBER: _ClassVar[int]
    slot: int
    age_s: float
    def __init__(self, slot: _Optional[int] = ..., age_s: _Optional[float] = ...) -> None: ...
