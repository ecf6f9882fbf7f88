"""How long `jo-cdsd` takes to decide a slot with a shared cluster.

The obvious approach beside it solves each cluster's caching LP through CVXPY. Times run from a
Problem with nothing cached to the Decision.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import resource
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace

import cvxpy as cp
import numpy as np

from loading import quieten
from ucran.scenarios import load_scenario
from ucran.simulation import simulate
from ucran_controller.policies.base import Effort, Policy
from ucran_controller.policies.jo_cdsd import JoCdsd
from ucran_controller.solvers.capacity import capacities, eligible_stations, needs
from ucran_controller.solvers.placement.placement import Placement
from ucran_controller.solvers.shared.master import ClusterFamily
from ucran_model import Decision, Problem, evaluate
from ucran_model.objective import gap

SLOTS, OBVIOUS_SLOTS = 1000, 7
TARGETS_MS = {"paper": 0.5, "paper-multi": 2.0}
SHARED_BY_SIX = {"control.clustering": "shared", "control.max_cluster_size": 6}
LARGE = {
    "paper, 125 stations": ("paper", {"stations.count": 125}),
    "paper-multi, 125 stations": ("paper-multi", {"stations.count": 125}),
    "city, one cluster for all": (
        "city",
        {"stations.load_rate": "instant", "stations.max_users": 64},
    ),
}


def recorded(name: str, slots: int, overrides: dict[str, object]) -> tuple[list[Problem], float]:
    """A run's problems, and its own median time per decision."""
    problems = []
    scenario = load_scenario(name, overrides)
    summary = simulate(scenario, slots, on_slot=lambda slot: problems.append(slot.problem))
    return problems, summary.solve_p50_s


def fresh(problem: Problem) -> Problem:
    return replace(problem, channels=replace(problem.channels))


def median_s(decide, problems: list[Problem]) -> float:
    durations_s = []
    for problem in map(fresh, problems):
        start_s = time.perf_counter()
        decide(problem)
        durations_s.append(time.perf_counter() - start_s)
    return statistics.median(durations_s)


def obvious(problem: Problem) -> float:
    """The least objective over all clusters, with caches relaxed to probabilities."""
    stations, idle = eligible_stations(problem), Decision.idle(problem)
    gain = problem.control.v * problem.saving_s / problem.task_count
    wanted, least = problem.tasks.service, np.inf
    for row in ClusterFamily(stations[:0], stations, problem.control.max_cluster_size).clusters()[
        1:
    ]:
        cluster = row[row >= 0]
        serves = problem.heard & np.isin(np.arange(len(problem.stations.ids)), cluster)
        held = cp.Variable((len(problem.services.ids), len(cluster)), bounds=[0, 1])
        hits = cp.minimum(cp.sum(cp.multiply(held[wanted], serves[:, cluster]), axis=1), 1)
        caching = cp.Problem(
            cp.Maximize(gain @ hits - problem.queue * cp.sum(problem.services.cost @ held)),
            [needs(problem) / 1e9 @ held <= capacities(problem)[:, cluster] / 1e9],
        )
        uncached = evaluate(problem, Decision(serves, idle.holds)).objective
        least = min(least, uncached - caching.solve(solver=cp.HIGHS))
    return least


def small_networks() -> None:
    print("median ms     back to back  in a run  target     CVXPY  times faster")
    for name, target_ms in TARGETS_MS.items():
        problems, in_run_s = recorded(name, SLOTS, {})
        policy = JoCdsd()
        ours_s = median_s(lambda each, policy=policy: policy.decide(each, Effort()), problems)
        obvious_s = median_s(obvious, problems[:: SLOTS // OBVIOUS_SLOTS + 1])
        print(
            f"{name:13} {ours_s * 1e3:12.3f} {in_run_s * 1e3:9.3f} {target_ms:7.1f}"
            f" {obvious_s * 1e3:9.0f} {obvious_s / ours_s:13,.0f}"
        )


def within(problem: Problem, allowed_s: float) -> str:
    start_s = time.perf_counter()
    effort = Effort(lambda granted: time.perf_counter() - start_s < allowed_s)
    decision = JoCdsd().decide(fresh(problem), effort)
    taken_s = time.perf_counter() - start_s
    distance = gap(problem, evaluate(problem, decision).objective, decision.lower_bound)
    return f"{taken_s * 1e3:7.0f} ms, gap {distance:6.1%}"


def large_networks() -> None:
    print(f"\n{'clusters of up to 6':26} {'given 50 ms':>22} {'given no deadline':>22}")
    for label, (name, overrides) in LARGE.items():
        problem = recorded(name, 2, overrides | SHARED_BY_SIX)[0][-1]
        print(f"{label:26} {within(problem, 0.05)} {within(problem, np.inf)}")
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")


class PlacementAlone(Policy):
    def __init__(self) -> None:
        self._placement = Placement()

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        return Decision(np.zeros_like(problem.heard), self._placement.place(problem))


def placement() -> None:
    print()
    for name in ("campus", "city"):
        durations_s = []
        simulate(
            load_scenario(name, {}),
            200,
            policy=PlacementAlone(),
            on_slot=lambda slot, durations_s=durations_s: durations_s.append(slot.solve_s),
        )
        mean_ms, worst_ms = 1e3 * np.mean(durations_s), 1e3 * np.percentile(durations_s, 99)
        print(f"placement on {name}: mean {mean_ms:.1f} ms a slot, 99th percentile {worst_ms:.1f}")


def growth() -> None:
    print("\nstations  ms a decision  share of the budget that is ready after 20, 30 and 40 slots")
    for stations in 125, 1000:
        size = {
            "stations.count": stations,
            "users.count": stations * 240 // 125,
            "control.budget": stations,
            "area.size": f"{2121 * (stations / 125) ** 0.5:.0f} m",
        }
        slots = []

        def note(slot, slots=slots) -> None:
            slots.append(
                (slot.solve_s, slot.problem.ready.sum(axis=0) @ slot.problem.services.cost)
            )

        simulate(load_scenario("city", size), 40, on_slot=note)
        solve_s, ready = np.transpose(slots)
        print(f"{stations:8} {solve_s.mean() * 1e3:14.1f} ", (ready[19::10] / stations).round(2))


def start_up() -> None:
    module = "import ucran_controller.policies.jo_cdsd, ucran_controller.solvers.shared.solver"
    with tempfile.TemporaryDirectory() as cache:
        for label in ("compiling", "from the cache"):
            start_s = time.perf_counter()
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", module], env=environment, check=True)
            print(f"start-up, {label}: {time.perf_counter() - start_s:.1f} s")


if __name__ == "__main__":
    quieten()
    small_networks()
    large_networks()
    placement()
    growth()
    start_up()
