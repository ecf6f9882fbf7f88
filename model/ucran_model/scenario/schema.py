"""A scenario's tables. docs/scenarios.md describes every key; the defaults are part of format 1."""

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
    policy: str = Field("jo-cdsd", min_length=1)
    clustering: Clustering = "per-user"
    receiver: Receiver = "mmse"
    max_cluster_size: _StationCount = 3
    max_candidates: _StationCount = Control.max_candidates
    v: Annotated[Annotated[f.Amount, Field(gt=0)] | None, unset_by("auto")] = None
    budget: f.Amount
    slot_s: f.Duration = Field(Control.slot_s, alias="slot")
    timeout_s: f.Duration = Field(60.0, alias="timeout")
    timing: Timing = "same-slot"


class NetworkSettings(Section):
    bandwidth_hz: f.Frequency = Field(10e6, alias="bandwidth")
    backbone_bps: f.DataRate = Field(20e6, alias="backbone")
    handover_s: f.DurationOrZero = Field(0.0, alias="handover")


class AreaSettings(Section):
    size_m: OneOrMore[f.Extent] = Field((600.0,), alias="size", max_length=2)
    crop: Annotated[Crop | None, OFF] = None


class StationSettings(Section):
    """A list of values is dealt out to the stations in turn."""

    count: _StationCount | None = None
    layout: Literal["uniform", "grid", "ring"] = "uniform"
    distance_m: f.LengthRange = written({"min": "100 m", "max": "1 km"}, "distance")
    file: Annotated[SiteFile | None, OFF] = None
    height_m: f.Height | None = Field(None, alias="height")
    antennas: OneOrMore[Annotated[int, Field(ge=1, le=limits.MAX_ANTENNAS)]] = (4,)
    max_users: Annotated[OneOrMore[_UserCount] | None, unset_by("auto")] = None
    noise_w: OneOrMore[f.NoisePower] = written("-95 dBm", "noise")
    storage_bits: OneOrMore[f.Bits] = Field((1.5e9,), alias="storage")
    cpu_hz: OneOrMore[f.FrequencyOrZero] = Field((6e9,), alias="cpu")
    availability: f.Share = 1.0
    load_bps: OneOrMore[Annotated[f.DataRate | None, unset_by("instant")]] = Field(
        (None,), alias="load_rate"
    )
    backhaul_bps: OneOrMore[Annotated[f.DataRate | None, unset_by("unlimited")]] = Field(
        (None,), alias="backhaul"
    )
    queueing: bool = False


class Churn(Section):
    stay_s: f.Duration = Field(alias="stay")
    away_s: f.Duration = Field(alias="away")


class UserSettings(Section):
    count: _UserCount | None = None
    bands: int = Field(1, ge=1, le=limits.MAX_USERS)
    power_w: OneOrMore[f.Power] = Field((0.2,), alias="power")
    radius_m: Annotated[f.Length | None, OFF] = Field(None, alias="radius")
    height_m: f.Height = Field(1.5, alias="height")
    speed_mps: f.SpeedRange = written(0, "speed")
    mobility_model: _OwnModel = None
    churn: Annotated[Churn | None, OFF] = None
    file: Annotated[TableFile | None, OFF] = None
    tracks: Annotated[TrackFile | None, OFF] = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file and self.tracks:
            raise FieldError("tracks", "users come from file or from tracks; remove one")
        return self


class BackgroundSettings(Section):
    count: _UserCount = 0
    power_w: f.Power = Field(0.2, alias="power")
    cluster_size: f.StationsRange = written({"min": 1, "max": 2})


class ChannelSettings(Section):
    path_loss: Literal["paper", "uma", "umi"] = "paper"
    path_loss_model: _OwnModel = None
    carrier_hz: f.Frequency = Field(2e9, alias="carrier")
    line_of_sight: Literal["random", "always", "never"] = "random"
    # None stands for the deviations of TR 38.901.
    shadowing_db: Annotated[
        f.Deviation | None, unset_by("3gpp"), BeforeValidator(lambda v: "0 dB" if v == "off" else v)
    ] = Field(0.0, alias="shadowing")
    shadowing_distance_m: f.Extent = Field(50.0, alias="shadowing_distance")
    fading: Literal["rayleigh", "jakes", "off"] = "rayleigh"
    doppler_hz: Annotated[f.FrequencyOrZero | None, unset_by("auto")] = Field(None, alias="doppler")
    estimation_error_db: Annotated[f.ErrorLevel | None, OFF] = Field(None, alias="estimation_error")
    hearing_threshold_db: Annotated[f.Decibels | None, OFF] = Field(None, alias="hearing_threshold")
    nearest_stations: Annotated[_StationCount | None, unset_by("all")] = None
    trace: Annotated[CsiFile | None, OFF] = None
    gain_offset_db: f.Decibels = Field(0.0, alias="gain_offset")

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
    slots: Annotated[f.Slot, Field(ge=1)] | None = None
    every: Annotated[f.Slot, Field(ge=1)] | None = None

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
    service: str
    share: f.Share = 0.5
    near: str | None = None
    radius_m: f.Length = Field(200.0, alias="radius")


class Fault(Window):
    kind: Literal["outage", "lost-reports", "delayed-reports"]
    stations: OneOrMore[str] | None = None
    probability: f.Share = 1.0
    delay_s: f.Duration | None = Field(None, alias="delay")

    @model_validator(mode="after")
    def _delay_where_needed(self) -> Self:
        if self.kind == "delayed-reports" and self.delay_s is None:
            raise FieldError("delay", 'missing; add it, as in delay = "200 ms"')
        if self.kind != "delayed-reports" and self.delay_s is not None:
            raise FieldError("delay", 'only kind = "delayed-reports" has one; remove it')
        return self


class DemandSettings(Section):
    zipf: OneOrMore[Annotated[float, Field(ge=0, le=50)]] = Field((0.8,), max_length=1000)
    drift_s: Annotated[f.Duration | None, OFF] = Field(None, alias="drift")
    activity: f.Share = 1.0
    session_s: Annotated[f.Duration | None, OFF] = Field(None, alias="session")
    task_bits: f.BitsRange = written({"min": "1 Mbit", "max": "4 Mbit"}, "task_data")
    task_cycles: f.CyclesRange = written({"min": "10 Mcycles", "max": "40 Mcycles"})
    flash_crowds: Many[FlashCrowd] = ()
    trace: Annotated[RequestFile | None, OFF] = None
    model: _OwnModel = None


class Scenario(Section):
    """Everything about a run. With its seed, it fixes the world."""

    format: int = Field(FORMAT, ge=FORMAT, le=FORMAT)
    name: f.Id = "scenario"
    seed: int = Field(0, ge=0, lt=2**64)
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
