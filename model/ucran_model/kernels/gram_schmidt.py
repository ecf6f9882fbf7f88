"""Gram-Schmidt on the rows of a complex matrix, of which the first `width` columns count."""

import numpy as np

from ucran_model.arrays import Complexes
from ucran_model.kernels.compiler import inlined, subroutine


@subroutine
def orthonormalise(rows: Complexes, last: int, width: int, floor: float) -> tuple[float, float]:
    """Take the orthonormal `rows[:last]` out of `rows[last]`, and scale it to length 1.

    Returns the power that was left and the power that was taken out. What is left counts as 0 if
    it is under `floor` times the power at the start.
    """
    rest, taken = rows[last], 0.0
    power = left = inner(rest, rest, width).real
    for _ in range(2):
        for row in range(last):
            overlap = inner(rows[row], rest, width)
            for d in range(width):
                rest[d] -= overlap * rows[row, d]
            taken += overlap.real**2 + overlap.imag**2
        left = inner(rest, rest, width).real
        if left > 0.01 * power:  # little has cancelled, so rounding needs no second pass
            break
    if left <= floor * power:
        return 0.0, taken
    scale = 1 / np.sqrt(left)
    for d in range(width):
        rest[d] *= scale
    return left, taken


@inlined
def inner(left: Complexes, right: Complexes, width: int) -> complex:
    total = 0j
    for d in range(width):
        total += left[d].conjugate() * right[d]
    return total
