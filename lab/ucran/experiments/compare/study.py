"""A grid of settings, policies and seeds, and its results point by point."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ucran.experiments.compare.fingerprints import ucran_digest
from ucran.experiments.compare.statistics import Estimate
from ucran.experiments.compare.trial import PackedPolicy, Trial, TrialResult, data_digest
from ucran_controller.policies.registry import ready_policy
from ucran_model import InputError
from ucran_model.arrays import Floats
from ucran_model.limits import require_at_most
from ucran_model.scenario import Scenario

MAX_RUNS = 100_000
# The figures of a run's summary that are averaged over seeds.
METRICS = (
    "mean_delay_s",
    "mean_uplink_s",
    "hit_ratio",
    "mean_cost",
    "final_queue",
    "unserved",
    "solve_p50_s",
)


@dataclass(frozen=True, eq=False)
class Case:
    """One combination of the varied settings."""

    settings: dict[str, str]  # as the user typed them
    scenario: Scenario

    @property
    def label(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.settings.items())


@dataclass(frozen=True, eq=False)
class GridPoint:
    """One policy in one case, over all seeds."""

    case: Case
    policy: str
    results: list[TrialResult]  # by seed
    reference: "GridPoint | None"  # the first policy in the same case; None for that one itself

    def samples(self, metric: str) -> Floats:
        return np.array([getattr(result.summary, metric) for result in self.results], dtype=float)

    def curves(self, name: str) -> Floats:
        """[seeds, points] one of the fields of `Curves`."""
        return np.array([getattr(result.curves, name) for result in self.results], dtype=float)

    def estimate(self, metric: str) -> Estimate:
        return Estimate.of(self.samples(metric))

    def differences(self, metric: str) -> Floats:
        """Seed by seed, this policy less the reference, so that the luck of a world cancels."""
        return self.samples(metric) - (self.reference or self).samples(metric)

    @property
    def fallbacks(self) -> int:
        return int(self.samples("fallbacks").sum())

    @property
    def first_failure(self) -> str | None:
        return next(filter(None, (result.first_failure for result in self.results)), None)


class Study:
    """Every policy on every seed of every case. A seed is the same world for all policies."""

    def __init__(
        self,
        load: Callable[[list[str]], Scenario],
        policies: Sequence[PackedPolicy],
        *,
        seeds: int,
        slots: int,
        vary: Mapping[str, Sequence[str]],
    ) -> None:
        """`load` gives the scenario with some more `KEY=VALUE` settings."""
        self.policies, self.slots, self.varied = policies, slots, list(vary)
        runs = math.prod([seeds, len(policies), *map(len, vary.values())])
        require_at_most(runs, MAX_RUNS, "runs")
        self.cases = []
        for values in itertools.product(*vary.values()):
            settings = dict(zip(vary, values, strict=True))
            changes = [f"{key}={value}" for key, value in settings.items()]
            self.cases.append(Case(settings, load(changes)))
        if len({case.scenario.model_dump_json() for case in self.cases}) < len(self.cases):
            raise InputError(
                "two values of --vary give the same scenario; drop one, or the option that "
                "overrides them"
            )
        first = self.cases[0].scenario
        self.name, self.seeds = first.name, range(first.seed, first.seed + seeds)
        self._trials: dict[tuple[Case, str, int], Trial] = {}
        for case in self.cases:
            digests = data_digest(case.scenario), ucran_digest()
            for seed, policy in itertools.product(self.seeds, policies):
                world = case.scenario.model_copy(update={"seed": seed})
                self._trials[case, policy.name, seed] = Trial(world, policy, slots, *digests)

    def check_policies(self) -> None:
        """Hear of a refusal before any run starts. It also compiles once for all workers."""
        for control in dict.fromkeys(case.scenario.to_control() for case in self.cases):
            for policy in self.policies:
                ready_policy(policy.name, control)

    def trials(self) -> Iterator[Trial]:
        return iter(self._trials.values())

    def points(self, results: Mapping[str, TrialResult]) -> list[GridPoint]:
        """By case, and within that by policy. `results` are keyed by `Trial.key`."""
        points = []
        for case in self.cases:
            reference = None
            for policy in self.policies:
                keys = (self._trials[case, policy.name, seed].key for seed in self.seeds)
                points.append(
                    GridPoint(case, policy.name, [results[key] for key in keys], reference)
                )
                reference = reference or points[-1]
        return points


def parse_policies(arguments: Sequence[str]) -> list[str]:
    """Names given one to an argument, or with commas between."""
    names = [name.strip() for each in arguments for name in each.split(",") if name.strip()]
    _require_distinct(names, "--policies")
    return names


def parse_vary(arguments: Sequence[str]) -> dict[str, list[str]]:
    """`KEY=A,B,C` for each argument. A comma within brackets belongs to its value."""
    vary: dict[str, list[str]] = {}
    for argument in arguments:
        key, _, listed = (part.strip() for part in argument.partition("="))
        values = [value.strip() for value in re.split(r",(?![^\[{]*[\]}])", listed)]
        if not key or not all(values):
            raise InputError(f"--vary {argument}: write it as control.budget=0.5,1,2")
        if option := {"seed": "--seeds", "control.policy": "--policies"}.get(key):
            raise InputError(f"--vary {key}: use {option} for that")
        _require_distinct([*vary, key], "--vary")
        _require_distinct(values, f"--vary {key}")
        vary[key] = values
    return vary


def _require_distinct(items: list[str], option: str) -> None:
    if not items:
        raise InputError(f"{option} names nothing")
    if repeated := [item for item, count in Counter(items).items() if count > 1]:
        raise InputError(f"{option} has {repeated[0]!r} twice; give each once")
