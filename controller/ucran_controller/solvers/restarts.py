"""Simpler ways to decide a slot: baselines in their own right, and restarts for a hard slot."""

from collections.abc import Iterator
from dataclasses import replace
from math import comb

import numpy as np

from ucran_controller.solvers.capacity import eligible_stations
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.effort import Effort
from ucran_controller.solvers.slot_solver import SlotSolver
from ucran_controller.solvers.strongest import strongest_clusters
from ucran_model import Decision, Problem, evaluate
from ucran_model.arrays import Bools

MAX_CLUSTERS = 100_000  # that `every_cluster` may be asked to try
_MAX_SWEEPS = 20


def best_of_restarts(coefficients: Coefficients, decision: Decision, effort: Effort) -> Decision:
    """`decision`, or a better one that a baseline's method finds. It keeps the lower bound."""
    restarts, least = _restarts(coefficients, effort), _objective(coefficients, decision)
    while effort.more() and (rival := next(restarts, None)):
        if (objective := _objective(coefficients, rival)) < least:
            decision, least = replace(rival, lower_bound=decision.lower_bound), objective
    return decision


def block_descent(coefficients: Coefficients, effort: Effort) -> Decision:
    """Improve one block of the decision at a time, until no block can be improved.

    With per-user clusters one block is all clusters, and the other is all caches.
    """
    if coefficients.problem.control.clustering == "shared":
        return _descend_by_place(coefficients, effort)

    def sweep(holds: Bools) -> tuple[Decision, float]:
        serves = SlotSolver().solve(coefficients.for_caches(holds), effort).serves
        decision = _with_best_caches(coefficients, serves, effort)
        return decision, _objective(coefficients, decision)

    best, least = sweep(coefficients.kept)
    for _ in range(_MAX_SWEEPS):
        if (best.holds == coefficients.kept).all() or not effort.more():
            break
        trial, objective = sweep(best.holds)
        if objective >= least:
            break
        best, least = trial, objective
    return best


def cluster_count(problem: Problem) -> int:
    """How many shared clusters there are."""
    stations = len(eligible_stations(problem))
    sizes = range(min(problem.control.max_cluster_size, stations) + 1)
    return sum(comb(stations, size) for size in sizes)


def every_cluster(coefficients: Coefficients, effort: Effort) -> Decision:
    """Try every shared cluster, each with its best caches."""
    from ucran_controller.solvers.shared.master import ClusterFamily
    from ucran_controller.solvers.shared.trials import ClusterTrials  # compiles its kernels

    problem, trials = coefficients.problem, ClusterTrials(coefficients, effort)
    stations = eligible_stations(problem)
    size = min(problem.control.max_cluster_size, len(stations))
    # Large clusters of strong stations first, in case the slot ends before the list does.
    weakest_first = stations[np.argsort(problem.snr.sum(axis=0)[stations])]
    trials.run(ClusterFamily(stations[:0], weakest_first, size).clusters()[::-1])
    return trials.decision()


def _descend_by_place(coefficients: Coefficients, effort: Effort) -> Decision:
    """A block is one place in the shared cluster, which any station may take, and the caches."""
    from ucran_controller.solvers.shared.trials import ClusterTrials  # compiles its kernels

    stations = eligible_stations(coefficients.problem)
    size = min(coefficients.problem.control.max_cluster_size, len(stations))
    trials = ClusterTrials(coefficients, effort)
    trials.run(np.full((1, size), -1))
    before = None
    while trials.best is not before:
        before = trials.best
        for place in range(size):
            assert trials.best is not None
            others = np.delete(trials.best, place)
            takers = np.append(np.setdiff1d(stations, others), -1)
            trials.run(np.insert(np.tile(others, (len(takers), 1)), place, takers, axis=1))
    return trials.decision()


def _restarts(coefficients: Coefficients, effort: Effort) -> Iterator[Decision]:
    problem = coefficients.problem
    yield block_descent(coefficients, effort)
    best_radio = SlotSolver().solve(coefficients.uplink_only(), effort).serves
    yield _with_best_caches(coefficients, best_radio, effort)
    for size in (1, problem.control.max_cluster_size):
        yield _with_best_caches(coefficients, strongest_clusters(problem, size), effort)
    if problem.control.clustering == "shared" and cluster_count(problem) <= MAX_CLUSTERS:
        yield every_cluster(coefficients, effort)


def _with_best_caches(coefficients: Coefficients, serves: Bools, effort: Effort) -> Decision:
    holds = SlotSolver().best_caches(coefficients, serves, effort)
    return coefficients.decision(serves, holds, None)


def _objective(coefficients: Coefficients, decision: Decision) -> float:
    return evaluate(coefficients.problem, decision).objective
