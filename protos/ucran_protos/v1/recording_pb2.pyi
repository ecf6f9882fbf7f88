from ucran_protos.v1 import station_pb2 as _station_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class RecordedEpoch(_message.Message):
    __slots__ = ("epoch", "catalogue", "clustering", "receiver", "max_cluster_size", "max_candidates", "bandwidth_hz", "backbone_bps", "timeout_s", "slot_s", "policy_memory", "standing", "handover_s", "revision", "policy_generation")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    CATALOGUE_FIELD_NUMBER: _ClassVar[int]
    CLUSTERING_FIELD_NUMBER: _ClassVar[int]
    RECEIVER_FIELD_NUMBER: _ClassVar[int]
    MAX_CLUSTER_SIZE_FIELD_NUMBER: _ClassVar[int]
    MAX_CANDIDATES_FIELD_NUMBER: _ClassVar[int]
    BANDWIDTH_HZ_FIELD_NUMBER: _ClassVar[int]
    BACKBONE_BPS_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_S_FIELD_NUMBER: _ClassVar[int]
    SLOT_S_FIELD_NUMBER: _ClassVar[int]
    POLICY_MEMORY_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    HANDOVER_S_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    POLICY_GENERATION_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    catalogue: _containers.RepeatedCompositeFieldContainer[_station_pb2.Service]
    clustering: str
    receiver: str
    max_cluster_size: int
    max_candidates: int
    bandwidth_hz: float
    backbone_bps: float
    timeout_s: float
    slot_s: float
    policy_memory: bytes
    standing: bool
    handover_s: float
    revision: int
    policy_generation: int
    def __init__(self, epoch: _Optional[int] = ..., catalogue: _Optional[_Iterable[_Union[_station_pb2.Service, _Mapping]]] = ..., clustering: _Optional[str] = ..., receiver: _Optional[str] = ..., max_cluster_size: _Optional[int] = ..., max_candidates: _Optional[int] = ..., bandwidth_hz: _Optional[float] = ..., backbone_bps: _Optional[float] = ..., timeout_s: _Optional[float] = ..., slot_s: _Optional[float] = ..., policy_memory: _Optional[bytes] = ..., standing: _Optional[bool] = ..., handover_s: _Optional[float] = ..., revision: _Optional[int] = ..., policy_generation: _Optional[int] = ...) -> None: ...

class RecordedSlot(_message.Message):
    __slots__ = ("epoch", "slot", "queue_before", "budget", "v", "policy", "policy_generation", "steps", "failure", "solve_s", "stations", "ended", "cost", "queue_after", "left_out_ids", "down_ids", "history", "revision", "drained_ids", "time_s", "late_ids", "absent_ids", "failure_reason")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    QUEUE_BEFORE_FIELD_NUMBER: _ClassVar[int]
    BUDGET_FIELD_NUMBER: _ClassVar[int]
    V_FIELD_NUMBER: _ClassVar[int]
    POLICY_FIELD_NUMBER: _ClassVar[int]
    POLICY_GENERATION_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    SOLVE_S_FIELD_NUMBER: _ClassVar[int]
    STATIONS_FIELD_NUMBER: _ClassVar[int]
    ENDED_FIELD_NUMBER: _ClassVar[int]
    COST_FIELD_NUMBER: _ClassVar[int]
    QUEUE_AFTER_FIELD_NUMBER: _ClassVar[int]
    LEFT_OUT_IDS_FIELD_NUMBER: _ClassVar[int]
    DOWN_IDS_FIELD_NUMBER: _ClassVar[int]
    HISTORY_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    DRAINED_IDS_FIELD_NUMBER: _ClassVar[int]
    TIME_S_FIELD_NUMBER: _ClassVar[int]
    LATE_IDS_FIELD_NUMBER: _ClassVar[int]
    ABSENT_IDS_FIELD_NUMBER: _ClassVar[int]
    FAILURE_REASON_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    slot: int
    queue_before: float
    budget: float
    v: float
    policy: str
    policy_generation: int
    steps: int
    failure: str
    solve_s: float
    stations: _containers.RepeatedCompositeFieldContainer[RecordedStation]
    ended: _containers.RepeatedCompositeFieldContainer[RecordedTask]
    cost: float
    queue_after: float
    left_out_ids: _containers.RepeatedScalarFieldContainer[str]
    down_ids: _containers.RepeatedScalarFieldContainer[str]
    history: RecordedHistory
    revision: int
    drained_ids: _containers.RepeatedScalarFieldContainer[str]
    time_s: float
    late_ids: _containers.RepeatedScalarFieldContainer[str]
    absent_ids: _containers.RepeatedScalarFieldContainer[str]
    failure_reason: str
    def __init__(self, epoch: _Optional[int] = ..., slot: _Optional[int] = ..., queue_before: _Optional[float] = ..., budget: _Optional[float] = ..., v: _Optional[float] = ..., policy: _Optional[str] = ..., policy_generation: _Optional[int] = ..., steps: _Optional[int] = ..., failure: _Optional[str] = ..., solve_s: _Optional[float] = ..., stations: _Optional[_Iterable[_Union[RecordedStation, _Mapping]]] = ..., ended: _Optional[_Iterable[_Union[RecordedTask, _Mapping]]] = ..., cost: _Optional[float] = ..., queue_after: _Optional[float] = ..., left_out_ids: _Optional[_Iterable[str]] = ..., down_ids: _Optional[_Iterable[str]] = ..., history: _Optional[_Union[RecordedHistory, _Mapping]] = ..., revision: _Optional[int] = ..., drained_ids: _Optional[_Iterable[str]] = ..., time_s: _Optional[float] = ..., late_ids: _Optional[_Iterable[str]] = ..., absent_ids: _Optional[_Iterable[str]] = ..., failure_reason: _Optional[str] = ...) -> None: ...

class RecordedHistory(_message.Message):
    __slots__ = ("user_ids", "station_ids", "users", "anchors", "clusters", "links", "averages", "gains", "requests")
    USER_IDS_FIELD_NUMBER: _ClassVar[int]
    STATION_IDS_FIELD_NUMBER: _ClassVar[int]
    USERS_FIELD_NUMBER: _ClassVar[int]
    ANCHORS_FIELD_NUMBER: _ClassVar[int]
    CLUSTERS_FIELD_NUMBER: _ClassVar[int]
    LINKS_FIELD_NUMBER: _ClassVar[int]
    AVERAGES_FIELD_NUMBER: _ClassVar[int]
    GAINS_FIELD_NUMBER: _ClassVar[int]
    REQUESTS_FIELD_NUMBER: _ClassVar[int]
    user_ids: _containers.RepeatedScalarFieldContainer[str]
    station_ids: _containers.RepeatedScalarFieldContainer[str]
    users: bytes
    anchors: bytes
    clusters: bytes
    links: bytes
    averages: bytes
    gains: bytes
    requests: bytes
    def __init__(self, user_ids: _Optional[_Iterable[str]] = ..., station_ids: _Optional[_Iterable[str]] = ..., users: _Optional[bytes] = ..., anchors: _Optional[bytes] = ..., clusters: _Optional[bytes] = ..., links: _Optional[bytes] = ..., averages: _Optional[bytes] = ..., gains: _Optional[bytes] = ..., requests: _Optional[bytes] = ...) -> None: ...

class RecordedStation(_message.Message):
    __slots__ = ("hello", "report", "decision", "ack")
    HELLO_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    DECISION_FIELD_NUMBER: _ClassVar[int]
    ACK_FIELD_NUMBER: _ClassVar[int]
    hello: _station_pb2.Hello
    report: _station_pb2.Report
    decision: _station_pb2.Decision
    ack: _station_pb2.Ack
    def __init__(self, hello: _Optional[_Union[_station_pb2.Hello, _Mapping]] = ..., report: _Optional[_Union[_station_pb2.Report, _Mapping]] = ..., decision: _Optional[_Union[_station_pb2.Decision, _Mapping]] = ..., ack: _Optional[_Union[_station_pb2.Ack, _Mapping]] = ...) -> None: ...

class RecordedTask(_message.Message):
    __slots__ = ("slot", "user_id", "outcome", "uplink_s", "processing_s", "handover_s", "queue_s", "service_id", "anchor_id", "cluster", "bits", "cycles", "reason")
    SLOT_FIELD_NUMBER: _ClassVar[int]
    USER_ID_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    UPLINK_S_FIELD_NUMBER: _ClassVar[int]
    PROCESSING_S_FIELD_NUMBER: _ClassVar[int]
    HANDOVER_S_FIELD_NUMBER: _ClassVar[int]
    QUEUE_S_FIELD_NUMBER: _ClassVar[int]
    SERVICE_ID_FIELD_NUMBER: _ClassVar[int]
    ANCHOR_ID_FIELD_NUMBER: _ClassVar[int]
    CLUSTER_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    CYCLES_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    slot: int
    user_id: str
    outcome: str
    uplink_s: float
    processing_s: float
    handover_s: float
    queue_s: float
    service_id: str
    anchor_id: str
    cluster: _containers.RepeatedScalarFieldContainer[str]
    bits: float
    cycles: float
    reason: str
    def __init__(self, slot: _Optional[int] = ..., user_id: _Optional[str] = ..., outcome: _Optional[str] = ..., uplink_s: _Optional[float] = ..., processing_s: _Optional[float] = ..., handover_s: _Optional[float] = ..., queue_s: _Optional[float] = ..., service_id: _Optional[str] = ..., anchor_id: _Optional[str] = ..., cluster: _Optional[_Iterable[str]] = ..., bits: _Optional[float] = ..., cycles: _Optional[float] = ..., reason: _Optional[str] = ...) -> None: ...

class RecordedEnding(_message.Message):
    __slots__ = ("epoch", "ended")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    ENDED_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    ended: _containers.RepeatedCompositeFieldContainer[RecordedTask]
    def __init__(self, epoch: _Optional[int] = ..., ended: _Optional[_Iterable[_Union[RecordedTask, _Mapping]]] = ...) -> None: ...
