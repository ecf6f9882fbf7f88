"""The best placement that never changes, for a run whose every task and channel is known."""

from itertools import combinations

import numpy as np
from highspy import Highs
from scipy import sparse

from ucran_controller.policies.base import Effort, Policy
from ucran_controller.solvers.capacity import capacities, needs
from ucran_controller.solvers.coefficients import Coefficients
from ucran_controller.solvers.shared.uplink import Uplinks
from ucran_controller.solvers.slot_solver import SlotSolver
from ucran_model import Decision, Problem
from ucran_model.arrays import Bools, Floats
from ucran_model.problem import Control

MOST_COPIES = 3  # of one service


def subsets(count: int, sizes: range) -> Bools:
    """[n, count] every subset with one of `sizes`."""
    members = (each for size in sizes for each in combinations(range(count), size))
    return np.array([np.isin(np.arange(count), each) for each in members])


def gains_s(problem: Problem) -> Floats:
    """[T, M] the delay that each task saves if station m has its service.

    That is the edge's saving, less what the best cluster with m loses to the best of all. With
    `mmse` a user's SINR depends on its own cluster alone; stations' user limits are left out.
    """
    stations, size = len(problem.stations.ids), problem.control.max_cluster_size
    clusters = np.array(list(combinations(range(stations), size)))
    coefficients = Coefficients.of(problem)
    delays_s = Uplinks(coefficients).costs(clusters)[0] / coefficients.weight
    via_s = np.array([delays_s[(clusters == m).any(axis=1)].min(axis=0) for m in range(stations)])
    return np.maximum(problem.saving_s - (via_s - via_s.min(axis=0)), 0).T * problem.heard


def best_fixed(problems: list[Problem], budget: float) -> Bools:
    """[M, K] by HiGHS, to 0.5% of the saving. Each service takes one set of stations."""
    first = problems[0]
    stations, services = first.caches.held.shape
    gains = np.concatenate([gains_s(each) for each in problems])
    wanted = np.concatenate([each.tasks.service for each in problems])
    hosts = subsets(stations, range(1, MOST_COPIES + 1))
    saved_s = [np.bincount(wanted, gains[:, each].max(axis=1), services) for each in hosts]
    need, capacity = needs(first), capacities(first)
    scale = capacity.max(axis=1)
    limits = [
        (np.ones((1, len(hosts))), sparse.eye(services), 1),
        (hosts.sum(axis=1)[None], first.services.cost[None], budget),
        *((hosts.T, need[[d]] / scale[d], capacity[d] / scale[d]) for d in range(2)),
    ]
    matrix = sparse.vstack([sparse.kron(a * 1.0, b) for a, b, _ in limits]).tocsc()
    most = np.concatenate([np.broadcast_to(c, len(a) * b.shape[0]) for a, b, c in limits])
    highs = Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 5e-3)
    count, saving = matrix.shape[1], np.ravel(saved_s)
    highs.addRows(len(most), np.full(len(most), -np.inf), most, 0, [], [], [])
    columns = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    highs.addCols(count, -saving, np.zeros(count), np.ones(count), *columns)
    highs.changeColsIntegrality(count, np.arange(count), np.ones(count, dtype=np.uint8))
    highs.run()
    return hosts.T @ (np.reshape(highs.getSolution().col_value, (len(hosts), services)) > 0.5)


class Fixed(Policy):
    """Orders the placement `held` in the first slot, and picks clusters as `jo-cdsd` does."""

    def __init__(self, held: Bools) -> None:
        self._held, self._solver = held, SlotSolver()

    def prepare(self, control: Control) -> None:
        self._solver.prepare(control)

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        return Decision(self._solver.solve(Coefficients.of(problem), effort).serves, self._held)
