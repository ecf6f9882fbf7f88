"""Moving averages of what is heard of each user and each link, over `window` slots.

Shapes: U users, M stations, L links.
"""

import numpy as np
from numpy.typing import NDArray

from ucran_controller.loop.catalogue import NO_TASK
from ucran_model.arrays import Floats, Ints
from ucran_model.kernels.compiler import reads, typed_kernel
from ucran_model.limits import MAX_QUANTITY

# The columns of the table of users. BITS and CYCLES are means over TASKS_SEEN tasks of SERVICE.
BAND, POWER_W, SERVICE, BITS, CYCLES, TASKS_SEEN, ACTIVITY, IDLE_SLOTS, PERSISTENCE = range(9)


@typed_kernel(
    *(reads(float, 2), reads(int, 1), reads(int, 1), reads(float, 1)),
    *(reads(int, 1), reads(float, 1), reads(float, 1), int, bool),
)
def average_users(
    before: Floats,  # [U, 9] with NaN for an average of nothing
    source: Ints,  # [U] each user's row in the arrays below; -1 if it was not heard
    band: Ints,
    power_w: Floats,
    service: Ints,  # this and the next two only for the first rows, which have a task
    bits: Floats,
    cycles: Floats,
    window: int,
    with_activity: bool,  # only standing decisions need to foresee tasks
) -> Floats:
    """[U, 9] the table of users after one more slot."""
    users = before.copy()
    for index in range(len(users)):
        own, row = users[index], source[index]
        own[IDLE_SLOTS] += 1
        if row >= 0:
            own[IDLE_SLOTS], own[BAND], own[POWER_W] = 0, band[row], power_w[row]
        asks = 0 <= row < len(service)
        if with_activity:
            mean = own[ACTIVITY]
            own[ACTIVITY] = asks if np.isnan(mean) else mean + (asks - mean) / window
        if not asks:
            continue
        repeats, mean = own[SERVICE] == service[row], own[PERSISTENCE]
        own[PERSISTENCE] = repeats if np.isnan(mean) else mean + (repeats - mean) / window
        if own[SERVICE] == NO_TASK:
            own[PERSISTENCE] = np.nan
        # Tasks for services outside the catalogue have the largest size, and must not enter a mean.
        if not repeats or max(own[CYCLES], cycles[row]) >= MAX_QUANTITY:
            own[BITS] = own[CYCLES] = own[TASKS_SEEN] = 0
        own[SERVICE], own[TASKS_SEEN] = service[row], min(own[TASKS_SEEN] + 1, window)
        own[BITS] += (bits[row] - own[BITS]) / own[TASKS_SEEN]
        own[CYCLES] += (cycles[row] - own[CYCLES]) / own[TASKS_SEEN]
    return users


@typed_kernel(reads(int, 2), reads(int, 2), reads(np.float32, 2), reads(float, 1), int, int)
def average_links(
    before: Ints,  # [U, M] rows of `averages`, or -1
    now: Ints,  # [U, M] rows of `snr`, or -1
    averages: NDArray[np.float32],  # mean SNR, samples in it, and slots missed; the last row is 0
    snr: Floats,  # the last entry is 0
    reporting: int,  # stations; the columns beyond them are silent ones
    window: int,
) -> tuple[Ints, NDArray[np.float32], Ints]:
    """The new [U, M] links, [L + 1, 3] averages, and [2, L + 1] entries of `before` and `now`.

    mean += (SNR - mean) / min(samples, window): a plain mean at first, and an exponential one
    later. A station that does not hear a user whom others hear counts as an SNR of 0, and the link
    is forgotten after a whole window of that.
    """
    most, count = len(averages) + len(snr), 0
    link, after = np.empty(now.shape, np.int64), np.zeros((most, 3), np.float32)
    origin = np.empty((most, 2), np.int64)
    for user in range(len(now)):
        is_heard = False
        for new in now[user]:
            is_heard |= new >= 0
        for station in range(now.shape[1]):
            old, new, link[user, station] = before[user, station], now[user, station], -1
            if old < 0 and new < 0:
                continue
            sampled = is_heard and station < reporting
            missed = (averages[old, 2] + sampled) * (new < 0)
            if missed <= window:
                mean, samples = averages[old, 0], min(averages[old, 1] + sampled, window)
                after[count, 0] = mean + sampled * (snr[new] - mean) / samples
                after[count, 1], after[count, 2] = samples, missed
                link[user, station], origin[count, 0], origin[count, 1] = count, old, new
                count += 1
    origin[count, 0] = origin[count, 1] = -1
    return link, after[: count + 1], origin[: count + 1].T
