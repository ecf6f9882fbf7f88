"""The clusters that a user may choose from, called options. All users have the same O options.

An option is a set of ranks, and a rank is a position among a user's C candidate stations.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucran_model.arrays import Bools, Ints
from ucran_model.kernels.compiler import reads, typed_kernel

EMPTY = 0  # the option with no station

_TABLE_ENTRIES = 2**19
_FEWEST_OPTIONS, _MOST_OPTIONS = 2**8, 2**14


class ClusterTree(NamedTuple):
    """A tree in depth-first order: each option is its parent plus one weaker station."""

    parent: NDArray[np.uint32]  # [O] unsigned, which spares kernels a test for negative indices
    last: NDArray[np.uint32]  # [O] the rank that was added
    size: Ints  # [O]
    member: Bools  # [O, C]


def affordable_tree(tasks: int, candidates: int, size: int) -> tuple[ClusterTree, bool]:
    """The richest tree of a size to suit `tasks`, and whether it has every allowed cluster."""
    limit = 1 << (_TABLE_ENTRIES // max(tasks, 1)).bit_length()
    size = min(size, candidates)
    return _richest(candidates, size, min(max(limit, _FEWEST_OPTIONS), _MOST_OPTIONS))


def single_stations(candidates: int) -> ClusterTree:
    """Option r + 1 is the station of rank r alone."""
    return _richest(candidates, 1, candidates + 1)[0]


def options_of(tree: ClusterTree, member: Bools) -> Ints:
    """[T] the option for each row of `member` [T, C], less the ranks that the tree lacks."""
    return _descend(tree.parent, tree.last, np.ascontiguousarray(member))


@typed_kernel(reads(np.uint32, 1), reads(np.uint32, 1), reads(bool, 2))
def _descend(parent: NDArray[np.uint32], last: NDArray[np.uint32], member: Bools) -> Ints:
    child = np.zeros((len(parent), member.shape[1]), np.int64)
    for option in range(1, len(parent)):
        child[parent[option], last[option]] = option
    options = np.zeros(len(member), np.int64)
    for task in range(len(member)):
        for rank in range(member.shape[1]):
            if member[task, rank] and child[options[task], rank] != EMPTY:
                options[task] = child[options[task], rank]
    return options


@lru_cache(maxsize=32)
def _richest(candidates: int, size: int, limit: int) -> tuple[ClusterTree, bool]:
    """Prefer clusters that skip over stronger stations least often, then small ones."""
    limit = max(limit, candidates + 1)
    nodes = _tree(candidates, size, size, limit)
    complete = nodes is not None
    skips = 3
    while nodes is None:
        skips, size = (skips - 1, size) if skips > 1 else (1, (3 * size) // 4)
        nodes = _tree(candidates, size, skips, limit)
    parent, last, sizes = (np.array(column) for column in zip(*nodes, strict=True))
    member = np.zeros((len(nodes), candidates), dtype=bool)
    for option in range(1, len(nodes)):
        member[option] = member[parent[option]]
        member[option, last[option]] = True
    return ClusterTree(parent.astype(np.uint32), last.astype(np.uint32), sizes, member), complete


def _tree(candidates: int, size: int, skips: int, limit: int) -> list[tuple[int, int, int]] | None:
    """Each option's (parent, last, size), or None if there are more than `limit`."""
    nodes: list[tuple[int, int, int]] = []
    waiting = [(EMPTY, -1, 0, skips)]
    while waiting:
        parent, last, length, left = waiting.pop()
        if length < size:
            end = candidates if left else min(last + 2, candidates)
            waiting += [
                (len(nodes), rank, length + 1, left - (rank > last + 1))
                for rank in range(end - 1, last, -1)
            ]
        nodes.append((parent, last, length))
        if len(nodes) + len(waiting) > limit:
            return None
    return nodes
