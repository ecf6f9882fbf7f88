"""The runs behind each figure. Figure 2 sets Algorithms 1 and 2 against listing every cluster."""

import json
import math
from functools import cache, partial
from itertools import combinations
from typing import NamedTuple

from ucran.experiments.compare.study import Study
from ucran.logs import configure_logging
from ucran.scenarios import load_scenario
from ucran.simulation import simulate
from ucran_controller import Effort
from ucran_controller.policies.paper.benders import BOUNDS_TOLERANCE, Benders
from ucran_controller.policies.paper.master import Master
from ucran_controller.policies.paper.primal import Primal
from ucran_controller.solvers.capacity import eligible_stations
from ucran_model import Problem

EXACT, PRINTED, EXHAUSTIVE = "jo-cdsd", "jo-cdsd-paper", "instant-optimal"
PAPERS_BASELINES = (EXHAUSTIVE, "uplink-optimal", "block-descent")
POLICIES = (EXACT, PRINTED, *PAPERS_BASELINES, "cellular")
SCENARIOS = {"figure3": "paper", "figure4": "paper-multi"}
TIGHT_BUDGET = 0.5


class Scale(NamedTuple):
    """How much is run."""

    seeds: dict[str, int]  # by scenario
    slots: int
    budgets: str
    cluster_sizes: str
    weights: str  # V
    long_seeds: int  # these two are for the runs in which the queue must settle
    long_slots: int


FULL = Scale(
    seeds={"paper": 15, "paper-multi": 5},
    slots=30,  # as in the paper
    budgets="0.5 1 2 4",
    cluster_sizes="1 2 3 4 5",
    weights="0.1 1 3 10 30",
    long_seeds=3,
    long_slots=1200,
)
QUICK = Scale(
    seeds={"paper": 3, "paper-multi": 2},
    slots=6,
    budgets="0.5 2 4",
    cluster_sizes="1 3 5",
    weights="0.1 1 10",
    long_seeds=2,
    long_slots=120,
)


class RoundRecord(NamedTuple):
    upper: float
    sampled: float  # the least F that Gibbs sampling found: the paper's lower bound
    least: float  # the least F that there is
    improvements: list[tuple[int, float]]

    @property
    def steps_to_optimum(self) -> float:
        """Infinite if the sampler never got there."""
        near = (step for step, value in self.improvements if value <= self.least + BOUNDS_TOLERANCE)
        return next(near, math.inf)


def measure_convergence(seed: int, slots: int) -> list[list[RoundRecord]]:
    """The rounds of each slot of `paper` in which some cluster can hold the service."""
    configure_logging("worker", default_level="error")
    problems: list[Problem] = []
    scenario = load_scenario("paper", {"seed": seed})
    simulate(scenario, slots, on_slot=lambda result: problems.append(result.problem))
    primal_for = cache(Primal)
    runs = [
        [
            RoundRecord(
                each.upper, each.sample.value, _least(each.master), each.sample.improvements
            )
            for each in Benders(problem, primal_for, Effort()).rounds(1.0)
        ]
        for problem in problems
        if len(eligible_stations(problem))
    ]
    return [rounds for rounds in runs if rounds[-1].least < math.inf]


def _least(master: Master) -> float:
    bits = [1 << station for station in master.idle.tolist()]
    sizes = range(1, master.max_size + 1)
    return min(master.value(sum(chosen)) for size in sizes for chosen in combinations(bits, size))


def _by_text(numbers: str) -> dict[str, float]:
    return {text: json.loads(text) for text in numbers.split()}


def studies(scale: Scale) -> dict[str, Study]:
    """By name, the slowest first so that no core is left with a long run at the end."""
    planned = {}
    for figure, scenario in reversed(SCENARIOS.items()):
        sweeps = {
            "slots": {},
            "budget": {"control.budget": _by_text(scale.budgets)},
            "size": {"control.max_cluster_size": _by_text(scale.cluster_sizes)},
        }
        for name, vary in sweeps.items():
            planned[f"{figure}-{name}"] = Study(
                partial(load_scenario, scenario),
                POLICIES,
                seeds=scale.seeds[scenario],
                slots=scale.slots,
                vary=vary,
            )
    tight = partial(load_scenario, load_scenario("paper", {"control.budget": TIGHT_BUDGET}))
    long_study = partial(Study, tight, seeds=scale.long_seeds, slots=scale.long_slots)
    planned["tight-budget"] = long_study(POLICIES[:2], vary={})
    planned["trade-off"] = long_study(POLICIES[:1], vary={"control.v": _by_text(scale.weights)})
    return planned
