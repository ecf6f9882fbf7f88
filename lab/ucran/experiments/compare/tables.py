"""A study's results as tables for people, and as records for CSV and JSON."""

import csv
import io
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import NamedTuple

import rich.box
import rich.table

from ucran.experiments.compare.statistics import Estimate
from ucran.experiments.compare.study import METRICS, Cell, Study
from ucran.files import csv_cell
from ucran.simulation import unheard_text
from ucran.terminal import console, printable

_OVERSPENT = 1.05  # times the budget


class Table(NamedTuple):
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


def label(cell: Cell) -> str:
    """A policy's name, marked wherever it stands if some decisions were not its own."""
    return printable(cell.policy) + (" (FAILED)" if cell.fallbacks else "")


def tables(study: Study, cells: list[Cell]) -> list[Table]:
    varied = list(map(printable, study.varied))

    def leading(cell: Cell) -> list[str]:
        return [*map(printable, cell.case.settings.values()), label(cell)]

    seeds = f"{len(study.seeds)} seeds" if len(study.seeds) > 1 else "1 seed"
    means = Table(
        f"{printable(study.name)}: means over {seeds} of {study.slots} slots, with 95% intervals",
        [*varied, "policy", "delay (s)", "uplink (s)", "hit ratio", "cost", "fallbacks"],
        [
            [
                *leading(cell),
                *(cell.estimate(each).text() for each in METRICS[:4]),
                f"{cell.fallbacks}",
            ]
            for cell in cells
        ],
    )
    paired = Table(
        f"Paired differences from {printable(cells[0].policy)} (* the interval excludes 0)",
        [*varied, "policy", "delay (s)", "delay (%)", "cost"],
        [[*leading(cell), *_differences(cell, cell.reference)] for cell in cells if cell.reference],
    )
    return [means, paired] if paired.rows else [means]


def _differences(cell: Cell, reference: Cell) -> list[str]:
    delay, cost = (Estimate.of(cell.differences(each)) for each in ("mean_delay_s", "mean_cost"))
    base_s = reference.estimate("mean_delay_s").mean
    texts = [each.text("+") + " *" * each.excludes_zero for each in (delay, cost)]
    return [texts[0], f"{delay.mean / base_s:+.1%}" if base_s else "", texts[1]]


def cautions(study: Study, cells: list[Cell]) -> Iterator[str]:
    """Reasons why a row may look better than its policy is."""
    for cell in cells:
        who = cell.policy + (f" at {cell.case.label}" if study.varied else "")
        if cell.fallbacks:
            yield printable(
                f"{who} FAILED in {cell.fallbacks} of {study.slots * len(study.seeds)} slots, so "
                f"its figures are in part the fallback's. First in {cell.first_failure}"
            )
        if not cell.reference and (unheard := sum(each.unheard for each in cell.results)):
            asked = unheard + int((cell.samples("tasks") + cell.samples("unfinished")).sum())
            where = f"At {cell.case.label}, " if study.varied else ""
            yield printable(f"{where}{unheard_text(unheard, asked)}.")
        if unfinished := int(cell.samples("unfinished").sum()):
            yield printable(
                f"{who} had {unfinished:,} tasks with no outcome yet at the end of a run, "
                "which are in no figure."
            )
        cost, budget = cell.estimate("mean_cost").mean, cell.case.scenario.control.budget
        if cost > _OVERSPENT * budget:
            yield printable(
                f"{who} spent {cost:.3g} a slot, over the budget of {budget:g}. "
                "More --slots would show whether its queue settles."
            )


def summary_records(cells: list[Cell]) -> list[dict[str, object]]:
    """One for each case and policy. `_diff` is the paired difference from the first policy."""
    records = []
    for cell in cells:
        record: dict[str, object] = {**cell.case.settings, "policy": cell.policy}
        record |= {"fallbacks": cell.fallbacks, "first_failure": cell.first_failure}
        record["budget"] = cell.case.scenario.control.budget
        for metric in METRICS:
            record[metric], record[f"{metric}_ci95"] = cell.estimate(metric)
            paired = Estimate.of(cell.differences(metric)) if cell.reference else (None, None)
            record[f"{metric}_diff"], record[f"{metric}_diff_ci95"] = paired
        records.append(record)
    return records


def run_records(study: Study, cells: list[Cell]) -> list[dict[str, object]]:
    """One for each case, policy and seed."""
    return [
        {**cell.case.settings, "policy": cell.policy, "seed": seed}
        | {**asdict(result.summary), "unheard": result.unheard}
        for cell in cells
        for seed, result in zip(study.seeds, cell.results, strict=True)
    ]


def to_csv(records: list[dict[str, object]]) -> bytes:
    text = io.StringIO()
    rows: list[Iterable[object]] = [records[0], *(record.values() for record in records)]
    csv.writer(text).writerows(map(csv_cell, row) for row in rows)
    return text.getvalue().encode(errors="backslashreplace")
