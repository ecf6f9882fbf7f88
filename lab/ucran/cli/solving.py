"""Deciding a snapshot file, and showing the answer."""

import contextlib
import math
import sys
import time
from pathlib import Path
from typing import TypedDict

from rich.table import Table

from ucran.files import read_limited
from ucran.summaries import duration_text
from ucran.terminal import console, printable
from ucran_controller.loop.decisions import effort_until, run_policy
from ucran_controller.policies.registry import ready_policy
from ucran_model import InputError, Problem, evaluate
from ucran_model.arrays import Bools
from ucran_model.limits import MAX_SNAPSHOT_BYTES
from ucran_model.objective import gap
from ucran_model.snapshot import parse_snapshot


class SolvedSnapshot(TypedDict):
    """A line of `solve --json`."""

    file: str
    objective: float
    lower_bound: float | None
    gap: float | None
    clusters: dict[str, list[str]]
    cache: dict[str, list[str]]
    sinr: dict[str, float]
    solve_s: float


def solve_file(path: Path, policy_name: str, limit_s: float) -> SolvedSnapshot:
    """Each file gets a new policy, so that its answer does not depend on the files before it."""
    data = read_limited(path, MAX_SNAPSHOT_BYTES)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            return _solve(str(path), parse_snapshot(data), policy_name, limit_s)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _solve(file: str, problem: Problem, policy_name: str, limit_s: float) -> SolvedSnapshot:
    policy = ready_policy(policy_name, problem.control)
    effort = effort_until(time.perf_counter() + limit_s, time.perf_counter)
    policy_result = run_policy(policy, problem, effort, time.perf_counter)
    if policy_result.failure:
        raise InputError(f"{policy_name} gave no feasible decision: {policy_result.reason}")
    decision, users = policy_result.decision, problem.users.ids[: problem.task_count]
    result = evaluate(problem, decision)
    if not math.isfinite(result.objective):
        raise InputError(
            f"{policy_name} found no way to serve user {users[result.uplink_s.argmax()]!r} along "
            "with the others. Without timeout_s every user needs a cluster; add it to let some "
            "go unserved"
        )
    bound = decision.lower_bound
    cache = _named(decision.holds, problem.stations.ids, problem.services.ids)
    return SolvedSnapshot(
        file=file,
        objective=result.objective,
        lower_bound=bound,
        gap=None if bound is None else gap(problem, result.objective, bound),
        clusters=_named(decision.serves, users, problem.stations.ids),
        cache={station: services for station, services in cache.items() if services},
        sinr=dict(zip(users, result.sinr.tolist(), strict=True)),
        solve_s=policy_result.solve_s,
    )


def _named(mask: Bools, rows: tuple[str, ...], columns: tuple[str, ...]) -> dict[str, list[str]]:
    return {
        name: [columns[index] for index in row.nonzero()[0]]
        for name, row in zip(rows, mask, strict=True)
    }


def print_solution(solution: SolvedSnapshot) -> None:
    proof = "no lower bound" if solution["gap"] is None else f"gap {solution['gap']:.2%}"
    clusters = Table("user", "cluster", "SINR", box=None)
    for user, stations in solution["clusters"].items():
        sinr = solution["sinr"][user]
        decibels = f"{10 * math.log10(sinr):.1f} dB" if sinr else "unserved"
        clusters.add_row(printable(user), printable(" ".join(stations)), decibels)
    caches = Table("station", "holds", box=None)
    for station, services in solution["cache"].items():
        caches.add_row(printable(station), printable(" ".join(services)))
    out = console()
    out.print(
        f"{printable(solution['file'])}: objective {solution['objective']:.6g}, {proof}, "
        f"in {duration_text(solution['solve_s'])}",
        style="bold",
        soft_wrap=True,
    )
    out.print(clusters, caches if solution["cache"] else " nothing is cached")
