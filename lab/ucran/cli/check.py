"""What a scenario comes to once its world is built, and what in it is valid but likely a slip."""

import json
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from ucran.cli.check_load import LoadSample, OfferedLoad
from ucran.scenarios import own_models, with_models
from ucran_controller.policies import registry
from ucran_emulator.files.findings import Findings, collecting
from ucran_emulator.world import World
from ucran_model import InputError
from ucran_model.arrays import Floats, Ints
from ucran_model.plugins import split_call
from ucran_model.scenario import Scenario

_SAMPLED_SLOTS = range(0, 1000, 50)
_WEAK_SNR_DB = -10


class SampledSlot(NamedTuple):
    """The T tasks of one slot."""

    number: int
    xy_m: Floats | None  # [T, 2]
    hearers: Ints  # [T] how many stations hear the user
    best_snr: Floats  # [T] linear, at the strongest station, over all its antennas

    @property
    def snr_db(self) -> Floats:
        """[T] minus infinity where no station hears the user."""
        with np.errstate(divide="ignore"):
            return 10 * np.log10(self.best_snr * (self.hearers > 0))


class WorldSample(NamedTuple):
    world: World
    findings: Findings
    slots: list[SampledSlot]
    load: OfferedLoad


@dataclass(frozen=True, kw_only=True)
class CheckReport:
    """The figures from `tasks_per_slot` on are estimates from a sample of the first 1,000 slots."""

    name: str
    stations: int
    antennas: int
    users: int
    background_users: int
    bands: int
    services: int
    area_m: list[float] | None  # width and height; None where a CSI trace has no positions
    inputs: dict[str, dict[str, Any]]
    tasks_per_slot: float
    stations_per_task: float  # that hear its user
    median_snr_db: float | None  # at a task's strongest station, over all its antennas
    load: OfferedLoad
    warnings: list[str]

    def all_warnings(self) -> list[str]:
        return [*self.warnings, *self.load.overloads()]

    def as_json(self) -> str:
        return json.dumps(asdict(self) | {"warnings": self.all_warnings()})


def check(scenario: Scenario) -> CheckReport:
    """Build the world, which reads every file, and look at it. Raises InputError."""
    return report_on(sample_world(scenario))


def sample_world(scenario: Scenario, *, quiet: bool = False) -> WorldSample:
    """If `quiet`, the warnings about files are only kept for the report, and not logged too."""
    _check_policy(scenario)
    models = {key: model for key, model in own_models(scenario).items() if model is not None}
    for key, model in models.items():
        _check_class(f"{scenario.name}: {key}", split_call(str(model))[0])
    with collecting(quiet=quiet) as findings:
        world = World(with_models(scenario, dict.fromkeys(models)))
    findings.warnings.extend(f"{key} was not run; these figures are without it" for key in models)
    slots, load = [], LoadSample(world)
    for number in _SAMPLED_SLOTS:
        air = world.at(number).dense()
        tasks = air.service >= 0
        snr = (np.abs(air.channel[tasks]) ** 2).sum(axis=2) / world.noise_w
        xy_m = None if air.user_xy_m is None else air.user_xy_m[tasks]
        best_snr = snr.max(axis=1) * air.power_w[tasks]
        slots.append(SampledSlot(number, xy_m, air.heard[tasks].sum(axis=1), best_snr))
        load.add(air)
    return WorldSample(world, findings, slots, load.load())


def report_on(sample: WorldSample) -> CheckReport:
    world, findings, slots, load = sample
    scenario = world.scenario
    hearers = np.concatenate([slot.hearers for slot in slots]).tolist()
    median_snr = np.median(np.concatenate([slot.best_snr for slot in slots])) if hearers else 0
    snr_db = round(10 * float(np.log10(median_snr)), 1) if median_snr else None
    return CheckReport(
        name=scenario.name,
        stations=len(world.station_ids),
        antennas=int(world.antennas.sum()),
        users=world.user_count,
        background_users=world.background_count,
        bands=world.band_count,
        services=len(scenario.catalogue()),
        area_m=_area_m(sample),
        inputs=findings.inputs,
        tasks_per_slot=len(hearers) / len(slots),
        stations_per_task=round(float(np.mean(hearers or [0])), 2),
        median_snr_db=snr_db,
        load=load,
        warnings=[
            *findings.warnings,
            *_radio_doubts(world, hearers, snr_db),
            *_cache_doubts(scenario),
        ],
    )


def _area_m(sample: WorldSample) -> list[float] | None:
    size_m = sample.findings.area_m
    if size_m is None:  # a CSI trace spans the positions that it has
        places = [sample.world.station_xy_m, *(slot.xy_m for slot in sample.slots)]
        if not (known := [xy_m for xy_m in places if xy_m is not None and len(xy_m)]):
            return None
        size_m = np.ptp(np.concatenate(known), axis=0)
    return [round(float(side_m), 1) for side_m in size_m]


def _check_policy(scenario: Scenario) -> None:
    """Without running it, so that checking someone else's scenario is safe."""
    where = f"{scenario.name}: control.policy"
    try:
        reference = registry.class_reference(scenario.control.policy)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    _check_class(where, reference)


def _check_class(where: str, name: str) -> None:
    source = name.rpartition(":")[0]
    if not source or (source.endswith(".py") and not os.path.isfile(source)):  # noqa: PTH113
        raise InputError(f"{where}: {name!r} names no file and class; write my_file.py:MyClass")


def _radio_doubts(world: World, hearers: list[int], snr_db: float | None) -> Iterator[str]:
    if not hearers:
        yield "the sampled slots have no task; check users.count, activity or time_scale"
    elif hearers.count(0) > 0.1 * len(hearers):
        share = hearers.count(0) / len(hearers)
        yield f"no station hears {share:.0%} of tasks; check the area and hearing_threshold"
    elif snr_db is not None and snr_db < _WEAK_SNR_DB:
        yield "the radio is very weak; check distances, users.power and stations.noise"
    per_band = -(-len(hearers) // (len(_SAMPLED_SLOTS) * world.band_count))
    if per_band > world.users_per_band:
        yield (
            f"a band has {per_band} tasks a slot, but stations can serve {world.users_per_band}; "
            "raise users.bands or stations.max_users"
        )


def _cache_doubts(scenario: Scenario) -> Iterator[str]:
    stations, catalogue = scenario.stations, scenario.catalogue()
    storage_bits, cpu_hz = max(stations.storage_bits), max(stations.cpu_hz)
    misfits = [s.id for s in catalogue if s.size_bits > storage_bits or s.cpu_hz > cpu_hz]
    if misfits:
        yield (
            f"{len(misfits)} of {len(catalogue)} services fit no station, such as {misfits[0]!r}; "
            "check stations.storage and stations.cpu (a GB is 8 Gbit)"
        )
