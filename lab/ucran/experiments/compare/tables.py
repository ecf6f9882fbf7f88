"""A study's results as tables for people, and as records for CSV and JSON."""

import csv
import io
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import rich.box
import rich.console
import rich.table

from ucran.experiments.compare.statistics import Estimate
from ucran.experiments.compare.study import METRICS, GridPoint, Study
from ucran.files import csv_cell
from ucran.simulation import unheard_text
from ucran.terminal import printable

_OVERSPENT = 1.05  # times the budget
_LEAST_SLOTS_TO_SETTLE = 20
_MAIN = {
    "delay (s)": "mean_delay_s",
    "p50 (s)": "p50_delay_s",
    "p95 (s)": "p95_delay_s",
    "p99 (s)": "p99_delay_s",
    "cost": "mean_cost",
}
_COUNTS = ("unserved", "unheard", "fallbacks")
# A column is left out where it is zero or empty for every policy.
_STAGES = {
    "handover (s)": "mean_handover_s",
    "uplink (s)": "mean_uplink_s",
    "queue (s)": "mean_queue_s",
    "processing (s)": "mean_processing_s",
    "hit ratio": "hit_ratio",
    "handovers /user/s": "handovers_per_user_s",
    "backhaul busy": "backhaul_utilisation",
}


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]

    def text(self) -> str:
        """Never cut to a terminal's width."""
        table = rich.table.Table(*self.header, box=rich.box.SIMPLE_HEAD, pad_edge=False)
        for row in self.rows:
            table.add_row(*row)
        output = rich.console.Console(
            file=(text := io.StringIO()),
            width=10_000,
            markup=False,
            emoji=False,
            highlight=False,
            force_jupyter=False,
            color_system=None,
        )
        output.print(self.title, table)
        return "".join(f"{line.rstrip()}\n" for line in text.getvalue().splitlines())


def label(point: GridPoint) -> str:
    """A policy's name, marked wherever it stands if some decisions were not its own."""
    return printable(point.policy) + (" (FAILED)" if point.fallbacks else "")


def tables(study: Study, points: list[GridPoint]) -> list[TextTable]:
    def table(
        title: str, header: Iterable[str], rows: Iterable[tuple[GridPoint, list[str]]]
    ) -> TextTable:
        texts = [
            [*(printable(str(value)) for value in point.case.settings.values()), label(point), *own]
            for point, own in rows
        ]
        return TextTable(title, [*map(printable, study.varied), "policy", *header], texts)

    def means(point: GridPoint, metrics: Iterable[str]) -> list[str]:
        return [point.estimate(each).text() for each in metrics]

    def counts(point: GridPoint) -> list[str]:
        return [f"{point.samples(each).sum():,.0f}" for each in _COUNTS]

    seeds = f"{len(study.seeds)} seeds" if len(study.seeds) > 1 else "1 seed"
    length = f"{study.slots} slots" + f" less a warm-up of {study.warmup}" * bool(study.warmup)
    stages = {
        heading: metric
        for heading, metric in _STAGES.items()
        if any(np.nan_to_num(point.samples(metric)).any() for point in points)
    }
    found = [
        table(
            f"{printable(study.name)}: means over {seeds} of {length}, with 95% intervals; "
            "counts are totals",
            [*_MAIN, *_COUNTS],
            ((point, means(point, _MAIN.values()) + counts(point)) for point in points),
        ),
        table(
            "Where the delay arises",
            stages,
            ((point, means(point, stages.values())) for point in points if stages),
        ),
        table(
            f"Paired differences from {printable(points[0].policy)} (* the interval excludes 0)",
            ["delay (s)", "delay (%)", "p95 (s)", "cost", "unserved"],
            ((each, _differences(each, each.reference)) for each in points if each.reference),
        ),
    ]
    return [each for each in found if each.rows]


def _differences(point: GridPoint, reference: GridPoint) -> list[str]:
    metrics = "mean_delay_s", "p95_delay_s", "mean_cost"
    changes = [Estimate.of(point.differences(each)) for each in metrics]
    delay, *others = (each.text("+") + " *" * each.excludes_zero for each in changes)
    ratio = changes[0].mean / (reference.estimate("mean_delay_s").mean or np.nan)
    unserved = f"{point.differences('unserved').sum():+,.0f}"
    return [delay, "-" if np.isnan(ratio) else f"{ratio:+.1%}", *others, unserved]


def cautions(study: Study, points: list[GridPoint]) -> Iterator[str]:
    """Reasons why a row may look better than its policy is."""
    slots = (study.slots - study.warmup) * len(study.seeds)
    for point in points:
        who = point.policy + (f" at {point.case.label}" if study.varied else "")
        if point.fallbacks:
            yield printable(
                f"{who} FAILED in {point.fallbacks} of {slots} slots, so "
                f"its figures are in part the fallback's. First in {point.first_failure}"
            )
        if not point.reference and (unheard := int(point.samples("unheard").sum())):
            asked = unheard + int((point.samples("tasks") + point.samples("unfinished")).sum())
            where = f"At {point.case.label}, " if study.varied else ""
            yield printable(f"{where}{unheard_text(unheard, asked)}.")
        if unfinished := int(point.samples("unfinished").sum()):
            yield printable(
                f"{who} had {unfinished:,} tasks with no outcome yet at the end of a run, "
                "which are in no mean."
            )
        cost, budget = point.estimate("mean_cost").mean, point.case.scenario.control.budget
        if cost > _OVERSPENT * budget:
            yield printable(
                f"{who} spent {cost:.3g} a slot, over the budget of {budget:g}. "
                "More --slots would show whether its queue settles."
            )
        if halves := unsettled_halves(point):
            yield printable(
                f"{who} has not settled: its served tasks took {halves[0]:.3g} s in the first "
                f"half of a run and {halves[1]:.3g} s in the second. Run more slots, and leave "
                "the first out with --warmup."
            )


def unsettled_halves(point: GridPoint) -> tuple[float, float] | None:
    """The mean delay of served tasks in each half of a run, if the two clearly differ.

    The run is cut into ten batches, over all seeds. The halves must differ by 10%, and by three
    standard errors of their difference, which the scatter of the last five batches gives.
    """
    served, total_s = (point.curves(name).sum(axis=0) for name in ("served", "served_s"))
    ends = np.linspace(0, len(served), 11).round().astype(int)
    counts, sums_s = (np.diff(np.append(0, each)[ends]) for each in (served, total_s))
    if len(served) < _LEAST_SLOTS_TO_SETTLE or not counts.all():
        return None
    first_s, second_s = (sums_s.reshape(2, 5).sum(1) / counts.reshape(2, 5).sum(1)).tolist()
    error_s = (sums_s / counts)[5:].std(ddof=1) * (2 / 5) ** 0.5
    differ = abs(first_s - second_s) > max(0.1 * second_s, 3 * error_s)
    return (first_s, second_s) if differ else None


def summary_records(points: list[GridPoint]) -> list[dict[str, object]]:
    """One for each case and policy. `_diff` is the paired difference from the first policy."""
    records = []
    for point in points:
        record: dict[str, object] = {**point.case.settings, "policy": point.policy}
        record |= {"fallbacks": point.fallbacks, "first_failure": point.first_failure}
        record["budget"] = point.case.scenario.control.budget
        for metric in METRICS:
            record[metric], record[f"{metric}_ci95"] = point.estimate(metric).for_json()
            paired = Estimate.of(
                point.differences(metric) if point.reference else np.array([np.nan])
            )
            record[f"{metric}_diff"], record[f"{metric}_diff_ci95"] = paired.for_json()
        records.append(record)
    return records


def run_records(study: Study, points: list[GridPoint]) -> list[dict[str, object]]:
    """One for each case, policy and seed."""
    return [
        {**point.case.settings, "policy": point.policy, "seed": seed} | asdict(result.summary)
        for point in points
        for seed, result in zip(study.seeds, point.results, strict=True)
    ]


def to_csv(records: list[dict[str, object]]) -> bytes:
    text = io.StringIO()
    rows: list[Iterable[object]] = [records[0], *(record.values() for record in records)]
    csv.writer(text).writerows(map(csv_cell, row) for row in rows)
    return text.getvalue().encode(errors="backslashreplace")
