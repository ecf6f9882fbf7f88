"""Coverage: which stations a sample of recent users can use, and what copies there would gain."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ucran_controller.kernels.average_sinr import AverageChannels
from ucran_controller.kernels.links import candidate_snr
from ucran_controller.kernels.simd import WIDTH, load, maximum, minimum, repeated, store, zeros
from ucran_controller.solvers.placement.forecast import SAMPLE_STATIONS, SAMPLE_USERS, Forecast
from ucran_model import Problem
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.kernels.compiler import reads, typed_kernel, writes
from ucran_model.objective import upload_charges_s

# Given `stations` [T, C], strongest first and padded with -1: the uplink delay per bit, in s/bit,
# that it adds to have each of them in the task's cluster. Infinite where it will not be there.
UplinkPenalties: TypeAlias = Callable[[Problem, Ints], Floats]

_SAMPLE_SLOTS = 200  # a full sample is renewed no faster, so that fading averages out
_FASTEST_BPS = 1e30


def learn_coverage(
    forecast: Forecast, problem: Problem, rows: Ints, penalties: UplinkPenalties
) -> None:
    """Add some of the slot's users to the sample. `rows` [M] are the stations' rows."""
    stations = problem.ranked_stations[:, :SAMPLE_STATIONS]
    penalty = usable_penalties(problem, stations, penalties)
    sampled = int(forecast.sampled)
    wanted = max(SAMPLE_USERS - sampled, SAMPLE_USERS // _SAMPLE_SLOTS)
    tasks = np.random.default_rng(sampled).permutation(len(stations))[:wanted]
    slots = (sampled + np.arange(len(tasks))) % SAMPLE_USERS
    forecast.sample_rate_bps[slots] = 0
    width = stations.shape[1]
    forecast.sample_rate_bps[slots, :width] = 1 / np.maximum(penalty[tasks], 1 / _FASTEST_BPS)
    forecast.sample_rows[slots, :width] = rows[stations[tasks]]
    forecast.sampled += len(tasks)


def usable_penalties(problem: Problem, stations: Ints, penalties: UplinkPenalties) -> Floats:
    """[T, C] the `penalties` of `stations` [T, C], and infinity where there is no room."""
    has_room = problem.room[problem.band_index[: problem.task_count, None], stations] > 0
    return np.where((stations >= 0) & has_room, penalties(problem, stations), np.inf)


def steered(problem: Problem, stations: Ints) -> Floats:
    """The penalties of a policy that takes a weaker station into a cluster for what it holds.

    The station replaces the weakest of the best radio cluster. In the paper's model
    interference is left out.
    """
    control, size = problem.control, problem.control.max_cluster_size
    if control.clustering == "per-user" and follows_users(problem):
        return _with_interference(problem, stations)
    if control.clustering == "per-user":
        snr = candidate_snr(problem, stations)
        before = _s_per_bit(problem, snr[:, :size].sum(axis=1, keepdims=True))
        after = _s_per_bit(problem, snr[:, : size - 1].sum(axis=1, keepdims=True) + snr)
        return np.where(np.arange(snr.shape[1]) < size, 0.0, after - before)
    best = np.argsort(-np.log1p(problem.snr).sum(axis=0), kind="stable")[:size]
    rest = problem.snr[:, best[: size - 1]].sum(axis=1, keepdims=True)
    before = _s_per_bit(problem, problem.snr[:, best].sum(axis=1, keepdims=True))
    penalty = np.maximum((_s_per_bit(problem, rest + problem.snr) - before).sum(axis=0), 0)
    penalty[best] = 0  # everyone pays for a change to a shared cluster, hence the sum
    return np.asarray(penalty[stations])


def _with_interference(problem: Problem, stations: Ints) -> Floats:
    """`steered` on averaged channels, counting the waits that a slow upload causes."""
    count, bits = stations.shape[1], np.maximum(problem.tasks.bits, 1.0)
    strongest = min(problem.control.max_cluster_size, count) - 1
    ranks = np.tile(np.arange(strongest + 1), (count - strongest, 1))
    ranks[:, -1] = np.arange(strongest, count)
    sinr = AverageChannels(problem).sinr(stations, ranks)
    charge_s = upload_charges_s(problem, bits * _s_per_bit(problem, sinr.T)).T
    extra_s = charge_s - charge_s.min(axis=1, keepdims=True)
    return np.pad(extra_s / bits[:, None], ((0, 0), (strongest, 0)))


def follows_users(problem: Problem) -> bool:
    """Whether this slot's users tell what later slots need: by their sessions, or their anchors."""
    in_sessions = 2 * problem.persistence.sum() > problem.task_count
    return bool(problem.control.timing == "standing" or in_sessions)


def unsteered(size: int) -> UplinkPenalties:
    """The penalties of a policy that serves from the `size` strongest stations, come what may."""

    def penalties(problem: Problem, stations: Ints) -> Floats:
        rank = np.broadcast_to(np.arange(stations.shape[1]), stations.shape)
        if problem.control.clustering == "shared":
            rank = (-np.log1p(problem.snr).sum(axis=0)).argsort().argsort()[stations]
        return np.where(rank < size, 0.0, np.inf)

    return penalties


def served_by(serves: Bools) -> UplinkPenalties:
    """The penalties of a policy that has chosen the clusters `serves` [T, M], come what may."""
    return lambda problem, stations: np.where(np.take_along_axis(serves, stations, 1), 0.0, np.inf)


def _s_per_bit(problem: Problem, snr: Floats) -> Floats:
    """Uplink delay per bit, kept finite by a floor of -30 dB."""
    delay: Floats = 1 / (problem.control.bandwidth_hz * np.log2(1.001 + snr))
    return delay


class MarginalGains:
    """What each copy saves the sampled users, given the other copies: [S, P] for S services.

    A user gains from the copy with the least uplink penalty only, and `1 - penalty / saving` of it.
    `demand` [S, P] is the gain of serving a user at each place for no penalty, and
    `break_even_bps` [S] is bits / saving. `cover` [S, P] is 1 where a station holds the service,
    and between 0 and 1 where it can add one for a slot at some expense.
    """

    def __init__(self, forecast: Forecast, demand: Floats, break_even_bps: Floats, cover: Floats):
        users = min(int(forecast.sampled), SAMPLE_USERS)
        with np.errstate(divide="ignore"):
            penalty = 1 / forecast.sample_rate_bps[:users].astype(float)
        self._sample = forecast.sample_rows[:users].view(np.uint16), penalty
        self._demand = np.ascontiguousarray(demand / users)
        self._break_even_bps = break_even_bps
        self._cover = np.ascontiguousarray(cover)
        self.value = np.empty(demand.shape)  # that a copy adds, or that its loss would take away
        self.source = np.empty(demand.shape, dtype=int)  # the best copy to move here, or -1
        self.moved = np.empty(demand.shape)  # `value` if that copy were gone
        is_scarce = (cover > 0).sum(axis=1) == (cover == 1).any(axis=1)
        scarce = np.flatnonzero(is_scarce)
        for first in range(0, len(scarce), WIDTH):
            self._update_scarce(np.resize(scarce[first : first + WIDTH], WIDTH))
        for service in np.flatnonzero(~is_scarce).tolist():
            self._update(service)

    def set_held(self, service: int, row: int, held: bool) -> None:
        self._cover[service, row] = held
        self._update(service)

    def _update(self, service: int) -> None:
        tables = self.value[service], self.source[service], self.moved[service]
        known = self._cover[service], self._demand[service], self._break_even_bps[service]
        _marginal_gains(*tables, *known, *self._sample)

    def _update_scarce(self, services: Ints) -> None:
        """The same for WIDTH services with one whole copy or none, as most have."""
        cover, demand = self._cover[services].T.copy(), self._demand[services].T.copy()
        break_even_bps = self._break_even_bps[services][None]
        value, regained = _scarce_gains(cover, demand, break_even_bps, *self._sample)
        self.value[services] = value.T
        self.source[services] = np.where(regained > 0, cover.argmax(axis=0), -1).T
        self.moved[services] = np.where(regained > 0, value + regained, 0.0).T


@typed_kernel(*[reads(float, 2)] * 3, reads(np.uint16, 2), reads(float, 2))
def _scarce_gains(
    cover: Floats, demand: Floats, break_even_bps: Floats, rows: NDArray[np.uint16], penalty: Floats
) -> tuple[Floats, Floats]:
    """[P, WIDTH] `value`, and what a copy there would regain if the present one were gone.

    With no second-best copy there are no branches, so each service takes one SIMD element.
    """
    value, regained = np.zeros(cover.shape), np.zeros(cover.shape)
    uses = np.empty((rows.shape[1], WIDTH))
    zero, one, rate_bps = zeros(), repeated(1.0), load(break_even_bps, 0)
    for user in range(len(rows)):
        weight, best = load(demand, rows[user, 0]), zero
        for rank in range(len(uses)):
            use = maximum(one - rate_bps * repeated(penalty[user, rank]), zero)
            best = maximum(best, use * load(cover, rows[user, rank]))
            store(uses, rank, use)
        for rank in range(len(uses)):
            row, use = rows[user, rank], load(uses, rank)
            gain = maximum(use - best, zero) + use * load(cover, row)
            store(value, row, load(value, row) + weight * gain)
            store(regained, row, load(regained, row) + weight * minimum(use, best))
    return value, regained


@typed_kernel(
    *(writes(float, 1), writes(int, 1), writes(float, 1), reads(float, 1), reads(float, 1), float),
    *(reads(np.uint16, 2), reads(float, 2)),
)
def _marginal_gains(
    value: Floats,
    source: Ints,
    moved: Floats,
    cover: Floats,
    demand: Floats,
    break_even_bps: float,
    rows: NDArray[np.uint16],  # unsigned, which spares each use a check
    penalty: Floats,  # in s/bit
) -> None:
    """One service's rows of `MarginalGains`, from each user's best and second-best copy."""
    stations, width = len(value), rows.shape[1]
    copy_at, copies, least_lost = np.empty(stations, np.int64), 0, np.empty(stations)
    for row in range(stations):
        value[row] = moved[row] = 0.0
        source[row], least_lost[row], copy_at[row] = -1, np.inf, copies
        copies += cover[row] == 1
    regained, use = np.zeros((copies, stations)), np.empty(width)
    for user in range(len(rows)):
        best, second, host = 0.0, 0.0, rows[user, 0]
        for rank in range(width):
            use[rank] = max(1 - break_even_bps * penalty[user, rank], 0.0)
            offered = use[rank] * cover[rows[user, rank]]
            host = rows[user, rank] if offered > best else host
            best, second = max(best, offered), max(second, min(best, offered))
        weight, is_copy = demand[rows[user, 0]], best > 0 and cover[host] == 1
        if is_copy:
            value[host] += weight * (best - second)
        for rank in range(width):
            row = rows[user, rank]
            if use[rank] > second:
                value[row] += weight * max(use[rank] - best, 0.0)
                if is_copy:
                    regained[copy_at[host], row] += weight * (min(use[rank], best) - second)
    for host in range(stations):
        for row in range(stations if cover[host] == 1 else 0):
            back = regained[copy_at[host], row]
            if back > 0 and value[host] - back < least_lost[row]:
                least_lost[row], source[row] = value[host] - back, host
                moved[row] = value[row] + back
