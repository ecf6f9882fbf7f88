"""The last few seconds of a run: the page's percentiles, and its figures by user and station.

A task belongs to the slot in which its end became known, so a slow one is never left out.
"""

import math
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from ucran_controller.live.frame import Json, columns
from ucran_controller.loop.accounting import STAGES, EndedTask
from ucran_controller.loop.state import SlotResult
from ucran_model.arrays import Bools, Floats, Ints

WINDOW_S = 5.0
LEAST_SLOTS, MOST_SLOTS = 10, 300
MOST_TASKS = 20_000  # a large network gets a shorter window, which bounds the work of a frame

_STAGE_FIELDS = tuple(f"{stage}_s" for stage in STAGES)


class _Slot(NamedTuple):
    """Its ended tasks, also as columns: a frame would take long to visit each task."""

    tasks: list[EndedTask]
    user_ids: tuple[str, ...]
    anchor_ids: tuple[str, ...]
    arose_in: Ints  # [tasks] slot numbers
    failed: Bools  # [tasks] unserved or lost
    stages_s: Floats  # [4, tasks]
    delays_s: Floats  # [tasks]
    duration_s: float
    handovers: float
    user_s: float


class RecentSlots(NamedTuple):
    """Never changes, so other threads may read it."""

    slots: tuple[_Slot, ...] = ()  # the oldest first

    def followed_by(self, result: SlotResult, ended: list[EndedTask]) -> "RecentSlots":
        slot_s, usage = result.problem.control.slot_s, result.usage
        values = zip(*ended, strict=True) if ended else [()] * len(EndedTask._fields)
        column = dict(zip(EndedTask._fields, values, strict=True))
        stages_s = np.array([column[name] for name in _STAGE_FIELDS])
        newest = _Slot(
            tasks=ended,
            user_ids=column["user_id"],
            anchor_ids=column["anchor_id"],
            arose_in=np.array(column["slot"], int),
            failed=np.array([each in ("unserved", "lost") for each in column["outcome"]], bool),
            stages_s=stages_s,
            delays_s=stages_s.sum(axis=0),
            duration_s=slot_s,
            handovers=usage.handovers,
            user_s=usage.user_s,
        )
        count = min(max(round(WINDOW_S / slot_s), LEAST_SLOTS), MOST_SLOTS)
        slots = (*self.slots, newest)[-count:]
        while len(slots) > 1 and sum(len(each.tasks) for each in slots) > MOST_TASKS:
            slots = slots[1:]
        return RecentSlots(slots)

    def newest_means_s(self) -> list[float | None]:
        """The mean of each stage over the newest slot's tasks."""
        newest = self.slots[-1]
        return list(newest.stages_s.mean(axis=1).tolist()) if newest.tasks else [None] * len(STAGES)

    def quantiles_s(self, *shares: float) -> list[float | None]:
        """By nearest rank, as in a run's summary."""
        delays_s = np.sort(np.concatenate([each.delays_s for each in self.slots]))
        count = len(delays_s)
        return [float(delays_s[math.ceil(each * count) - 1]) if count else None for each in shares]

    def handovers_per_user_s(self) -> float | None:
        user_s = sum(each.user_s for each in self.slots)
        return sum(each.handovers for each in self.slots) / user_s if user_s else None

    def describe(self) -> Json:
        """Means by user and by anchor, and the newest task of each user that has ended."""
        slots = self.slots
        stages_s = np.concatenate([each.stages_s for each in slots], axis=1)
        failed = np.concatenate([each.failed for each in slots])
        user_ids, user = _numbered(each.user_ids for each in slots)
        anchor_ids, anchor = _numbered(each.anchor_ids for each in slots)
        in_order = np.argsort(np.concatenate([each.arose_in for each in slots]), kind="stable")
        last = np.zeros(len(user_ids), int)  # by user: a place in that order
        np.maximum.at(last, user[in_order], np.arange(len(user)))
        tasks = list(chain.from_iterable(each.tasks for each in slots))
        return {
            "duration_s": sum(each.duration_s for each in slots),
            "users": {"id": user_ids, **_means(user, stages_s, failed)},
            "anchors": {"id": anchor_ids, **_means(anchor, stages_s, failed)},
            "newest": columns(EndedTask, [tasks[row] for row in in_order[last].tolist()]),
        }


def _numbered(parts: Iterable[tuple[str, ...]]) -> tuple[list[str], Ints]:
    """The distinct ids in `parts`, and the place of each entry among them."""
    ids = list(chain.from_iterable(parts))
    index = {name: place for place, name in enumerate(dict.fromkeys(ids))}
    return list(index), np.fromiter(map(index.__getitem__, ids), int, len(ids))


def _means(group: Ints, stages_s: Floats, failed: Bools) -> Json:
    """For each group of tasks: their number, how many failed, and the mean of each stage."""
    counts = np.bincount(group)
    means_s = [(np.bincount(group, each) / counts).round(7).tolist() for each in stages_s]
    return {
        "tasks": counts.tolist(),
        "unserved": np.bincount(group[failed], minlength=len(counts)).tolist(),
        **dict(zip(_STAGE_FIELDS, means_s, strict=True)),
    }
