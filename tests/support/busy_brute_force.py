"""The objective of a busy network and its optimum, one number at a time, from docs/busy-solver.md.

It shares no code with the product. Stations' `history` and backlogs come from `make_busy`.
"""

import math

import numpy as np

from support.brute_force import Reference, length

LEAST_ACTIVITY, CLUSTER_LIFE_S = 0.02, 4.5
OVERLOAD_SLOPE, UPLOAD_HEADROOM, SERVER_HEADROOM, COLLISION_SHARE = 4.0, 0.5, 0.8, 0.6

EFFECTS = ("standing", "handover", "queues", "backhaul")


def make_busy(snapshot, seed, effects=EFFECTS):
    """Turn `effects` on in a snapshot of `random_snapshot`, whose tasks take about a second."""
    rng, standing = np.random.default_rng(seed), "standing" in effects
    snapshot |= {"slot": seed, "slot_s": 1.0, "timing": "standing" if standing else "same-slot"}
    snapshot["handover_s"] = (2.0 if standing else 0.3) * ("handover" in effects)
    for service in snapshot["services"]:
        service["recent_requests"] = rng.uniform(0, 9)
    for station in snapshot["stations"]:
        station["estimation_error"] = rng.uniform(0, 0.02)
        if "backhaul" in effects and rng.random() < 0.8:
            station["backhaul_bps"] = rng.uniform(5e7, 3e8)
        if "queues" in effects and (station["id"] == "bs0" or rng.random() < 0.8):
            waits_s = {each["id"]: rng.uniform(0, 0.5) for each in snapshot["services"][::2]}
            station |= {"queueing": True, "backlogs_s": waits_s, "backhaul_backlog_s": rng.random()}
    for user in snapshot["users"]:
        heard = [name for name, csi in snapshot["csi"].items() if user["id"] in csi]
        cluster = [name for name in heard if rng.random() < 0.6][:2]
        user["history"] = {
            "mean_snr": {name: 10 ** rng.uniform(0, 3) for name in heard},
            "cluster": cluster,
            "anchor": cluster[0] if cluster else None,
            "activity": rng.choice([0.0, 0.6, 1.0, 1.0]) if standing else 1.0,
            "persistence": rng.random(),
        }
        if "task" in user and any("queueing" in each for each in snapshot["stations"]):
            user["upload_backlog_s"] = rng.uniform(0, 1) * (rng.random() < 0.5)
    return snapshot


class BusyReference(Reference):
    def __init__(self, snapshot):
        super().__init__(snapshot)
        self.standing, self.slot_s = snapshot["timing"] == "standing", snapshot["slot_s"]
        self.queues = any(each.get("queueing") for each in self.stations.values())
        self.past = {name: user["history"] for name, user in self.users.items()}

    def feasible_caches(self, clusters):
        if not self.standing:
            return super().feasible_caches(clusters)
        return [{name: tuple(each.get("cache", ())) for name, each in self.stations.items()}]

    def sinr(self, user, clusters):
        if not self.standing:
            return super().sinr(user, clusters)
        cluster = tuple(clusters[user])
        if (user, cluster) not in self._sinrs:
            self._sinrs[user, cluster] = self._average_sinr(user, cluster) if cluster else 0.0
        return self._sinrs[user, cluster]

    def _mean_snr(self, user, station):
        return self.past[user]["mean_snr"].get(station, 0.0)

    def _candidates(self, user):
        heard = [m for m in self.stations if self.heard(user, m)]
        strength = self._mean_snr if self.standing else lambda u, m: length(self.channel(u, [m]))
        heard.sort(key=lambda m: -strength(user, m))
        shared = self.snapshot["clustering"] == "shared"
        return heard if shared else heard[: self.snapshot.get("max_candidates", 10)]

    def _average_sinr(self, user, cluster):
        zf = self.snapshot["receiver"] == "zf"
        antennas = {m: self.stations[m]["antennas"] for m in cluster}
        others = [v for v in self.users if v != user and self.band(v) == self.band(user)]
        b = {(v, m): self._mean_snr(v, m) / antennas[m] for v in self.users for m in cluster}

        def is_nulled(v):
            if v in self.background:
                return set(self.background[v]) & set(cluster)
            if self.snapshot["clustering"] == "shared":
                return any(self.heard(v, m) for m in cluster)
            return set(self.past[v]["cluster"]) & set(cluster)

        met = [v for v in others if not zf or is_nulled(v)]
        noise = {
            m: 1
            + sum(b[v, m] * (self.stations[m]["estimation_error"] + (v not in met)) for v in others)
            for m in cluster
        }
        floor = dict.fromkeys(cluster, 1.0) if zf else noise
        psi = {m: 1 / floor[m] for m in cluster}
        for _ in range(4):
            seen = {v: sum(antennas[m] * b[v, m] * psi[m] for m in cluster) for v in met}
            spent = {
                m: sum(b[v, m] / ((1e-9 if zf else 1) + seen[v]) for v in met) for m in cluster
            }
            psi = {m: 1 / (floor[m] + spent[m]) for m in cluster}
        terms = {m: antennas[m] * b[user, m] * psi[m] for m in cluster}
        return sum(terms.values()) ** 2 / sum(terms[m] * noise[m] / floor[m] for m in cluster)

    def _weight(self, user):
        return max(self.past[user]["activity"], LEAST_ACTIVITY)

    def _uplink_term(self, clusters):
        timeout_s, charges_s = self.snapshot.get("timeout_s", math.inf), []
        for user, task in self.tasks.items():
            rate_bps = self.snapshot["bandwidth_hz"] * math.log1p(self.sinr(user, clusters))
            upload_s = (
                min(task["bits"] * math.log(2) / rate_bps, timeout_s) if rate_bps else timeout_s
            )
            if self.queues:
                backlog_s = self.users[user]["upload_backlog_s"]
                gap_s = (UPLOAD_HEADROOM if self.standing else 1) * self.slot_s / self._weight(user)
                over_s = max(upload_s - max(gap_s - backlog_s, 0), 0)
                upload_s += backlog_s + OVERLOAD_SLOPE * over_s
            present = self.past[user]["cluster"]
            joins = bool(present and set(clusters[user]) - set(present))
            share = self.slot_s / CLUSTER_LIFE_S if self.standing else 1
            handover_s = joins * share * self.snapshot["handover_s"]
            charges_s.append(self._weight(user) * upload_s + handover_s)
        return self._weighted_mean(charges_s)

    def _caching_term(self, clusters, cache):
        cost = sum(self.services[k]["cost"] for held in cache.values() for k in held)
        charges_s = []
        for user in self.tasks:
            forwarding_s = [self._forward_s(user, m) for m in self._candidates(user)]
            slowest_s = max(forwarding_s, default=self._processing_s(self.tasks[user], False))
            best_s = min((self.anchor_s(user, m, cache) for m in clusters[user]), default=slowest_s)
            charges_s.append(self._weight(user) * best_s)
        return self._queue_term(cost) + self._weighted_mean(charges_s)

    def _least_caching_term(self):
        return self._queue_term(0)

    def anchor_s(self, user, station, cache):
        task, forward_s = self.tasks[user], self._forward_s(user, station)
        service, own_s = task["service"], forward_s
        if self._is_ready(station, service, cache):
            users = [v for v in self._anchored(station) if self.tasks[v]["service"] == service]
            backlog_s = self.stations[station].get("backlogs_s", {}).get(service, 0)
            work_s = {v: self._running_s(v) for v in users}
            wait_s = self._wait_s(user, station, work_s, self._running_s(user), backlog_s)
            own_s = min(own_s, wait_s + task["cycles"] / self.services[service]["cpu_hz"])
        if not self.standing:
            return own_s
        total = sum(each["recent_requests"] for each in self.services.values())
        shares = {k: each["recent_requests"] / total for k, each in self.services.items()}
        run_s = sum(
            share * task["cycles"] / self.services[k]["cpu_hz"] for k, share in shares.items()
        )
        hits = sum(share for k, share in shares.items() if self._is_ready(station, k, cache))
        same = self.past[user]["persistence"]
        return same * own_s + (1 - same) * (forward_s - hits * max(forward_s - run_s, 0))

    def _is_ready(self, name, service, cache):
        station = self.stations[name]
        left_bits = station.get("cache", {}).get(service, math.inf)
        in_time = left_bits <= station.get("load_bps", 0) * self.slot_s
        if self.standing and in_time and left_bits < self.services[service]["size_bits"]:
            return service in cache.get(name, ())
        return super()._is_ready(name, service, cache)

    def _forward_s(self, user, name):
        station, work_s = self.stations[name], {}
        rate_bps = station.get("backhaul_bps", math.inf)
        for v in self._anchored(name):
            past, task = self.past[v], self.tasks[v]
            hits = self._stays(v) * (station.get("cache", {}).get(task["service"]) == 0)
            known = 1 if self.standing else self._stays(v)
            work_s[v] = past["activity"] * (known - hits) * task["bits"] / rate_bps
        own_s = self.tasks[user]["bits"] / rate_bps
        wait_s = self._wait_s(user, name, work_s, own_s, station.get("backhaul_backlog_s", 0))
        return wait_s + own_s + self._processing_s(self.tasks[user], False)

    def _anchored(self, station):
        return [v for v in self.tasks if self.past[v]["anchor"] == station]

    def _running_s(self, user):
        past = self.past[user]
        return past["activity"] * self._stays(user) * self._processing_s(self.tasks[user], True)

    def _stays(self, user):
        persistence = self.past[user]["persistence"]
        return persistence if self.standing or persistence > 0.5 else 0

    def _wait_s(self, user, station, work_s, own_s, backlog_s):
        if user in work_s and user != list(work_s)[self.snapshot["slot"] % len(work_s)]:
            return 0 if self.standing else backlog_s
        others_s = sum(each for v, each in work_s.items() if v != user)
        over_s = min(max(others_s + own_s - SERVER_HEADROOM * self.slot_s, 0), others_s)
        queueing = self.stations[station].get("queueing", False)
        return backlog_s + queueing * (COLLISION_SHARE * others_s + OVERLOAD_SLOPE * over_s)
