"""The per-user solver: beside HiGHS on the same MILP, under zero-forcing, and as the city grows.

Our times are from cold: a new solver and a new Problem, with every SINR included. HiGHS is given
the finished MILP, on one thread. All times are CPU times. The cities on real sites are used where
UCRAN_DATA names the outside data; otherwise generated ones stand in.
"""

import json
import os
import statistics
import time
import tracemalloc
from dataclasses import replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command line does

import numpy as np

import harness  # noqa: F401 (makes `support` importable)
from support.cities import city
from support.milp import highs_model
from support.needs import DATA
from support.per_slot import PerSlot
from ucran_controller.policies.base import Effort
from ucran_controller.policies.uplink_optimal import UplinkOptimal
from ucran_model import Decision, Problem, evaluate, violation
from ucran_model.objective import gap
from ucran_model.snapshot import parse_snapshot

REPEATS, NEAR, HIGHS_LIMIT_S = 7, 0.02, 45.0
VARIANTS = {
    "generated": {},
    "half as dense": {"spacing_m": 185.0},
    "short queue": {"queue": 0.05},
    "long queue": {"queue": 2.5},
    "large caches": {"storage_bits": (8e9, 16e9), "cpu_hz": 2e10},
    "room 2, 4 bands": {"max_users": 2, "band_size": 60, "timeout_s": 60.0},
    "800 users": {"users": 800, "stations": 125, "v": 1000.0},
    "800, half as dense": {"users": 800, "stations": 125, "v": 1000.0, "spacing_m": 185.0},
}
LIVE = {"loading": 1.0, "heard": 125, "spacing_m": 190.0, "shadowing_db": 8.0, "timeout_s": 60.0}


def cities() -> dict[str, tuple[Problem, float]]:
    """Each problem with the best objective known for it."""
    if DATA is None:
        return {
            f"generated-{n}": (city(0, n, stations=125, v=1000.0), np.inf) for n in (60, 240, 800)
        }
    return {
        name: (
            parse_snapshot((DATA / f"slots/{name}.json").read_bytes()),
            json.loads((DATA / f"slots/{name}.expected.json").read_text())["objective"],
        )
        for name in ("city-60", "city-240", "city-800")
    }


def timed(problem: Problem, solver: PerSlot) -> tuple[Decision, float]:
    fresh = replace(problem, channels=replace(problem.channels))  # with nothing cached
    start_s = time.process_time()
    decision = solver.decide(fresh, Effort())
    return decision, time.process_time() - start_s


def cold(problem: Problem) -> tuple[float, float, float]:
    """The objective, the proven gap and the median time in seconds."""
    decisions, times_s = zip(*(timed(problem, PerSlot()) for _ in range(REPEATS)), strict=True)
    assert violation(problem, decisions[0]) is None
    objective = evaluate(problem, decisions[0]).objective
    return objective, gap(problem, objective, decisions[0].lower_bound), statistics.median(times_s)


def highs_progress(problem: Problem, goal: float) -> tuple[list[tuple[float, float]], float]:
    """(seconds, objective) of each solution until one reaches `goal`, and the seconds in all."""
    highs, found = highs_model(problem), []
    highs.setOptionValue("time_limit", HIGHS_LIMIT_S)
    highs.setOptionValue("objective_target", goal)
    start_s = time.process_time()
    highs.cbMipImprovingSolution.subscribe(
        lambda event: found.append(
            (time.process_time() - start_s, event.data_out.objective_function_value)
        )
    )
    highs.run()
    return found, time.process_time() - start_s


def beside_highs(cases: dict[str, tuple[Problem, float]]) -> None:
    print(
        f"{'mmse':<16}objective  best known  above it  proven gap       ms  HiGHS: to 2%, to ours"
    )
    for name, (problem, known) in cases.items():
        objective, proven, seconds = cold(problem)
        found, total_s = highs_progress(problem, objective + 1e-9)
        best = min(known, objective, *(value for _, value in found))
        near_s = [at_s for at_s, value in found if gap(problem, value, best) <= NEAR]
        ours_s = [at_s for at_s, value in found if value <= objective + 1e-9]
        reached = (
            f"{at[0]:.1f} s ({at[0] / seconds:,.0f}x)"
            if at
            else f"over {total_s:.0f} s ({total_s / seconds:,.0f}x)"
            for at in (near_s, ours_s)
        )
        print(
            f"{name:<16}{objective:9.3f}{known:12.3f}{gap(problem, objective, best):10.2%}"
            f"{proven:12.2%}{seconds * 1e3:9.1f}  {', '.join(reached)}",
            flush=True,
        )


def zero_forcing(cases: dict[str, tuple[Problem, float]]) -> None:
    print(f"\n{'zf':<16}objective  radio, then caches  proven gap       ms  of mmse's time")
    for name, (problem, _) in cases.items():
        nulling = replace(problem, control=replace(problem.control, receiver="zf"))
        objective, proven, seconds = cold(nulling)
        in_turn = evaluate(nulling, UplinkOptimal().decide(nulling, Effort())).objective
        print(
            f"{name:<16}{objective:9.3f}{in_turn:20.3f}{proven:12.2%}{seconds * 1e3:9.1f}"
            f"{seconds / cold(problem)[2]:15.1f}x"
        )


def other_cities() -> None:
    print(f"\n{'240 users':<18}proven gap: mean, worst  ms: mean, worst  (3 seeds)")
    for name, knobs in VARIANTS.items():
        _, gaps, times_s = np.transpose([cold(city(seed, **knobs)) for seed in range(3)])
        print(
            f"{name:<18}{gaps.mean():16.2%}{gaps.max():7.2%}"
            f"{times_s.mean() * 1e3:10.1f}{times_s.max() * 1e3:7.1f}"
        )


def fixed_caches() -> None:
    print(f"\n{'fixed caches, dense CSI':<26}mean gap  ms a slot  (4 bands, warm)")
    for users, stations, slots in (20, 10, 300), (240, 125, 30):
        solver, gaps, times_s = PerSlot(), [], []
        for seed in range(slots):
            problem = city(seed, users, stations=stations, band_size=users // 4, **LIVE)
            decision, seconds = timed(problem, solver)
            gaps.append(gap(problem, evaluate(problem, decision).objective, decision.lower_bound))
            times_s.append(seconds)
        name = f"{users} users, {stations} stations"
        print(f"{name:<26}{np.mean(gaps):8.3%}{np.mean(times_s) * 1e3:11.2f}")


def growth() -> None:
    print("\nusers  stations  proven gap       ms  µs a user  peak MB  kB a user  (12 bands)")
    for users in 60, 120, 240, 600, 1200, 2400:
        problem = city(0, users, band_size=users // 12)
        _, proven, seconds = cold(problem)
        tracemalloc.start()
        timed(problem, PerSlot())
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"{users:5}{len(problem.stations.ids):10}{proven:12.2%}{seconds * 1e3:9.1f}"
            f"{seconds / users * 1e6:11.0f}{peak_bytes / 1e6:9.1f}{peak_bytes / users / 1e3:11.1f}"
        )


def main() -> None:
    cases = cities()
    PerSlot().prepare(city(0, 1, receiver="zf").control)
    beside_highs(cases)
    zero_forcing(cases)
    other_cities()
    fixed_caches()
    growth()


if __name__ == "__main__":
    main()
