"""A scenario's tables. The defaults are part of format 1.

The text under each field is its entry in docs/reference/scenario-keys.md.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ucran_model import limits, text
from ucran_model.problem import Clustering, Control, Receiver, Timing
from ucran_model.scenario import fields as f
from ucran_model.scenario.fields import (
    OFF,
    FieldError,
    Many,
    NoStationsError,
    OneOrMore,
    Section,
    unset_by,
    written,
)
from ucran_model.scenario.services import ServiceSettings, ServiceSpec
from ucran_model.scenario.sources import Crop, CsiFile, RequestFile, SiteFile, TableFile, TrackFile

FORMAT = 1
PLACE_FILES = ("stations.file", "users.file", "users.tracks")
_CATALOGUE = ("services.count", "services.list")
_StationCount = Annotated[int, Field(ge=1, le=limits.MAX_STATIONS)]
_UserCount = Annotated[int, Field(ge=0, le=limits.MAX_USERS)]
# A user's own model: `FILE.py:Class(key=value, ...)`, or from Python a class or an instance.
_OwnModel = Annotated[Any, OFF]


class ControlSettings(Section):
    """How the controller decides."""

    policy: str = Field("jo-cdsd", min_length=1)
    """A policy's name, or `my_file.py:MyPolicy`, which a run executes."""
    clustering: Clustering = "per-user"
    """Whether each user has a cluster of its own, or one set of stations serves all users."""
    receiver: Receiver = "mmse"
    """How a cluster combines its antennas: by zero-forcing, or for the least mean square error."""
    max_cluster_size: _StationCount = 3
    """The most stations in a cluster."""
    max_candidates: _StationCount = Control.max_candidates
    """A per-user cluster is chosen from this many of the user's strongest stations."""
    v: Annotated[Annotated[f.Amount, Field(gt=0)] | None, unset_by("auto")] = None
    """The weight of delay against the cost queue. The default, `"auto"`, derives and logs one."""
    budget: f.Amount
    """The limit on the long-run mean cost per slot."""
    slot_s: f.Duration = Field(Control.slot_s, alias="slot")
    """The length of a slot."""
    timeout_s: f.Duration = Field(60.0, alias="timeout")
    """The cap on uplink delay, and what an unserved task is charged."""
    timing: Timing = "same-slot"
    """Under `"standing"` a decision governs later slots, so no task waits for the controller."""


class NetworkSettings(Section):
    """What all stations have in common."""

    bandwidth_hz: f.Frequency = Field(10e6, alias="bandwidth")
    """The width of each band."""
    backbone_bps: f.DataRate = Field(20e6, alias="backbone")
    """The rate at which a task travels to the cloud."""
    handover_s: f.DurationOrZero = Field(0.0, alias="handover")
    """A task's wait after a station has joined its user's cluster."""


class AreaSettings(Section):
    """Where stations and users are."""

    size_m: OneOrMore[f.Extent] = Field((600.0,), alias="size", max_length=2)
    """A square's side, or `[width, height]`. A file of places brings its own extent."""
    crop: Annotated[Crop | None, OFF] = None
    """The part of the files of places that is kept."""


class StationSettings(Section):
    """The base stations."""

    count: _StationCount | None = None
    """Required, unless a file gives the stations. They are called `bs0`, `bs1` and so on."""
    layout: Literal["uniform", "grid", "ring"] = "uniform"
    """At random over the area; on a grid; or on a ring, at a random angle and `distance`."""
    distance_m: f.LengthRange = written({"min": "100 m", "max": "1 km"}, "distance")
    """How far from the centre the stations of a ring stand."""
    file: Annotated[SiteFile | None, OFF] = None
    """A site list, in place of `layout`."""
    height_m: f.Height | None = Field(None, alias="height")
    """By default 25 m for UMa and 10 m for UMi. The paper's path loss ignores it."""
    antennas: OneOrMore[Annotated[int, Field(ge=1, le=limits.MAX_ANTENNAS)]] = (4,)
    """How many antennas a station has."""
    max_users: Annotated[OneOrMore[_UserCount] | None, unset_by("auto")] = None
    """The users that a station can serve per band, background users included. The default,
    `"auto"`, is its number of antennas."""
    noise_w: OneOrMore[f.NoisePower] = written("-95 dBm", "noise")
    """The noise at one antenna in one band."""
    storage_bits: OneOrMore[f.Bits] = Field((1.5e9,), alias="storage")
    """The room for services."""
    cpu_hz: OneOrMore[f.FrequencyOrZero] = Field((6e9,), alias="cpu")
    """The CPU rate that its services can reserve."""
    availability: f.Share = 1.0
    """The chance, each slot, that a station's storage is there; and separately its CPU."""
    load_bps: OneOrMore[Annotated[f.DataRate | None, unset_by("instant")]] = Field(
        (None,), alias="load_rate"
    )
    """How fast a station fetches services. The default is `"instant"`."""
    backhaul_bps: OneOrMore[Annotated[f.DataRate | None, unset_by("unlimited")]] = Field(
        (None,), alias="backhaul"
    )
    """The rate at which a station forwards tasks to the cloud. The default is `"unlimited"`."""
    queueing: bool = False
    """Whether tasks wait for each other on the air, at each copy and on each backhaul."""


class Churn(Section):
    """Users leave and return. `ue3` returns as a new user, `ue3~1`."""

    stay_s: f.Duration = Field(alias="stay")
    """The mean of the exponential time for which a user stays."""
    away_s: f.Duration = Field(alias="away")
    """The mean of the exponential time for which it is away."""


class UserSettings(Section):
    """The users who bring tasks. One who is away, or has no task in a slot, does not transmit."""

    count: _UserCount | None = None
    """By default 10, or as many as a file has. Generated ones are called `ue0`, `ue1` and so on."""
    bands: int = Field(1, ge=1, le=limits.MAX_USERS)
    """Users are dealt out over this many orthogonal bands."""
    power_w: OneOrMore[f.Power] = Field((0.2,), alias="power")
    """A user's transmit power."""
    radius_m: Annotated[f.Length | None, OFF] = Field(None, alias="radius")
    """Keeps generated users within this distance of the centre."""
    height_m: f.Height = Field(1.5, alias="height")
    """The height of a user's antenna; up to 13 m with UMa and UMi."""
    speed_mps: f.SpeedRange = written(0, "speed")
    """Each user tours 32 random waypoints at its own constant speed."""
    mobility_model: _OwnModel = None
    """Your own `MobilityModel`, as `my_file.py:MyModel`, in place of the waypoints. A run executes
    it."""
    churn: Annotated[Churn | None, OFF] = None
    """Makes users come and go, as in `{ stay = "2 min", away = "30 s" }`."""
    file: Annotated[TableFile | None, OFF] = None
    """A list of the users' places."""
    tracks: Annotated[TrackFile | None, OFF] = None
    """GPS tracks, or a simulator's movement file."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file and self.tracks:
            raise FieldError("tracks", "users come from file or from tracks; remove one")
        return self


class BackgroundSettings(Section):
    """Users who stand at random places and always transmit, but have no task."""

    count: _UserCount = 0
    """How many there are."""
    power_w: f.Power = Field(0.2, alias="power")
    """Their transmit power."""
    cluster_size: f.StationsRange = written({"min": 1, "max": 2})
    """The stations in each one's cluster, which is drawn at random each slot."""


class ChannelSettings(Section):
    """The radio channel between users and stations."""

    path_loss: Literal["paper", "uma", "umi"] = "paper"
    """`"paper"` is 128.1 + 37.6 log₁₀(d / km) dB. `"uma"` and `"umi"` (street canyon) are those of
    3GPP TR 38.901, for outdoor users. Distances count as at least 10 m."""
    path_loss_model: _OwnModel = None
    """Your own `PathLossModel`, in place of `path_loss`. A run executes it."""
    carrier_hz: f.Frequency = Field(2e9, alias="carrier")
    """The carrier frequency, for UMa, UMi and Jakes fading."""
    line_of_sight: Literal["random", "always", "never"] = "random"
    """`"random"` follows TR 38.901's probability, and persists over about 50 m."""
    # None stands for "3gpp".
    shadowing_db: Annotated[
        f.Deviation | None, unset_by("3gpp"), BeforeValidator(lambda v: "0 dB" if v == "off" else v)
    ] = Field(0.0, alias="shadowing")
    """The log-normal deviation, such as `"8 dB"`, or `"off"`. `"3gpp"` is 4 dB in line of sight,
    and otherwise 6 dB (UMa) or 7.82 dB (UMi)."""
    shadowing_distance_m: f.Extent = Field(50.0, alias="shadowing_distance")
    """Each station has a fixed map of shadowing, with correlation exp(−d / this)."""
    fading: Literal["rayleigh", "jakes", "off"] = "rayleigh"
    """`"rayleigh"` is drawn afresh each slot. `"jakes"` is Rayleigh with correlation J₀(2π d / λ)
    over a walk of d, so it stands still with the user."""
    doppler_hz: Annotated[f.FrequencyOrZero | None, unset_by("auto")] = Field(None, alias="doppler")
    """A frequency f gives Jakes fading the correlation J₀(2π f t) for all users. The default,
    `"auto"`, follows each user's speed."""
    estimation_error_db: Annotated[f.ErrorLevel | None, OFF] = Field(None, alias="estimation_error")
    """The power of a Gaussian error in each estimate, relative to the link's, such as
    `"-25 dB"`."""
    hearing_threshold_db: Annotated[f.Decibels | None, OFF] = Field(None, alias="hearing_threshold")
    """The SNR, averaged over a station's antennas, below which it does not report a user."""
    nearest_stations: Annotated[_StationCount | None, unset_by("all")] = None
    """Makes the world sparse, for large networks: each user has channels to this many nearest
    stations only. The default is `"all"`. The page on performance states the error."""
    trace: Annotated[CsiFile | None, OFF] = None
    """A CSI trace, in place of path loss, shadowing and fading."""
    gain_offset_db: f.Decibels = Field(0.0, alias="gain_offset")
    """Added to the gain of every link."""

    @model_validator(mode="after")
    def _within_the_standard(self) -> Self:
        if self.path_loss_model is not None and self.shadowing_db is None:
            advice = 'an own path_loss_model has no "3gpp" shadowing; write "8 dB" or "off"'
            raise FieldError("shadowing", advice, "path_loss_model")
        if self.path_loss == "paper" and self.shadowing_db is None:
            raise FieldError(
                "shadowing", '"3gpp" needs path_loss "uma" or "umi"; or write "8 dB"', "path_loss"
            )
        if self.path_loss != "paper" and not 0.5e9 <= self.carrier_hz <= 100e9:
            raise FieldError(
                "carrier", "TR 38.901 holds from 0.5 to 100 GHz; choose from there", "path_loss"
            )
        return self


class Window(Section):
    """Slots `start` to `start + slots - 1`, and again `every` so many slots."""

    start: f.Slot
    """The first slot, counted from 0."""
    slots: Annotated[f.Slot, Field(ge=1)] | None = None
    """How many slots it lasts; by default to the end."""
    every: Annotated[f.Slot, Field(ge=1)] | None = None
    """It repeats after this many slots."""

    @model_validator(mode="after")
    def _ends_before_it_repeats(self) -> Self:
        if self.every and (self.slots or self.every) >= self.every:
            raise FieldError("slots", f"it must end before it repeats; set it below {self.every}")
        return self

    def covers(self, slot: int) -> bool:
        if slot < self.start:
            return False
        elapsed = (slot - self.start) % self.every if self.every else slot - self.start
        return self.slots is None or elapsed < self.slots


class FlashCrowd(Window):
    """A rush on one service."""

    service: str
    """The service's id."""
    share: f.Share = 0.5
    """The share of requests that turn to it."""
    near: str | None = None
    """A station's id. The rush then reaches only the users near that station."""
    radius_m: f.Length = Field(200.0, alias="radius")
    """How close to that station they must be."""


class Fault(Window):
    """Something that goes wrong at stations."""

    kind: Literal["outage", "lost-reports", "delayed-reports"]
    """What goes wrong."""
    stations: OneOrMore[str] | None = None
    """The ids of the stations that it strikes; by default all."""
    probability: f.Share = 1.0
    """The chance that it strikes, for each station and slot."""
    delay_s: f.Duration | None = Field(None, alias="delay")
    """How late a report is. `"delayed-reports"` needs it."""

    @model_validator(mode="after")
    def _delay_where_needed(self) -> Self:
        if self.kind == "delayed-reports" and self.delay_s is None:
            raise FieldError("delay", 'missing; add it, as in delay = "200 ms"')
        if self.kind != "delayed-reports" and self.delay_s is not None:
            raise FieldError("delay", 'only kind = "delayed-reports" has one; remove it')
        return self


class DemandSettings(Section):
    """The users' tasks."""

    zipf: OneOrMore[Annotated[float, Field(ge=0, le=50)]] = Field((0.8,), max_length=1000)
    """A user asks for a service in proportion to rank^−zipf."""
    drift_s: Annotated[f.Duration | None, OFF] = Field(None, alias="drift")
    """Services are ranked by random scores whose correlation after t is exp(−(t / drift)²). Without
    it, they are ranked by their order."""
    activity: f.Share = 1.0
    """The chance that a user has a task in a slot."""
    session_s: Annotated[f.Duration | None, OFF] = Field(None, alias="session")
    """The mean time for which a user keeps its service. Without it, each task draws anew."""
    task_bits: f.BitsRange = written({"min": "1 Mbit", "max": "4 Mbit"}, "task_data")
    """What a task uploads, drawn uniformly for each task."""
    task_cycles: f.CyclesRange = written({"min": "10 Mcycles", "max": "40 Mcycles"})
    """A task's work, drawn uniformly for each task."""
    flash_crowds: Many[FlashCrowd] = ()
    """Rushes on single services."""
    trace: Annotated[RequestFile | None, OFF] = None
    """A request trace, in place of `zipf`, `drift`, `activity` and `session`."""
    model: _OwnModel = None
    """Your own `DemandModel`, in place of `zipf`, `drift`, `activity`, `session` and `trace`. A run
    executes it."""


class Scenario(Section):
    """Everything about a run. With its seed, it fixes the world."""

    format: int = Field(FORMAT, ge=FORMAT, le=FORMAT)
    """The version of this format. Later releases read format 1 with the same defaults."""
    name: f.Id = "scenario"
    """Shown in output. A file that sets none goes by its own name."""
    seed: int = Field(0, ge=0, lt=2**64)
    """Fixes every random draw of the world. `--seed` overrides it."""
    control: ControlSettings = written({})
    network: NetworkSettings = written({})
    area: AreaSettings = written({})
    stations: StationSettings = written({})
    users: UserSettings = written({})
    background: BackgroundSettings = written({})
    services: ServiceSettings = written({})
    demand: DemandSettings = written({})
    channel: ChannelSettings = written({})
    faults: Many[Fault] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self.stations.count or self.stations.file or self.channel.trace):
            advice = "missing; add it, or name a site list in file"
            if "file" in self.stations.model_fields_set:
                advice = 'missing; add it, since file = "off" brings back no count'
            raise NoStationsError("stations.count", advice, "stations.file", "channel.trace")
        if self.area.crop and not (self.stations.file or self.users.file or self.users.tracks):
            raise FieldError(
                "area.crop", "there is no file of places to crop; use area.size", *PLACE_FILES
            )
        if self.channel.path_loss != "paper" and self.users.height_m > 13:
            raise FieldError(
                "users.height",
                "UMa and UMi are built for up to 13 m; lower it",
                "channel.path_loss",
            )
        ids = dict.fromkeys(entry.id for entry in self.services.entries())
        for index, crowd in enumerate(self.demand.flash_crowds):
            if crowd.service not in ids:
                raise FieldError(
                    f"demand.flash_crowds[{index}].service",
                    f"unknown service {crowd.service!r}; {text.suggestion(crowd.service, ids)}",
                    *_CATALOGUE,
                )
        if self.demand.trace and (self.demand.trace.top or 0) > len(ids):
            raise FieldError(
                "demand.trace.top",
                f"there are only {len(ids)} services; raise services.count",
                *_CATALOGUE,
            )
        return self

    def to_control(self) -> Control:
        """The controller's settings; `v` is 0 where the scenario leaves it to be derived."""
        settings = self.control.model_dump(exclude={"policy", "v"}) | self.network.model_dump()
        return Control(**settings, v=self.control.v or 0.0)

    def catalogue(self) -> tuple[ServiceSpec, ...]:
        """The services. They depend on no file and not on the seed."""
        return self.services.catalogue()
