"""One user's SINR in one cluster, under zero-forcing and under MMSE combining.

`stack[:count, :width]` has the channels over the cluster's antennas: the user's own, g, and then
the interferers', G. Both receivers come down to Gram-Schmidt on these. A Gram matrix would be
cheaper, but loses the weak users where powers are far apart. `ucran_model.radio` is the reference.
"""

import numpy as np

from ucran_model.arrays import Bools, Complexes
from ucran_model.kernels.compiler import subroutine
from ucran_model.kernels.gram_schmidt import inner, orthonormalise
from ucran_model.radio import RANK_TOLERANCE


def receiver_scratch(users: int, width: int) -> tuple[Complexes, Complexes]:
    """`stack` and `rows`, for clusters of up to `width` antennas that hear up to `users`."""
    rows = np.empty((min(users, width) + 1, users + width), dtype=complex)
    return np.empty((users, width), dtype=complex), rows


@subroutine
def zf_sinr(
    rows: Complexes, stack: Complexes, nulled: Bools, count: int, width: int, leakage: bool
) -> float:
    """|w'g|^2 / (1 + sum_v |w'g_v|^2) for the zero-forcing combiner (Qin et al., equations 2, 3).

    w is g projected away from the `nulled` [count] interferers, at unit length. Without `leakage`
    the other interferers are left out, which bounds the SINR however many more are nulled.
    """
    rank, signal = 0, 0.0
    for index in range(1, count + 1):
        user = index % count  # its own channel goes last
        if user == 0 or nulled[user]:
            for d in range(width):
                rows[rank, d] = stack[user, d]
            signal = orthonormalise(rows, rank, width, RANK_TOLERANCE**2)[0] * (rank < width)
            rank += signal > 0
    noise = 1.0
    for user in range(1, count if leakage and signal > 0 else 0):
        if not nulled[user]:
            leak = inner(rows[rank - 1], stack[user], width)
            noise += leak.real**2 + leak.imag**2
    return signal / noise


@subroutine
def mmse_sinr(rows: Complexes, stack: Complexes, count: int, width: int) -> float:
    """g'(I + GG')^-1 g, the highest SINR that any linear combiner reaches.

    It is the power of [g; 0] outside the span of [G; I], and also that of [0; g] inside the span
    of [G'; I]. The form with fewer columns is used.
    """
    others = count - 1
    few_users = others <= width
    columns, head = (others, width) if few_users else (width, others)
    left = taken = 0.0
    for row in range(columns + 1):
        for d in range(others + width):
            rows[row, d] = 0
        if row < columns:
            for d in range(head):
                rows[row, d] = stack[1 + row, d] if few_users else stack[1 + d, row].conjugate()
            rows[row, head + row] = 1
        else:
            for d in range(width):
                rows[row, d if few_users else head + d] = stack[0, d]
        left, taken = orthonormalise(rows, row, others + width, 0.0)
    return left if few_users else taken
