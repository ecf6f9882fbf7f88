"""Who is heard where, so that work per user depends on its surroundings and not on the city."""

from typing import NamedTuple

import numpy as np

from ucran_controller.kernels.cluster_tree import EMPTY, ClusterTree
from ucran_model import Problem
from ucran_model.arrays import Bools, Complexes, Floats, Ints
from ucran_model.kernels.compiler import inlined, subroutine

_FEW_ANTENNAS = 4


class HeardLinks(NamedTuple):
    """Task t's candidate of rank r hears the same-band users `user[first[t, r] : end[t, r]]`."""

    band: Ints  # [U]
    station: Ints  # [T, C] padded with -1
    first: Ints  # [T, C]
    end: Ints  # [T, C]
    user: Ints  # [L]
    gain: Complexes  # [L, A] beside `user`
    most_heard: int  # no task's candidates hear more users between them
    position: Ints  # [U] scratch: where a user is in `listed`, otherwise -1
    listed: Ints  # [U] scratch


def sorting_order(keys: Ints, limit: int) -> Ints:
    """A stable argsort of the flattened `keys`, all below `limit`: by radix, where they are few."""
    return keys.ravel().astype(np.min_scalar_type(limit)).argsort(kind="stable")


def candidate_snr(problem: Problem, station: Ints) -> Floats:
    """[T, C] the SNR at each of `station` [T, C]; 0 for padding."""
    link = problem.channels.link[np.arange(len(station))[:, None], station]
    return np.where(station >= 0, problem.channels.snr[link], 0.0)


def make_links(problem: Problem, station: Ints) -> HeardLinks:
    links = problem.channels.link
    users, stations = links.shape
    heard = np.flatnonzero(links >= 0)
    user, at = np.divmod(heard, stations)
    key = problem.band_index[user] * stations + at
    order = sorting_order(key, problem.room.size)
    gain = problem.channels.gain.take(links.ravel()[heard[order]], axis=0)
    counts = np.bincount(key, minlength=problem.room.size)
    wanted = problem.band_index[: len(station), None] * stations + station
    end = counts.cumsum()[wanted]
    if gain.shape[1] > max(counts.max(), _FEW_ANTENNAS):
        gain = _without_idle_antennas(gain, counts)
    first = end - counts[wanted] * (station >= 0)
    band_size = np.bincount(problem.band_index)[problem.band_index[: len(station)]]
    return HeardLinks(
        band=problem.band_index.copy(),
        station=station,
        first=first,
        end=end,
        user=user[order],
        gain=np.ascontiguousarray(gain, dtype=np.complex128),
        most_heard=int(np.minimum((end - first).sum(axis=1), band_size).max(initial=1)),
        position=np.full(users, -1),
        listed=np.empty(users, dtype=np.int64),
    )


def _without_idle_antennas(gain: Complexes, counts: Ints) -> Complexes:
    """Rotate each station band's `counts` channels into as many dimensions. No SINR changes."""
    rotated = np.zeros((len(gain), counts.max()), dtype=complex)
    first = counts.cumsum() - counts
    for count in np.unique(counts[counts > 0]):
        entries = first[counts == count, None] + np.arange(count)
        upper = np.asarray(np.linalg.qr(gain[entries].swapaxes(1, 2), mode="r"))
        rotated[entries, :count] = upper.swapaxes(1, 2)
    return rotated


@inlined
def list_heard(links: HeardLinks, task: int, ranks: Bools) -> int:
    """List `task` and then all others heard at its `ranks` [C]. Returns how many; `unlist` next."""
    links.position[task], links.listed[0] = 0, task
    count = 1
    for rank in range(len(ranks)):
        if ranks[rank]:
            for entry in range(links.first[task, rank], links.end[task, rank]):
                user = links.user[entry]
                if links.position[user] < 0:
                    links.position[user], links.listed[count] = count, user
                    count += 1
    return count


@inlined
def unlist(links: HeardLinks, count: int) -> None:
    for index in range(count):
        links.position[links.listed[index]] = -1


@subroutine
def stack_channels(
    tree: ClusterTree, links: HeardLinks, task: int, option: int, stack: Complexes
) -> int:
    """Put the channels that the option hears in rows of `stack`, as `listed`. Returns how many."""
    antennas = links.gain.shape[1]
    count = list_heard(links, task, tree.member[option])
    for index in range(count):
        for column in range(tree.size[option] * antennas):
            stack[index, column] = 0
    while option != EMPTY:
        rank, offset = tree.last[option], (tree.size[option] - 1) * antennas
        for entry in range(links.first[task, rank], links.end[task, rank]):
            index = links.position[links.user[entry]]
            for antenna in range(antennas):
                stack[index, offset + antenna] = links.gain[entry, antenna]
        option = tree.parent[option]
    unlist(links, count)
    return count
