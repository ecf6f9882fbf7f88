"""A run's summary, for people or for scripts."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from rich.table import Table

from ucran.terminal import console, printable

_NOT_IN_WHAT_IF = ("budget", "solve_p50_s", "solve_p99_s", "missed_deadlines")


def duration_text(seconds: float) -> str:
    return f"{seconds:,.2f} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def summary_table(summary: Mapping[str, Any]) -> Table:
    """`summary` has the fields of Summary."""
    delay, uplink, median, p99 = (
        duration_text(summary[key])
        for key in ("mean_delay_s", "mean_uplink_s", "solve_p50_s", "solve_p99_s")
    )
    unfinished = summary["unfinished"]
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold")
    table.add_row(
        "slots",
        f"{summary['slots']:,}, of which {summary['missed_deadlines']:,} missed their deadline "
        f"and {summary['fallbacks']:,} used the fallback",
    )
    table.add_row(
        "tasks",
        f"{summary['tasks']:,}, {summary['hit_ratio']:.1%} at the edge, "
        f"{summary['unserved']:,} unserved"
        + (f"; {unfinished:,} more had no outcome yet at the end" if unfinished else ""),
    )
    table.add_row("mean delay", f"{delay}, of which uplink {uplink}")
    table.add_row("mean cost", f"{summary['mean_cost']:.3f}, budget {summary['budget']:g}")
    table.add_row("queue", f"{summary['final_queue']:.3f}")
    table.add_row("decision", f"{median} median, {p99} at the 99th percentile")
    return table


def print_summary(summary: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(summary))
    else:
        console().print(summary_table(summary))


def print_what_if(summaries: Iterable[Mapping[str, Any]], policy: str, as_json: bool) -> None:
    recorded, other = (
        {k: v for k, v in each.items() if k not in _NOT_IN_WHAT_IF} for each in summaries
    )
    if as_json:
        print(json.dumps({"recorded": recorded, "what_if": other}))
        return
    table = Table("", "recorded", printable(policy), box=None)
    for name in recorded:
        table.add_row(name, f"{recorded[name]:,.6g}", f"{other[name]:,.6g}")
    console().print(table, "Both are the model's figures for the channels as reported.")
