from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class TaskResult(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    TASK_RESULT_UNSPECIFIED: _ClassVar[TaskResult]
    TASK_RESULT_EDGE: _ClassVar[TaskResult]
    TASK_RESULT_CLOUD: _ClassVar[TaskResult]
    TASK_RESULT_UNSERVED: _ClassVar[TaskResult]
TASK_RESULT_UNSPECIFIED: TaskResult
TASK_RESULT_EDGE: TaskResult
TASK_RESULT_CLOUD: TaskResult
TASK_RESULT_UNSERVED: TaskResult

class AgentMessage(_message.Message):
    __slots__ = ("hello", "report", "absence", "ack")
    HELLO_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    ABSENCE_FIELD_NUMBER: _ClassVar[int]
    ACK_FIELD_NUMBER: _ClassVar[int]
    hello: Hello
    report: Report
    absence: Absence
    ack: Ack
    def __init__(self, hello: _Optional[_Union[Hello, _Mapping]] = ..., report: _Optional[_Union[Report, _Mapping]] = ..., absence: _Optional[_Union[Absence, _Mapping]] = ..., ack: _Optional[_Union[Ack, _Mapping]] = ...) -> None: ...

class ControllerMessage(_message.Message):
    __slots__ = ("welcome", "tick", "decision", "rejection")
    WELCOME_FIELD_NUMBER: _ClassVar[int]
    TICK_FIELD_NUMBER: _ClassVar[int]
    DECISION_FIELD_NUMBER: _ClassVar[int]
    REJECTION_FIELD_NUMBER: _ClassVar[int]
    welcome: Welcome
    tick: Tick
    decision: Decision
    rejection: Rejection
    def __init__(self, welcome: _Optional[_Union[Welcome, _Mapping]] = ..., tick: _Optional[_Union[Tick, _Mapping]] = ..., decision: _Optional[_Union[Decision, _Mapping]] = ..., rejection: _Optional[_Union[Rejection, _Mapping]] = ...) -> None: ...

class Hello(_message.Message):
    __slots__ = ("protocol_version", "station_id", "antennas", "instance", "position", "held_service_ids", "standing", "gateway", "runnable", "newest_epoch", "newest_epoch_age_s")
    PROTOCOL_VERSION_FIELD_NUMBER: _ClassVar[int]
    STATION_ID_FIELD_NUMBER: _ClassVar[int]
    ANTENNAS_FIELD_NUMBER: _ClassVar[int]
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    HELD_SERVICE_IDS_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    GATEWAY_FIELD_NUMBER: _ClassVar[int]
    RUNNABLE_FIELD_NUMBER: _ClassVar[int]
    NEWEST_EPOCH_FIELD_NUMBER: _ClassVar[int]
    NEWEST_EPOCH_AGE_S_FIELD_NUMBER: _ClassVar[int]
    protocol_version: int
    station_id: str
    antennas: int
    instance: str
    position: Position
    held_service_ids: _containers.RepeatedScalarFieldContainer[str]
    standing: bool
    gateway: bool
    runnable: ServiceIds
    newest_epoch: int
    newest_epoch_age_s: float
    def __init__(self, protocol_version: _Optional[int] = ..., station_id: _Optional[str] = ..., antennas: _Optional[int] = ..., instance: _Optional[str] = ..., position: _Optional[_Union[Position, _Mapping]] = ..., held_service_ids: _Optional[_Iterable[str]] = ..., standing: _Optional[bool] = ..., gateway: _Optional[bool] = ..., runnable: _Optional[_Union[ServiceIds, _Mapping]] = ..., newest_epoch: _Optional[int] = ..., newest_epoch_age_s: _Optional[float] = ...) -> None: ...

class ServiceIds(_message.Message):
    __slots__ = ("ids",)
    IDS_FIELD_NUMBER: _ClassVar[int]
    ids: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, ids: _Optional[_Iterable[str]] = ...) -> None: ...

class Position(_message.Message):
    __slots__ = ("east_m", "north_m")
    EAST_M_FIELD_NUMBER: _ClassVar[int]
    NORTH_M_FIELD_NUMBER: _ClassVar[int]
    east_m: float
    north_m: float
    def __init__(self, east_m: _Optional[float] = ..., north_m: _Optional[float] = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ("epoch", "catalogue", "slot_s", "lockstep", "backbone_bps", "timeout_s", "standing", "handover_s", "revision", "uptime_s")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    CATALOGUE_FIELD_NUMBER: _ClassVar[int]
    SLOT_S_FIELD_NUMBER: _ClassVar[int]
    LOCKSTEP_FIELD_NUMBER: _ClassVar[int]
    BACKBONE_BPS_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_S_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    HANDOVER_S_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    UPTIME_S_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    catalogue: _containers.RepeatedCompositeFieldContainer[Service]
    slot_s: float
    lockstep: bool
    backbone_bps: float
    timeout_s: float
    standing: bool
    handover_s: float
    revision: int
    uptime_s: float
    def __init__(self, epoch: _Optional[int] = ..., catalogue: _Optional[_Iterable[_Union[Service, _Mapping]]] = ..., slot_s: _Optional[float] = ..., lockstep: _Optional[bool] = ..., backbone_bps: _Optional[float] = ..., timeout_s: _Optional[float] = ..., standing: _Optional[bool] = ..., handover_s: _Optional[float] = ..., revision: _Optional[int] = ..., uptime_s: _Optional[float] = ...) -> None: ...

class Service(_message.Message):
    __slots__ = ("id", "size_bits", "cpu_hz", "cost", "url", "sha256")
    ID_FIELD_NUMBER: _ClassVar[int]
    SIZE_BITS_FIELD_NUMBER: _ClassVar[int]
    CPU_HZ_FIELD_NUMBER: _ClassVar[int]
    COST_FIELD_NUMBER: _ClassVar[int]
    URL_FIELD_NUMBER: _ClassVar[int]
    SHA256_FIELD_NUMBER: _ClassVar[int]
    id: str
    size_bits: float
    cpu_hz: float
    cost: float
    url: str
    sha256: str
    def __init__(self, id: _Optional[str] = ..., size_bits: _Optional[float] = ..., cpu_hz: _Optional[float] = ..., cost: _Optional[float] = ..., url: _Optional[str] = ..., sha256: _Optional[str] = ...) -> None: ...

class Tick(_message.Message):
    __slots__ = ("epoch", "slot", "report_within_s", "last")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    REPORT_WITHIN_S_FIELD_NUMBER: _ClassVar[int]
    LAST_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    slot: int
    report_within_s: float
    last: bool
    def __init__(self, epoch: _Optional[int] = ..., slot: _Optional[int] = ..., report_within_s: _Optional[float] = ..., last: _Optional[bool] = ...) -> None: ...

class Report(_message.Message):
    __slots__ = ("epoch", "slot", "capacity", "heard", "cache", "outcomes", "load_failures", "backhaul_backlog_s", "dropped_entries")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    CAPACITY_FIELD_NUMBER: _ClassVar[int]
    HEARD_FIELD_NUMBER: _ClassVar[int]
    CACHE_FIELD_NUMBER: _ClassVar[int]
    OUTCOMES_FIELD_NUMBER: _ClassVar[int]
    LOAD_FAILURES_FIELD_NUMBER: _ClassVar[int]
    BACKHAUL_BACKLOG_S_FIELD_NUMBER: _ClassVar[int]
    DROPPED_ENTRIES_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    slot: int
    capacity: Capacity
    heard: Heard
    cache: _containers.RepeatedCompositeFieldContainer[CachedService]
    outcomes: _containers.RepeatedCompositeFieldContainer[Outcome]
    load_failures: _containers.RepeatedCompositeFieldContainer[LoadFailure]
    backhaul_backlog_s: float
    dropped_entries: int
    def __init__(self, epoch: _Optional[int] = ..., slot: _Optional[int] = ..., capacity: _Optional[_Union[Capacity, _Mapping]] = ..., heard: _Optional[_Union[Heard, _Mapping]] = ..., cache: _Optional[_Iterable[_Union[CachedService, _Mapping]]] = ..., outcomes: _Optional[_Iterable[_Union[Outcome, _Mapping]]] = ..., load_failures: _Optional[_Iterable[_Union[LoadFailure, _Mapping]]] = ..., backhaul_backlog_s: _Optional[float] = ..., dropped_entries: _Optional[int] = ...) -> None: ...

class Capacity(_message.Message):
    __slots__ = ("storage_bits", "cpu_hz", "max_users", "load_bps", "backhaul_bps", "queueing")
    STORAGE_BITS_FIELD_NUMBER: _ClassVar[int]
    CPU_HZ_FIELD_NUMBER: _ClassVar[int]
    MAX_USERS_FIELD_NUMBER: _ClassVar[int]
    LOAD_BPS_FIELD_NUMBER: _ClassVar[int]
    BACKHAUL_BPS_FIELD_NUMBER: _ClassVar[int]
    QUEUEING_FIELD_NUMBER: _ClassVar[int]
    storage_bits: float
    cpu_hz: float
    max_users: int
    load_bps: float
    backhaul_bps: float
    queueing: bool
    def __init__(self, storage_bits: _Optional[float] = ..., cpu_hz: _Optional[float] = ..., max_users: _Optional[int] = ..., load_bps: _Optional[float] = ..., backhaul_bps: _Optional[float] = ..., queueing: _Optional[bool] = ...) -> None: ...

class Heard(_message.Message):
    __slots__ = ("user_ids", "bands", "powers_w", "csi", "noise_w", "task_service_ids", "task_bits", "task_cycles", "attached", "positions_m", "upload_backlogs_s", "estimation_error")
    USER_IDS_FIELD_NUMBER: _ClassVar[int]
    BANDS_FIELD_NUMBER: _ClassVar[int]
    POWERS_W_FIELD_NUMBER: _ClassVar[int]
    CSI_FIELD_NUMBER: _ClassVar[int]
    NOISE_W_FIELD_NUMBER: _ClassVar[int]
    TASK_SERVICE_IDS_FIELD_NUMBER: _ClassVar[int]
    TASK_BITS_FIELD_NUMBER: _ClassVar[int]
    TASK_CYCLES_FIELD_NUMBER: _ClassVar[int]
    ATTACHED_FIELD_NUMBER: _ClassVar[int]
    POSITIONS_M_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_BACKLOGS_S_FIELD_NUMBER: _ClassVar[int]
    ESTIMATION_ERROR_FIELD_NUMBER: _ClassVar[int]
    user_ids: _containers.RepeatedScalarFieldContainer[str]
    bands: _containers.RepeatedScalarFieldContainer[int]
    powers_w: _containers.RepeatedScalarFieldContainer[float]
    csi: bytes
    noise_w: float
    task_service_ids: _containers.RepeatedScalarFieldContainer[str]
    task_bits: _containers.RepeatedScalarFieldContainer[float]
    task_cycles: _containers.RepeatedScalarFieldContainer[float]
    attached: _containers.RepeatedScalarFieldContainer[bool]
    positions_m: _containers.RepeatedScalarFieldContainer[float]
    upload_backlogs_s: _containers.RepeatedScalarFieldContainer[float]
    estimation_error: float
    def __init__(self, user_ids: _Optional[_Iterable[str]] = ..., bands: _Optional[_Iterable[int]] = ..., powers_w: _Optional[_Iterable[float]] = ..., csi: _Optional[bytes] = ..., noise_w: _Optional[float] = ..., task_service_ids: _Optional[_Iterable[str]] = ..., task_bits: _Optional[_Iterable[float]] = ..., task_cycles: _Optional[_Iterable[float]] = ..., attached: _Optional[_Iterable[bool]] = ..., positions_m: _Optional[_Iterable[float]] = ..., upload_backlogs_s: _Optional[_Iterable[float]] = ..., estimation_error: _Optional[float] = ...) -> None: ...

class CachedService(_message.Message):
    __slots__ = ("service_id", "remaining_bits", "backlog_s")
    SERVICE_ID_FIELD_NUMBER: _ClassVar[int]
    REMAINING_BITS_FIELD_NUMBER: _ClassVar[int]
    BACKLOG_S_FIELD_NUMBER: _ClassVar[int]
    service_id: str
    remaining_bits: float
    backlog_s: float
    def __init__(self, service_id: _Optional[str] = ..., remaining_bits: _Optional[float] = ..., backlog_s: _Optional[float] = ...) -> None: ...

class Outcome(_message.Message):
    __slots__ = ("slot", "user_id", "result", "uplink_s", "processing_s", "handover_s", "queue_s", "station_ids", "sequence", "service_id", "bits", "cycles", "reason")
    SLOT_FIELD_NUMBER: _ClassVar[int]
    USER_ID_FIELD_NUMBER: _ClassVar[int]
    RESULT_FIELD_NUMBER: _ClassVar[int]
    UPLINK_S_FIELD_NUMBER: _ClassVar[int]
    PROCESSING_S_FIELD_NUMBER: _ClassVar[int]
    HANDOVER_S_FIELD_NUMBER: _ClassVar[int]
    QUEUE_S_FIELD_NUMBER: _ClassVar[int]
    STATION_IDS_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    SERVICE_ID_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    CYCLES_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    slot: int
    user_id: str
    result: TaskResult
    uplink_s: float
    processing_s: float
    handover_s: float
    queue_s: float
    station_ids: _containers.RepeatedScalarFieldContainer[str]
    sequence: int
    service_id: str
    bits: float
    cycles: float
    reason: str
    def __init__(self, slot: _Optional[int] = ..., user_id: _Optional[str] = ..., result: _Optional[_Union[TaskResult, str]] = ..., uplink_s: _Optional[float] = ..., processing_s: _Optional[float] = ..., handover_s: _Optional[float] = ..., queue_s: _Optional[float] = ..., station_ids: _Optional[_Iterable[str]] = ..., sequence: _Optional[int] = ..., service_id: _Optional[str] = ..., bits: _Optional[float] = ..., cycles: _Optional[float] = ..., reason: _Optional[str] = ...) -> None: ...

class LoadFailure(_message.Message):
    __slots__ = ("service_id", "reason")
    SERVICE_ID_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    service_id: str
    reason: str
    def __init__(self, service_id: _Optional[str] = ..., reason: _Optional[str] = ...) -> None: ...

class Absence(_message.Message):
    __slots__ = ("epoch", "slot", "reason", "down")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    DOWN_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    slot: int
    reason: str
    down: bool
    def __init__(self, epoch: _Optional[int] = ..., slot: _Optional[int] = ..., reason: _Optional[str] = ..., down: _Optional[bool] = ...) -> None: ...

class Decision(_message.Message):
    __slots__ = ("epoch", "slot", "assignments", "service_ids", "standing", "counted_sequence")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    ASSIGNMENTS_FIELD_NUMBER: _ClassVar[int]
    SERVICE_IDS_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    COUNTED_SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    slot: int
    assignments: _containers.RepeatedCompositeFieldContainer[Assignment]
    service_ids: _containers.RepeatedScalarFieldContainer[str]
    standing: _containers.RepeatedCompositeFieldContainer[Assignment]
    counted_sequence: int
    def __init__(self, epoch: _Optional[int] = ..., slot: _Optional[int] = ..., assignments: _Optional[_Iterable[_Union[Assignment, _Mapping]]] = ..., service_ids: _Optional[_Iterable[str]] = ..., standing: _Optional[_Iterable[_Union[Assignment, _Mapping]]] = ..., counted_sequence: _Optional[int] = ...) -> None: ...

class Assignment(_message.Message):
    __slots__ = ("user_id", "station_ids", "anchor_id", "at_edge")
    USER_ID_FIELD_NUMBER: _ClassVar[int]
    STATION_IDS_FIELD_NUMBER: _ClassVar[int]
    ANCHOR_ID_FIELD_NUMBER: _ClassVar[int]
    AT_EDGE_FIELD_NUMBER: _ClassVar[int]
    user_id: str
    station_ids: _containers.RepeatedScalarFieldContainer[str]
    anchor_id: str
    at_edge: bool
    def __init__(self, user_id: _Optional[str] = ..., station_ids: _Optional[_Iterable[str]] = ..., anchor_id: _Optional[str] = ..., at_edge: _Optional[bool] = ...) -> None: ...

class Ack(_message.Message):
    __slots__ = ("epoch", "slot", "refusal")
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    slot: int
    refusal: str
    def __init__(self, epoch: _Optional[int] = ..., slot: _Optional[int] = ..., refusal: _Optional[str] = ...) -> None: ...

class Rejection(_message.Message):
    __slots__ = ("slot", "reason")
    SLOT_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    slot: int
    reason: str
    def __init__(self, slot: _Optional[int] = ..., reason: _Optional[str] = ...) -> None: ...
