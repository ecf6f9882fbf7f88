"""Snapshots with their optimal answers: generated and solved by brute force, or outside data."""

import json
from functools import cache

import pytest

from support import brute_force, needs
from support.instances import random_snapshot

FAMILIES = {
    "single": {"tasks": 1, "stations": 10, "background": 3, "bands": 1, "unequal": False},
    "shared": {"stations": 7, "unequal": False, "unreported": 0.0},
    "mixed": {"stations": 6, "tasks": 4},
    "mixed-mmse": {"stations": 6, "tasks": 4, "receiver": "mmse"},
    "per-user-zf": {"clustering": "per-user"},
    "per-user-mmse": {"clustering": "per-user", "receiver": "mmse"},
}
each_source = pytest.mark.parametrize("source", ["generated", "outside"])


def cases(source):
    """Pairs of a snapshot and its answer, by name.

    An answer has `objective`, `clusters`, `cache` and perhaps `sinr`. For the outside cases whose
    names start with "city", it is only the best known.
    """
    if source == "generated":
        return {f"{family}-{n}": _generated(family, n) for family in FAMILIES for n in (1, 2)}
    answers = needs.shared("slots").glob("*.expected.json")
    return {name: _outside(name) for name in sorted(path.name.split(".")[0] for path in answers)}


def case(source, family):
    return _generated(family, 1) if source == "generated" else _outside(f"{family}-1")


@cache
def _generated(family, number):
    snapshot = random_snapshot(100 + number, **FAMILIES[family])
    reference = brute_force.Reference(snapshot)
    best = reference.optimum()
    sinr = {user: reference.sinr(user, best.clusters) for user in best.clusters}
    return snapshot, best._asdict() | {"sinr": sinr}


def _outside(name):
    paths = (needs.shared(f"slots/{name}{ending}") for ending in (".json", ".expected.json"))
    return tuple(json.loads(path.read_text()) for path in paths)
