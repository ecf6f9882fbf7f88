from ucran_protos.v1 import station_pb2 as _station_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class PoolAgentMessage(_message.Message):
    __slots__ = ("station_ids", "messages", "links")
    STATION_IDS_FIELD_NUMBER: _ClassVar[int]
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    LINKS_FIELD_NUMBER: _ClassVar[int]
    station_ids: _containers.RepeatedScalarFieldContainer[str]
    messages: _containers.RepeatedCompositeFieldContainer[_station_pb2.AgentMessage]
    links: PackedLinks
    def __init__(self, station_ids: _Optional[_Iterable[str]] = ..., messages: _Optional[_Iterable[_Union[_station_pb2.AgentMessage, _Mapping]]] = ..., links: _Optional[_Union[PackedLinks, _Mapping]] = ...) -> None: ...

class PoolControllerMessage(_message.Message):
    __slots__ = ("shared", "decision")
    SHARED_FIELD_NUMBER: _ClassVar[int]
    DECISION_FIELD_NUMBER: _ClassVar[int]
    shared: _station_pb2.ControllerMessage
    decision: PackedDecision
    def __init__(self, shared: _Optional[_Union[_station_pb2.ControllerMessage, _Mapping]] = ..., decision: _Optional[_Union[PackedDecision, _Mapping]] = ...) -> None: ...

class PackedLinks(_message.Message):
    __slots__ = ("station_ids", "stations", "user_ids", "service_ids", "users", "positions_m", "links", "attached", "csi")
    STATION_IDS_FIELD_NUMBER: _ClassVar[int]
    STATIONS_FIELD_NUMBER: _ClassVar[int]
    USER_IDS_FIELD_NUMBER: _ClassVar[int]
    SERVICE_IDS_FIELD_NUMBER: _ClassVar[int]
    USERS_FIELD_NUMBER: _ClassVar[int]
    POSITIONS_M_FIELD_NUMBER: _ClassVar[int]
    LINKS_FIELD_NUMBER: _ClassVar[int]
    ATTACHED_FIELD_NUMBER: _ClassVar[int]
    CSI_FIELD_NUMBER: _ClassVar[int]
    station_ids: _containers.RepeatedScalarFieldContainer[str]
    stations: bytes
    user_ids: _containers.RepeatedScalarFieldContainer[str]
    service_ids: _containers.RepeatedScalarFieldContainer[str]
    users: bytes
    positions_m: bytes
    links: bytes
    attached: bytes
    csi: bytes
    def __init__(self, station_ids: _Optional[_Iterable[str]] = ..., stations: _Optional[bytes] = ..., user_ids: _Optional[_Iterable[str]] = ..., service_ids: _Optional[_Iterable[str]] = ..., users: _Optional[bytes] = ..., positions_m: _Optional[bytes] = ..., links: _Optional[bytes] = ..., attached: _Optional[bytes] = ..., csi: _Optional[bytes] = ...) -> None: ...

class PackedClusters(_message.Message):
    __slots__ = ("station_ids", "user_ids", "stations")
    STATION_IDS_FIELD_NUMBER: _ClassVar[int]
    USER_IDS_FIELD_NUMBER: _ClassVar[int]
    STATIONS_FIELD_NUMBER: _ClassVar[int]
    station_ids: _containers.RepeatedScalarFieldContainer[str]
    user_ids: _containers.RepeatedScalarFieldContainer[str]
    stations: bytes
    def __init__(self, station_ids: _Optional[_Iterable[str]] = ..., user_ids: _Optional[_Iterable[str]] = ..., stations: _Optional[bytes] = ...) -> None: ...

class PackedDecision(_message.Message):
    __slots__ = ("epoch", "slot", "clusters", "holds")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    CLUSTERS_FIELD_NUMBER: _ClassVar[int]
    HOLDS_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    slot: int
    clusters: PackedClusters
    holds: _containers.RepeatedCompositeFieldContainer[_station_pb2.ServiceIds]
    def __init__(self, epoch: _Optional[int] = ..., slot: _Optional[int] = ..., clusters: _Optional[_Union[PackedClusters, _Mapping]] = ..., holds: _Optional[_Iterable[_Union[_station_pb2.ServiceIds, _Mapping]]] = ...) -> None: ...
