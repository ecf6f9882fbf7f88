"""Demand that follows a request trace."""

from collections.abc import Sequence

import numpy as np
import structlog

from ucran_emulator.files import findings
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
        from ucran_emulator.files.requests import read_requests

        trace = read_requests(source)
        requested = np.bincount(trace.service)
        by_appearance = _in_order_of_appearance(trace.service)
        ranked = by_appearance[np.argsort(-requested[by_appearance], kind="stable")].tolist()
        names = trace.service_names
        catalogue = _catalogue_positions([names[at] for at in ranked], scenario, source.top)
        service = np.array([catalogue.get(name, IDLE) for name in names], np.int32)[trace.service]
        kept = service != IDLE
        self._service = service[kept]
        self._user = _assigned_users(trace.user[kept], trace.user_names, user_ids)
        time_s, slot_s = trace.time_s[kept], scenario.control.slot_s
        time_s -= time_s[0]
        scale = source.time_scale or _fitting_step_s(time_s, len(user_ids)) / slot_s
        self._slot = _slots(time_s, scale * slot_s)
        self._stream = RandomStream(scenario.seed, "requests")
        log.info(
            "read a request trace",
            file=source.path,
            requests=len(time_s),
            services=len(catalogue),
            for_other_services=len(kept) - len(time_s),
            time_scale=float(f"{scale:.6g}"),
            slots=int(self._slot[-1]) + 1,
        )
        findings.current().request_times_s = trace.time_s
        findings.current().inputs["requests"] = trace.facts | {
            "top": [[names[at], int(requested[at])] for at in ranked[:3]],
            "replayed": len(time_s),
            "time_scale": float(f"{scale:.6g}"),
            "run_slots": int(self._slot[-1]) + 1,
        }
        if dropped := _overflow(self._slot, len(user_ids)):
            findings.warn(
                "some slots have more requests than users",
                source.path,
                dropped=dropped,
                of=len(time_s),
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


def _catalogue_positions(ranked: list[str], scenario: Scenario, top: int | None) -> dict[str, int]:
    """By name where the trace asks for listed services; otherwise by rank of popularity."""
    listed = {entry.id.casefold(): k for k, entry in enumerate(scenario.services.listed)}
    if known := [name for name in ranked if name in listed]:
        return {name: listed[name] for name in known[:top]}
    ids = {entry.id: k for k, entry in enumerate(scenario.services.entries())}
    if ids.keys() >= set(ranked):
        return {name: ids[name] for name in ranked[:top]}
    return {name: k for k, name in enumerate(ranked[: top or len(ids)])}


def _in_order_of_appearance(codes: Ints) -> Ints:
    """The different values of `codes` [N], which are small and not negative."""
    first = np.full(codes.max() + 1, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    return np.argsort(first)[: np.count_nonzero(first < len(codes))]


def _assigned_users(asker: Ints, names: list[str], user_ids: Sequence[str]) -> Ints:
    """[N] each request's user: the one of that name, or else dealt out in order of appearance."""
    users = np.full(len(names), _ANYONE)
    named = {name.casefold(): at for at, name in enumerate(user_ids)} | {"": _ANYONE}
    for turn, at in enumerate(_in_order_of_appearance(asker).tolist() if user_ids else ()):
        users[at] = named.get(names[at], turn % len(user_ids))
    return users[asker]


def _slots(time_s: Floats, step_s: float) -> Floats:
    # The margin keeps a time on a slot's edge in that slot, whatever rounding did to it.
    return np.floor(time_s / step_s + 1e-5)


def _overflow(slots: Floats, users: int) -> int:
    """How many of `slots`, which are in order, come after `users` others in the same slot."""
    return int(np.count_nonzero(slots[users:] == slots[: max(len(slots) - users, 0)]))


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
