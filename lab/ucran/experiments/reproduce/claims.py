"""Each of the paper's claims, beside what was measured."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ucran.experiments.compare.statistics import Estimate
from ucran.experiments.compare.study import Cell
from ucran.experiments.reproduce.convergence import RoundRecord
from ucran.experiments.reproduce.experiments import (
    EXACT,
    EXHAUSTIVE,
    PAPERS_BASELINES,
    PRINTED,
    SCENARIOS,
)
from ucran_controller.policies.paper.benders import BOUNDS_TOLERANCE

CLAIMED_STEPS = 150
CLAIMED_ROUNDS = 10


class Finding(NamedTuple):
    claim: str
    measured: list[str]

    def __str__(self) -> str:
        return "\n    ".join([self.claim, *self.measured])


def findings(runs: list[list[RoundRecord]], cells: Mapping[str, list[Cell]]) -> list[Finding]:
    """`cells` are keyed as `experiments.studies` is."""
    measured = {
        f"Gibbs sampling reaches the optimum in about {CLAIMED_STEPS} steps": _gibbs(runs),
        f"The bounds meet within {CLAIMED_ROUNDS} rounds": _rounds(runs),
        "JO-CDSD stays near the instant optimum": _near_optimum(cells),
        "Delay falls with cluster size": _by_size(cells),
        "Up to 93.75% less delay": _largest_savings(cells, "mean_delay_s"),
        "Up to 53.12% less cost": _largest_savings(cells, "mean_cost"),
        "Long-run cost keeps within the budget": _spending(cells["tight-budget"]),
    }
    return [Finding(claim, list(lines)) for claim, lines in measured.items()]


def _gibbs(runs: list[list[RoundRecord]]) -> Iterator[str]:
    steps = np.array([each.steps_to_optimum for rounds in runs for each in rounds])
    yield (
        f"median {np.quantile(steps, 0.5, method='lower'):g} steps over {len(steps)} master "
        f"problems; {np.mean(steps <= CLAIMED_STEPS):.0%} within {CLAIMED_STEPS}; "
        f"{np.mean(steps == math.inf):.1%} never"
    )


def _rounds(runs: list[list[RoundRecord]]) -> Iterator[str]:
    counts = np.array([len(rounds) for rounds in runs])
    early = [rounds[-1].least < rounds[-1].upper - BOUNDS_TOLERANCE for rounds in runs]
    yield (
        f"median {np.median(counts):g} rounds over {len(runs)} slots, at most {counts.max()}; "
        f"{np.mean(counts <= CLAIMED_ROUNDS):.1%} within {CLAIMED_ROUNDS}; "
        f"{np.mean(early):.1%} stopped on a false lower bound"
    )


def _near_optimum(cells: Mapping[str, list[Cell]]) -> Iterator[str]:
    for figure, scenario in SCENARIOS.items():
        own = {cell.policy: cell for cell in cells[f"{figure}-slots"]}
        for policy in (PRINTED, EXACT):
            delay, cost = (
                _change(own[policy], own[EXHAUSTIVE], metric).text("+")
                for metric in ("mean_delay_s", "mean_cost")
            )
            yield f"{scenario}, {policy} against {EXHAUSTIVE}: delay {delay}%, cost {cost}%"


def _by_size(cells: Mapping[str, list[Cell]]) -> Iterator[str]:
    for figure, scenario in SCENARIOS.items():
        for policy in (PRINTED, EXACT):
            own = [cell for cell in cells[f"{figure}-size"] if cell.policy == policy]
            delays = ", ".join(f"{cell.estimate('mean_delay_s').mean:.2f}" for cell in own)
            sizes = ", ".join(str(cell.case.scenario.control.max_cluster_size) for cell in own)
            yield f"{scenario}, {policy}: {delays} s at B = {sizes}"


def _largest_savings(cells: Mapping[str, list[Cell]], metric: str) -> Iterator[str]:
    """The most favourable point of Figures 3 and 4 (c) to (f)."""
    points = [
        (f"{scenario}, {cell.case.label}", cell)
        for figure, scenario in SCENARIOS.items()
        for sweep in ("budget", "size")
        for cell in cells[f"{figure}-{sweep}"]
    ]
    for policy in (PRINTED, EXACT):
        for rivals in (PAPERS_BASELINES, ("cellular",)):
            changes = [
                (_change(ours, theirs, metric), theirs.policy, where)
                for where, ours in points
                for _, theirs in points
                if ours.policy == policy and theirs.case is ours.case and theirs.policy in rivals
            ]
            change, rival, where = min(changes, key=lambda each: each[0].mean)
            yield f"{policy} at best: {change.text('+')}% against {rival} ({where})"


def _spending(cells: list[Cell]) -> Iterator[str]:
    for cell in cells:
        summary = cell.results[0].summary
        yield (
            f"{cell.policy}, budget {summary.budget:g}, {summary.slots} slots: cost "
            f"{cell.estimate('mean_cost').text()}, queue {cell.estimate('final_queue').text()}"
        )


def _change(ours: Cell, theirs: Cell, metric: str) -> Estimate:
    """The paired difference, in per cent of their mean."""
    base = theirs.samples(metric)
    return Estimate.of(100 * (ours.samples(metric) - base) / (base.mean() or 1.0))
