"""A slot's decision, and the rules that it must keep."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import TypeVar

import numpy as np

from ucran_model.arrays import Bools, Floats, Ints, true_pairs
from ucran_model.problem import NO_ANCHOR, Problem

CAPACITY_TOLERANCE = 1e-9  # relative; lets sums that are taken in another order agree

_Amount = TypeVar("_Amount", float, Floats)


@dataclass(frozen=True, eq=False)
class Decision:
    """The whole desired state of the network for one slot."""

    serves: Bools  # [T, M] station m is in the cluster of task t
    holds: Bools  # [M, K] station m holds, or loads, service k
    lower_bound: float | None = None  # on the objective, where the policy can prove one
    # [T] the member of each cluster that runs or forwards its task. None, or -1 for one task,
    # leaves the choice to the controller, which takes the member where the task would end soonest.
    anchors: Ints | None = None

    @classmethod
    def idle(cls, problem: Problem) -> "Decision":
        """Nobody served and nothing held: writable arrays for a policy to fill."""
        return cls(np.zeros(problem.heard.shape, bool), np.zeros(problem.caches.held.shape, bool))


def usable(capacity: _Amount) -> _Amount:
    """The most storage or CPU that counts as fitting into `capacity`."""
    return capacity * (1 + CAPACITY_TOLERANCE)


def violation(problem: Problem, decision: Decision) -> str | None:
    """Say which rule `decision` breaks, or return None if it is feasible."""
    return (
        _malformed(problem, decision)
        or _bad_cluster(problem, decision.serves)
        or _bad_anchor(problem, decision)
        or _too_many_users(problem, decision.serves)
        or _overfull_cache(problem, decision.holds)
    )


def _malformed(problem: Problem, decision: object) -> str | None:
    if not isinstance(decision, Decision):
        return f"a policy must return a Decision, not {type(decision).__name__}"
    for name, array, shape, axes in (
        ("serves", decision.serves, problem.heard.shape, "tasks, stations"),
        ("holds", decision.holds, problem.caches.held.shape, "stations, services"),
    ):
        if not isinstance(array, np.ndarray) or array.dtype != bool or array.shape != shape:
            return f"Decision.{name} must be a bool array of shape {shape} ({axes})"
    bound = decision.lower_bound
    if bound is not None and not (isinstance(bound, Real) and math.isfinite(bound)):
        return f"Decision.lower_bound must be a finite number or None, not {bound!r}"
    return None


def _bad_cluster(problem: Problem, serves: Bools) -> str | None:
    users, stations, control = problem.users.ids, problem.stations.ids, problem.control
    if np.count_nonzero(stray := serves > problem.candidates):
        task, station = np.argwhere(stray)[0]
        why = (
            f"is not among its {control.max_candidates} strongest"
            if problem.heard[task, station]
            else "did not report it"
        )
        return f"user {users[task]!r} is given station {stations[station]!r}, which {why}"
    limit = control.max_cluster_size
    if control.clustering == "per-user":
        sizes = serves.sum(axis=1)
        if np.count_nonzero(sizes > limit):
            return f"user {users[sizes.argmax()]!r} has {sizes.max()} stations; at most {limit} may"
        return None
    chosen = serves.any(axis=0)
    if np.count_nonzero(chosen) > limit:
        return f"the shared cluster has {chosen.sum()} stations; at most {limit} may"
    if np.count_nonzero(left_out := (problem.heard & chosen) > serves):
        task, station = np.argwhere(left_out)[0]
        return (
            f"station {stations[station]!r} is in the shared cluster and reported "
            f"user {users[task]!r}, so it must serve that user too"
        )
    return None


def _bad_anchor(problem: Problem, decision: Decision) -> str | None:
    if (anchors := decision.anchors) is None:
        return None
    tasks, stations = problem.heard.shape
    if (
        not isinstance(anchors, np.ndarray)
        or anchors.dtype.kind != "i"
        or anchors.shape != (tasks,)
    ):
        return f"Decision.anchors must be None, or an int array of shape ({tasks},) (tasks)"
    sound = anchors == NO_ANCHOR
    named = np.flatnonzero((anchors >= 0) & (anchors < stations))
    sound[named] = decision.serves[named, anchors[named]]
    if sound.all():
        return None
    task = sound.argmin()
    return f"the anchor of user {problem.users.ids[task]!r}, {anchors[task]}, is not in its cluster"


def _too_many_users(problem: Problem, serves: Bools) -> str | None:
    load = problem.load(serves)
    if not np.count_nonzero(over := load > problem.room):
        return None
    band, station = np.argwhere(over)[0]
    return (
        f"station {problem.stations.ids[station]!r} is given {load[band, station]} users on band "
        f"{np.unique(problem.users.band)[band]}, but has room for {problem.room[band, station]}"
    )


def _overfull_cache(problem: Problem, holds: Bools) -> str | None:
    services, stations = problem.services, problem.stations
    if problem.runnable is not None and (stray := holds & ~problem.runnable).any():
        station, service = np.argwhere(stray)[0]
        return f"station {stations.ids[station]!r} cannot run {services.ids[service]!r}"
    holders, held = true_pairs(holds)
    for what, need, capacity in (
        ("bit of storage", services.size_bits, stations.storage_bits),
        ("Hz of CPU", services.cpu_hz, stations.cpu_hz),
    ):
        used = np.bincount(holders, need[held], len(holds))
        if np.count_nonzero(over := used > usable(capacity)):
            station = over.argmax()
            return (
                f"the services of station {stations.ids[station]!r} need {used[station]:g} "
                f"{what}, but it has {capacity[station]:g}"
            )
    return None
