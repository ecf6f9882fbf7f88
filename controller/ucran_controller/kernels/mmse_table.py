"""The MMSE SINR of every option of every task: g' (I + sum_v g_v g_v')^-1 g.

Each entry of the table is at least the true SINR under either receiver, which keeps every bound
that is built on it true. N is the number of users heard, and R = C * A the candidates' antennas.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ucran_controller.kernels import simd
from ucran_controller.kernels.cluster_tree import EMPTY, ClusterTree
from ucran_controller.kernels.links import (
    HeardLinks,
    candidate_snr,
    list_heard,
    stack_channels,
    unlist,
)
from ucran_controller.kernels.receivers import mmse_sinr, receiver_scratch
from ucran_controller.kernels.simd import WIDTH, load, store, zeros
from ucran_model import Problem
from ucran_model.arrays import Bools, Complexes, Floats
from ucran_model.kernels.compiler import inlined, kernel, subroutine

_MOST_ROWS = 256  # the covariances of eight tasks then take 8 MiB
_MOST_PRODUCTS = 4e9  # complex multiplications for one table
_PRODUCTS_PER_STEP = 8e6
# A covariance rounds the noise floor by about eps times the interference on its diagonal.
_ROUNDING = 4 * np.finfo(float).eps
_MOST_INTERFERENCE = 1e9


class _TableScratch(NamedTuple):
    """A task to each SIMD element. Complex numbers take two entries: real, then imaginary."""

    channel: Floats  # [R, 2 N, WIDTH] of the interferers
    covariance: Floats  # [R + 1, 2 R, WIDTH] lower triangle of I + sum_v g_v g_v', and then g'
    factor: Floats  # [R + 1, 2 * the largest cluster's antennas, WIDTH]
    sinr: Floats  # [O, WIDTH]
    interference: Floats  # [T] the largest diagonal entry of each covariance
    everywhere: Bools  # [C] all set


def sinr_table(
    problem: Problem, links: HeardLinks, tree: ClusterTree, more: Callable[[], bool]
) -> Floats:
    """[T, O] linear. Once `more` or the work limit says stop, the other tasks keep their SNR."""
    table: Floats = candidate_snr(problem, links.station) @ tree.member.T.astype(float)
    antennas = links.gain.shape[1]
    rows, columns = tree.member.shape[1] * antennas, int(tree.size.max()) * antennas
    heard = links.most_heard
    products = rows**2 * heard / 2 + float((tree.size**2).sum()) * antennas**3
    if rows > _MOST_ROWS:
        return table
    count = min(len(table), int(_MOST_PRODUCTS / products))
    work = _TableScratch(
        channel=simd.aligned(rows, 2 * heard),
        covariance=simd.aligned(rows + 1, 2 * rows),
        factor=simd.aligned(rows + 1, 2 * columns),
        sinr=simd.aligned(len(tree.size)),
        interference=np.zeros(len(table)),
        everywhere=np.ones(tree.member.shape[1], dtype=bool),
    )
    work.sinr[EMPTY] = 0.0
    stride = WIDTH * max(1, int(_PRODUCTS_PER_STEP / products / WIDTH))
    for first in range(0, count, stride):
        if not more():
            break
        _fill(tree, links, work, table, first, min(first + stride, count))
    work_left = _MOST_PRODUCTS / 10
    for task in np.flatnonzero(work.interference > _MOST_INTERFERENCE).tolist():
        work_left -= len(tree.size) * (heard + columns) * columns**2
        if work_left < 0 or not more():
            break
        _fill_exactly(tree, links, *receiver_scratch(heard, columns), task, table[task])
    return table


@kernel
def _fill_exactly(
    tree: ClusterTree, links: HeardLinks, stack: Complexes, rows: Complexes, task: int, out: Floats
) -> None:
    """Fill `out` [O] without a covariance, which keeps the noise floor at any power."""
    for option in range(1, len(out)):
        count = stack_channels(tree, links, task, option, stack)
        out[option] = mmse_sinr(rows, stack, count, tree.size[option] * links.gain.shape[1])


@inlined
def _inner(matrix: Floats, row: int, other: int, count: int) -> tuple[Any, Any]:
    """The real and imaginary part of sum_{k < count} matrix[row, k] conj(matrix[other, k])."""
    left, right = matrix[row], matrix[other]
    ac = bd = bc = ad = zeros()  # four sums, so that no product waits for the one before
    for k in range(0, 2 * count, 2):
        a, b, c, d = load(left, k), load(left, k + 1), load(right, k), load(right, k + 1)
        ac, bd, bc, ad = ac + a * c, bd + b * d, bc + b * c, ad + a * d
    return ac + bd, bc - ad


@kernel
def _fill(
    tree: ClusterTree, links: HeardLinks, work: _TableScratch, table: Floats, first: int, end: int
) -> None:
    """Replace the rows from `first` up to `end` of `table`, where a covariance is sound."""
    for start in range(first, end, WIDTH):
        filled = min(WIDTH, end - start)
        others = _gather(links, work, start, filled)
        for row in range(len(work.channel)):
            out = work.covariance[row]
            for column in range(row + 1):
                real, imaginary = _inner(work.channel, row, column, others)
                store(out, 2 * column, real)
                store(out, 2 * column + 1, imaginary)
            for element in range(WIDTH):
                out[2 * row, element] += 1
                if element < filled and out[2 * row, element] > work.interference[start + element]:
                    work.interference[start + element] = out[2 * row, element]
        _factorise(tree, work, links.gain.shape[1])
        for element in range(filled):
            interference = work.interference[start + element]
            for option in range(len(work.sinr) if interference <= _MOST_INTERFERENCE else 0):
                table[start + element, option] = work.sinr[option, element] * (
                    1 + _ROUNDING * interference
                )


@subroutine
def _gather(links: HeardLinks, work: _TableScratch, start: int, filled: int) -> int:
    """Lay out the channels of the tasks from `start` on. Returns the most interferers of any."""
    channel, own, antennas = work.channel, work.covariance[-1], links.gain.shape[1]
    others = 0
    for entry in range(len(own)):
        store(own, entry, zeros())
    for element in range(filled):
        task = start + element
        count = list_heard(links, task, work.everywhere)
        for row in range(len(channel)):
            for entry in range(2 * others, 2 * (count - 1)):
                store(channel[row], entry, zeros())
        others = max(others, count - 1)
        for rank in range(len(work.everywhere)):
            for entry in range(links.first[task, rank], links.end[task, rank]):
                column = 2 * (links.position[links.user[entry]] - 1)
                for antenna in range(antennas):
                    row, gain = rank * antennas + antenna, links.gain[entry, antenna]
                    if column >= 0:
                        channel[row, column, element] = gain.real
                        channel[row, column + 1, element] = gain.imag
                    else:
                        own[2 * row, element], own[2 * row + 1, element] = gain.real, -gain.imag
        unlist(links, count)
    return others


@subroutine
def _factorise(tree: ClusterTree, work: _TableScratch, antennas: int) -> None:
    """Fill `work.sinr` by Cholesky: the factor's last row is (L^-1 g)', of norm^2 the SINR.

    An option keeps its parent's columns of the factor and adds those of one station.
    """
    factor, own, options = work.factor, len(work.channel), len(tree.size)
    for option in range(1, options):
        size, start = tree.size[option], tree.last[option] * antennas
        has_children = option + 1 < options and tree.size[option + 1] > size
        end = own if has_children else start + antennas
        sinr = load(work.sinr, tree.parent[option])
        for antenna in range(antennas):
            pivot, column = start + antenna, (size - 1) * antennas + antenna
            known = _inner(factor, pivot, pivot, column)[0]
            scale = real = imaginary = simd.inverse_root(
                load(work.covariance[pivot], 2 * pivot) - known
            )
            for index in range(pivot + 1, end + 1):
                row = index if index < end else own
                real, imaginary = _inner(factor, row, pivot, column)
                real = (load(work.covariance[row], 2 * pivot) - real) * scale
                imaginary = (load(work.covariance[row], 2 * pivot + 1) - imaginary) * scale
                store(factor[row], 2 * column, real)
                store(factor[row], 2 * column + 1, imaginary)
            sinr = sinr + real * real + imaginary * imaginary
        store(work.sinr, option, sinr)
