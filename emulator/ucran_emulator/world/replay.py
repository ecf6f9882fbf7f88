"""Demand that follows a request trace."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import structlog

from ucran_emulator.files.requests import read_requests
from ucran_emulator.world.demand import IDLE
from ucran_emulator.world.randomness import RandomStream
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.scenario import Scenario
from ucran_model.scenario.sources import RequestFile

_ANYONE = -1
_TOLERATED_OVERFLOW = 0.01

log = structlog.get_logger()


class ReplayedRequests:
    """Each request becomes a task in the slot that its time falls in. The trace loops.

    A user has one task a slot. A request goes to its own user if that one is present and free,
    else to a random one who is, and is dropped if there is none.
    """

    def __init__(self, scenario: Scenario, source: RequestFile, user_ids: Sequence[str]) -> None:
        trace = read_requests(source)
        catalogue = _catalogue_positions(trace.services, scenario, source.top)
        kept = [row for row, name in enumerate(trace.services) if name in catalogue]
        self._service = np.array([catalogue[trace.services[row]] for row in kept])
        self._user = _seats([trace.users[row] for row in kept], user_ids)
        time_s, slot_s = trace.time_s[kept] - trace.time_s[kept[0]], scenario.control.slot_s
        scale = source.time_scale or _fitting_step_s(time_s, len(user_ids)) / slot_s
        self._slot = _slots(time_s, scale * slot_s)
        self._stream = RandomStream(scenario.seed, "requests")
        log.info(
            "read a request trace",
            file=source.path,
            requests=len(kept),
            services=len(catalogue),
            for_other_services=len(trace.services) - len(kept),
            time_scale=float(f"{scale:.6g}"),
            slots=int(self._slot[-1]) + 1,
        )
        if dropped := _overflow(self._slot, len(user_ids)):
            log.warning(
                "some slots have more requests than users",
                file=source.path,
                dropped=dropped,
                of=len(kept),
                fix="lower demand.trace.time_scale, or add users",
            )

    def at(self, slot: int, present: Bools) -> Ints:
        frame = slot % (self._slot[-1] + 1)
        rows = slice(*self._slot.searchsorted([frame, frame + 1]))
        wanted, owner = self._service[rows], self._user[rows]
        service = np.full(len(present), IDLE)
        users, first = np.unique(owner, return_index=True)
        own = first[np.append(present, False)[users]]  # _ANYONE reads the added False
        service[owner[own]] = wanted[own]
        free = self._stream.at(slot).permutation(np.flatnonzero(present & (service == IDLE)))
        others = np.delete(wanted, own)[: len(free)]
        service[free[: len(others)]] = others
        return service


def _catalogue_positions(names: list[str], scenario: Scenario, top: int | None) -> dict[str, int]:
    """By name where the trace asks for listed services; otherwise by rank of popularity."""
    ranked = [name for name, _ in Counter(names).most_common()]
    listed = {entry.id.casefold(): k for k, entry in enumerate(scenario.services.listed)}
    if known := [name for name in ranked if name in listed]:
        return {name: listed[name] for name in known[:top]}
    ids = {entry.id: k for k, entry in enumerate(scenario.services.entries())}
    if ids.keys() >= set(ranked):
        return {name: ids[name] for name in ranked[:top]}
    return {name: k for k, name in enumerate(ranked[: top or len(ids)])}


def _seats(names: list[str], user_ids: Sequence[str]) -> Ints:
    """[N] each request's user: the one of that name, or else dealt out in order of appearance."""
    if not user_ids:
        return np.full(len(names), _ANYONE)
    dealt = {name: at % len(user_ids) for at, name in enumerate(dict.fromkeys(names))}
    seats = dealt | {name.casefold(): at for at, name in enumerate(user_ids)} | {"": _ANYONE}
    return np.array([seats[name] for name in names])


def _slots(time_s: Floats, step_s: float) -> Floats:
    # The margin keeps a time on a slot's edge in that slot, whatever rounding did to it.
    return np.floor(time_s / step_s + 1e-5)


def _overflow(slots: Floats, users: int) -> int:
    return int(np.maximum(np.unique(slots, return_counts=True)[1] - users, 0).sum())


def _fitting_step_s(time_s: Floats, users: int) -> float:
    """Nearly the most trace time a slot can cover while all but 1% of requests find a user."""
    if time_s[-1] < 1e-9:
        return 1.0
    unavoidable = _overflow(time_s, users)  # requests with the very same time
    step_s = float(time_s[-1]) * min(max(users, 1) / len(time_s), 1)
    while _overflow(_slots(time_s, step_s), users) > unavoidable + _TOLERATED_OVERFLOW * len(
        time_s
    ):
        step_s *= 0.8
    return float(f"{step_s:.2g}")
