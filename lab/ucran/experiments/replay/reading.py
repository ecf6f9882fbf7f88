"""A recording's slots as problems and decisions."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pydantic import ValidationError

from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.reports import Merged
from ucran_controller.storage.recording import Recording
from ucran_controller.storage.rows import merged_from
from ucran_model import Decision, InputError, Problem
from ucran_protos.checks import BadMessageError
from ucran_protos.v1.recording_pb2 import RecordedEpoch, RecordedSlot


class Replayed(NamedTuple):
    row: RecordedSlot
    epoch: RecordedEpoch
    merged: Merged
    decision: Decision  # as it was sent


def replayed(recording: Recording, rows: Iterable[RecordedSlot]) -> Iterator[Replayed]:
    catalogues = {number: Catalogue(each.catalogue) for number, each in recording.epochs.items()}
    for row in rows:
        try:
            epoch, catalogue = recording.epochs[row.epoch], catalogues[row.epoch]
            merged = merged_from(row, epoch, catalogue)
            decision = _decision(row, merged.problem, catalogue)
        except (KeyError, BadMessageError, ValidationError) as error:
            raise InputError(f"{recording.path}: slot {row.slot} is damaged: {error}") from None
        yield Replayed(row, epoch, merged, decision)


def _decision(row: RecordedSlot, problem: Problem, catalogue: Catalogue) -> Decision:
    decision = Decision.idle(problem)
    users = {name: index for index, name in enumerate(problem.users.ids)}
    for column, station in enumerate(row.stations):
        served = [users[each.user_id] for each in station.decision.assignments]
        decision.serves[served, column] = True
        held = [catalogue.index[name] for name in station.decision.service_ids]
        decision.holds[column, held] = True
    return decision
