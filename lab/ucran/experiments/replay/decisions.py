"""A recording's slots as problems and decisions, and a check that its policy decides the same."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ucran_controller import Effort, Policy
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.decisions import Failure, fallback_decision, run_policy
from ucran_controller.loop.reports import Merged
from ucran_controller.policies.registry import distrust, ready_policy
from ucran_controller.storage.memory import load_memory
from ucran_controller.storage.recording import Recording
from ucran_controller.storage.rows import decision_from, merged_from
from ucran_model import Decision, InputError
from ucran_model.objective import anchors_of
from ucran_protos.checks import BadMessageError
from ucran_protos.v1.recording_pb2 import RecordedEpoch, RecordedSlot


class Replayed(NamedTuple):
    row: RecordedSlot
    setup: RecordedEpoch  # the catalogue and the settings under which it ran
    merged: Merged
    decision: Decision  # as it was sent


def replayed(recording: Recording, rows: Iterable[RecordedSlot]) -> Iterator[Replayed]:
    setup = None
    for row in rows:
        try:
            if setup is not (setup := recording.setup_of(row)):
                catalogue = Catalogue(setup.catalogue)
            merged = merged_from(row, setup, catalogue)
            decision = decision_from(row, merged.problem, catalogue)
        except (KeyError, IndexError, BadMessageError, ValueError) as error:
            raise InputError(f"{recording.path}: slot {row.slot} is damaged: {error}") from None
        yield Replayed(row, setup, merged, decision)


@dataclass
class Agreement:
    slots: int = 0
    different: int = 0
    first_different_slot: int | None = None

    def __str__(self) -> str:
        if not self.different:
            return f"all {self.slots:,} decisions are the same as in the recording"
        return (
            f"{self.different:,} of {self.slots:,} decisions differ from the recording, "
            f"first in slot {self.first_different_slot}"
        )


def verify(recording: Recording, named_policy: str | None, step: Callable[[], None]) -> Agreement:
    """`named_policy` is the user's own word that the recorded policy's file may be run."""
    agreement = Agreement()
    active: dict[tuple[int, int], Policy] = {}
    for slot in replayed(recording, recording.slots()):
        generation = slot.row.epoch, slot.row.policy_generation
        if generation not in active:
            active = {generation: _recorded_policy(slot, named_policy)}
        decision = _decide(active[generation], slot)
        agreement.slots += 1
        if not _is_as_recorded(decision, slot):
            if not agreement.different:
                agreement.first_different_slot = slot.row.slot
            agreement.different += 1
        step()
    return agreement


def _is_as_recorded(decision: Decision, slot: Replayed) -> bool:
    recorded, problem = slot.decision, slot.merged.problem
    return (
        np.array_equal(decision.serves, recorded.serves)
        and np.array_equal(decision.holds, recorded.holds)
        and np.array_equal(anchors_of(problem, decision)[0], anchors_of(problem, recorded)[0])
    )


def _recorded_policy(slot: Replayed, named_policy: str | None) -> Policy:
    name = slot.row.policy
    if distrust(name, named_policy):
        raise InputError(
            f"this was recorded under the policy {name!r}, and a recording never runs code by "
            "itself; if you trust it, give that same name to --policy"
        )
    policy = ready_policy(name, slot.merged.problem.control)
    if slot.row.policy_generation == slot.setup.policy_generation:
        load_memory(policy, slot.setup.policy_memory)
    return policy


def _decide(policy: Policy, slot: Replayed) -> Decision:
    """As it went live: the same steps granted, and the fallback where time had run out."""
    problem, row = slot.merged.problem, slot.row
    if row.failure == Failure.BUSY:
        return fallback_decision(problem)
    effort = Effort(lambda granted: granted < row.steps)
    policy_result = run_policy(policy, problem, effort, time.perf_counter)
    return fallback_decision(problem) if row.failure == Failure.OVERRUN else policy_result.decision
