"""Where a task goes under standing timing. The emulator does it, and the controller expects it."""

import numpy as np

from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.problem import NO_ANCHOR


def route(clusters: Bools, anchors: Ints, snr: Floats) -> tuple[Bools, Ints]:
    """The cluster [T, M] and the anchor [T] of each task that has just arisen.

    `clusters` [T, M] and `anchors` [T] are the standing ones, less stations that are out of
    service. `snr` [T, M] is how strongly each station hears the task, and 0 if it does not. A task
    that no member hears goes through the strongest station that does. Where the anchor is no
    longer a member, the strongest member takes its place. A task that nobody hears gets -1.
    """
    if snr.size == 0:
        return clusters, np.full(len(clusters), NO_ANCHOR)
    rows, strongest = np.arange(len(snr)), snr.argmax(axis=1)
    within = snr * clusters
    covered = within.max(axis=1) > 0
    clusters = clusters & covered[:, None]
    stays = (anchors >= 0) & clusters[rows, anchors]
    heard = snr[rows, strongest] > 0
    clusters[rows, strongest] |= heard & ~covered
    successor = np.where(covered, within.argmax(axis=1), np.where(heard, strongest, NO_ANCHOR))
    return clusters, np.where(stays, anchors, successor)
