"""The most valuable services that fit one station: a 0-1 knapsack in storage and CPU."""

import numpy as np

from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.kernels.compiler import subroutine


@subroutine
def knapsack(
    value: Floats,
    need: Floats,
    capacity: tuple[float, float],
    items: tuple[int, int],
    most_nodes: int,
    scratch: Ints,
    chosen: Bools,
) -> float:
    """Mark in `chosen` the set of most `value` whose `need` [2, n] fits, by branch and bound.

    Only the range `items` is read and written. Returns the set's value, or an upper bound on the
    best value if the search is not over after `most_nodes`. `scratch` is [2, n].
    """
    order, taken = scratch[0], scratch[1]
    count, total, storage, cpu = 0, 0.0, 0.0, 0.0
    for item in range(items[0], items[1]):
        fits = (need[0, item] <= capacity[0]) & (need[1, item] <= capacity[1])
        chosen[item], order[count] = fits & (value[item] > 0), item
        count += chosen[item]  # no branch, as it would be hard to predict
    for item in order[:count]:
        total, storage, cpu = total + value[item], storage + need[0, item], cpu + need[1, item]
    if count == 0 or (storage <= capacity[0] and cpu <= capacity[1]):
        return total
    resource = 0 if storage * capacity[1] > cpu * capacity[0] else 1
    scarce, other = need[resource], need[1 - resource]
    left, other_left = capacity[resource], capacity[1 - resource]
    for index in range(1, count):  # by value per unit of the scarcer resource
        item = order[index]
        while (
            index
            and value[item] * scarce[order[index - 1]] > value[order[index - 1]] * scarce[item]
        ):
            order[index] = order[index - 1]
            index -= 1
        order[index] = item
    best, ceiling, total, depth, index = 0.0, 0.0, 0.0, 0, 0
    for node in range(most_nodes + count):
        # Dantzig's bound: fill the rest in order, and cut the item that overflows.
        bound, space, first = total, left, -1
        for later in range(index, count):
            rest = np.uint64(order[later])  # unsigned, which spares a test for negative indices
            if (scarce[rest] <= left) & (other[rest] <= other_left):
                first = later if first < 0 else first
                if scarce[rest] > space:
                    bound += value[rest] * space / scarce[rest]
                    break
                bound, space = bound + value[rest], space - scarce[rest]
        ceiling = ceiling if node else bound
        if first < 0 and total > best:
            best = total
            for each in range(count):
                chosen[order[each]] = False
            for each in range(depth):
                chosen[order[taken[each]]] = True
        if first >= 0 and bound > best:
            taken[depth], index, sign = first, first, 1
        elif depth:
            index, sign = taken[depth - 1], -1
        else:
            return best
        item = order[index]
        total += sign * value[item]
        left, other_left = left - sign * scarce[item], other_left - sign * other[item]
        depth, index = depth + sign, index + 1
    return ceiling
