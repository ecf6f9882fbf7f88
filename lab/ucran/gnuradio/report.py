"""What the controller predicted for each task, beside what the receiver measured."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rich.table import Table

from ucran.experiments.replay.decisions import replayed
from ucran.terminal import console, printable
from ucran_agents.receiver.joint import MeasuredUplink
from ucran_controller.storage.recording import Recording
from ucran_model import evaluate

_LEAST_SINR = 1e-3  # stands for 0, which has no decibels


class UplinkRow(NamedTuple):
    """One task. If it was never decoded, its rate is 0 and the other measurements are None."""

    slot: int
    user: str
    cluster: list[str]
    predicted_sinr_db: float
    sinr_db: float | None
    rate_bps: float
    symbol_error_rate: float | None
    unmoved_rate_bps: float | None  # under the cluster that the user had before a blockage


def uplink_rows(
    record: Path,
    uplinks: Iterable[MeasuredUplink],
    unmoved_rates_bps: Mapping[tuple[int, str], float],
) -> list[UplinkRow]:
    """A row for every task of the recording's last epoch."""
    measured, rows = {(each.slot, each.user): each for each in uplinks}, []
    with closing(Recording(record)) as recording:
        epoch = max(recording.epochs, default=None)
        for slot in replayed(recording, (row for row in recording.slots() if row.epoch == epoch)):
            problem = slot.merged.problem
            for task, predicted in enumerate(evaluate(problem, slot.decision).sinr):
                key = slot.row.slot, problem.users.ids[task]
                uplink, members = measured.get(key), np.flatnonzero(slot.decision.serves[task])
                rows.append(
                    UplinkRow(
                        *key,
                        cluster=[problem.stations.ids[member] for member in members],
                        predicted_sinr_db=_decibels(predicted),
                        sinr_db=_decibels(uplink.sinr) if uplink else None,
                        rate_bps=uplink.rate_bps if uplink else 0.0,
                        symbol_error_rate=uplink.symbol_error_rate if uplink else None,
                        unmoved_rate_bps=unmoved_rates_bps.get(key),
                    )
                )
    return rows


def print_uplinks(title: str, rows: Sequence[UplinkRow]) -> None:
    """A line of means for each user, and one on the prediction's error."""
    unmoved = any(row.unmoved_rate_bps is not None for row in rows)
    headings = ["user", "usual cluster", "predicted", "measured", "symbol errors", "kbit/s"]
    table = Table(*headings, *["if unmoved"] * unmoved, box=None, pad_edge=False)
    for user in sorted({row.user for row in rows}):
        own = [row for row in rows if row.user == user]
        cluster = Counter(" ".join(row.cluster) for row in own).most_common(1)[0][0]
        table.add_row(
            printable(user),
            printable(cluster),
            _mean((row.predicted_sinr_db for row in own if row.sinr_db is not None), "{:.1f} dB"),
            _mean((row.sinr_db for row in own), "{:.1f} dB"),
            _mean((row.symbol_error_rate for row in own), "{:.2%}"),
            _mean((row.rate_bps / 1e3 for row in own), "{:.1f}"),
            *[_mean(((row.unmoved_rate_bps or 0) / 1e3 for row in own), "{:.1f}")] * unmoved,
        )
    errors = [abs(row.predicted_sinr_db - row.sinr_db) for row in rows if row.sinr_db is not None]
    output = console()
    output.print(f"\n{printable(title)}: {len(errors):,} of {len(rows):,} tasks were decoded")
    if errors:
        output.print(table)
        output.print(
            f"The predicted SINR is off by {np.mean(errors):.1f} dB on average, "
            f"and by {np.percentile(errors, 95):.1f} dB at the 95th percentile."
        )


def _mean(values: Iterable[Any], layout: str) -> str:
    known = [value for value in values if value is not None]
    return layout.format(np.mean(known)) if known else "-"


def _decibels(sinr: float) -> float:
    return 10 * math.log10(max(sinr, _LEAST_SINR))
