"""The forecast of demand, tied to station and service ids so that both may change.

Shares of the requests are averaged over several windows at once, and each service follows those
that have lately forecast it best. Steady demand gets a long memory, and a flash crowd a short one.
"""

# ruff: noqa: RUF009 (`_array` returns a field)

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ucran_controller.solvers.capacity import runnable
from ucran_controller.solvers.ids import positions
from ucran_model import Problem
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.kernels.compiler import reads, typed_kernel
from ucran_model.limits import MAX_QUANTITY

WINDOW_SLOTS = np.array([10240.0, 2560, 640, 160, 40, 10])  # [W] the forecast's time scales
SAMPLE_USERS = 2048
SAMPLE_STATIONS = 10
_FIXED_AXES = {"W": len(WINDOW_SLOTS), "N": SAMPLE_USERS, "C": SAMPLE_STATIONS}
_SPARE_ROWS = 64
_ABSENT_SLOTS = 50  # for which a silent station's copies still count
_MOST_FAILURES = 4
_SCORE_SLOTS = 300
_PLACE_SLOTS = 500
_SESSION_SLOTS = 500
_PRIOR_REQUESTS = 10.0  # that a window borrows from the next longer one
_MOST_BEHIND = 20.0  # log-likelihood; one service's surprise does not sway the others beyond it
_PEER_WEIGHT = 3.0  # of the average service's scores, against a service's own


def _array(axes: str, dtype: type = float) -> Any:
    """A field that starts as zeros. `axes` has a letter for each dimension."""
    shape = [_FIXED_AXES.get(axis, 0) for axis in axes]
    return field(default_factory=lambda: np.zeros(shape, dtype), metadata={"axes": axes})


@dataclass(eq=False)
class Forecast:
    """Zero always means that nothing is known yet."""

    station_ids: tuple[str, ...] = ()  # [P]
    service_ids: tuple[str, ...] = ()  # [K]

    slots: Ints = _array("", int)
    busy_slots: Ints = _array("", int)  # those with tasks
    busy_share: Floats = _array("")  # of recent slots
    instant_cost: Floats = _array("")  # recent mean, at stations that load in no time
    repeats: Floats = _array("")  # faded count of the tasks that kept their user's service
    switches: Floats = _array("")  # and of those that did not

    requests: Floats = _array("WK")  # faded over each window
    promised: Floats = _array("WK")  # the shares that each window forecast a while ago
    scores: Floats = _array("WK")  # faded log-likelihood of those forecasts
    bits: Floats = _array("K")  # summed over the requests of the longest window
    saving_s: Floats = _array("K")  # likewise
    observed: Floats = _array("PK")  # faded requests per place
    expected: Floats = _array("PK")  # what those would be if all places were alike

    sampled: Ints = _array("", int)  # users so far; the sample keeps the latest
    sample_rows: NDArray[np.int16] = _array("NC", np.int16)  # strongest station first
    sample_rate_bps: NDArray[np.float32] = _array("NC", np.float32)  # 1 / the uplink penalty

    last_seen: Ints = _array("P", int)  # the slot
    held: Bools = _array("PK", bool)  # as last decided, at stations that need time to load
    pending: Bools = _array("PK", bool)  # held, and not yet seen ready
    failures: Floats = _array("PK")  # faded count of loads that never finished

    def rows(self, station_ids: tuple[str, ...], service_ids: tuple[str, ...]) -> Ints:
        """[M] each station's row, after making room for new stations and services."""
        if service_ids != self.service_ids:
            self._rearrange("K", self.service_ids, service_ids)
            self.service_ids = service_ids
        if station_ids != self.station_ids and not set(station_ids).issubset(self.station_ids):
            self._admit(station_ids)
        return positions(station_ids, self.station_ids)

    def save(self) -> dict[str, NDArray[np.generic]]:
        ids = {name: np.array(getattr(self, name), str) for name in ("station_ids", "service_ids")}
        return ids | {name: getattr(self, name).copy() for name in _AXES}

    @classmethod
    def restored(cls, saved: Mapping[str, NDArray[np.generic]]) -> "Forecast":
        """Raises ValueError if `saved` is not what `save` returns."""
        saved = {"repeats": np.zeros(()), "switches": np.zeros(()), **saved}  # not in release 0.1
        if missing := {each.name for each in fields(cls)} - saved.keys():
            raise ValueError(f"{min(missing)} is missing")
        stations, services = (
            tuple(map(str, saved[name].flat)) for name in ("station_ids", "service_ids")
        )
        forecast, sizes = cls(stations, services), {"P": len(stations), "K": len(services)}
        for name, axes in _AXES.items():
            array, shape = saved[name], tuple((_FIXED_AXES | sizes)[axis] for axis in axes)
            if array.shape != shape or array.dtype != getattr(forecast, name).dtype:
                raise ValueError(f"{name} has the wrong shape or type")
            if not (
                np.isfinite(array).all()
                and (name == "scores" or cast(Any, array).min(initial=0) >= 0)
            ):
                raise ValueError(f"{name} is out of range")
            setattr(forecast, name, np.array(array, order="C"))
        if forecast.sampled and forecast.sample_rows.max() >= len(stations):
            raise ValueError("sample_rows is out of range")
        return forecast

    def learn_demand(self, problem: Problem, places: Ints, lead_slots: float) -> None:
        """Count a slot's tasks. `places` [T] are rows of the forecast.

        Windows are judged on forecasts of up to `lead_slots` ago, since an order takes that long to
        pay. Time passes only in slots with tasks, so a quiet night forgets nothing.
        """
        real = problem.requested & (problem.tasks.cycles < MAX_QUANTITY)  # or it is in no catalogue
        services = len(self.service_ids)
        wanted, places, bits = problem.tasks.service[real], places[real], problem.tasks.bits[real]
        counts = np.bincount(wanted, minlength=services)
        if self.busy_slots % round(lead_slots) == 0 or not self.promised.all():
            self.promised = self.window_shares()
        self.busy_slots += 1
        self.scores *= 1 - 1 / _SCORE_SLOTS
        self.scores += counts * np.log(self.promised) - len(wanted) * self.promised  # Poisson

        fading = 1 - 1 / WINDOW_SLOTS
        self.requests = self.requests * fading[:, None] + counts
        self.bits = self.bits * fading[0] + np.bincount(wanted, bits, services)
        self.saving_s = self.saving_s * fading[0] + np.bincount(
            wanted, edge_savings_s(problem)[real], services
        )

        self.observed *= 1 - 1 / _PLACE_SLOTS
        self.expected *= 1 - 1 / _PLACE_SLOTS
        np.add.at(self.observed, (places, wanted), 1)
        self.expected += np.bincount(places, minlength=len(self.expected))[:, None] * self.shares()

    def learn_sessions(self, problem: Problem) -> float:
        """The chance that a user's next task is for the same service, over all users.

        The users' own figures have seen too few sessions end to say how often that happens.
        """
        fading, tasks, same = 1 - 1 / _SESSION_SLOTS, problem.activity, problem.persistence
        self.repeats = np.array(self.repeats * fading + tasks @ same)
        self.switches = np.array(self.switches * fading + tasks @ (1 - same))
        return float(self.repeats) / max(float(self.repeats + self.switches), 1e-9)

    def shares(self) -> Floats:
        """[K] the chance that a coming task asks for each service."""
        return _mixed_shares(self.window_shares(), self.scores, self.requests)

    def local_factors(self, services: Ints) -> Floats:
        """[P, S] how many times its share each place asks for each of `services` [S].

        It is (observed + a) / (expected + a), the mean of a gamma-Poisson model. 1 / a is the
        variance between places beyond what chance explains, so places that are alike get 1.
        """
        observed, expected = self.observed[:, services], self.expected[:, services]
        expected *= observed.sum(axis=0) / np.maximum(expected.sum(axis=0), 1e-9)
        spread = max(((observed - expected) ** 2 - expected).sum(), 0) / max((expected**2).sum(), 1)
        factors: Floats = (1 + spread * observed) / (1 + spread * expected)
        return factors

    def typical_task(self) -> tuple[Floats, Floats]:
        """[K] each service's mean bits, and the mean delay that the edge saves it.

        A service that was never asked for is taken to be average.
        """
        count = self.requests[0]

        def mean(total: Floats) -> Floats:
            means: Floats = (total + 1e-3 * total.sum() / count.sum()) / (count + 1e-3)
            return means

        return mean(self.bits), mean(self.saving_s)

    def standing_copies(self) -> Bools:
        """[P, K] `held`, but not at stations that have long been silent."""
        return self.held & (self.slots - self.last_seen < _ABSENT_SLOTS)[:, None]

    def overspend(self, problem: Problem) -> float:
        """By how much the cost of a slot is above the budget, as things stand."""
        cost = self.standing_copies().sum(axis=0) @ problem.services.cost
        return float(cost + self.instant_cost - problem.control.budget)

    def trust(self, problem: Problem, rows: Ints, services: Ints) -> Floats:
        """[M, S] from 0 to 1: how likely an order of each of `services` [S] is to come to work."""
        trust = np.clip((_MOST_FAILURES - self.failures[np.ix_(rows, services)]) / 3, 0, 1)
        return trust * runnable(problem)[:, services]

    def window_shares(self) -> Floats:
        """[W, K] never zero: each window is drawn to the one before, and the first to equality."""
        return _window_shares(self.requests)

    def _admit(self, present: tuple[str, ...]) -> None:
        """Give newcomers a row. Stations that have been away longest lose theirs, if need be."""
        by_recency = [self.station_ids[row] for row in np.argsort(-self.last_seen, kind="stable")]
        ids = tuple(dict.fromkeys([*present, *by_recency]))[: 2 * len(present) + _SPARE_ROWS]
        if self.sampled:
            new_rows = positions(self.station_ids, ids)[self.sample_rows]
            self.sample_rate_bps[new_rows < 0] = 0
            self.sample_rows[:] = np.maximum(new_rows, 0)
        self._rearrange("P", self.station_ids, ids)
        self.station_ids = ids

    def _rearrange(self, axis: str, old_ids: tuple[str, ...], new_ids: tuple[str, ...]) -> None:
        source = positions(new_ids, old_ids)  # -1 reads the zeros that are appended
        for name, axes in _AXES.items():
            if axis in axes:
                padded = np.pad(getattr(self, name), [(0, int(each == axis)) for each in axes])
                setattr(self, name, padded.take(source, axis=axes.index(axis)))


@typed_kernel(reads(float, 2))
def _window_shares(requests: Floats) -> Floats:
    windows, services = requests.shape
    shares = np.empty((windows, services))
    for window in range(windows):
        total = _PRIOR_REQUESTS
        for count in requests[window]:
            total += count
        for k in range(services):
            longer = shares[window - 1, k] if window else 1 / services
            shares[window, k] = (requests[window, k] + _PRIOR_REQUESTS * longer) / total
    return shares


@typed_kernel(*[reads(float, 2)] * 3)
def _mixed_shares(shares: Floats, scores: Floats, requests: Floats) -> Floats:
    """[K] the windows' `shares` [W, K], each weighted by exp(its own and its peers' score)."""
    windows, services = shares.shape
    best, peers, known = np.empty(services), np.zeros(windows), 0
    for k in range(services):
        best[k] = scores[0, k]
        for window in range(windows):
            best[k] = max(best[k], scores[window, k])
        if requests[0, k] > 0:
            known += 1
            for window in range(windows):
                peers[window] += max(scores[window, k] - best[k], -_MOST_BEHIND)
    mixed, total = np.zeros(services), 0.0
    for k in range(services):
        weights = 0.0
        for window in range(windows):
            behind = scores[window, k] - best[k] + _PEER_WEIGHT * peers[window] / max(known, 1)
            weights += np.exp(behind)
            mixed[k] += np.exp(behind) * shares[window, k]
        mixed[k] /= weights
        total += mixed[k]
    for k in range(services):
        mixed[k] /= total
    return mixed


def edge_savings_s(problem: Problem) -> Floats:
    """[T] what each task saves at the edge, if its way to the cloud has a typical backhaul."""
    backhaul_s_per_bit = float((1 / problem.stations.backhaul_bps).sum()) / len(
        problem.stations.ids
    )
    return np.maximum(problem.cloud_s + problem.tasks.bits * backhaul_s_per_bit - problem.edge_s, 0)


_AXES = {each.name: each.metadata["axes"] for each in fields(Forecast) if each.metadata}
