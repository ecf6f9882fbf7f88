"""Finding the few places of a file that lie far from all the others."""

import numpy as np

from ucran_model.arrays import Bools, Floats, Ints

_METRES_PER_DEGREE = 111_195
_REGION_M = 200e3
_ROAD_SPEED_MPS = 50
_TRIP_S = 3600


def flat_m(points: Floats, in_degrees: bool) -> Floats:
    """[N, 2] metres from the median of `points` [N, 2], roughly."""
    offsets: Floats = points - np.median(points, axis=0)
    if in_degrees:
        lon = (points[:, 0] - points[len(points) // 2, 0] + 180) % 360 - 180  # across the date line
        offsets[:, 0] = (lon - np.median(lon)) * np.cos(np.radians(np.median(points[:, 1])))
        offsets *= _METRES_PER_DEGREE
    return offsets


def far_off(xy_m: Floats) -> Bools:
    """[N] the farthest few of `xy_m` [N, 2], if empty land parts them from the rest.

    A few are 5% of the rows, or up to ten if that is within 20%. They must lie three times as far
    out as 80% of the rows do. The nearest of them must also lie beyond 25 km and half as far again
    as the last place that stays, or beyond 5 km and ten times as far. A file that covers a whole
    country has no strays, only islands.
    """
    radius_m = np.hypot(*xy_m.T)
    ranked, count = np.sort(radius_m), len(radius_m)
    few = max(count // 20, min(count // 5, 10))
    outer, inner = ranked[count - few :], ranked[count - few - 1 : -1]
    parted = ((outer > 25e3) & (outer > 1.5 * inner)) | ((outer > 5e3) & (outer > 10 * inner))
    bulk_m = ranked[count - count // 5 - 1]
    parted &= (outer > 3 * bulk_m) & (bulk_m < _REGION_M)
    return np.asarray(radius_m >= outer[parted].min(initial=np.inf))


def not_driven_to(far: Bools, xy_m: Floats, track: Ints, time_s: Floats) -> Bools:
    """[N] the `far` fixes, but for each stretch that its track reaches or leaves at road speed."""
    order = np.lexsort((time_s, track))
    is_far, step_s = far[order], np.diff(time_s[order])
    step_m = np.hypot(*np.diff(xy_m[order], axis=0).T)
    driven = (np.diff(track[order]) == 0) & (step_s <= _TRIP_S)
    driven &= step_m <= _ROAD_SPEED_MPS * step_s
    stretch = np.concatenate([[0], np.cumsum(~driven)])
    strays = np.empty_like(far)
    strays[order] = ~np.isin(stretch, stretch[~is_far])
    return strays
