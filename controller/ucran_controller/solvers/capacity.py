"""Stations' limits on storage, CPU and users, all of which may shrink from slot to slot."""

import numpy as np

from ucran_model import Problem
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.decision import usable


def needs(problem: Problem) -> Floats:
    """[2, K] each service's storage and CPU."""
    return np.array([problem.services.size_bits, problem.services.cpu_hz], dtype=float)


def capacities(problem: Problem) -> Floats:
    """[2, M] the most storage and CPU that fits into each station."""
    return usable(np.array([problem.stations.storage_bits, problem.stations.cpu_hz], dtype=float))


def runnable(problem: Problem) -> Bools:
    """[M, K] the services that each station can run at all."""
    return (
        np.ones(problem.caches.held.shape, bool) if problem.runnable is None else problem.runnable
    )


def trim_to_fit(problem: Problem, held: Bools, priority: Floats) -> Bools:
    """[M, K] `held`, less what does not fit beside services of higher `priority` [K] or [M, K]."""
    need, free = needs(problem), capacities(problem)
    held = held.copy() if problem.runnable is None else held & problem.runnable
    for station in np.nonzero((need @ held.T > free).any(axis=0))[0]:
        services = np.flatnonzero(held[station])
        ranks = np.broadcast_to(priority, held.shape)[station, services]
        for service in services[np.argsort(-ranks, kind="stable")]:
            held[station, service] = fits = (need[:, service] <= free[:, station]).all()
            free[:, station] -= need[:, service] * fits
    return held


def eligible_stations(problem: Problem) -> Ints:
    """The stations that a shared cluster may have: they hear a task, and have room for all such."""
    band, heard = problem.users.band, problem.heard
    joins = np.concatenate([heard, problem.users.background_clusters])
    by_band, own = band.argsort(kind="stable"), band[: len(heard)]
    running = np.zeros((len(band) + 1, heard.shape[1]), dtype=int)
    np.add.accumulate(joins[by_band], dtype=int, out=running[1:])
    first, end = (band.searchsorted(own, side, by_band) for side in ("left", "right"))
    most = ((running[end] - running[first]) * heard).max(axis=0, initial=0)  # users on a band
    eligible: Bools = (most > 0) & (most <= problem.stations.max_users)
    return eligible.nonzero()[0]
