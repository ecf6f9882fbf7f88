"""A Problem as a snapshot: the inverse of `snapshot.parse_snapshot`."""

import math
from itertools import compress
from typing import Any

import numpy as np

from ucran_model.arrays import Floats
from ucran_model.problem import History, Problem


def snapshot_of(problem: Problem, power_w: Floats, noise_w: Floats) -> dict[str, Any]:
    """JSON-ready. `power_w` [U] and `noise_w` [M] are those that scaled the channels."""
    services = problem.services
    recent = dict(enumerate(problem.history.requests.tolist() if problem.history else []))
    return {
        "format": 1,
        **{name: value for name, value in vars(problem.control).items() if value != math.inf},
        "queue": problem.queue,
        "slot": problem.slot,
        "noise_w": noise_w[0] if len(noise_w) else 1.0,
        "services": [
            {"id": name, "size_bits": size_bits, "cpu_hz": cpu_hz, "cost": cost}
            | ({"recent_requests": recent[k]} if k in recent else {})
            for k, (name, size_bits, cpu_hz, cost) in enumerate(
                zip(services.ids, services.size_bits, services.cpu_hz, services.cost, strict=True)
            )
        ],
        "stations": [_station(problem, m, noise) for m, noise in enumerate(noise_w.tolist())],
        "users": [_user(problem, u, power) for u, power in enumerate(power_w.tolist())],
        "csi": {
            name: _csi(problem, m, power_w / noise_w[m])
            for m, name in enumerate(problem.stations.ids)
        },
    }


def _station(problem: Problem, m: int, noise_w: float) -> dict[str, Any]:
    stations, caches, waits = problem.stations, problem.caches, problem.waits
    services = problem.services.ids
    optional = {
        "estimation_error": stations.estimation_error[m],
        "backhaul_bps": np.nan_to_num(stations.backhaul_bps[m], posinf=0),
        "queueing": bool(stations.queueing[m]),
        "backlogs_s": {services[k]: waits.copy_s[m, k] for k in np.flatnonzero(waits.copy_s[m])},
        "backhaul_backlog_s": waits.backhaul_s[m],
    }
    limit = (
        {} if problem.runnable is None else {"runnable": [*compress(services, problem.runnable[m])]}
    )
    return {
        "id": stations.ids[m],
        "antennas": int(stations.antennas[m]),
        "max_users": int(stations.max_users[m]),
        "storage_bits": stations.storage_bits[m],
        "cpu_hz": stations.cpu_hz[m],
        "noise_w": noise_w,
        "load_bps": None if problem.instant[m] else stations.load_bps[m],
        "cache": {
            problem.services.ids[k]: caches.remaining_bits[m, k]
            for k in np.flatnonzero(caches.held[m]).tolist()
        },
        **{key: value for key, value in optional.items() if value},
        **limit,
    }


def _user(problem: Problem, u: int, power_w: float) -> dict[str, Any]:
    users, tasks = problem.users, problem.tasks
    user = {"id": users.ids[u], "power_w": power_w, "band": int(users.band[u])}
    if problem.history:
        user["history"] = _history(problem, problem.history, u)
    if u >= problem.task_count:
        cluster = users.background_clusters[u - problem.task_count]
        return user | {"cluster": list(compress(problem.stations.ids, cluster))}
    if backlog_s := problem.waits.upload_s[u]:
        user["upload_backlog_s"] = backlog_s
    service = problem.services.ids[tasks.service[u]]
    return user | {"task": {"service": service, "bits": tasks.bits[u], "cycles": tasks.cycles[u]}}


def _history(problem: Problem, history: History, u: int) -> dict[str, Any]:
    ids, linked = problem.stations.ids, problem.channels.link[u] >= 0
    links = {
        "mean_snr": {
            ids[m]: history.mean_snr[u, m]
            for m in np.flatnonzero(linked | (history.mean_snr[u] > 0))
        },
        "stale": list(compress(ids, linked & ~history.measured[u])),
    }
    if u >= problem.task_count:
        return links
    return links | {
        "cluster": list(compress(ids, history.clusters[u])),
        "anchor": ids[history.anchors[u]] if history.anchors[u] >= 0 else None,
        "activity": history.activity[u],
        "requested": bool(history.requested[u]),
        "persistence": history.persistence[u],
    }


def _csi(problem: Problem, m: int, power_over_noise: Floats) -> dict[str, Any]:
    heard = problem.channels.link[:, m] >= 0
    scaled = problem.channels.gain[problem.channels.link[heard, m], : problem.stations.antennas[m]]
    scale = np.sqrt(power_over_noise[heard])
    gain = scaled / np.where(scale > 0, scale, 1)[:, None]
    pairs = np.stack([gain.real, gain.imag], axis=-1).tolist()
    return dict(zip(compress(problem.users.ids, heard), pairs, strict=True))
