"""What another policy would have made of the recorded channels and requests.

It has a queue and caches of its own, since both follow from its earlier decisions. Both sides
are judged by the model on the channels as reported: nobody measured the other policy's clusters.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ucran.experiments.replay.reading import Replayed, replayed
from ucran_agents.admission import fitting
from ucran_agents.backend import Service
from ucran_agents.emulated.cache import Cache
from ucran_agents.wire import unpack_network
from ucran_controller import Effort
from ucran_controller.loop.decisions import run_policy
from ucran_controller.policies.registry import ready_policy
from ucran_controller.storage.recording import Recording
from ucran_model import Decision, Evaluation, Problem, evaluate
from ucran_model.objective import next_queue
from ucran_model.problem import Caches
from ucran_protos.v1.station_pb2 import Welcome


@dataclass
class Score:
    slots: int = 0
    tasks: int = 0
    hits: int = 0
    unserved: int = 0
    fallbacks: int = 0
    delay_s: float = 0.0
    cost: float = 0.0
    queue: float = 0.0

    def add(self, result: Evaluation, cost: float, budget: float, fell_back: bool) -> None:
        self.slots += 1
        self.tasks += len(result.sinr)
        self.hits += int((result.at_edge & ~result.unserved).sum())
        self.unserved += int(result.unserved.sum())
        self.fallbacks += fell_back
        self.delay_s += result.mean_delay_s * len(result.sinr)
        self.cost += cost
        self.queue = next_queue(self.queue, cost, budget)

    def figures(self) -> dict[str, float]:
        """Under the names that a run's summary gives them."""
        return {
            "slots": self.slots,
            "tasks": self.tasks,
            "unserved": self.unserved,
            "mean_delay_s": self.delay_s / max(self.tasks, 1),
            "hit_ratio": self.hits / max(self.tasks, 1),
            "mean_cost": self.cost / max(self.slots, 1),
            "final_queue": self.queue,
            "fallbacks": self.fallbacks,
        }


def what_if(
    recording: Recording, policy_name: str, step: Callable[[], None]
) -> tuple[Score, Score]:
    """The scores of the recorded decisions and of `policy_name`."""
    recorded, other, caches = Score(), Score(), _OwnCaches()
    policy = None
    for slot in replayed(recording, recording.slots()):
        problem, budget = slot.merged.problem, slot.row.budget
        if policy is None:
            policy = ready_policy(policy_name, problem.control)
            recorded.queue = other.queue = problem.queue
        recorded.add(
            evaluate(problem, slot.decision), slot.row.cost, budget, bool(slot.row.failure)
        )
        problem = replace(problem, queue=other.queue, caches=caches.at_start_of(slot))
        policy_result = run_policy(policy, problem, Effort(), time.perf_counter)
        caches.apply(problem, policy_result.decision)
        cost = caches.end_slot([*problem.stations.ids, *slot.row.left_out_ids], problem)
        other.add(
            evaluate(problem, policy_result.decision), cost, budget, bool(policy_result.failure)
        )
        step()
    return recorded, other


class _OwnCaches:
    """The emulated station's cache model, starting from what each station first reported."""

    def __init__(self) -> None:
        self._by_station: dict[str, Cache] = {}
        self._load_bps: dict[str, float] = {}
        self._epoch = -1
        self._catalogue: dict[str, Service] = {}

    def at_start_of(self, slot: Replayed) -> Caches:
        if slot.row.epoch != self._epoch:
            self._epoch = slot.row.epoch
            network = unpack_network(Welcome(catalogue=slot.epoch.catalogue))
            self._catalogue = dict(network.catalogue)
        self._by_station |= {station_id: Cache() for station_id in slot.row.down_ids}
        column = {name: index for index, name in enumerate(self._catalogue)}
        held = np.zeros_like(slot.merged.problem.caches.held)
        remaining_bits = np.zeros(held.shape)
        for row, report in enumerate(slot.merged.reports):
            if (cache := self._by_station.get(report.hello.station_id)) is None:
                cache = self._by_station[report.hello.station_id] = Cache()
                cache.remaining_bits = dict(report.cache)
            known = [self._catalogue[name] for name in cache.remaining_bits if name in column]
            cache.hold(fitting(known, report.message.capacity), instant=False)
            for name, bits in cache.remaining_bits.items():
                held[row, column[name]], remaining_bits[row, column[name]] = True, bits
        return Caches(held, remaining_bits)

    def apply(self, problem: Problem, decision: Decision) -> None:
        services = list(self._catalogue.values())
        for row, station_id in enumerate(problem.stations.ids):
            cache, instant = self._by_station[station_id], bool(problem.instant[row])
            cache.hold([services[k] for k in np.flatnonzero(decision.holds[row])], instant=instant)
            self._load_bps[station_id] = problem.stations.load_bps[row]

    def end_slot(self, connected_ids: list[str], problem: Problem) -> float:
        """Every station loads for a slot, whether it reported or not. Returns the slot's cost."""
        for station_id, load_bps in self._load_bps.items():
            self._by_station[station_id].load(load_bps * problem.control.slot_s)
        caches = filter(None, map(self._by_station.get, connected_ids))
        held = (name for cache in caches for name in cache.remaining_bits)
        return math.fsum(self._catalogue[name].cost for name in held if name in self._catalogue)
