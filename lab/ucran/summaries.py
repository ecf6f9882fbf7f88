"""A run's summary, for people or for scripts."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from rich.table import Table

from ucran.terminal import console, printable

_NOT_IN_WHAT_IF = (
    "budget",
    "solve_p50_s",
    "solve_p99_s",
    "missed_deadlines",
    "overloaded",
    "unheard",
)
_STAGES = ("handover", "uplink", "queue", "processing")


def duration_text(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    return f"{seconds:,.2f} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def number_text(number: float | None, form: str) -> str:
    return "-" if number is None else format(number, form)


def summary_table(summary: Mapping[str, Any]) -> Table:
    """`summary` has the fields of Summary."""

    def durations(**keys: str) -> str:
        return ", ".join(f"{name} {duration_text(summary[key])}" for name, key in keys.items())

    stages = {each: f"mean_{each}_s" for each in _STAGES}
    waits = {each: f"mean_{each}_backlog_s" for each in ("upload", "copy", "backhaul")}
    tasks = [f"{summary['tasks']:,}", f"{number_text(summary['hit_ratio'], '.1%')} at the edge"]
    tasks.append(f"{summary['unserved']:,} unserved")
    missing = [f"{summary[key]:,} {key}" for key in ("unheard", "unfinished") if summary[key]]
    busy = {"copies": "copy_utilisation", "backhauls": "backhaul_utilisation"}
    rows = {
        "slots": f"{summary['slots']:,}, of which {summary['missed_deadlines']:,} missed their "
        f"deadline and {summary['fallbacks']:,} used the fallback",
        "tasks": ", ".join(tasks) + f"; {' and '.join(missing)} are in no mean" * bool(missing),
        "mean delay": duration_text(summary["mean_delay_s"]),
        "by stage": durations(**{name: key for name, key in stages.items() if summary[key]}),
        "percentiles": durations(p50="p50_delay_s", p95="p95_delay_s", p99="p99_delay_s"),
        "handovers": f"{number_text(summary['handovers_per_user_s'], '.2f')} per user and second",
        "utilisation": ", ".join(
            f"{k} {summary[key]:.0%}" for k, key in busy.items() if summary[key]
        ),
        "backlogs": durations(**{name: key for name, key in waits.items() if summary[key]}),
        "mean cost": f"{number_text(summary['mean_cost'], '.3f')}, budget {summary['budget']:g}",
        "cost queue": f"{summary['final_queue']:.3f}",
        "decision": durations(p50="solve_p50_s", p99="solve_p99_s"),
    }
    if summary["overloaded"]:
        slot_s = summary.get("holding_slot_s")
        advice = f"; try --slot {slot_s:g}s" if slot_s else ""
        rows["affected"] = (
            f"slots were too short for this machine, so delays are overstated{advice}"
        )
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold")
    for heading, text in rows.items():
        if text:
            table.add_row(heading, text)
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
        table.add_row(name, *(number_text(each[name], ",.6g") for each in (recorded, other)))
    console().print(table, "Both are the model's figures for the channels as reported.")
