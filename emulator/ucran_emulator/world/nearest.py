"""A sparse world, in which each of U users has channels to its C nearest stations only."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucran_model.arrays import Floats, Ints

_USERS_PER_GROUP = 64


class NearestStations:
    def __init__(self, user_xy_m: Floats, station_xy_m: Floats, count: int) -> None:
        from scipy.spatial import KDTree  # slow to import, and only needed here

        found = KDTree(station_xy_m).query(user_xy_m, list(range(1, count + 1)))[1]
        self.table: Ints = np.sort(np.asarray(found, dtype=int), axis=1)  # [U, C]
        # Neighbours share most of their stations, so each group needs one small dense product.
        by_place = KDTree(user_xy_m, leafsize=_USERS_PER_GROUP).indices
        self._groups = []
        for start in range(0, len(by_place), _USERS_PER_GROUP):
            users = by_place[start : start + _USERS_PER_GROUP]
            is_used = np.bincount(self.table[users].ravel()) > 0
            stations = np.flatnonzero(is_used)
            places = (is_used.cumsum() - 1)[self.table[users]]
            self._groups.append(
                (users, stations, places + np.arange(len(users))[:, None] * len(stations))
            )

    def product(self, left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
        """[U, C, A] the entries of `left` [U, N] times `right` [N, M, A] that are in the table."""
        result = np.empty((*self.table.shape, right.shape[2]), dtype=left.dtype)
        for users, stations, places in self._groups:
            block = left[users] @ right.take(stations, axis=1).reshape(len(right), -1)
            result[users] = block.reshape(-1, right.shape[2]).take(places, axis=0)
        return result
