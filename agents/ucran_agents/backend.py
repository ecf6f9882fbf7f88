"""What a station's owner writes, and the records that it takes and gives. Units are SI."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from numpy.typing import ArrayLike

from ucran_protos.v1 import station_pb2 as pb


@dataclass(frozen=True, slots=True)
class Station:
    """What stays the same about a station."""

    id: str
    antennas: int
    position_m: tuple[float, float] | None = None  # east and north, for the map


@dataclass(frozen=True, slots=True)
class Service:
    """Something that a station can hold in order to run tasks."""

    id: str
    size_bits: float
    cpu_hz: float  # reserved while it is held; a task takes its cycles / cpu_hz
    cost: float
    url: str = ""
    sha256: str = ""


@dataclass(frozen=True, slots=True)
class Network:
    """What a controller tells a station that joins."""

    epoch: int  # rises each time the controller starts
    catalogue: Mapping[str, Service]
    slot_s: float
    lockstep: bool  # slots take no set time, and only stand for slot_s
    backbone_bps: float  # a task in the cloud takes its bits / backbone_bps
    timeout_s: float  # an upload that takes this long is unserved
    standing: bool = False  # the timing is standing: no task waits for a Decision
    handover_s: float = 0.0  # a task's wait after a station has joined its user's cluster


@dataclass(slots=True)
class Tick:
    """The start of a slot."""

    slot: int
    report_within_s: float
    last: bool = False  # the run ends with this slot's Report


@dataclass(slots=True)
class Task:
    """What a user wants done in this slot."""

    service_id: str
    bits: float
    cycles: float


@dataclass(slots=True, kw_only=True)
class Heard:
    """The U users that a station hears. One value in place of [U] stands for all, but for ids."""

    user_ids: Sequence[str]  # [U]
    csi: ArrayLike  # [U, antennas] complex gains h: power_w * |h|^2 watts reach the antenna
    noise_w: float  # in one band, at one antenna
    powers_w: ArrayLike  # [U] transmit power
    tasks: Sequence[Task | None] | Task | None  # [U]; None for a user who only interferes
    bands: ArrayLike = 0  # [U]
    attached: ArrayLike = False  # [U] background users that the station serves of its own accord
    positions_m: ArrayLike | None = None  # [U, 2] east and north, for the map
    upload_backlogs_s: ArrayLike = 0.0  # [U] how long each user's earlier uploads will still take
    estimation_error: float = 0.0  # the variance of the error in csi, over the link's mean power


@dataclass(slots=True, kw_only=True)
class Capacity:
    """What a station can take on. It may change from slot to slot."""

    storage_bits: float
    cpu_hz: float
    max_users: int  # per band; usually the antenna count
    load_bps: float = 0.0  # 0 if a service is ready as soon as it is ordered
    backhaul_bps: float = 0.0  # to the cloud; 0 if there is no limit
    queueing: bool = False  # tasks wait for each other, and the backlogs say how long


@dataclass(slots=True)
class Holdings:
    """A station's capacity, and the services that take it up."""

    capacity: Capacity
    remaining_bits: Mapping[str, float]  # by service id: what is left to load; 0 once ready
    backlogs_s: Mapping[str, float] = field(default_factory=dict)  # a task's wait, by service id
    backhaul_backlog_s: float = 0.0


@dataclass(slots=True)
class Assignment:
    """One user's cluster."""

    user_id: str
    station_ids: tuple[str, ...]  # decode the user jointly; this station is among them
    anchor_id: str  # runs or forwards the task, and reports its Outcome
    at_edge: bool  # the anchor should run the task itself, if the service is ready


@dataclass(slots=True)
class Decision:
    """The whole state that a station should be in. It has been checked against the capacity."""

    slot: int
    assignments: Sequence[Assignment]
    services: Sequence[Service]  # evict all others, and start loading those that are missing
    standing: Sequence[Assignment] = ()  # for the tasks of later slots, until the next Decision


@dataclass(slots=True)
class Outcome:
    """How a task that this station anchored has ended."""

    slot: int  # in which it arose
    user_id: str
    result: Literal["edge", "cloud", "unserved"]
    uplink_s: float  # with any wait behind the user's earlier uploads
    processing_s: float
    handover_s: float = 0.0
    queue_s: float = 0.0  # the wait for the copy or the backhaul
    station_ids: Sequence[str] = ()  # its cluster, where no Assignment of its slot named one
    task: Task | None = None  # only from a gateway, whose tasks are in no Heard
    reason: str = ""  # why a gateway left it unserved


@dataclass(slots=True)
class LoadFailure:
    """A service that the station gave up on, and no longer holds."""

    service_id: str
    reason: str


class Unavailable(Exception):
    """Raise it to sit out a slot or to refuse a Decision. The operator's log shows the reason."""

    def __init__(self, reason: str, *, down: bool = False) -> None:
        super().__init__(reason)
        self.down = down  # out of service, and holding nothing


class Backend(ABC):
    """One base station. Each slot calls `hear`, `holdings`, `outcomes` and then `apply`.

    Calls come from one thread and never overlap. One that raises or overruns costs the slot.
    """

    station: Station
    #: Under standing timing it serves tasks by `Decision.standing`, and gets no `assignments`.
    acts_on_standing: bool = False
    #: It takes any number of requests at any time, by `Decision.standing` under either timing.
    #: The tasks in its Heard only describe demand; each request is one Outcome with a `task`.
    is_gateway: bool = False
    #: The only services that it can run, or None for any.
    runnable_service_ids: Sequence[str] | None = None

    def join(self, network: Network) -> None:  # noqa: B027
        """A controller has accepted the station. Called again after each reconnection."""

    @abstractmethod
    def hear(self, tick: Tick) -> Heard | pb.Heard | None:
        """Who is heard now: None for nobody, or the protocol's own message if that is at hand."""

    @abstractmethod
    def holdings(self) -> Holdings:
        """What is held now. If it no longer fits, a Decision that evicts follows at once."""

    @abstractmethod
    def apply(self, decision: Decision) -> None:
        """Apply all of `decision`, or raise and apply none. Start loads, but do not await them."""

    def outcomes(self) -> Iterable[Outcome | LoadFailure]:
        """The tasks that have ended and the loads that have failed since the last call."""
        return ()

    def close(self) -> None:  # noqa: B027
        """The agent is stopping."""
