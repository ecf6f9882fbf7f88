"""A study's results as tables for people, and as records for CSV and JSON."""

import csv
import io
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import NamedTuple

import rich.box
import rich.table

from ucran.experiments.compare.statistics import Estimate
from ucran.experiments.compare.study import METRICS, GridPoint, Study
from ucran.files import csv_cell
from ucran.simulation import unheard_text
from ucran.terminal import console, printable

_OVERSPENT = 1.05  # times the budget


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]

    def show(self) -> None:
        """On standard output, never cut to the terminal's width."""
        table = rich.table.Table(*self.header, box=rich.box.SIMPLE_HEAD, pad_edge=False)
        for row in self.rows:
            table.add_row(*row)
        output = console()
        output.width = 10_000
        output.print(self.title, style="bold")
        output.print(table)


def label(point: GridPoint) -> str:
    """A policy's name, marked wherever it stands if some decisions were not its own."""
    return printable(point.policy) + (" (FAILED)" if point.fallbacks else "")


def tables(study: Study, points: list[GridPoint]) -> list[TextTable]:
    varied = list(map(printable, study.varied))

    def leading(point: GridPoint) -> list[str]:
        return [*map(printable, point.case.settings.values()), label(point)]

    seeds = f"{len(study.seeds)} seeds" if len(study.seeds) > 1 else "1 seed"
    means = TextTable(
        f"{printable(study.name)}: means over {seeds} of {study.slots} slots, with 95% intervals",
        [*varied, "policy", "delay (s)", "uplink (s)", "hit ratio", "cost", "fallbacks"],
        [
            [
                *leading(point),
                *(point.estimate(each).text() for each in METRICS[:4]),
                f"{point.fallbacks}",
            ]
            for point in points
        ],
    )
    paired = TextTable(
        f"Paired differences from {printable(points[0].policy)} (* the interval excludes 0)",
        [*varied, "policy", "delay (s)", "delay (%)", "cost"],
        [
            [*leading(point), *_differences(point, point.reference)]
            for point in points
            if point.reference
        ],
    )
    return [means, paired] if paired.rows else [means]


def _differences(point: GridPoint, reference: GridPoint) -> list[str]:
    delay, cost = (Estimate.of(point.differences(each)) for each in ("mean_delay_s", "mean_cost"))
    base_s = reference.estimate("mean_delay_s").mean
    texts = [each.text("+") + " *" * each.excludes_zero for each in (delay, cost)]
    return [texts[0], f"{delay.mean / base_s:+.1%}" if base_s else "", texts[1]]


def cautions(study: Study, points: list[GridPoint]) -> Iterator[str]:
    """Reasons why a row may look better than its policy is."""
    for point in points:
        who = point.policy + (f" at {point.case.label}" if study.varied else "")
        if point.fallbacks:
            yield printable(
                f"{who} FAILED in {point.fallbacks} of {study.slots * len(study.seeds)} slots, so "
                f"its figures are in part the fallback's. First in {point.first_failure}"
            )
        if not point.reference and (unheard := sum(each.unheard for each in point.results)):
            asked = unheard + int((point.samples("tasks") + point.samples("unfinished")).sum())
            where = f"At {point.case.label}, " if study.varied else ""
            yield printable(f"{where}{unheard_text(unheard, asked)}.")
        if unfinished := int(point.samples("unfinished").sum()):
            yield printable(
                f"{who} had {unfinished:,} tasks with no outcome yet at the end of a run, "
                "which are in no figure."
            )
        cost, budget = point.estimate("mean_cost").mean, point.case.scenario.control.budget
        if cost > _OVERSPENT * budget:
            yield printable(
                f"{who} spent {cost:.3g} a slot, over the budget of {budget:g}. "
                "More --slots would show whether its queue settles."
            )


def summary_records(points: list[GridPoint]) -> list[dict[str, object]]:
    """One for each case and policy. `_diff` is the paired difference from the first policy."""
    records = []
    for point in points:
        record: dict[str, object] = {**point.case.settings, "policy": point.policy}
        record |= {"fallbacks": point.fallbacks, "first_failure": point.first_failure}
        record["budget"] = point.case.scenario.control.budget
        for metric in METRICS:
            record[metric], record[f"{metric}_ci95"] = point.estimate(metric)
            paired = Estimate.of(point.differences(metric)) if point.reference else (None, None)
            record[f"{metric}_diff"], record[f"{metric}_diff_ci95"] = paired
        records.append(record)
    return records


def run_records(study: Study, points: list[GridPoint]) -> list[dict[str, object]]:
    """One for each case, policy and seed."""
    return [
        {**point.case.settings, "policy": point.policy, "seed": seed}
        | {**asdict(result.summary), "unheard": result.unheard}
        for point in points
        for seed, result in zip(study.seeds, point.results, strict=True)
    ]


def to_csv(records: list[dict[str, object]]) -> bytes:
    text = io.StringIO()
    rows: list[Iterable[object]] = [records[0], *(record.values() for record in records)]
    csv.writer(text).writerows(map(csv_cell, row) for row in rows)
    return text.getvalue().encode(errors="backslashreplace")
