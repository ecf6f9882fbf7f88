"""Giving each recorded problem to the recorded policy, to see that it decides the same."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ucran.experiments.replay.reading import Replayed, replayed
from ucran_controller import Effort, Policy
from ucran_controller.loop.decisions import Failure, fallback_decision, run_policy
from ucran_controller.policies.registry import policy_names, ready_policy
from ucran_controller.storage.memory import load_memory
from ucran_controller.storage.recording import Recording
from ucran_model import Decision, InputError


@dataclass
class Agreement:
    slots: int = 0
    different: int = 0
    first_different_slot: int | None = None


def run_again(
    recording: Recording, named_policy: str | None, step: Callable[[], None]
) -> Agreement:
    """`named_policy` is the user's own word that the recorded policy's file may be run."""
    agreement = Agreement()
    active: dict[tuple[int, int], Policy] = {}
    for slot in replayed(recording, recording.slots()):
        term = slot.row.epoch, slot.row.policy_generation
        if term not in active:
            active = {term: _recorded_policy(slot, named_policy)}
        decision = _decide(active[term], slot)
        agreement.slots += 1
        if not (
            np.array_equal(decision.serves, slot.decision.serves)
            and np.array_equal(decision.holds, slot.decision.holds)
        ):
            if not agreement.different:
                agreement.first_different_slot = slot.row.slot
            agreement.different += 1
        step()
    return agreement


def _recorded_policy(slot: Replayed, named_policy: str | None) -> Policy:
    name = slot.row.policy
    if name != named_policy and name not in policy_names():
        raise InputError(
            f"this was recorded under the policy {name!r}, and a recording never runs code by "
            "itself; if you trust it, give that same name to --policy"
        )
    policy = ready_policy(name, slot.merged.problem.control)
    if slot.row.policy_generation == 0:
        load_memory(policy, slot.epoch.policy_memory)
    return policy


def _decide(policy: Policy, slot: Replayed) -> Decision:
    """As it went live: the same steps granted, and the fallback where time had run out."""
    problem, row = slot.merged.problem, slot.row
    if row.failure == Failure.BUSY:
        return fallback_decision(problem)
    effort = Effort(lambda granted: granted < row.steps)
    policy_result = run_policy(policy, problem, effort, time.perf_counter)
    return fallback_decision(problem) if row.failure == Failure.OVERRUN else policy_result.decision
