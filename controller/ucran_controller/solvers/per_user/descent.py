"""Improving clusters under zero-forcing, one task at a time.

A move changes a neighbour's SINR only through whether their clusters meet. So each neighbour is
worked out once more per visit, with that answer reversed, and this prices every option's effect
on others. The MMSE table bounds the task's own uplink, which spares most options a projection.
"""

from typing import NamedTuple

import numpy as np

from ucran_controller.kernels.cluster_tree import EMPTY, ClusterTree
from ucran_controller.kernels.links import HeardLinks, stack_channels
from ucran_controller.kernels.receivers import receiver_scratch, zf_sinr
from ucran_controller.solvers.effort import Effort
from ucran_controller.solvers.per_user.caches import tidy_copies
from ucran_controller.solvers.per_user.clusters import Association, anchor_gain, associate
from ucran_controller.solvers.per_user.tables import Groups, Plan, SlotTables, TaskCosts
from ucran_model.arrays import Bools, Complexes, Floats, Ints
from ucran_model.kernels.compiler import inlined, kernel, subroutine

_TASKS_PER_STEP = 48
_MOST_PASSES = 5
_MOST_TRIALS = 48  # options projected per visit
_NOISE = 1e-9  # relative; a smaller gain may be rounding


class ZeroForcing(NamedTuple):
    """N is the most users that a cluster can hear, and D the most antennas that it can have."""

    links: HeardLinks
    serves: Bools  # [U, M] everyone's clusters, background users included
    undecided: Bools  # [U] users whose clusters are not yet known
    curve: Floats  # [4, T] see `Coefficients.uplink_curve`
    unserved: Floats  # [T] no uplink costs more
    joining: Floats  # [T, C]
    nulled: Bools  # [N] scratch
    stack: Complexes  # [N, D] scratch
    rows: Complexes  # scratch


def slowness(zf: ZeroForcing) -> int:
    """How many ordinary projections, of 20 users on 12 antennas, one of these is worth."""
    return max(1, zf.stack.size // (20 * 12))


def make_zf(tables: SlotTables, links: HeardLinks) -> ZeroForcing:
    """With every task's cluster empty."""
    problem = tables.problem
    serves = np.zeros(problem.channels.link.shape, dtype=bool)
    serves[problem.task_count :] = problem.users.background_clusters
    width = int(tables.tree.size.max()) * links.gain.shape[1]
    stack, rows = receiver_scratch(links.most_heard, width)
    return ZeroForcing(
        links=links,
        serves=serves,
        undecided=np.zeros(len(serves), dtype=bool),
        curve=tables.coefficients.uplink_curve(),
        unserved=tables.unserved,
        joining=tables.joining,
        nulled=np.zeros(len(stack), dtype=bool),
        stack=stack,
        rows=rows,
    )


@subroutine
def serve(tree: ClusterTree, zf: ZeroForcing, task: int, option: int) -> None:
    """Enter the task's cluster in `zf.serves`."""
    for rank in range(tree.member.shape[1]):
        station = zf.links.station[task, rank]
        if station >= 0:
            zf.serves[task, station] = tree.member[option, rank]


@inlined
def meets(tree: ClusterTree, zf: ZeroForcing, task: int, option: int, other: int) -> bool:
    """Whether the cluster of `other` shares a station with the task's `option`."""
    while option != EMPTY:
        if zf.serves[other, zf.links.station[task, tree.last[option]]]:
            return True
        option = tree.parent[option]
    return False


@subroutine
def zf_cost(tree: ClusterTree, zf: ZeroForcing, task: int, option: int) -> float:
    """The task's cluster cost for `option`; while a user that it hears is undecided, a bound."""
    count, known = stack_channels(tree, zf.links, task, option, zf.stack), True
    for index in range(1, count):
        known &= not zf.undecided[zf.links.listed[index]]
        zf.nulled[index] = meets(tree, zf, task, option, zf.links.listed[index])
    width = tree.size[option] * zf.links.gain.shape[1]
    sinr = zf_sinr(zf.rows, zf.stack, zf.nulled, count, width, known)
    cost, handover = zf.unserved[task], 0.0
    if sinr > 0:
        upload, curve = zf.curve[0, task] / np.log1p(sinr), zf.curve[:, task]
        cost = min(upload + curve[1] + curve[2] * max(upload - curve[3], 0.0), cost)
    while option != EMPTY:
        handover, option = max(handover, zf.joining[task, tree.last[option]]), tree.parent[option]
    return float(cost + handover)


class _Trials(NamedTuple):
    uplink: Floats  # [T] under zero-forcing
    stale: Bools  # [T] something has changed nearby since the last visit
    through: Floats  # [T, C] the least value seen among options with rank r
    neighbour: Ints  # [T] scratch
    rest: Floats  # [O] scratch: an option's value but for the task's own uplink
    met: Bools  # [O] scratch


class Descent:
    def __init__(self, tables: SlotTables, links: HeardLinks) -> None:
        self.tables = tables
        self.zf = make_zf(tables, links)

    def improve(self, plan: Plan, effort: Effort, settled: Plan | None = None) -> Plan:
        """A plan that is no worse than `plan`, at its true value.

        Tasks whose option and hosts are as in `settled` wait until a neighbour moves.
        """
        tables = self.tables
        current, trials = self._begin(plan)
        if settled:
            rehosted = (plan.held != settled.held)[tables.tasks.copy].any(axis=1)
            trials.stale[:] = rehosted | (plan.choice != settled.choice)
        for _ in range(_MOST_PASSES):
            self._pass(current, trials, effort, moving=True)
        held = tidy_copies(tables, current.choice, plan.held)
        return tables.plan(current.choice, held, trials.uplink)

    def benefit(self, plan: Plan, effort: Effort) -> Floats:
        """[T, C] what a new copy at each rank would gain, if only that task moved from `plan`."""
        tasks = self.tables.tasks
        current, trials = self._begin(plan._replace(held=self.tables.no_copies()))
        self._pass(current, trials, effort, moving=False)
        extra = np.maximum(tasks.hosted - tasks.assured.max(axis=1, keepdims=True), 0.0)
        base = np.minimum(trials.through.min(axis=1), self.tables.unserved)[:, None]
        return np.where(extra > 0, np.maximum(base - (trials.through - extra), 0.0), 0.0)

    def _pass(self, current: Association, trials: _Trials, effort: Effort, moving: bool) -> None:
        tables, waiting = self.tables, np.flatnonzero(trials.stale)
        stride = max(1, _TASKS_PER_STEP // slowness(self.zf))
        for first in range(0, len(waiting), stride):
            if effort.more():
                _visit(
                    tables.tree, tables.tasks, tables.band_users, self.zf, current, trials,
                    waiting[first : first + stride], moving,
                )  # fmt: skip

    def true_plan(self, plan: Plan) -> Plan:
        """`plan` at its value under zero-forcing."""
        return self.tables.plan(plan.choice, plan.held, self._begin(plan)[1].uplink)

    def _begin(self, plan: Plan) -> tuple[Association, _Trials]:
        tables = self.tables
        count, options = tables.tasks.cluster.shape
        current = Association.empty(tables, plan.held)
        trials = _Trials(
            uplink=np.empty(count),
            stale=np.ones(count, dtype=bool),
            through=np.full(tables.station.shape, np.inf),
            neighbour=np.empty(count, dtype=np.int64),
            rest=np.empty(options),
            met=np.zeros(options, dtype=bool),
        )
        _enter(tables.tree, tables.tasks, self.zf, current, plan.choice, trials.uplink)
        return current, trials


@kernel
def _enter(
    tree: ClusterTree,
    tasks: TaskCosts,
    zf: ZeroForcing,
    current: Association,
    choice: Ints,
    out: Floats,
) -> None:
    for task in range(len(choice)):
        associate(tree, tasks, current, task, choice[task])
        serve(tree, zf, task, choice[task])
    for task in range(len(choice)):
        out[task] = zf_cost(tree, zf, task, choice[task])


@kernel
def _visit(
    tree: ClusterTree,
    tasks: TaskCosts,
    users: Groups,
    zf: ZeroForcing,
    current: Association,
    trials: _Trials,
    batch: Ints,
    moving: bool,
) -> None:
    """Give each task of `batch` the option that is best for it and its neighbours together.

    If not `moving`, only fill `trials.through`.
    """
    rest = trials.rest
    for task in batch:
        trials.stale[task] = False
        best = start = current.choice[task]
        neighbours = _price_options(tree, tasks, users, zf, current, trials, task)
        least = trials.uplink[task] + rest[start]
        _note(tree, trials.through[task], start, least)
        least -= _NOISE * (trials.uplink[task] + abs(rest[start]))
        rest[start] = np.inf
        for _ in range(_MOST_TRIALS):
            floor, trial = least if moving else least + tasks.saving[task], -1
            for option in range(len(rest)):
                if tasks.cluster[task, option] + rest[option] < floor:
                    floor, trial = tasks.cluster[task, option] + rest[option], option
            if trial < 0:
                break
            uplink = zf_cost(tree, zf, task, trial)
            _note(tree, trials.through[task], trial, uplink + rest[trial])
            if moving and uplink + rest[trial] < least:
                least, best, trials.uplink[task] = uplink + rest[trial], trial, uplink
            rest[trial] = np.inf
        associate(tree, tasks, current, task, best)
        serve(tree, zf, task, best)
        for index in range(neighbours if best != start else 0):
            other = trials.neighbour[index]
            trials.stale[other] = True
            if meets(tree, zf, task, best, other) != meets(tree, zf, task, start, other):
                trials.uplink[other] = zf_cost(tree, zf, other, current.choice[other])


@inlined
def _note(tree: ClusterTree, through: Floats, option: int, value: float) -> None:
    while option != EMPTY:
        through[tree.last[option]] = min(through[tree.last[option]], value)
        option = tree.parent[option]


@subroutine
def _price_options(
    tree: ClusterTree,
    tasks: TaskCosts,
    users: Groups,
    zf: ZeroForcing,
    current: Association,
    trials: _Trials,
    task: int,
) -> int:
    """Fill `trials.rest`, and list the tasks served at the task's candidates. Returns how many."""
    rest, met, stations = trials.rest, trials.met, zf.links.station[task]
    start, neighbours = current.choice[task], 0
    rest[EMPTY] = 0.0
    for option in range(1, len(rest)):
        rank = tree.last[option]
        fits = current.spare[tasks.station_band[task, rank]] + tree.member[start, rank] > 0
        rest[option] = rest[tree.parent[option]] if fits else np.inf
    for option in range(len(rest)):
        rest[option] -= anchor_gain(tree, tasks, current.held, task, option)
    serve(tree, zf, task, EMPTY)
    for rank in range(len(stations)):
        band, station = tasks.station_band[task, rank], stations[rank]
        for entry in range(users.start[band], users.start[band + 1] if station >= 0 else 0):
            other = users.task[entry]
            new = zf.serves[other, station]
            for index in range(neighbours):
                new &= trials.neighbour[index] != other
            if not new:
                continue
            trials.neighbour[neighbours] = other
            neighbours += 1
            meeting = meets(tree, zf, task, start, other)
            zf.serves[task, station] = not meeting
            change = zf_cost(tree, zf, other, current.choice[other]) - trials.uplink[other]
            zf.serves[task, station] = False
            for option in range(len(rest)):
                if option != EMPTY:
                    shared = zf.serves[other, stations[tree.last[option]]]
                    met[option] = met[tree.parent[option]] | shared
                rest[option] += change if met[option] != meeting else 0.0
    return neighbours
