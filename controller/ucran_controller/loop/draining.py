"""Draining a station for maintenance, under any policy."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ucran_model import Problem
from ucran_model.problem import Caches, Channels


def without_stations(problem: Problem, drained_ids: Collection[str]) -> Problem:
    """`problem` as if those stations could hold nothing, and heard only whom no other hears.

    A policy then moves their users and orders their services elsewhere by itself. The stations
    stay connected, so their queues run empty and every task's outcome comes in.
    """
    stations, caches, tasks = problem.stations, problem.caches, problem.task_count
    kept = np.array([name not in drained_ids for name in stations.ids])
    link = problem.channels.link.copy()
    has_another = (problem.heard & kept & (stations.max_users > 0)).sum(axis=1, keepdims=True) > 0
    link[:tasks][has_another & ~kept] = -1
    history = problem.history
    return replace(
        problem,
        stations=replace(
            stations, storage_bits=stations.storage_bits * kept, cpu_hz=stations.cpu_hz * kept
        ),
        caches=Caches(caches.held & kept[:, None], caches.remaining_bits * kept[:, None]),
        channels=Channels(link, problem.channels.gain),
        history=history and replace(history, mean_snr=history.mean_snr * ((link >= 0) | kept)),
    )
