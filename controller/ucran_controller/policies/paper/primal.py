"""The caching problem of a fixed cluster (19), its infeasible form (30), and their cuts.

`max(c * x) = 1` is a choice of host, so multipliers that are taken with the host fixed say
nothing true of other clusters. They come instead from the LP in which a service's probability
may be spread over hosts. Where that LP does spread one, the hosts are then chosen explicitly.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import multiply

from ucran_controller.solvers.capacity import needs, runnable
from ucran_model import Problem
from ucran_model.arrays import Bools, Floats, Ints

TOLERANCE = 1e-7  # HiGHS's own, on constraints of order 1
_HOST_SEARCH_NODES = 200


class Cut(NamedTuple):
    """The Lagrangian at a primal solution (23, 24), as `constant - sum of credit over C`."""

    constant: float
    credit: list[float]  # [M] a station's capacities at their multipliers
    feasibility: bool  # it must not be above 0 (31); otherwise it bounds the drift (29)


@dataclass(frozen=True)
class CachingLp:
    """The data of the LP. Storage and CPU are in units of the largest requested service."""

    services: Ints  # [J] indices into the catalogue
    weight: Floats  # [J] each service's share of the delay that caching can save
    price: Floats  # [J, M] queue * cost; 0 for what is held already
    allowed: Bools  # [J, M] the station is idle, and loads in no time or has the service ready
    need: Floats  # [2, J] storage, CPU
    capacity: Floats  # [2, M]

    @classmethod
    def of(cls, problem: Problem, idle: Ints) -> "CachingLp":
        services, request = np.unique(problem.tasks.service, return_inverse=True)
        saving_s = np.bincount(request, problem.saving_s)
        weight = saving_s if saving_s.any() else np.ones(len(services))
        catalogue, stations = problem.services, problem.stations
        need = needs(problem)[:, services]
        capacity = np.array([stations.storage_bits, stations.cpu_hz])
        is_idle = np.isin(np.arange(len(stations.ids)), idle)
        unit = np.where(need.any(axis=1), need.max(axis=1), 1)[:, None]
        return cls(
            services=services,
            weight=weight / weight.sum(),
            price=problem.queue * np.outer(catalogue.cost[services], problem.instant),
            allowed=is_idle
            & (problem.instant[:, None] & runnable(problem) | problem.ready).T[services],
            need=need / unit,
            capacity=np.minimum(capacity, need.sum(axis=1, keepdims=True)) / unit,
        )


class LpSolution(NamedTuple):
    probability: Floats  # [J, M] x
    drift: float  # queue * cost of x


class PrimalResult(NamedTuple):
    """What the primal problem tells the master about one cluster."""

    solution: LpSolution | None  # None if the cluster cannot reach the target
    cut: Cut


class Primal:
    """The CVXPY problems of one shape, compiled once and then only given new parameters."""

    def __init__(self, services: int, stations: int) -> None:
        shape = (services, stations)
        self._x = x = cp.Variable(shape, nonneg=True)
        self._weight, self._target = cp.Parameter(services), cp.Parameter()
        self._price, self._allowed = cp.Parameter(shape), cp.Parameter(shape)
        self._need, self._room = cp.Parameter((2, services)), cp.Parameter((2, stations))
        cached = x.sum(axis=1)
        self._rules = [x <= self._allowed, cached <= 1, self._weight @ cached == self._target]
        self._fits = self._need @ x <= self._room  # (11); it also empties stations outside C
        self._drift = cp.Minimize(multiply(self._price, x).sum())
        self._cheapest = cp.Problem(self._drift, [*self._rules, self._fits])
        alpha = cp.Variable(nonneg=True)
        self._nearly_fits = self._need @ x - self._room <= alpha
        self._least_excess = cp.Problem(cp.Minimize(alpha), [*self._rules, self._nearly_fits])

    def pose(self, caching: CachingLp, target: float) -> None:
        """From now on, cache at least cost so that `weight @ probability = target`."""
        self._caching, self._price_unit = caching, float(caching.price.max()) or 1.0
        self._weight.value, self._target.value = caching.weight, target
        self._price.value = caching.price / self._price_unit
        self._allowed.value, self._need.value = caching.allowed * 1.0, caching.need

    def solve(self, cluster: Bools) -> PrimalResult:
        """(30) comes first, as most clusters are infeasible and then need no second LP."""
        self._room.value = self._caching.capacity * cluster
        excess = _minimum(self._least_excess)
        if excess is None:  # no capacity would do
            return PrimalResult(None, Cut(np.inf, [0.0] * len(cluster), True))
        if excess > TOLERANCE or (drift := _minimum(self._cheapest)) is None:
            return PrimalResult(
                None, Cut(*self._tangent(cluster, excess, self._nearly_fits, 1), True)
            )
        cut = Cut(*self._tangent(cluster, drift, self._fits, self._price_unit), False)
        return PrimalResult(self._with_one_host_each(), cut)

    def _tangent(
        self, cluster: Bools, value: float, fits: cp.Constraint, unit: float
    ) -> tuple[float, list[float]]:
        credit = unit * (np.asarray(fits.dual_value) * self._caching.capacity).sum(axis=0)
        return unit * value + float(credit @ cluster), credit.tolist()

    def _with_one_host_each(self) -> LpSolution | None:
        spread = (np.asarray(self._x.value) > TOLERANCE).sum(axis=1).max() > 1
        if spread and _minimum(self._hosted, mip_max_nodes=_HOST_SEARCH_NODES) is None:
            return None
        probability = np.array(self._x.value)
        return LpSolution(probability, float((self._caching.price * probability).sum()))

    @cached_property
    def _hosted(self) -> cp.Problem:
        host = cp.Variable(self._x.shape, boolean=True)
        one_host = [self._x <= host, host.sum(axis=1) <= 1]
        return cp.Problem(self._drift, [*self._rules, self._fits, *one_host])


def _minimum(program: cp.Problem, **options: int) -> float | None:
    # A warm start would let an earlier slot choose among equally good solutions.
    program.solve(solver=cp.HIGHS, warm_start=False, **options)
    return float(program.value) if program.status == cp.OPTIMAL else None
