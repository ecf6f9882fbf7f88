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

from ucran.cli.logs import configure_logging
from ucran.experiments.compare import fingerprints
from ucran.simulation import simulate
from ucran_controller.loop.accounting import Summary
from ucran_controller.loop.state import SlotResult
from ucran_controller.policies import BUILT_IN
from ucran_controller.policies.registry import class_reference, load_policy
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


class Result(BaseModel, ser_json_inf_nan="constants"):
    summary: Summary
    curves: Curves
    unheard: int  # tasks that the controller never saw
    first_failure: str | None  # why the policy first had to be replaced by the fallback


def data_digest(scenario: Scenario) -> str:
    return fingerprints.digest_of_files(fingerprints.named_files(scenario))


def run_trial(trial: Trial) -> Result:
    configure_logging("worker", default_level="error")  # failures travel in the result
    if fingerprints.ucran_digest() != trial.ucran_digest:
        raise InputError("a worker has another version of ucran; install the same everywhere")
    recorder = _Recorder(trial.slots)
    with trial.policy.unpack() as policy:
        control = trial.scenario.control.model_copy(update={"policy": policy})
        scenario = trial.scenario.model_copy(update={"control": control})
        summary = simulate(
            scenario, trial.slots, on_slot=recorder.add, on_unheard=recorder.note_unheard
        )
    if data_digest(trial.scenario) != trial.data_digest:
        files = ", ".join(map(str, fingerprints.named_files(trial.scenario)))
        raise InputError(f"{files}: changed during the run, or not the same on every worker")
    return Result(
        summary=summary,
        curves=recorder.curves(summary),
        unheard=recorder.unheard,
        first_failure=recorder.failure,
    )


class _Recorder:
    """Keeps evenly spaced points of a run, however long it is."""

    def __init__(self, slots: int) -> None:
        self._marks = set(np.linspace(1, slots, min(slots, _CURVE_POINTS)).round().astype(int))
        self._slots = self._tasks = 0
        self._cost = self._uplink_s = self._processing_s = 0.0
        self._curves = Curves(slots=[], mean_delay_s=[], mean_uplink_s=[], mean_cost=[], queue=[])
        self.failure: str | None = None
        self.unheard = 0

    def note_unheard(self, count: int, _asked: int) -> None:
        self.unheard = count

    def add(self, result: SlotResult) -> None:
        curves = self._curves
        # Outcomes arrive one slot late, and so belong to the point before.
        self._tasks += len(result.ended)
        self._uplink_s += sum(task.uplink_s for task in result.ended)
        self._processing_s += sum(task.processing_s for task in result.ended)
        if self._slots in self._marks:
            curves.mean_delay_s.append((self._uplink_s + self._processing_s) / max(self._tasks, 1))
            curves.mean_uplink_s.append(self._uplink_s / max(self._tasks, 1))
        self._slots += 1
        self._cost += result.cost
        if self._slots in self._marks:
            curves.slots.append(self._slots)
            curves.mean_cost.append(self._cost / self._slots)
            curves.queue.append(result.queue)
        if result.policy_result.failure and not self.failure:
            self.failure = f"slot {result.problem.slot}: {result.policy_result.reason}"

    def curves(self, summary: Summary) -> Curves:
        self._curves.mean_delay_s.append(summary.mean_delay_s)
        self._curves.mean_uplink_s.append(summary.mean_uplink_s)
        return self._curves
