"""What a scenario comes to once its world is built, and what in it is valid but likely a slip."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rich.table import Table

from ucran.summaries import duration_text
from ucran.terminal import console, printable
from ucran_controller.policies import registry
from ucran_emulator.world import World
from ucran_model import InputError
from ucran_model.scenario import Scenario

_SAMPLED_SLOTS = range(0, 1000, 50)
_WEAK_SNR_DB = -10


@dataclass(frozen=True, kw_only=True)
class Checkup:
    """The last figures are estimates from a sample of the first 1,000 slots."""

    name: str
    stations: int
    antennas: int
    users: int
    background_users: int
    bands: int
    services: int
    tasks_per_slot: float
    stations_per_task: float  # that hear its user
    median_snr_db: float | None  # at a task's strongest station, over all its antennas
    warnings: list[str]


def check(scenario: Scenario) -> Checkup:
    """Build the world, which reads every file, and look at it. Raises InputError."""
    _check_policy(scenario)
    world = World(scenario)
    hearers: list[int] = []
    best_snr: list[float] = []
    for air in map(world.at, _SAMPLED_SLOTS):
        tasks = air.service >= 0
        snr = (np.abs(air.channel[tasks]) ** 2).sum(axis=2) / world.noise_w
        best_snr.extend(snr.max(axis=1) * air.power_w[tasks])
        hearers.extend(air.heard[tasks].sum(axis=1))
    median_snr = float(np.median(best_snr)) if best_snr else 0.0
    snr_db = round(10 * float(np.log10(median_snr)), 1) if median_snr else None
    return Checkup(
        name=scenario.name,
        stations=len(world.station_ids),
        antennas=int(world.antennas.sum()),
        users=world.user_count,
        background_users=world.background_count,
        bands=world.band_count,
        services=len(scenario.catalogue()),
        tasks_per_slot=len(hearers) / len(_SAMPLED_SLOTS),
        stations_per_task=round(float(np.mean(hearers or [0])), 2),
        median_snr_db=snr_db,
        warnings=[*_radio_doubts(world, hearers, snr_db), *_cache_doubts(scenario)],
    )


def _check_policy(scenario: Scenario) -> None:
    """Without running it, so that checking someone else's scenario is safe."""
    if (name := scenario.control.policy) in registry.BUILT_IN:
        return
    try:
        source = registry.class_reference(name).rpartition(":")[0]
        if not source or (source.endswith(".py") and not Path(source).is_file()):
            raise InputError(f"{name!r} names no file and class; write my_file.py:MyPolicy")
    except (InputError, OSError) as error:
        raise InputError(f"{scenario.name}: control.policy: {error}") from None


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


def print_checkup(scenario: Scenario, checkup: Checkup) -> None:
    control, channel, demand = scenario.control, scenario.channel, scenario.demand
    loads = "take time to load" if any(scenario.stations.load_bps) else "load at once"
    snr = "none" if checkup.median_snr_db is None else f"{checkup.median_snr_db:g} dB"
    drifting = "drifting" if demand.drift_s else "steady"
    rows = {
        "stations": f"{checkup.stations:,}, with {checkup.antennas:,} antennas in all",
        "users": f"{checkup.users:,} and {checkup.background_users:,} in the background; "
        f"bands: {checkup.bands:,} of {scenario.network.bandwidth_hz / 1e6:g} MHz",
        "services": f"{checkup.services:,}, which {loads}",
        "demand": f"{demand.trace.path if demand.trace else f'Zipf, {drifting}'}; "
        f"tasks a slot: {checkup.tasks_per_slot:g}",
        "channel": channel.trace.path
        if channel.trace
        else f"path loss {channel.path_loss}, fading {channel.fading}",
        "coverage": f"{checkup.stations_per_task:g} stations hear a task; median best SNR {snr}",
        "control": f"{control.policy}, {control.clustering} clusters of up to "
        f"{control.max_cluster_size}, {control.receiver}, budget {control.budget:g}, "
        f"v {f'{control.v:g}' if control.v else 'derived'}, slot {duration_text(control.slot_s)}",
        "events": f"faults: {len(scenario.faults)}, flash crowds: {len(demand.flash_crowds)}",
    }
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold")
    table.add_column(overflow="fold")
    for label, value in rows.items():
        table.add_row(label, printable(value))
    for warning in checkup.warnings:
        table.add_row("warning", printable(warning), style="yellow")
    console().print(f"{printable(checkup.name)} is valid")
    console().print(table)
