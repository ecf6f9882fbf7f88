"""Clusters that are chosen by signal strength alone."""

import numpy as np

from ucran_model import Problem
from ucran_model.arrays import Bools, Ints


def strongest_clusters(problem: Problem, size: int) -> Bools:
    """[T, M] feasible clusters of up to `size` stations, chosen by signal strength alone."""
    if problem.control.clustering == "shared":
        has_room = (problem.load(problem.heard) <= problem.room).all(axis=0)
        strength = np.log1p(problem.snr).sum(axis=0) * has_room
        chosen = np.zeros_like(has_room)
        chosen[np.argsort(-strength, kind="stable")[:size]] = True
        shared: Bools = problem.heard & chosen & has_room
        return shared
    return in_rounds(problem, problem.ranked_stations, size, np.zeros_like(problem.heard))


def in_rounds(problem: Problem, choices: Ints, rounds: int, serves: Bools) -> Bools:
    """Add to `serves` [T, M], in each round, every task's first of `choices` [T, C] that has room.

    So everyone has one station before anyone has two. Choices of -1 are skipped.
    """
    room = (problem.room - problem.load(serves)).tolist()
    rows = [iter(row) for row in choices.tolist()]
    bands = problem.band_index.tolist()
    for _ in range(rounds):
        for task, untried in enumerate(rows):
            free = room[bands[task]]
            station = next((each for each in untried if each >= 0 and free[each] > 0), None)
            if station is not None:
                free[station] -= 1
                serves[task, station] = True
    return serves
