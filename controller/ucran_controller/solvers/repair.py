"""Turning any decision into a feasible one, by giving up as little of it as the rules demand."""

import numpy as np
from numpy.typing import ArrayLike

from ucran_controller.solvers.capacity import eligible_stations, trim_to_fit
from ucran_controller.solvers.strongest import in_rounds
from ucran_model import Decision, InputError, Problem, violation
from ucran_model.arrays import Bools
from ucran_model.problem import NO_ANCHOR


def repair(problem: Problem, decision: Decision) -> Decision:
    """Make a decision feasible.

    A cluster keeps the strongest of its stations that are allowed and have room, and one that
    loses them all gets the strongest station that has room. A cache keeps what it held already,
    and then what most tasks ask for, as far as that fits. An anchor that is not in its
    cluster is left to the controller.

    Args:
        problem: The slot's problem.
        decision: Its arrays may be of any type. An entry that is above 0 counts as set.

    Returns:
        `decision` itself if it is feasible, and otherwise a feasible one without a lower bound.

    Raises:
        InputError: An array has the wrong shape.
    """
    if violation(problem, decision) is None:
        return decision
    serves, anchors = feasible_clusters(problem, decision.serves), None
    if decision.anchors is not None:
        if (named := np.asarray(decision.anchors)).shape != (len(serves),):
            raise InputError(f"anchors must have the shape ({len(serves)},), not {named.shape}")
        matches = serves & (named[:, None] == np.arange(serves.shape[1]))
        anchors = np.full(len(serves), NO_ANCHOR)
        anchors[matches.any(axis=1)] = matches.nonzero()[1]
    return Decision(serves, feasible_caches(problem, decision.holds), anchors=anchors)


def feasible_clusters(problem: Problem, serves: ArrayLike) -> Bools:
    """[T, M] `serves`, less what breaks a rule."""
    wanted = _as_mask(serves, "serves", problem.heard.shape, "tasks, stations")
    size = problem.control.max_cluster_size
    if problem.control.clustering == "shared":
        stations = eligible_stations(problem)
        stations = stations[np.argsort(-np.log1p(problem.snr).sum(axis=0)[stations], kind="stable")]
        kept = stations[wanted[:, stations].any(axis=0)][:size]
        chosen = np.zeros(wanted.shape[1], dtype=bool)
        chosen[kept if len(kept) or not wanted.any() else stations[:1]] = True
        return problem.heard & chosen
    allowed = wanted & problem.candidates
    if (allowed.sum(axis=1) > size).any() or (problem.load(allowed) > problem.room).any():
        ranked = problem.ranked_stations
        choices = np.where(np.take_along_axis(allowed, ranked, axis=1), ranked, -1)
        allowed = in_rounds(problem, choices, size, np.zeros_like(allowed))
    if not (emptied := wanted.any(1, keepdims=True) & ~allowed.any(1, keepdims=True)).any():
        return allowed
    return in_rounds(problem, np.where(emptied, problem.ranked_stations, -1), 1, allowed)


def feasible_caches(problem: Problem, holds: ArrayLike) -> Bools:
    """[M, K] `holds`, less what does not fit."""
    wanted = _as_mask(holds, "holds", problem.caches.held.shape, "stations, services")
    requests = np.bincount(problem.tasks.service, minlength=wanted.shape[1])
    return trim_to_fit(problem, wanted, problem.caches.held + requests / (problem.task_count + 1))


def _as_mask(values: ArrayLike, name: str, shape: tuple[int, ...], axes: str) -> Bools:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or (array.shape != shape and (array.size or all(shape))):
        found = f"{array.dtype} of shape {array.shape}"
        raise InputError(
            f"{name} must be an array of numbers of shape {shape} ({axes}), not {found}"
        )
    return array.reshape(shape) > 0 if array.size else np.zeros(shape, dtype=bool)
