"""Problems as observations and actions as decisions, in shapes that a scenario fixes.

The scenario has U users, M stations and K services. A slot's problem may have fewer, in another
order, so each is given a place of its own by its id.
"""

from collections.abc import Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ucran_controller import CachePlanner, ClusterPlanner, Effort, repair
from ucran_controller.solvers.capacity import trim_to_fit
from ucran_emulator.world import World
from ucran_model import Control, Decision, InputError, Problem
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.scenario import Scenario

Controlled: TypeAlias = Literal["caches", "clusters", "both"]
Observation: TypeAlias = dict[str, NDArray[np.float32]]

_FULL_SCALE_SNR_DB = 60
_DEMAND_SLOTS = 50  # over which requests are averaged
_HALF_SCALE_QUEUE_SLOTS = 50  # of budget; a derived v lets the queue rest near there


class _Places:
    """Gives each id a place of its own. A newcomer takes the place that was idle for longest."""

    def __init__(self, ids: Sequence[str]) -> None:
        self.count = len(ids)
        self._place = {name: index for index, name in enumerate(ids)}  # the idlest first

    def of(self, ids: Sequence[str]) -> Ints:
        """The place of each of `ids`. Those for whom none is left get `count`."""
        present = set(ids)
        idle = [name for name in self._place if name not in present]
        for name in ids:
            if name in self._place:
                self._place[name] = self._place.pop(name)
            elif idle:
                self._place[name] = self._place.pop(idle.pop(0))
        return np.array([self._place.get(name, self.count) for name in ids], dtype=int)


class Encoding:
    """Lasts for one run. In each slot `observe` comes first, and then `decide`."""

    def __init__(self, scenario: Scenario, control: Controlled) -> None:
        if control not in get_args(Controlled):
            raise InputError(f"control is {control!r}; choose from caches, clusters, both")
        world = World(scenario)
        self._users, self._stations = _Places(world.user_ids), _Places(world.station_ids)
        self._service_ids = tuple(service.id for service in scenario.catalogue())
        users, stations, services = world.user_count, len(world.station_ids), len(self._service_ids)
        self.shapes: dict[str, tuple[int, ...]] = {
            **dict.fromkeys(("snr", "mean_snr", "clusters"), (users, stations)),
            "service": (users, services),
            **dict.fromkeys(("cloud_delay", "upload_backlog"), (users,)),
            **dict.fromkeys(("demand", "held", "ready", "copy_backlog"), (stations, services)),
            "backhaul_backlog": (stations,),
            "queue": (1,),
        }
        self._cache_size = stations * services * (control != "clusters")
        self.action_size = self._cache_size + users * stations * (control != "caches")
        self._control, self._demand = control, np.zeros((stations + 1, services))
        self.caches = CachePlanner()
        self._clusters = ClusterPlanner()

    def prepare(self, control: Control) -> None:
        if self._control != "both":
            (self._clusters if self._control == "caches" else self.caches).prepare(control)

    def observe(self, problem: Problem) -> Observation:
        """Every entry lies between 0 and 1. docs/python.md says what each means."""
        if problem.services.ids != self._service_ids:
            raise InputError("the agent was made for a scenario with other services")
        users = self._rows = self._users.of(problem.users.ids[: problem.task_count])
        stations = self._columns = self._stations.of(problem.stations.ids)
        service, slot_s, waits = problem.tasks.service, problem.control.slot_s, problem.waits
        self._demand *= 1 - 1 / _DEMAND_SLOTS
        if problem.task_count:
            nearest = stations[problem.mean_snr.argmax(axis=1)]
            np.add.at(self._demand, (nearest, service), problem.requested / _DEMAND_SLOTS)
        links, asked = np.ix_(users, stations), (users, service)
        queue_scale = _HALF_SCALE_QUEUE_SLOTS * problem.control.budget or 1.0
        entries = {
            "snr": (links, _decibel_scale(problem.snr)),
            "mean_snr": (links, _decibel_scale(problem.mean_snr)),
            "clusters": (links, problem.present_clusters),
            "service": (asked, problem.activity),
            "cloud_delay": (users, _squashed(problem.cloud_s, slot_s)),
            "upload_backlog": (users, _squashed(waits.upload_s, slot_s)),
            "demand": (slice(None), _squashed(self._demand, 0.25)),
            "held": (stations, problem.caches.held),
            "ready": (stations, problem.caches.held & (problem.caches.remaining_bits == 0)),
            "copy_backlog": (stations, _squashed(waits.copy_s, slot_s)),
            "backhaul_backlog": (stations, _squashed(waits.backhaul_s, slot_s)),
            "queue": (0, _squashed(np.array(problem.queue), queue_scale)),
        }
        return {name: self._placed(name, *entry) for name, entry in entries.items()}

    def decide(self, problem: Problem, action: ArrayLike, effort: Effort) -> Decision:
        """A feasible decision, whatever the numbers in `action`."""
        scores = np.nan_to_num(np.asarray(action, dtype=float).ravel()).clip(-1, 1)
        if len(scores) != self.action_size:
            raise InputError(f"an action has {self.action_size} numbers, not {len(scores)}")
        if self._control == "clusters":
            return self.caches.decide(problem, self._serves(problem, scores), effort)
        by_station = scores[: self._cache_size].reshape(self.shapes["held"])
        priority = np.pad(by_station, ((0, 1), (0, 0)))[self._columns]
        holds = trim_to_fit(problem, priority > 0, priority)
        if self._control == "caches":
            return self._clusters.decide(problem, holds, effort)
        return repair(problem, Decision(self._serves(problem, scores[self._cache_size :]), holds))

    def _serves(self, problem: Problem, scores: Floats) -> Bools:
        """[T, M] each user's best-scored candidate, and the next best that are above 0."""
        by_link = np.pad(scores.reshape(self.shapes["snr"]), (0, 1))
        own = by_link[np.ix_(self._rows, self._columns)]
        if problem.control.clustering == "shared" and problem.task_count:
            own = np.broadcast_to(own.mean(axis=0), own.shape)
        best_first = np.lexsort((-problem.mean_snr, -own, ~problem.candidates), axis=1)
        rank = best_first.argsort(axis=1)
        wanted = (rank == 0) | ((own > 0) & (rank < problem.control.max_cluster_size))
        serves: Bools = wanted & problem.candidates
        return serves

    def _placed(self, name: str, where: object, values: ArrayLike) -> NDArray[np.float32]:
        """The spare row, and a link's spare column, take those who have no place."""
        rows, *columns = shape = self.shapes[name]
        is_link = name in ("snr", "mean_snr", "clusters")
        array = np.zeros((rows + 1, *(each + is_link for each in columns)), dtype=np.float32)
        array[where] = values  # type: ignore[call-overload]
        return np.ascontiguousarray(array[tuple(map(slice, shape))])


def _decibel_scale(snr: Floats) -> Floats:
    return np.asarray(np.minimum(10 * np.log10(1 + snr) / _FULL_SCALE_SNR_DB, 1))


def _squashed(amount: Floats, half_scale: float) -> Floats:
    """x / (x + half_scale), which maps all amounts to between 0 and 1."""
    return np.asarray(1 - half_scale / (amount + half_scale))
