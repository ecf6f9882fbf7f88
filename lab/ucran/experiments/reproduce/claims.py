"""Each of the paper's claims, beside what was measured."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ucran.experiments.compare.statistics import Estimate
from ucran.experiments.compare.study import GridPoint
from ucran.experiments.reproduce.experiments import (
    EXACT,
    EXHAUSTIVE,
    FULL,
    PAPERS_BASELINES,
    PRINTED,
    SCENARIOS,
    RoundRecord,
    Scale,
)
from ucran_controller.policies.paper.benders import BOUNDS_TOLERANCE

CLAIMED_STEPS = 150
CLAIMED_ROUNDS = 10
_NEAR_OPTIMUM = "JO-CDSD stays near the instant optimum"
_LESS_DELAY, _LESS_COST = "Up to 93.75% less delay", "Up to 53.12% less cost"
_BUDGET = "Long-run cost keeps within the budget"


class Finding(NamedTuple):
    claim: str
    measured: list[str]

    def __str__(self) -> str:
        return "\n    ".join([self.claim, *self.measured])


def findings(
    runs: list[list[RoundRecord]], points: Mapping[str, list[GridPoint]], scale: Scale
) -> list[Finding]:
    """`points` are keyed as `experiments.studies` is. A claim that `scale` cannot test says so."""
    measured = {
        f"Gibbs sampling reaches the optimum in about {CLAIMED_STEPS} steps": _gibbs(runs),
        f"The bounds meet within {CLAIMED_ROUNDS} rounds": _rounds(runs),
        _NEAR_OPTIMUM: _near_optimum(points),
        "Delay falls with cluster size": _by_size(points),
        _LESS_DELAY: _largest_savings(points, "mean_delay_s"),
        _LESS_COST: _largest_savings(points, "mean_cost"),
        _BUDGET: _spending(points["tight-budget"]),
    }
    if scale.slots < FULL.slots:  # these compare policies, which a few slots cannot tell apart
        for claim in (_NEAR_OPTIMUM, _LESS_DELAY, _LESS_COST):
            measured[claim] = _too_short(scale.slots, FULL.slots)
    if scale.long_slots < FULL.long_slots:  # until the queue has grown, no policy saves
        measured[_BUDGET] = _too_short(scale.long_slots, FULL.long_slots)
    return [Finding(claim, list(lines)) for claim, lines in measured.items()]


def _too_short(slots: int, needed: int) -> Iterator[str]:
    yield f"not judged from {slots:,} slots; it takes the {needed:,} of a run without --quick"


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


def _near_optimum(points: Mapping[str, list[GridPoint]]) -> Iterator[str]:
    for figure, scenario in SCENARIOS.items():
        own = {point.policy: point for point in points[f"{figure}-slots"]}
        for policy in (PRINTED, EXACT):
            delay, cost = (
                _change(own[policy], own[EXHAUSTIVE], metric).text("+")
                for metric in ("mean_delay_s", "mean_cost")
            )
            yield f"{scenario}, {policy} against {EXHAUSTIVE}: delay {delay}%, cost {cost}%"


def _by_size(points: Mapping[str, list[GridPoint]]) -> Iterator[str]:
    for figure, scenario in SCENARIOS.items():
        for policy in (PRINTED, EXACT):
            own = [point for point in points[f"{figure}-size"] if point.policy == policy]
            delays = ", ".join(f"{point.estimate('mean_delay_s').mean:.2f}" for point in own)
            sizes = ", ".join(str(point.case.scenario.control.max_cluster_size) for point in own)
            yield f"{scenario}, {policy}: {delays} s at B = {sizes}"


def _largest_savings(points: Mapping[str, list[GridPoint]], metric: str) -> Iterator[str]:
    """The most favourable point of Figures 3 and 4 (d) to (i)."""
    candidates = [
        (f"{scenario}, {point.case.label}", point)
        for figure, scenario in SCENARIOS.items()
        for sweep in ("budget", "size")
        for point in points[f"{figure}-{sweep}"]
    ]
    for policy in (PRINTED, EXACT):
        for rivals in (PAPERS_BASELINES, ("cellular",)):
            changes = [
                (_change(ours, theirs, metric), theirs.policy, where)
                for where, ours in candidates
                for _, theirs in candidates
                if ours.policy == policy and theirs.case is ours.case and theirs.policy in rivals
            ]
            change, rival, where = min(changes, key=lambda each: each[0].mean)
            yield f"{policy} at best: {change.text('+')}% against {rival} ({where})"


def _spending(points: list[GridPoint]) -> Iterator[str]:
    for point in points:
        summary = point.results[0].summary
        yield (
            f"{point.policy}, budget {summary.budget:g}, {summary.slots} slots: cost "
            f"{point.estimate('mean_cost').text()}, queue {point.estimate('final_queue').text()}"
        )


def _change(ours: GridPoint, theirs: GridPoint, metric: str) -> Estimate:
    """The paired difference, in per cent of their mean."""
    base = theirs.samples(metric)
    return Estimate.of(100 * (ours.samples(metric) - base) / (base.mean() or 1.0))
