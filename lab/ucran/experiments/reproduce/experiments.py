"""The runs behind each figure."""

from functools import partial
from typing import NamedTuple

from ucran.cli.commands.options import scenario_from
from ucran.experiments.compare.study import Study
from ucran.experiments.compare.trial import PackedPolicy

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


def studies(scale: Scale) -> dict[str, Study]:
    """By name, the slowest first so that no core is left with a long run at the end."""
    policies = PackedPolicy.pack(list(POLICIES))
    planned = {}
    for figure, scenario in reversed(SCENARIOS.items()):
        sweeps = {
            "slots": {},
            "budget": {"control.budget": scale.budgets.split()},
            "size": {"control.max_cluster_size": scale.cluster_sizes.split()},
        }
        for name, vary in sweeps.items():
            planned[f"{figure}-{name}"] = Study(
                partial(scenario_from, scenario),
                policies,
                seeds=scale.seeds[scenario],
                slots=scale.slots,
                vary=vary,
            )
    tight = partial(scenario_from, "paper", budget=TIGHT_BUDGET)
    long_study = partial(Study, tight, seeds=scale.long_seeds, slots=scale.long_slots)
    planned["tight-budget"] = long_study(policies[:2], vary={})
    planned["trade-off"] = long_study(policies[:1], vary={"control.v": scale.weights.split()})
    return planned
