"""Choosing copies by max-sum belief propagation, given what each would gain each task.

A task bids for a copy what it would gain over its next best host. A station answers with the
copy's belief: how much more its best knapsack is worth with the copy than without. Tasks trust
beliefs more from sweep to sweep, and a growing part of each belief is fed back into it
(reinforcement), until the stations' choices settle.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ucran_controller.kernels.knapsack import knapsack
from ucran_controller.solvers.per_user.lagrangian import KNAPSACK_NODES, Lagrangian
from ucran_controller.solvers.per_user.tables import SlotTables
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.kernels.compiler import kernel, subroutine

_FIRST_TRUST, _LAST_TRUST, _LAST_FEEDBACK = 0.4, 0.7, 0.3  # parts of a belief
_SUREST = 2.0  # in mean savings; no more of a belief is fed back
_HEAD_START = 0.15  # in mean savings, of a copy that the relaxation always chose
_RARE = 1e-5  # copies that it chose less often are left out
_LINKS_PER_STEP = 30_000


class _Graph(NamedTuple):
    """N copies in order of station, and the L links to their tasks, in order of copy."""

    copy_start: Ints  # [M + 1]
    cost: Floats  # [N]
    share: Floats  # [2, N]
    link_start: Ints  # [N + 1]
    task: Ints  # [L]
    rank: Ints  # [L]
    benefit: Floats  # [L]


class _Messages(NamedTuple):
    bid: Floats  # [L]
    surplus: Floats  # [T, C] the benefit, less what it takes to have the copy held
    feedback: Floats  # [N]
    value: Floats  # [N] of each copy to its station
    held: Bools  # [N]
    other: Bools  # [N] scratch
    scratch: Ints  # [2, N]


def propagate(
    tables: SlotTables,
    dual: Lagrangian,
    sweeps: int,
    random: np.random.Generator,
    more: Callable[[], bool],
) -> Bools:
    """[copies] a set that fits, of the copies that stations have lately chosen in `dual`."""
    copies, users, benefit = tables.copies, tables.copy_users, dual.responses.benefit
    popular, saving = dual.offers.popularity > _RARE, float(tables.tasks.saving.mean())
    kept, copy = np.flatnonzero(popular), tables.tasks.copy[users.task, users.rank]
    linked = popular[copy] & (benefit[users.task, users.rank] > 0)
    task, rank = users.task[linked], users.rank[linked]
    graph = _Graph(
        copy_start=kept.searchsorted(copies.start),
        cost=copies.cost[kept] - _HEAD_START * saving * (dual.offers.popularity[kept] - 0.5),
        share=copies.share.take(kept, axis=1),
        link_start=np.append(copy[linked].searchsorted(kept), len(task)),
        task=task,
        rank=rank,
        benefit=benefit[task, rank],
    )
    bid, surplus = np.maximum(dual.offers.offer[task, rank], 0.0), np.zeros(benefit.shape)
    surplus[task, rank] = graph.benefit - bid
    feedback, value = np.zeros((2, len(kept)))
    held, other = dual.offers.chosen[kept], np.empty(len(kept), dtype=bool)
    scratch = np.empty((2, len(kept)), dtype=np.int64)
    messages = _Messages(bid, surplus, feedback, value, held, other, scratch)
    stations = np.flatnonzero(np.diff(graph.copy_start))
    progress, stride = np.linspace(0, 1, sweeps), 1 + _LINKS_PER_STEP // (len(task) + 1)
    for first in range(0, sweeps, stride):
        if not more():
            return dual.offers.chosen.copy()
        order = random.permutation(stations)
        _sweep(graph, messages, order, progress[first : first + stride], _SUREST * saving)
    result = tables.no_copies()
    result[kept] = held
    return result


@kernel
def _sweep(graph: _Graph, out: _Messages, stations: Ints, progress: Floats, surest: float) -> None:
    """Go through `stations` once for each of `progress`, which runs from 0 to 1 in all."""
    for done in progress:
        trust = _FIRST_TRUST + done * (_LAST_TRUST - _FIRST_TRUST)
        for station in stations:
            items = graph.copy_start[station], graph.copy_start[station + 1]
            for copy in range(items[0], items[1]):
                out.value[copy] = _bids(graph, out, copy) + out.feedback[copy] - graph.cost[copy]
            best = knapsack(
                out.value, graph.share, (1.0, 1.0), items, KNAPSACK_NODES, out.scratch, out.held
            )
            for copy in range(items[0], items[1]):
                belief = _belief(graph, out, items, copy, best)
                out.feedback[copy] = done * _LAST_FEEDBACK * min(max(belief, -surest), surest)
                for link in range(graph.link_start[copy], graph.link_start[copy + 1]):
                    price = max(out.bid[link] - trust * belief, 0.0)
                    out.surplus[graph.task[link], graph.rank[link]] = graph.benefit[link] - price


@subroutine
def _bids(graph: _Graph, out: _Messages, copy: int) -> float:
    """Bring the bids for `copy` up to date, and return their sum."""
    total = 0.0
    for link in range(graph.link_start[copy], graph.link_start[copy + 1]):
        task, elsewhere = graph.task[link], 0.0
        out.surplus[task, graph.rank[link]] = 0.0
        for rank in range(out.surplus.shape[1]):
            elsewhere = max(elsewhere, out.surplus[task, rank])
        out.bid[link] = max(graph.benefit[link] - elsewhere, 0.0)
        total += out.bid[link]
    return total


@subroutine
def _belief(graph: _Graph, out: _Messages, items: tuple[int, int], copy: int, best: float) -> float:
    """The best knapsack with `copy` less the best without. One of them is worth `best`."""
    value, out.value[copy], forced = out.value[copy], 0.0, not out.held[copy]
    room = 1 - forced * graph.share[0, copy], 1 - forced * graph.share[1, copy]
    rest = knapsack(out.value, graph.share, room, items, KNAPSACK_NODES, out.scratch, out.other)
    out.value[copy] = value
    return float(value + rest - best if forced else best - rest)
