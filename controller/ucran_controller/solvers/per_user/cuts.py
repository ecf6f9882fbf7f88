"""Odd-set cuts, which tighten the relaxation where it serves tasks from halves of copies.

Take an odd number n of tasks, and some pairs of them, each with a copy that could host both. A task
has one host, so at most (n - 1) / 2 of those pairs are hosted together:

    sum over pairs (hosts the first + hosts the second - the copy is held) <= (n - 1) / 2

Three tasks and half a copy for each two of them make 3/2 on the left and 1 on the right. These are
{0, 1/2}-Chvátal-Gomory cuts, and Gaussian elimination modulo 2 finds violated ones. A link is a
task's candidate, numbered task * C + rank.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ucran_controller.solvers.per_user.tables import SlotTables
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.kernels.compiler import inlined, kernel, subroutine

_BLOCK = 128  # tasks that go through one elimination
_RARE = 0.01  # a copy that is held less often counts as never held
_MOST_SLACK = 0.8  # a cut is violated by (1 - slack) / 2
_TASK_SLACK = 0.01  # prefers small sets
_NEAR = 0.15  # in savings: a link this close to making an offer may soon make one


class OddCuts(NamedTuple):
    """The tasks and the pairs of J cuts, each in order of cut."""

    task_start: Ints  # [J + 1]
    task: Ints
    pair_start: Ints  # [J + 1]
    pair: NDArray[np.uint32]  # [P, 3] two links, and their copy; unsigned, for faster kernels

    @classmethod
    def none(cls) -> "OddCuts":
        start = np.zeros(1, dtype=np.int64)
        return cls(start, start[:0], start, np.zeros((0, 3), dtype=np.uint32))

    def replaced(self, kept: Bools, new: "OddCuts") -> "OddCuts":
        """Those that are `kept` [J], and then the `new` ones."""
        tasks, pairs = np.diff(self.task_start), np.diff(self.pair_start)
        return OddCuts(
            _starts(np.append(tasks[kept], np.diff(new.task_start))),
            np.append(self.task[kept.repeat(tasks)], new.task),
            _starts(np.append(pairs[kept], np.diff(new.pair_start))),
            np.concatenate([self.pair[kept.repeat(pairs)], new.pair]),
        )


class _Elimination(NamedTuple):
    """A row is a set of a block's tasks. Its columns are those tasks, and then their copies."""

    odd: Bools  # [_BLOCK, columns] it has the task, or an odd number of its tasks use the copy
    slack: Floats  # [columns] what the column adds to the slack of a row in which it is set
    waiting: Bools  # [columns] not yet eliminated
    column: Ints  # [copies] or -1
    row_slack: Floats  # [_BLOCK] infinite once the row has been a pivot
    least: Floats  # [N] the least slack that each row has had while its size was odd
    found: Bools  # [N, _BLOCK] its tasks then


def violated_cuts(
    tables: SlotTables, held: Floats, hosting: Floats, benefit: Floats, hit: Floats
) -> OddCuts:
    """Cuts that the relaxation breaks on average.

    `held` [copies] is how often it holds each copy, and `hosting` [T, C] how often it uses each
    link. `benefit` [T, C] and `hit` [T] are as in the Lagrangian.
    """
    copy, offer = tables.tasks.copy, benefit - hit[:, None]
    share = held[copy]
    uses = (hosting > share / 2) & (share > _RARE)
    slack = np.minimum(hosting, share - hosting).sum(axis=1) + _TASK_SLACK
    slack += np.maximum(1 - hosting.sum(axis=1), 0) * (hit < _NEAR / 2 * tables.tasks.saving)
    order, start = _blocks(tables, uses & (share < 1 - _RARE))
    columns = _BLOCK * (1 + copy.shape[1])
    work = _Elimination(
        odd=np.empty((_BLOCK, columns), dtype=bool),
        slack=np.empty(columns),
        waiting=np.empty(columns, dtype=bool),
        column=np.full(len(held), -1),
        row_slack=np.empty(_BLOCK),
        least=np.full(len(order), _MOST_SLACK),
        found=np.zeros((len(order), _BLOCK), dtype=bool),
    )
    _search(copy[order], uses[order], slack[order], held, start, work)
    rows = np.flatnonzero(work.least < _MOST_SLACK)
    rows = rows[np.unique(work.least[rows].round(12), return_index=True)[1]]  # equal sets, once
    cut, member = np.nonzero(work.found[rows])
    task = order[start[start.searchsorted(rows, "right") - 1][cut] + member]
    near = (offer > -_NEAR * tables.tasks.saving[:, None]) & (tables.tasks.hosted > 0)
    pair_cut, pair = _pairs(cut, task, copy, near, hosting - share / 2, offer)
    each = np.arange(len(rows) + 1)
    return OddCuts(
        cut.searchsorted(each), task, pair_cut.searchsorted(each), pair.astype(np.uint32)
    )


def _starts(counts: Ints) -> Ints:
    return np.append(0, counts.cumsum())


def _blocks(tables: SlotTables, split: Bools) -> tuple[Ints, Ints]:
    """The tasks with a `split` [T, C] link, neighbours together, and where each block starts."""
    task, copy = np.nonzero(split)[0], tables.tasks.copy[split]
    count = len(split)
    nodes = count + len(tables.copies.cost)
    ends = np.append(task, count + copy), np.append(count + copy, task)
    graph = csr_array((np.ones(2 * len(task), dtype=bool), ends), shape=(nodes, nodes))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int64)
    order = order[order < count]
    order = order[split[order].any(axis=1)]
    service = tables.problem.tasks.service[order]
    by_service = service.argsort(kind="stable")
    place = np.arange(len(order)) - service[by_service].searchsorted(service[by_service])
    return order[by_service], np.append(np.flatnonzero(place % _BLOCK == 0), len(order))


def _pairs(
    cut: Ints, task: Ints, copy: Ints, near: Bools, worth: Floats, offer: Floats
) -> tuple[Ints, Ints]:
    """Pair off the `near` links of each cut's tasks, copy by copy. Returns cuts [P] and pairs.

    A pair adds the `worth` [T, C] of its two links to the left side of its cut.
    """
    links = np.flatnonzero(near)
    merit = worth.round(2) + offer * (0.004 / abs(offer).max(initial=1e-300))  # within ±1
    links = links[(2 * copy - merit).take(links).argsort(kind="stable")]
    place = np.empty(copy.shape, dtype=np.int64)
    place.ravel()[links] = np.arange(len(links))
    keys = np.sort((cut[:, None] * copy.size + place[task])[near[task]])
    cut = keys // copy.size
    link = links[keys - cut * copy.size]
    host, index = copy.ravel()[link], np.arange(len(link))
    follows = np.append(False, (cut[1:] == cut[:-1]) & (host[1:] == host[:-1]))[: len(link)]
    second = np.flatnonzero((index - np.maximum.accumulate(index * ~follows)) % 2)
    second = second[worth.ravel()[link[second - 1]] + worth.ravel()[link[second]] > -1e-3]
    return cut[second], np.stack([link[second - 1], link[second], host[second]], axis=1)


@kernel
def _search(
    copy: Ints, uses: Bools, slack: Floats, held: Floats, start: Ints, work: _Elimination
) -> None:
    """Fill `work.least` and `work.found`. The first three arguments are in the blocks' order."""
    for block in range(len(start) - 1):
        first, count = start[block], start[block + 1] - start[block]
        width = count
        for row in range(count):
            work.slack[row] = slack[first + row]
            for rank in range(copy.shape[1]):
                each = copy[first + row, rank]
                if uses[first + row, rank] and work.column[each] < 0:
                    work.column[each], work.slack[width] = width, held[each]
                    width += 1
        for row in range(count):
            for column in range(width):
                work.odd[row, column], work.waiting[column] = column == row, True
            for rank in range(copy.shape[1]):
                if uses[first + row, rank]:
                    work.odd[row, work.column[copy[first + row, rank]]] = True
            work.row_slack[row] = _slack(work, row, width)
        for row in range(count):
            for rank in range(copy.shape[1]):
                work.column[copy[first + row, rank]] = -1
        _eliminate(work, first, count, width)


@subroutine
def _eliminate(work: _Elimination, first: int, count: int, width: int) -> None:
    """Clear the columns of most slack first, and note the odd sets that come up on the way."""
    for _ in range(width):
        column, most = 0, -np.inf
        for each in range(width):
            if work.waiting[each] and work.slack[each] > most:
                column, most = each, work.slack[each]
        work.waiting[column] = False
        pivot, least = -1, np.inf
        for row in range(count):
            if work.odd[row, column] and work.row_slack[row] < least:
                pivot, least = row, work.row_slack[row]
        if pivot < 0:
            continue
        work.row_slack[pivot] = np.inf
        for row in range(count):
            if row == pivot or not work.odd[row, column]:
                continue
            for each in range(width):
                work.odd[row, each] ^= work.odd[pivot, each]
            size, slack = 0, _slack(work, row, width)
            for each in range(count):
                size += work.odd[row, each]
            if work.row_slack[row] < np.inf:
                work.row_slack[row] = slack
            if size % 2 and size > 1 and slack < work.least[first + row]:
                work.least[first + row] = slack
                for each in range(count):
                    work.found[first + row, each] = work.odd[row, each]


@inlined
def _slack(work: _Elimination, row: int, width: int) -> float:
    total = 0.0
    for column in range(width):
        total += work.slack[column] * work.odd[row, column]
    return total
