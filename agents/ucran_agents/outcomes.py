"""Getting each task's Outcome to the controller, once."""

from collections import deque
from collections.abc import Iterable
from itertools import islice

import structlog

from ucran_agents import validation, wire
from ucran_agents.backend import Backend, LoadFailure, Outcome
from ucran_model import InputError
from ucran_protos.checks import BadMessageError
from ucran_protos.v1 import station_pb2 as pb

_MAX_OPEN_SLOTS = 4096  # bounds memory under a backend that reports no outcomes
MAX_UNCOUNTED_OUTCOMES = 1_000_000  # that a gateway keeps for an absent controller: about 150 MB
_OUTCOMES_PER_REPORT = 2_000  # so that catching up does not make Reports late

log = structlog.get_logger()


def events_of(backend: Backend) -> list[Outcome | LoadFailure]:
    return validation.items("what outcomes() returns", backend.outcomes())


class OutcomeQueue:
    """Checks a backend's outcomes, and keeps a gateway's until the controller has counted them."""

    def __init__(self, is_gateway: bool) -> None:
        self._is_gateway = is_gateway
        self._assigned: dict[int, set[str]] | None = {}  # user ids by slot; None for any task
        self._uncounted: deque[bytes] = deque(maxlen=MAX_UNCOUNTED_OUTCOMES)
        self._sequence = 0  # of the last in `_uncounted`

    def begin_epoch(self, standing: bool) -> None:
        """Under `standing` timing tasks come without an Assignment, so any may be reported."""
        self._assigned = None if standing else {}

    def assign(self, slot: int, user_ids: set[str]) -> None:
        """Let each of these tasks be reported once."""
        if user_ids and self._assigned is not None:
            self._assigned[slot] = user_ids
            if len(self._assigned) > _MAX_OPEN_SLOTS:
                del self._assigned[next(iter(self._assigned))]

    def counted(self, sequence: int) -> None:
        while self._uncounted and self._sequence - len(self._uncounted) < sequence:
            self._uncounted.popleft()

    def fill(self, report: pb.Report, events: Iterable[Outcome | LoadFailure]) -> None:
        """Add `events` to `report`. A bad one is dropped alone."""
        for event in events:
            try:
                if isinstance(event, LoadFailure):
                    name = validation.instance("service_id", event.service_id, str)
                    report.load_failures.add(service_id=name, reason=wire.reason_text(event.reason))
                elif not isinstance(event, Outcome):
                    wanted = "an Outcome or a LoadFailure"
                    raise validation.wrong("each of outcomes()", event, wanted)
                elif self._is_gateway:
                    outcome = wire.pack_outcome(event, self._sequence + 1)
                    self._uncounted.append(outcome.SerializeToString())
                    self._sequence += 1
                else:
                    report.outcomes.append(self._close(wire.pack_outcome(event)))
            except (BadMessageError, ValueError) as error:
                log.warning("outcome dropped", reason=str(error))
                report.dropped_entries += 1
        for data in islice(self._uncounted, _OUTCOMES_PER_REPORT):
            report.outcomes.add().ParseFromString(data)

    def _close(self, outcome: pb.Outcome) -> pb.Outcome:
        if self._assigned is None:
            return outcome
        users = self._assigned.get(outcome.slot, set())
        if outcome.user_id not in users:
            raise InputError(
                f"{outcome.user_id[:40]!r} has no open task of slot {outcome.slot} here; report "
                "each task that this station anchored once, under the slot of its Decision"
            )
        users.remove(outcome.user_id)
        if not users:
            del self._assigned[outcome.slot]
        return outcome
