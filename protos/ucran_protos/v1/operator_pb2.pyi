from ucran_protos.v1 import station_pb2 as _station_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class GetStatusRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class GetStatusResponse(_message.Message):
    __slots__ = ("epoch", "slots", "queue", "cost", "settings", "stations", "assignments", "expected_stations", "catalogue", "gone", "trouble", "drained_ids")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SLOTS_FIELD_NUMBER: _ClassVar[int]
    QUEUE_FIELD_NUMBER: _ClassVar[int]
    COST_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    STATIONS_FIELD_NUMBER: _ClassVar[int]
    ASSIGNMENTS_FIELD_NUMBER: _ClassVar[int]
    EXPECTED_STATIONS_FIELD_NUMBER: _ClassVar[int]
    CATALOGUE_FIELD_NUMBER: _ClassVar[int]
    GONE_FIELD_NUMBER: _ClassVar[int]
    TROUBLE_FIELD_NUMBER: _ClassVar[int]
    DRAINED_IDS_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    slots: int
    queue: float
    cost: float
    settings: Settings
    stations: _containers.RepeatedCompositeFieldContainer[StationStatus]
    assignments: _containers.RepeatedCompositeFieldContainer[_station_pb2.Assignment]
    expected_stations: int
    catalogue: _containers.RepeatedCompositeFieldContainer[_station_pb2.Service]
    gone: _containers.RepeatedCompositeFieldContainer[GoneStation]
    trouble: str
    drained_ids: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, epoch: _Optional[int] = ..., slots: _Optional[int] = ..., queue: _Optional[float] = ..., cost: _Optional[float] = ..., settings: _Optional[_Union[Settings, _Mapping]] = ..., stations: _Optional[_Iterable[_Union[StationStatus, _Mapping]]] = ..., assignments: _Optional[_Iterable[_Union[_station_pb2.Assignment, _Mapping]]] = ..., expected_stations: _Optional[int] = ..., catalogue: _Optional[_Iterable[_Union[_station_pb2.Service, _Mapping]]] = ..., gone: _Optional[_Iterable[_Union[GoneStation, _Mapping]]] = ..., trouble: _Optional[str] = ..., drained_ids: _Optional[_Iterable[str]] = ...) -> None: ...

class GoneStation(_message.Message):
    __slots__ = ("station_id", "time_s", "reason")
    STATION_ID_FIELD_NUMBER: _ClassVar[int]
    TIME_S_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    station_id: str
    time_s: float
    reason: str
    def __init__(self, station_id: _Optional[str] = ..., time_s: _Optional[float] = ..., reason: _Optional[str] = ...) -> None: ...

class StationStatus(_message.Message):
    __slots__ = ("station_id", "antennas", "reporting", "capacity", "cache", "drain_awaits")
    STATION_ID_FIELD_NUMBER: _ClassVar[int]
    ANTENNAS_FIELD_NUMBER: _ClassVar[int]
    REPORTING_FIELD_NUMBER: _ClassVar[int]
    CAPACITY_FIELD_NUMBER: _ClassVar[int]
    CACHE_FIELD_NUMBER: _ClassVar[int]
    DRAIN_AWAITS_FIELD_NUMBER: _ClassVar[int]
    station_id: str
    antennas: int
    reporting: bool
    capacity: _station_pb2.Capacity
    cache: _containers.RepeatedCompositeFieldContainer[_station_pb2.CachedService]
    drain_awaits: str
    def __init__(self, station_id: _Optional[str] = ..., antennas: _Optional[int] = ..., reporting: _Optional[bool] = ..., capacity: _Optional[_Union[_station_pb2.Capacity, _Mapping]] = ..., cache: _Optional[_Iterable[_Union[_station_pb2.CachedService, _Mapping]]] = ..., drain_awaits: _Optional[str] = ...) -> None: ...

class Settings(_message.Message):
    __slots__ = ("budget", "v", "policy")
    BUDGET_FIELD_NUMBER: _ClassVar[int]
    V_FIELD_NUMBER: _ClassVar[int]
    POLICY_FIELD_NUMBER: _ClassVar[int]
    budget: float
    v: float
    policy: str
    def __init__(self, budget: _Optional[float] = ..., v: _Optional[float] = ..., policy: _Optional[str] = ...) -> None: ...

class UpdateSettingsRequest(_message.Message):
    __slots__ = ("settings",)
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    settings: Settings
    def __init__(self, settings: _Optional[_Union[Settings, _Mapping]] = ...) -> None: ...

class UpdateSettingsResponse(_message.Message):
    __slots__ = ("settings", "unsaved")
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    UNSAVED_FIELD_NUMBER: _ClassVar[int]
    settings: Settings
    unsaved: bool
    def __init__(self, settings: _Optional[_Union[Settings, _Mapping]] = ..., unsaved: _Optional[bool] = ...) -> None: ...

class ReloadRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ReloadResponse(_message.Message):
    __slots__ = ("changes",)
    CHANGES_FIELD_NUMBER: _ClassVar[int]
    changes: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, changes: _Optional[_Iterable[str]] = ...) -> None: ...

class DrainRequest(_message.Message):
    __slots__ = ("station_id", "undo")
    STATION_ID_FIELD_NUMBER: _ClassVar[int]
    UNDO_FIELD_NUMBER: _ClassVar[int]
    station_id: str
    undo: bool
    def __init__(self, station_id: _Optional[str] = ..., undo: _Optional[bool] = ...) -> None: ...

class DrainResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...
