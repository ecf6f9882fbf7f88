"""Stations, users and services come and go, so what is remembered is matched by id."""

from collections.abc import Sequence

import numpy as np

from ucran_model.arrays import Ints


def positions(wanted: Sequence[object], among: Sequence[object]) -> Ints:
    """Where each of `wanted` is in `among`, or -1."""
    if wanted == among:
        return np.arange(len(wanted))
    position = {name: index for index, name in enumerate(among)}
    return np.array([position.get(name, -1) for name in wanted], dtype=np.int64)
