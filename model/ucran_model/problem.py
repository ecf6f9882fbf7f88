"""One slot's problem: everything that a policy may know.

Shapes: M stations, K services, U users of whom the first T have a task, L links, A antennas
at the largest station. Units are SI: bit, Hz, W, s, CPU cycles.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np

from ucran_model.arrays import (
    Bools,
    Complexes,
    Floats,
    Ints,
    ReadOnlyArrays,
    cached_property,
    read_only,
    true_columns,
    true_pairs,
)

Clustering: TypeAlias = Literal["shared", "per-user"]
Receiver: TypeAlias = Literal["zf", "mmse"]
Timing: TypeAlias = Literal["same-slot", "standing"]

NO_ANCHOR = -1


@dataclass(frozen=True, kw_only=True)
class Control:
    """The settings that the controller works under."""

    clustering: Clustering  # "shared" or "per-user"
    receiver: Receiver  # "zf" or "mmse"
    max_cluster_size: int  # the most stations in a cluster
    max_candidates: int = 10  # a per-user cluster is chosen from so many strongest stations
    v: float  # weight of delay against the queue
    budget: float  # long-run mean cost per slot
    bandwidth_hz: float  # of each band
    backbone_bps: float  # the rate at which a task travels to the cloud
    timeout_s: float  # what an unserved task is charged; infinite where a snapshot has none
    slot_s: float = 0.1  # the length of a slot
    timing: Timing = "same-slot"  # under "standing" a decision governs the tasks of later slots
    handover_s: float = 0.0  # a task's wait after a station has joined its user's cluster


@dataclass(frozen=True, eq=False)
class Services(ReadOnlyArrays):
    """The catalogue. Each array is [K]."""

    ids: tuple[str, ...]
    size_bits: Floats  # the storage that a copy takes
    cpu_hz: Floats  # reserved by one copy
    cost: Floats  # per slot, at each station that holds or loads it


@dataclass(frozen=True, eq=False)
class Stations(ReadOnlyArrays):
    """The stations that reported in this slot. Each array is [M].

    The last three may be left out, for stations without such limits.
    """

    ids: tuple[str, ...]
    antennas: Ints
    max_users: Ints  # per band, background users included
    storage_bits: Floats  # the room for services
    cpu_hz: Floats  # the CPU rate that its services can reserve
    load_bps: Floats  # infinite where services load in no time
    backhaul_bps: Floats = field(default_factory=lambda: np.empty(0))  # infinite without a limit
    queueing: Bools = field(default_factory=lambda: np.empty(0, bool))  # tasks wait for each other
    # The variance of a channel estimate's error, over the link's mean power at one antenna.
    estimation_error: Floats = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        fields = vars(self)
        for name, neutral in (
            ("backhaul_bps", np.inf),
            ("queueing", False),
            ("estimation_error", 0.0),
        ):
            if len(fields[name]) == 0:
                fields[name] = np.full(len(self.ids), neutral)
        super().__post_init__()


@dataclass(frozen=True, eq=False)
class Caches(ReadOnlyArrays):
    """What stations hold as the slot begins. Each array is [M, K]."""

    held: Bools  # loading or ready
    remaining_bits: Floats  # still to be fetched of a held service; 0 once it is ready

    @classmethod
    def empty(cls, stations: int, services: int) -> "Caches":
        return cls(np.zeros((stations, services), dtype=bool), np.zeros((stations, services)))


@dataclass(frozen=True, eq=False)
class Users(ReadOnlyArrays):
    """Everyone who transmits: first the T users with a task, then the background users."""

    ids: tuple[str, ...]  # [U]
    band: Ints  # [U] users interfere only within a band
    background_clusters: Bools  # [U - T, M], fixed


@dataclass(frozen=True, eq=False)
class Tasks(ReadOnlyArrays):
    """Task t belongs to user t. Each array is [T]."""

    service: Ints  # index into the catalogue
    bits: Floats  # the size of its upload
    cycles: Floats  # its work


@dataclass(frozen=True, eq=False)
class Channels(ReadOnlyArrays):
    """The channels that were reported, each scaled by sqrt(power / noise).

    `gain[link[u, m]]` is user u's channel at station m, zero-padded to A antennas. The last row
    of `gain` is zero, so the link -1 of a pair that was not reported reads as a zero channel.
    """

    link: Ints  # [U, M] each link's row in `gain`
    gain: Complexes  # [L + 1, A] for L links

    @classmethod
    def from_links(
        cls, shape: tuple[int, int], user: Ints, station: Ints, gain: Complexes
    ) -> "Channels":
        """From each link's `user` [L], `station` [L] and `gain` [L, A]; `shape` is (U, M)."""
        link = np.full(shape, -1)
        link[user, station] = np.arange(len(gain))
        padded = np.zeros((len(gain) + 1, gain.shape[1]), dtype=complex)
        padded[:-1] = gain
        return cls(link, padded)

    @classmethod
    def from_dense(cls, gain: Complexes, heard: Bools) -> "Channels":
        """From `gain` [U, M, A], keeping the links that are set in `heard` [U, M]."""
        user, station = np.nonzero(heard)
        return cls.from_links((heard.shape[0], heard.shape[1]), user, station, gain[heard])

    @cached_property
    def snr(self) -> Floats:
        """[L + 1] each link's |g|^2, summed over antennas."""
        return read_only(np.vecdot(self.gain, self.gain).real.copy())


@dataclass(frozen=True, eq=False)
class History(ReadOnlyArrays):
    """What the controller remembers of earlier slots. Read it through Problem's properties."""

    mean_snr: Floats  # [U, M] linear, summed over antennas
    measured: Bools  # [U, M] the link was heard in this very slot
    clusters: Bools  # [T, M] as last decided
    anchors: Ints  # [T]
    activity: Floats  # [T]
    requested: Bools  # [T]
    persistence: Floats  # [T]
    requests: Floats  # [K] faded counts


@dataclass(frozen=True, eq=False)
class Backlogs(ReadOnlyArrays):
    """How long a task would wait in each queue as the slot begins."""

    upload_s: Floats  # [T] behind its user's earlier uploads
    copy_s: Floats  # [M, K] for a station's copy of a service
    backhaul_s: Floats  # [M] for a station's backhaul


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """Minimise `queue * (cost - budget) + v * mean delay` over clusters and caches.

    Under same-slot timing the T tasks are those of this slot. Under standing timing the decision
    is for later slots: there is then a row for every user who was heard lately, `tasks` holds the
    task that each is expected to bring next, and `channels` has the last estimate of every link
    that was heard lately.
    """

    control: Control  # the settings
    queue: float  # the cost queue: what has been overspent so far
    services: Services  # the catalogue
    stations: Stations  # those that reported in this slot
    caches: Caches  # what they hold as the slot begins
    users: Users  # everyone who transmits
    tasks: Tasks  # one for each of the first T users
    channels: Channels  # what the stations reported
    slot: int = 0  # its number, from 0
    history: History | None = None  # read it through `mean_snr` and the other properties
    backlogs: Backlogs | None = None  # None where no station has queues
    runnable: Bools | None = None  # [M, K] what each station can run at all; None for everything

    @property
    def task_count(self) -> int:
        """T, the number of tasks."""
        return len(self.tasks.service)

    @cached_property
    def heard(self) -> Bools:
        """[T, M] the stations that reported each task's user."""
        return read_only(self.channels.link[: self.task_count] >= 0)

    @cached_property
    def snr(self) -> Floats:
        """[T, M] how strongly each station hears each task's user, linear; 0 if it does not."""
        return read_only(self.channels.snr[self.channels.link[: self.task_count]])

    @cached_property
    def mean_snr(self) -> Floats:
        """[T, M] `snr` averaged over about two seconds of fading: the large-scale gain."""
        return self.history.mean_snr[: self.task_count] if self.history else self.snr

    @cached_property
    def present_clusters(self) -> Bools:
        """[T, M] each user's cluster as last decided. A station that joins it is a handover."""
        return self.history.clusters if self.history else read_only(np.zeros_like(self.heard))

    @cached_property
    def present_anchors(self) -> Ints:
        """[T] each user's anchor as last decided, or -1."""
        none = np.full(self.task_count, NO_ANCHOR)
        return self.history.anchors if self.history else read_only(none)

    @cached_property
    def activity(self) -> Floats:
        """[T] the chance that each task arises in a slot. It is 1 under same-slot timing."""
        return self.history.activity if self.history else read_only(np.ones(self.task_count))

    @cached_property
    def requested(self) -> Bools:
        """[T] the users who brought a task in this slot. Under same-slot timing all did."""
        return self.history.requested if self.history else read_only(np.ones(self.task_count, bool))

    @cached_property
    def persistence(self) -> Floats:
        """[T] how often each user's recent tasks asked for the same service as the one before."""
        unknown = np.full(self.task_count, float(self.control.timing == "standing"))
        return self.history.persistence if self.history else read_only(unknown)

    @cached_property
    def popularity(self) -> Floats:
        """[K] each service's share of the requests of the last 20 s or so."""
        if self.history and self.history.requests.any():
            return read_only(self.history.requests / self.history.requests.sum())
        counts = np.bincount(self.tasks.service, minlength=len(self.services.ids))
        return read_only(counts / max(self.task_count, 1))

    @cached_property
    def waits(self) -> Backlogs:
        """`backlogs`, or zeros where no station has queues."""
        held = self.caches.held
        return self.backlogs or Backlogs(
            np.zeros(self.task_count), np.zeros(held.shape), np.zeros(len(held))
        )

    @cached_property
    def ranked_stations(self) -> Ints:
        """[T, C] each user's `max_candidates` strongest stations, best first, padded with -1.

        Under standing timing they are ranked by `mean_snr`, since the fading will have changed.
        """
        stations = true_columns(self.heard)
        rows = np.arange(self.task_count)[:, None]
        if self.control.timing == "standing":
            snr = self.mean_snr[rows, stations]
        else:
            snr = self.channels.snr[self.channels.link[rows, stations]]
        snr = np.where(stations >= 0, snr, -1)
        best_first = np.argsort(-snr, axis=1, kind="stable")[:, : self.control.max_candidates]
        return read_only(np.ascontiguousarray(stations[rows, best_first]))

    @cached_property
    def candidates(self) -> Bools:
        """[T, M] the stations that may be in each user's cluster."""
        control = self.control
        if control.clustering == "shared" or len(self.stations.ids) <= control.max_candidates:
            return self.heard
        task, rank = np.nonzero(self.ranked_stations >= 0)
        mask = np.zeros_like(self.heard)
        mask[task, self.ranked_stations[task, rank]] = True
        return read_only(mask)

    @cached_property
    def band_index(self) -> Ints:
        """[U] each user's band, renumbered from 0 to index the rows of `room`."""
        return _renumbered(self.users.band.astype(int).tobytes())[0]

    @cached_property
    def room(self) -> Ints:
        """[bands, M] how many task users a station can serve beside its background users."""
        background = self.load(self.users.background_clusters, first_user=self.task_count)
        return read_only(np.maximum(self.stations.max_users - background, 0))

    def load(self, serves: Bools, first_user: int = 0) -> Ints:
        """[bands, M] users per band and station, given the clusters `serves` [users, M]."""
        index, bands = _renumbered(self.users.band.astype(int).tobytes())
        (user, station), stations = true_pairs(serves), len(self.stations.ids)
        station_band = index[first_user:][user] * stations + station
        return np.bincount(station_band, minlength=bands * stations).reshape(bands, stations)

    @cached_property
    def instant(self) -> Bools:
        """[M] the stations at which a service is ready in the slot in which it is ordered."""
        return read_only(np.isinf(self.stations.load_bps))

    @cached_property
    def kept(self) -> Bools:
        """[M, K] what is held at stations that need time to load.

        One slot alone gives no reason to change these, so per-slot solvers keep them and choose
        only the caches of `instant` stations.
        """
        return read_only(self.caches.held & ~self.instant[:, None])

    @cached_property
    def ready(self) -> Bools:
        """[M, K] the part of `kept` that can serve tasks in this slot."""
        return read_only(self.kept & (self.caches.remaining_bits == 0))

    @cached_property
    def cloud_s(self) -> Floats:
        """[T] processing delay in the cloud: bits / backbone rate (7b)."""
        return read_only(self.tasks.bits / self.control.backbone_bps)

    @cached_property
    def edge_s(self) -> Floats:
        """[T] processing delay at a station: cycles / the service's CPU rate (7a)."""
        return read_only(self.tasks.cycles / self.services.cpu_hz[self.tasks.service])

    @cached_property
    def saving_s(self) -> Floats:
        """[T] the delay that a task saves if its cluster has its service ready; never negative."""
        return read_only(np.maximum(self.cloud_s - self.edge_s, 0.0))


@lru_cache(maxsize=8)  # users seldom change bands
def _renumbered(packed_bands: bytes) -> tuple[Ints, int]:
    """[U] each band's place among those in use, and how many these are."""
    bands, index = np.unique(np.frombuffer(packed_bands, dtype=int), return_inverse=True)
    return read_only(index), len(bands)
