"""Clusters that are chosen by signal strength alone."""

import numpy as np

from ucran_model import Problem
from ucran_model.arrays import Bools


def strongest_clusters(problem: Problem, size: int) -> Bools:
    """[T, M] feasible clusters of up to `size` stations, chosen by signal strength alone."""
    if problem.control.clustering == "shared":
        has_room = (problem.load(problem.heard) <= problem.room).all(axis=0)
        strength = np.log1p(problem.snr).sum(axis=0) * has_room
        chosen = np.zeros_like(has_room)
        chosen[np.argsort(-strength, kind="stable")[:size]] = True
        shared: Bools = problem.heard & chosen & has_room
        return shared
    serves = np.zeros_like(problem.heard)
    room = problem.room.tolist()
    choices = [iter(row) for row in problem.ranked_stations.tolist()]
    bands = problem.band_index.tolist()
    for _ in range(size):  # in rounds, so that everyone has one station before anyone has two
        for task, untried in enumerate(choices):
            free = room[bands[task]]
            station = next((each for each in untried if each >= 0 and free[each] > 0), None)
            if station is not None:
                free[station] -= 1
                serves[task, station] = True
    return serves
