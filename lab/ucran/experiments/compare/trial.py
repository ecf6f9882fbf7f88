"""One policy on one world: what a worker is sent, and what it sends back."""

import contextlib
import hashlib
import json
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from ucran.experiments.compare import fingerprints
from ucran.logs import configure_logging
from ucran.simulation import Simulation
from ucran_controller import Policy
from ucran_controller.loop.totals import Summary
from ucran_controller.policies import BUILT_IN
from ucran_controller.policies.registry import class_reference, load_policy, ready_policy
from ucran_model import InputError
from ucran_model.scenario import Scenario

_CURVE_POINTS = 200


@dataclass(frozen=True)
class PackedPolicy:
    """A policy in a form that another process or machine can load."""

    name: str  # as the user gave it
    reference: str  # with its file's path made absolute
    source: bytes | None  # of that file
    digest: str  # of the user's code behind it

    @classmethod
    def pack(cls, names: list[str]) -> list["PackedPolicy"]:
        for name in names:
            load_policy(name)
        helpers = fingerprints.users_modules()  # now that the policies have imported them
        return [cls._one(name, helpers) for name in names]

    @classmethod
    def _one(cls, name: str, helpers: list[Path]) -> "PackedPolicy":
        if name in BUILT_IN:
            return cls(name, name, None, "")
        reference = class_reference(name)
        origin, _, class_name = reference.rpartition(":")
        if not origin.endswith(".py"):
            files = fingerprints.source_files(origin.partition(".")[0])
            return cls(name, reference, None, fingerprints.digest_of_files([*files, *helpers]))
        path = Path(origin).resolve()
        digest = fingerprints.digest_of_files([path, *helpers])
        return cls(name, f"{path}:{class_name}", path.read_bytes(), digest)

    @contextlib.contextmanager
    def unpack(self) -> Iterator[str]:
        """A name to load it by: its own file, beside its data, if that is here and unchanged."""
        origin, _, class_name = self.reference.rpartition(":")
        path = Path(origin)
        if self.source is None or (path.is_file() and path.read_bytes() == self.source):
            yield self.reference
            return
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, path.name)).write_bytes(self.source)
            yield f"{copy}:{class_name}"


@dataclass(frozen=True, eq=False)
class Trial:
    scenario: Scenario
    policy: PackedPolicy
    slots: int
    data_digest: str  # of the files that the scenario names
    ucran_digest: str

    @cached_property
    def key(self) -> str:
        """Equal for two trials only if they must give the same result."""
        inputs = [self.scenario.model_dump_json(), self.policy.reference, self.slots]
        digests = [self.policy.digest, self.data_digest, self.ucran_digest]
        return hashlib.sha256(json.dumps(inputs + digests).encode()).hexdigest()[:32]


class Curves(BaseModel, ser_json_inf_nan="constants"):
    """Means from the start of the run, and the queue, after each of `slots`."""

    slots: list[int]
    mean_delay_s: list[float]
    mean_uplink_s: list[float]
    mean_cost: list[float]
    queue: list[float]


class TrialResult(BaseModel, ser_json_inf_nan="constants"):
    summary: Summary
    curves: Curves
    unheard: int  # tasks that the controller never saw
    first_failure: str | None  # why the policy first had to be replaced by the fallback


def data_digest(scenario: Scenario) -> str:
    return fingerprints.digest_of_files(fingerprints.named_files(scenario))


def run_trial(trial: Trial) -> TrialResult:
    configure_logging("worker", default_level="error")  # failures travel in the result
    if fingerprints.ucran_digest() != trial.ucran_digest:
        raise InputError("a worker has another version of ucran; install the same everywhere")
    with trial.policy.unpack() as name:
        result = _run(trial, ready_policy(name, trial.scenario.to_control()))
    if data_digest(trial.scenario) != trial.data_digest:
        files = ", ".join(map(str, fingerprints.named_files(trial.scenario)))
        raise InputError(f"{files}: changed during the run, or not the same on every worker")
    return result


def _run(trial: Trial, policy: Policy) -> TrialResult:
    simulation, failure = Simulation(trial.scenario), None
    marks = np.linspace(1, trial.slots, min(trial.slots, _CURVE_POINTS)).round().astype(int)
    wanted, summaries = {*marks, *(marks + 1)}, {}
    for count in range(1, trial.slots + 1):
        slot = simulation.step(policy)
        if slot.policy_result.failure and not failure:
            failure = f"slot {slot.problem.slot}: {slot.policy_result.reason}"
        if count in wanted:
            summaries[count] = simulation.loop.summary()
    summaries[trial.slots + 1] = summary = simulation.finish()
    curves = Curves(
        slots=marks.tolist(),
        mean_delay_s=[summaries[count + 1].mean_delay_s for count in marks],  # outcomes come later
        mean_uplink_s=[summaries[count + 1].mean_uplink_s for count in marks],
        mean_cost=[summaries[count].mean_cost for count in marks],
        queue=[summaries[count].final_queue for count in marks],
    )
    unheard = simulation.emulator.tasks_asked - summary.tasks - summary.unfinished
    return TrialResult(summary=summary, curves=curves, unheard=unheard, first_failure=failure)
