"""What each party to a run has counted and measured, side by side."""

import json
from collections.abc import Mapping
from typing import Any

from rich.table import Table

from ucran.summaries import duration_text, print_summary
from ucran.terminal import console

_COUNTS, _DELAYS = ("edge", "cloud", "failed"), ("mean_delay_s", "p95_delay_s")


def controller_figures(summary: Mapping[str, Any]) -> dict[str, Any]:
    tasks, failed = summary["tasks"], summary["unserved"]
    edge = round(tasks * (summary["hit_ratio"] or 0))
    counts = {"edge": edge, "cloud": tasks - edge - failed, "failed": failed}
    return counts | {key: summary[key] for key in _DELAYS}


def print_report(
    summary: Mapping[str, Any] | None, parties: Mapping[str, Mapping[str, Any]], as_json: bool
) -> None:
    """`summary` is the controller's, if this run had its own. `parties` have figures by name."""
    if summary:
        parties = {**parties, "controller": controller_figures(summary)}
    if as_json:
        print(json.dumps({**(summary or {}), **parties}))
        return
    if summary:
        print_summary(summary, as_json)
    table = Table("counted by", *_COUNTS, "mean delay", "95th percentile", box=None, pad_edge=False)
    for name, figures in parties.items():
        counts = [f"{figures[key]:,}" if key in figures else "" for key in _COUNTS]
        delays = [duration_text(figures[key]) if figures.get(key) else "" for key in _DELAYS]
        table.add_row(name, *counts, *delays)
    console().print("", table)
