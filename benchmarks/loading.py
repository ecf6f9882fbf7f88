"""Mean delay where services take time to load: `jo-cdsd` against LRU, and against hindsight.

    python benchmarks/loading.py [lru] [hindsight] [melbourne] [--seeds N] [--first-seed S]

All runs are in lockstep, so the figures do not depend on the machine. It takes many minutes.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import structlog

import harness  # noqa: F401 (makes `support` importable)
from hindsight import Fixed, best_fixed
from support.needs import DATA
from ucran.experiments.compare.statistics import Estimate
from ucran.scenarios import load_scenario
from ucran.simulation import simulate
from ucran_controller.loop.totals import Summary

SLOTS = 1500
POLICIES = ("jo-cdsd", "uplink-lru", "cellular-lru")
# Each time scale plays its trace once in SLOTS slots.
TRACES = {"alibaba_genai_requests": 13_300, "movietweetings_events": 98_000}
HINDSIGHT_CASES = {
    "steady": ({"demand.drift": "off"}, SLOTS),
    "drift": ({}, SLOTS),
    "long drift": ({}, 3 * SLOTS),
}


def run(name: str, overrides: Mapping[str, object], seed: int, policy: str) -> Summary:
    scenario = load_scenario(name, {**overrides, "seed": seed, "control.policy": policy})
    return simulate(scenario, SLOTS)


def run_and_look_back(case: str, seed: int) -> tuple[Summary, Summary]:
    """`jo-cdsd`, and the best fixed placement for that very run at no more than its mean cost."""
    overrides, slots = HINDSIGHT_CASES[case]
    scenario, problems = load_scenario("campus", {**overrides, "seed": seed}), []
    online = simulate(scenario, slots, on_slot=lambda slot: problems.append(replace(slot.problem)))
    return online, simulate(scenario, slots, policy=Fixed(best_fixed(problems, online.mean_cost)))


def print_row(name: str, runs: list[Summary], baseline: list[Summary]) -> None:
    """Means over seeds with 95% intervals. The change is worked out seed by seed."""
    delay_ms = np.array([each.mean_delay_s * 1e3 for each in runs])
    change = 100 * (delay_ms / [each.mean_delay_s * 1e3 for each in baseline] - 1)
    costs = [each.mean_cost for each in runs]
    print(
        f"  {name:13} delay {Estimate.of(delay_ms).text():>15} ms"
        f"  {'' if runs is baseline else Estimate.of(change).text('+') + ' %':>17}"
        f"  uplink {np.mean([each.mean_uplink_s for each in runs]) * 1e3:5.1f} ms"
        f"  hits {np.mean([each.hit_ratio for each in runs]):.1%}"
        f"  cost {min(costs):.2f} to {max(costs):.2f} of {runs[0].budget:g}",
        flush=True,
    )


def compare(pool: Executor, name: str, overrides: Mapping[str, object], seeds: range) -> None:
    started = {
        policy: [pool.submit(run, name, overrides, seed, policy) for seed in seeds]
        for policy in POLICIES
    }
    runs = {policy: [each.result() for each in started[policy]] for policy in POLICIES}
    better_lru = min(
        (runs[policy] for policy in POLICIES[1:]),
        key=lambda summaries: sum(each.mean_delay_s for each in summaries),
    )
    for policy, summaries in runs.items():
        print_row(policy, summaries, better_lru)


def against_lru(pool: Executor, seeds: range) -> None:
    print(f"campus, {SLOTS} slots, {len(seeds)} seeds; change against the better LRU")
    compare(pool, "campus", {}, seeds)


def against_hindsight(pool: Executor, seeds: range) -> None:
    for case, (_, slots) in HINDSIGHT_CASES.items():
        print(f"campus, {case}, {slots} slots, {len(seeds)} seeds; change against hindsight")
        pairs = pool.map(run_and_look_back, [case] * len(seeds), seeds)
        online, fixed = map(list, zip(*pairs, strict=True))
        print_row("jo-cdsd", online, fixed)
        print_row("best fixed", fixed, fixed)


def melbourne(trace: str) -> dict[str, object]:
    """The overrides that put a city on Melbourne's sites, with the requests of `trace`."""
    return {
        "stations.file": str(DATA / "data/sites" / "eua_site-optus-melbCBD.csv"),
        "users.file": str(DATA / "data/sites" / "eua_users-melbcbd-generated.csv"),
        "demand.trace.path": str(DATA / "data/requests" / f"{trace}.csv"),
        "demand.trace.time_scale": TRACES[trace],
    }


def in_melbourne(pool: Executor, seeds: range) -> None:
    if DATA is None:
        print("Melbourne is skipped: it needs the sites and traces that UCRAN_DATA names")
        return
    for trace in TRACES:
        print(f"Melbourne, {trace}, {SLOTS} slots, {len(seeds)} seeds; against the better LRU")
        compare(pool, "city", melbourne(trace), seeds)


# Each part, and its number of seeds.
PARTS: dict[str, tuple[Callable[[Executor, range], None], int]] = {
    "lru": (against_lru, 10),
    "hindsight": (against_hindsight, 3),
    "melbourne": (in_melbourne, 1),
}


def quieten() -> None:
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--seeds", type=int, help="how many")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"unknown part {min(unknown)!r}")
    with ProcessPoolExecutor(options.workers, get_context("spawn"), quieten) as pool:
        for part, count in map(PARTS.__getitem__, options.parts or PARTS):
            part(pool, range(options.first_seed, options.first_seed + (options.seeds or count)))


if __name__ == "__main__":
    main()
