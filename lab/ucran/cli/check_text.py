"""What `ucran check` prints for a person."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from rich.table import Table

from ucran.cli.check import CheckReport
from ucran.summaries import duration_text
from ucran.terminal import console, printable
from ucran_model.scenario import Scenario

_COUNTS = ("requests", "services", "slots", "users", "fixes", "stations", "antennas")


def print_report(scenario: Scenario, report: CheckReport) -> None:
    control, channel, demand = scenario.control, scenario.channel, scenario.demand
    loads = "take time to load" if any(scenario.stations.load_bps) else "load at once"
    snr = "none" if report.median_snr_db is None else f"{report.median_snr_db:g} dB"
    drifting = "drifting" if demand.drift_s else "steady"
    area = " x ".join(f"{side_m:,.0f} m" for side_m in report.area_m or ())
    rows = {
        "area": area or "unknown, since the trace has no positions",
        "stations": f"{report.stations:,}, with {report.antennas:,} antennas in all",
        "users": f"{report.users:,} with tasks, and {report.background_users:,} in the background",
        "bands": f"{report.bands:,} of {scenario.network.bandwidth_hz / 1e6:g} MHz",
        "services": f"{report.services:,}, which {loads}",
        "demand": f"{demand.trace.path if demand.trace else f'Zipf, {drifting}'}; "
        f"tasks a slot: {report.tasks_per_slot:g}",
        "channel": channel.trace.path
        if channel.trace
        else f"path loss {channel.path_loss}, fading {channel.fading}",
        "coverage": f"{report.stations_per_task:g} stations hear a task; median best SNR {snr}",
        "load": _load_text(report),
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
    for name, facts in report.inputs.items():
        table.add_row(f"{name} file", "\n".join(map(printable, _input_lines(name, facts))))
    for warning in report.all_warnings():
        table.add_row("warning", printable(warning), style="yellow")
    console().print(f"{printable(report.name)} is valid")
    console().print(table)


def _load_text(report: CheckReport) -> str:
    loads = {"air": report.load.air, "edge CPU": report.load.cpu, "backhaul": report.load.backhaul}
    shares = (f"{name} {load:,.0%}" for name, load in loads.items() if load is not None)
    return f"offered, as a share of capacity: {', '.join(shares)}"


def _input_lines(name: str, facts: dict[str, Any]) -> Iterator[str]:
    yield f"{facts['path']} ({facts['layout']})"
    if "columns" in facts:
        yield "columns: " + ", ".join(f"{role} = {at!r}" for role, at in facts["columns"].items())
    else:
        chosen = f", subcarrier {facts['subcarrier']}" if "subcarrier" in facts else ""
        yield f"array {facts['variable']!r} as [{', '.join(facts['axes'])}]{chosen}"
    counts = {key: facts[key] for key in _COUNTS if key in facts} or {name: facts["count"]}
    parts = [f"{key}: {count:,}" for key, count in counts.items()]
    if "duration_s" in facts:
        parts.append(f"duration: {timedelta(seconds=min(round(facts['duration_s']), 10**13))}")
    if "rows" in facts:
        parts.append(f"skipped rows: {facts['skipped_rows']:,} of {facts['rows']:,}")
    yield "; ".join(parts)
    if "replayed" in facts:
        yield "most requested: " + ", ".join(f"{s[:24]} ({n:,})" for s, n in facts["top"])
        yield (
            f"the run replays {facts['replayed']:,} requests in {facts['run_slots']:,} slots, "
            f"at time_scale {facts['time_scale']:g}"
        )
