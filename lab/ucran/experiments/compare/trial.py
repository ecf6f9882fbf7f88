"""One policy on one world: what a worker is sent, and what it sends back."""

import contextlib
import hashlib
import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import BaseModel

from ucran.experiments.compare.packing import PackedCode, data_digest, named_files, ucran_digest
from ucran.logs import configure_logging
from ucran.scenarios import with_models
from ucran.simulation import Simulation, delay_counts, play
from ucran_controller.loop.totals import Summary
from ucran_controller.policies.registry import PolicyChoice
from ucran_model import InputError
from ucran_model.scenario import Scenario

_CURVE_POINTS = 200


@dataclass(frozen=True, eq=False)
class Trial:
    scenario: Scenario
    models: dict[str, PackedCode]  # the scenario's own, by key
    policy: PackedCode
    slots: int
    warmup: int
    data_digest: str  # of the files that the scenario names
    ucran_digest: str

    @cached_property
    def key(self) -> str:
        """Equal for two trials only if they must give the same result."""
        inputs = [self.scenario.model_dump_json(), self.slots, self.warmup]
        digests = [each.digest for each in (self.policy, *self.models.values())]
        digests += [self.data_digest, self.ucran_digest]
        return hashlib.sha256(json.dumps([inputs, digests]).encode()).hexdigest()[:32]

    def with_seed(self, seed: int) -> "Trial":
        return replace(self, scenario=self.scenario.model_copy(update={"seed": seed}))


class Curves(BaseModel):
    """Means and sums from the end of the warm-up, and the queue, after each of `slots`."""

    slots: list[int]
    mean_delay_s: list[float | None]
    mean_uplink_s: list[float | None]
    mean_cost: list[float]
    queue: list[float]
    served: list[int]
    served_s: list[float]  # the sum of delays, less the timeout for each unserved task


class TrialResult(BaseModel):
    summary: Summary
    curves: Curves
    delay_counts: dict[int, int]
    first_failure: str | None  # why the policy first had to be replaced by the fallback


def run_trial(trial: Trial) -> TrialResult:
    configure_logging("worker", default_level="error")  # failures travel in the result
    if ucran_digest() != trial.ucran_digest:
        raise InputError("a worker has another version of ucran; install the same everywhere")
    with contextlib.ExitStack() as stack:
        models = {key: stack.enter_context(each.unpack()) for key, each in trial.models.items()}
        policy = stack.enter_context(trial.policy.unpack())
        result = _run(trial, with_models(trial.scenario, models), policy)
    if data_digest(trial.scenario) != trial.data_digest:
        files = ", ".join(map(str, named_files(trial.scenario)))
        raise InputError(f"{files}: changed during the run, or not the same on every worker")
    return result


def _run(trial: Trial, scenario: Scenario, policy: PolicyChoice) -> TrialResult:
    slots, warmup, failure = trial.slots, trial.warmup, None
    simulation = Simulation(scenario, slots=slots, warmup=warmup, tables=False)
    marks = np.linspace(warmup + 1, slots, min(slots - warmup, _CURVE_POINTS)).round().astype(int)
    wanted, after = {*marks, *(marks + 1)}, dict[int, dict[str, Any]]()
    for count, slot in enumerate(play(simulation, policy), start=1):
        if slot.policy_result.failure and not failure and count > warmup:
            failure = f"slot {slot.problem.slot}: {slot.policy_result.reason}"
        if count in wanted:
            after[count] = simulation.summary
    after[slots + 1] = summary = simulation.finish().summary
    later = [after[count + 1] for count in marks]  # outcomes come a slot after their tasks
    timeout_s = scenario.control.timeout_s
    curves = Curves(
        slots=marks.tolist(),
        mean_delay_s=[each["mean_delay_s"] for each in later],
        mean_uplink_s=[each["mean_uplink_s"] for each in later],
        mean_cost=[after[count]["mean_cost"] for count in marks],
        queue=[after[count]["final_queue"] for count in marks],
        served=[each["tasks"] - each["unserved"] for each in later],
        served_s=[
            (each["mean_delay_s"] or 0) * each["tasks"] - timeout_s * each["unserved"]
            for each in later
        ],
    )
    return TrialResult(
        summary=Summary(**summary),
        curves=curves,
        delay_counts=delay_counts(simulation),
        first_failure=failure,
    )
