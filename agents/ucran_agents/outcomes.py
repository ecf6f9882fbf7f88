"""The tasks that a station still owes an Outcome for."""

from collections.abc import Iterable

import structlog

from ucran_agents import validation, wire
from ucran_agents.backend import Backend, LoadFailure, Outcome
from ucran_model import InputError
from ucran_protos.checks import BadMessageError
from ucran_protos.v1 import station_pb2 as pb

MAX_REASON_CHARACTERS = 400
_MAX_OPEN_SLOTS = 4096  # bounds memory under a backend that reports no outcomes

log = structlog.get_logger()


def reason_text(reason: object) -> str:
    """`reason` as short, valid UTF-8."""
    return str(reason)[:MAX_REASON_CHARACTERS].encode(errors="replace").decode()


def events_of(backend: Backend) -> list[Outcome | LoadFailure]:
    return validation.items("what outcomes() returns", backend.outcomes())


class OpenTasks:
    """Lets each anchored task of one epoch be reported once, and nothing else."""

    def __init__(self) -> None:
        self._users_by_slot: dict[int, set[str]] = {}

    def open(self, slot: int, user_ids: set[str]) -> None:
        if user_ids:
            self._users_by_slot[slot] = user_ids
        if len(self._users_by_slot) > _MAX_OPEN_SLOTS:
            del self._users_by_slot[next(iter(self._users_by_slot))]

    def close(self, events: Iterable[Outcome | LoadFailure], report: pb.Report) -> None:
        """Add `events` to `report`. A bad one is dropped alone."""
        for event in events:
            try:
                if isinstance(event, Outcome):
                    report.outcomes.append(self._close(wire.pack_outcome(event)))
                elif isinstance(event, LoadFailure):
                    name = validation.instance("service_id", event.service_id, str)
                    report.load_failures.add(service_id=name, reason=reason_text(event.reason))
                else:
                    raise validation.wrong(
                        "each of outcomes()", event, "an Outcome or a LoadFailure"
                    )
            except (BadMessageError, ValueError) as error:
                log.warning("outcome dropped", reason=str(error))

    def _close(self, outcome: pb.Outcome) -> pb.Outcome:
        users = self._users_by_slot.get(outcome.slot, set())
        if outcome.user_id not in users:
            raise InputError(
                f"{outcome.user_id[:40]!r} has no open task of slot {outcome.slot} here; report "
                "each task that this station anchored once, under the slot of its Decision"
            )
        users.remove(outcome.user_id)
        if not users:
            del self._users_by_slot[outcome.slot]
        return outcome
