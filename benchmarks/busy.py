"""`jo-cdsd` against `dcc-lru` in busy networks.

    python benchmarks/busy.py [PART...] [--seeds N]

All runs are in lockstep, so the delays do not depend on the machine. `jo-cdsd` was tuned on seeds
from 100 on, and `dcc-lru` on those and on the reported ones, from 0 on.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from loading import DATA, TRACES, melbourne, quieten
from ucran.experiments.compare.statistics import Estimate
from ucran.scenarios import load_scenario
from ucran.simulation import simulate
from ucran_controller import ClusterPlanner, Effort, Policy, repair
from ucran_controller.loop.totals import Summary
from ucran_controller.policies.jo_cdsd import JoCdsd
from ucran_controller.policies.registry import load_policy
from ucran_model import Control, Decision, Problem

PLOT = Path(__file__).resolve().parents[1] / "docs" / "images" / "busy-load.png"
RIVALS = ("jo-cdsd", "dcc-lru")
CAUTIOUS_LRU = "dcc-lru(loading_share=0.03)"  # the caches of the other LRU baselines
EFFECTS = {
    "none": {},
    "sessions": {"demand.session": "20 s"},
    "standing": {"control.timing": "standing"},
    "handover": {"network.handover": "30 ms"},
    "queues": {"stations.queueing": True, "stations.backhaul": "100 Mbit/s"},
}
UNLIMITED = {
    "stations.storage": "1000 Gbit",
    "stations.cpu": "1000 GHz",
    "stations.load_rate": "instant",
    "stations.queueing": False,
    "network.handover": "0 ms",
}
LOADS = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0)  # times the bits and cycles of busy-campus
TUNINGS = {"hysteresis_db": (1, 6, 12), "averaging_s": (0.3, 2, 5), "loading_share": (0.1, 1)}


class Blind(JoCdsd):
    """`jo-cdsd`, shown only what the paper's model has."""

    def prepare(self, control: Control) -> None:
        super().prepare(replace(control, timing="same-slot"))

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        control = replace(problem.control, timing="same-slot", handover_s=0.0)
        stations = replace(problem.stations, backhaul_bps=np.empty(0))
        plain = replace(problem, control=control, stations=stations, history=None, backlogs=None)
        return repair(problem, replace(super().decide(plain, effort), lower_bound=None))


class HoldsEverything(Policy):
    """The clusters of least delay, where every station has room for every service."""

    def __init__(self) -> None:
        self._planner = ClusterPlanner()

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        return self._planner.decide(problem, np.ones_like(problem.kept), effort)


def run(name: str, overrides: Mapping[str, object], slots: int, policy: str, seed: int) -> Summary:
    scenario = load_scenario(name, {**overrides, "seed": seed})
    own = {"blind": Blind, "holds-everything": HoldsEverything}.get(policy)
    return simulate(scenario, slots, policy=own() if own else load_policy(policy))


@dataclass(frozen=True)
class Runs:
    pool: Executor
    seeds: range
    slots: int

    def of(
        self, name: str, policies: Sequence[str], overrides: Mapping[str, object]
    ) -> dict[str, list[Summary]]:
        started = {
            each: [self.pool.submit(run, name, overrides, self.slots, each, s) for s in self.seeds]
            for each in policies
        }
        return {policy: [each.result() for each in runs] for policy, runs in started.items()}


def column(summaries: list[Summary], key: str) -> np.ndarray:
    return np.array([getattr(each, key) for each in summaries], dtype=float)


def print_table(runs: dict[str, list[Summary]]) -> None:
    """Means over seeds. What `jo-cdsd` changes is worked out seed by seed, with a 95% interval."""
    for policy, summaries in runs.items():
        cells = [f"  {policy:28}"]
        for label, key in ("mean", "mean_delay_s"), ("p95", "p95_delay_s"):
            delay_s = column(summaries, key)
            change = Estimate.of(100 * (column(runs["jo-cdsd"], key) / delay_s - 1)).text("+")
            against = "" if policy == "jo-cdsd" else f"(jo-cdsd {change} %)"
            cells.append(f"{label} {delay_s.mean() * 1e3:6.1f} ms {against:24}")
        cost = column(summaries, "mean_cost") / summaries[0].budget - 1
        print(
            *cells,
            f"uplink {column(summaries, 'mean_uplink_s').mean() * 1e3:.1f} ms,",
            f"hits {column(summaries, 'hit_ratio').mean():.1%},",
            f"handovers {column(summaries, 'handovers_per_user_s').mean():.2f}/s,",
            f"cost {cost.min():+.1%} to {cost.max():+.1%},",
            f"unserved {column(summaries, 'unserved').sum():.0f},",
            f"decision {column(summaries, 'solve_p50_s').mean() * 1e3:.1f} ms",
            flush=True,
        )


def on_campus(runs: Runs) -> None:
    print_table(runs.of("busy-campus", [*RIVALS, CAUTIOUS_LRU], {}))


def floor(runs: Runs) -> None:
    """What is left of the delay with no budget, no miss, no queue and no handover."""
    (summaries,) = runs.of("busy-campus", ["holds-everything"], UNLIMITED).values()
    for key in ("mean_delay_s", "mean_uplink_s"):
        print(f"  {key}: {column(summaries, key).mean() * 1e3:.1f} ms")


def in_the_city(runs: Runs) -> None:
    print_table(runs.of("busy-city", RIVALS, {}))


def in_melbourne(runs: Runs) -> None:
    if DATA is None:
        print("  skipped: it needs the sites and traces that UCRAN_DATA names")
        return
    for trace in TRACES:
        print(f" {trace}")
        print_table(runs.of("busy-city", RIVALS, melbourne(trace)))


def each_effect(runs: Runs) -> None:
    policies = ("jo-cdsd", "blind", "dcc-lru")
    print(f"  {'mean ms (handovers/s)':22}", *(f"{each:>16}" for each in policies))
    cases = {name: ("campus", overrides) for name, overrides in EFFECTS.items()}
    for effect, (name, overrides) in (cases | {"all": ("busy-campus", {})}).items():
        cells = (
            f"{column(each, 'mean_delay_s').mean() * 1e3:9.1f}"
            f" ({column(each, 'handovers_per_user_s').mean():4.2f})"
            for each in runs.of(name, policies, overrides).values()
        )
        print(f"  {effect:22}", *cells, flush=True)


def against_load(runs: Runs) -> None:
    results = []
    for load in LOADS:
        sizes = {
            "demand.task_data": {"min": f"{load} Mbit", "max": f"{4 * load} Mbit"},
            "demand.task_cycles": {"min": f"{10 * load} Mcycles", "max": f"{40 * load} Mcycles"},
        }
        print(f" {25 * load:g} Mbit/s a user")
        results.append(runs.of("busy-campus", RIVALS, sizes))
        print_table(results[-1])
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for policy, colour in zip(RIVALS, ("C0", "C1"), strict=True):
        for label, key, style in ("mean", "mean_delay_s", "o-"), ("p95", "p95_delay_s", ".--"):
            delays_ms = [column(each[policy], key).mean() * 1e3 for each in results]
            axes.plot(
                25 * np.array(LOADS), delays_ms, style, color=colour, label=f"{policy}, {label}"
            )
    axes.set(xlabel="offered load, Mbit/s a user", ylabel="task delay, ms", yscale="log")
    axes.set_title(f"busy-campus, {len(runs.seeds)} seeds of {runs.slots:,} slots")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(PLOT, dpi=110)


def tuning(runs: Runs) -> None:
    """`dcc-lru` with one parameter changed at a time."""
    names = [f"dcc-lru({key}={value})" for key, values in TUNINGS.items() for value in values]
    for name, summaries in runs.of("busy-campus", ["dcc-lru", *names], {}).items():
        print(f"  {name:30}{column(summaries, 'mean_delay_s').mean() * 1e3:6.1f} ms")


# Each part, its number of seeds and its number of slots.
PARTS = {
    "campus": (on_campus, 10, 1500),
    "floor": (floor, 10, 1500),
    "effects": (each_effect, 3, 600),
    "load": (against_load, 3, 600),
    "city": (in_the_city, 2, 600),
    "melbourne": (in_melbourne, 2, 600),
    "tuning": (tuning, 6, 1500),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--seeds", type=int, help="how many")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--slots", type=int)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"unknown part {min(unknown)!r}")
    with ProcessPoolExecutor(options.workers, get_context("spawn"), quieten) as pool:
        for name in options.parts or PARTS:
            part, count, slots = PARTS[name]
            seeds = range(options.first_seed, options.first_seed + (options.seeds or count))
            print(f"{name}: {len(seeds)} seeds of {options.slots or slots} slots")
            part(Runs(pool, seeds, options.slots or slots))


if __name__ == "__main__":
    main()
