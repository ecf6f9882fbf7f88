"""A grid of settings, policies and seeds, and its results point by point."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ucran.experiments.compare.packing import Packer, data_digest, ucran_digest
from ucran.experiments.compare.statistics import Estimate
from ucran.experiments.compare.trial import Trial, TrialResult
from ucran.scenarios import parse_overrides, policy_in
from ucran.simulation import require_count, require_warmup
from ucran_controller import Policy
from ucran_controller.loop.totals import Summary, quantile_s
from ucran_controller.policies.registry import (
    PolicyChoice,
    policy_class,
    ready_policy,
    with_parameters,
)
from ucran_model import InputError
from ucran_model.arrays import Floats
from ucran_model.limits import require_at_most
from ucran_model.plugins import label, parameters_of, split_list, takes_parameter
from ucran_model.scenario import Scenario
from ucran_model.scenario.document import nested
from ucran_model.text import suggestion

MAX_RUNS = 100_000
DEFAULT_POLICIES = ("jo-cdsd", "uplink-optimal", "block-descent", "cellular")
# The figures of a run's summary that are averaged over seeds.
_FIRST_METRICS = (
    "mean_delay_s",
    "mean_uplink_s",
    "hit_ratio",
    "mean_cost",
    "final_queue",
    "unserved",
    "solve_p50_s",
)
_NOT_METRICS = ("slots", "budget", "fallbacks", "missed_deadlines", "overloaded")
METRICS = tuple(
    dict.fromkeys(
        [*_FIRST_METRICS, *(each.name for each in fields(Summary) if each.name not in _NOT_METRICS)]
    )
)
_PARAMETERS = "control.parameters"
_WRITTEN_OUT = (int, float, str, list, tuple, dict, Path)


@dataclass(frozen=True, eq=False)
class Case:
    """One combination of the varied settings."""

    settings: dict[str, Any]  # as the tables call them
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
        """[seeds] a figure of the summary; NaN where it is a mean of nothing."""
        return np.array([getattr(result.summary, metric) for result in self.results], dtype=float)

    def curves(self, name: str) -> Floats:
        """[seeds, points] one of the fields of `Curves`."""
        return np.array([getattr(result.curves, name) for result in self.results], dtype=float)

    def delay_histogram(self) -> tuple[Floats, Floats]:
        """The delays in seconds of the tasks of all seeds, to within 0.5%, and their counts."""
        counts = sum((Counter(result.delay_counts) for result in self.results), Counter[int]())
        return np.array([quantile_s({level: 1}, 1) for level in counts]), np.array(
            [*counts.values()]
        )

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
        load: Callable[[dict[str, Any]], Scenario],
        policies: Sequence[PolicyChoice] | Mapping[str, PolicyChoice],
        *,
        seeds: int,
        slots: int,
        warmup: int = 0,
        vary: Mapping[str, Iterable[Any]] | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        """`load` gives the scenario with some more overrides.

        `parameters` are for each policy that has them, as are those of `vary`.
        """
        seeds, self.slots = require_count("seeds", seeds, 1), require_count("slots", slots, 1)
        self.warmup, self.policies = require_warmup(warmup, slots), _labelled(policies)
        sweeps = {key: _sweep(key, values) for key, values in (vary or {}).items()}
        self.varied = list(sweeps)
        runs = math.prod([seeds, len(self.policies), *map(len, sweeps.values())])
        require_at_most(runs, MAX_RUNS, "runs")
        self._classes = {name: policy_class(choice) for name, choice in self.policies.items()}
        self._packer, self.cases = Packer(), list[Case]()
        self._first_trials: dict[tuple[Case, str], Trial] = {}
        distinct = set()
        for labels in itertools.product(*sweeps.values()):
            settings = dict(zip(sweeps, labels, strict=True))
            overrides, own = split_parameters({k: sweeps[k][each] for k, each in settings.items()})
            self.cases.append(case := Case(settings, load(overrides)))
            self._plan(case, {**(parameters or {}), **own})
            distinct.add(tuple(self._first_trials[case, name].key for name in self.policies))
        if len(distinct) < len(self.cases):
            raise InputError(
                "two values of --vary give the same scenario; drop one, or the option that "
                "overrides them"
            )
        first = self.cases[0].scenario
        self.name, self.seeds = first.name, range(first.seed, first.seed + seeds)
        self._trials = {
            (case, name, seed): self._first_trials[case, name].with_seed(seed)
            for case in self.cases
            for seed in self.seeds
            for name in self.policies
        }

    def _plan(self, case: Case, parameters: dict[str, Any]) -> None:
        for key in parameters:
            if not any(takes_parameter(kind, key) for kind in self._classes.values()):
                known = {each for kind in self._classes.values() for each in parameters_of(kind)}
                advice = suggestion(key, sorted(known)) if known else "they have none"
                raise InputError(f"none of these policies has the parameter {key!r}; {advice}")
        scenario, models = self._packer.scenario(case.scenario)
        digests = data_digest(scenario), ucran_digest()
        for name, choice in self.policies.items():
            own = {k: v for k, v in parameters.items() if takes_parameter(self._classes[name], k)}
            policy = self._packer.policy(with_parameters(policy_in(case.scenario, choice), own))
            trial = Trial(scenario, models, policy, self.slots, self.warmup, *digests)
            self._first_trials[case, name] = trial

    def check_policies(self) -> None:
        """Hear of a refusal before any run starts. It also compiles once for all workers."""
        trials = self._first_trials.values()
        for control, policy in dict.fromkeys((t.scenario.to_control(), t.policy) for t in trials):
            with policy.unpack() as choice:
                ready_policy(choice, control)

    def trials(self) -> Iterator[Trial]:
        return iter(self._trials.values())

    def points(self, results: Mapping[str, TrialResult]) -> list[GridPoint]:
        """By case, and within that by policy. `results` are keyed by `Trial.key`."""
        points = []
        for case in self.cases:
            reference = None
            for policy in self.policies:
                keys = (self._trials[case, policy, seed].key for seed in self.seeds)
                points.append(GridPoint(case, policy, [results[key] for key in keys], reference))
                reference = reference or points[-1]
        return points


def split_parameters(overrides: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The overrides of the scenario itself, and the parameters that they give policies."""
    others = {key: value for key, value in overrides.items() if not key.startswith(_PARAMETERS)}
    own = nested({key: overrides[key] for key in overrides if key not in others})
    parameters = own.get("control", {}).get("parameters", {})
    if own and not (isinstance(parameters, dict) and parameters):
        raise InputError(f"name a policy's parameter as in {_PARAMETERS}.margin_db")
    return others, parameters


def _labelled(
    policies: Sequence[PolicyChoice] | Mapping[str, PolicyChoice],
) -> dict[str, PolicyChoice]:
    if isinstance(policies, Mapping):
        labelled = {str(name): choice for name, choice in policies.items()}
    else:
        listed = [policies] if isinstance(policies, str | type | Policy) else list(policies)
        _require_distinct([each for each in listed if isinstance(each, str)], "--policies")
        labelled = dict(zip(_numbered(map(label, listed)), listed, strict=True))
    if not labelled:
        raise InputError("--policies names nothing")
    return labelled


def _numbered(names: Iterable[str]) -> Iterator[str]:
    """Tell apart instances whose labels do not show how they differ."""
    seen: Counter[str] = Counter()
    for name in names:
        seen[name] += 1
        yield name if seen[name] == 1 else f"{name} #{seen[name]}"


def _sweep(key: str, values: Iterable[Any]) -> dict[Any, Any]:
    """`values` by what the tables call them: numbers and words stand for themselves."""
    if option := {"seed": "--seeds", "control.policy": "--policies"}.get(key):
        raise InputError(f"--vary {key}: use {option} for that")
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"vary: give {key} a list of values, not {values!r:.100}")
    if not isinstance(values, Mapping):
        listed = [each.item() if isinstance(each, np.generic) else each for each in values]
        words = _numbered(str(v) if isinstance(v, _WRITTEN_OUT) else label(v) for v in listed)
        plain = [
            v if isinstance(v, int | float | str) else w for v, w in zip(listed, words, strict=True)
        ]
        _require_distinct(plain, f"--vary {key}")
        values = dict(zip(plain, listed, strict=True))
    if not values:
        raise InputError(f"--vary {key} names nothing")
    return dict(values)


def parse_policies(arguments: Sequence[str]) -> list[str]:
    """Policies given one to an argument, or with commas between."""
    return [name for each in arguments for name in split_list(each, "(", ")") if name]


def parse_vary(arguments: Sequence[str]) -> dict[str, dict[str, Any]]:
    """`KEY=A,B,C` for each argument. Each value is keyed by its text as it was typed."""
    vary: dict[str, dict[str, Any]] = {}
    for argument in arguments:
        key, _, listed = (part.strip() for part in argument.partition("="))
        if not key or not all(texts := split_list(listed)):
            raise InputError(f"--vary {argument}: write it as control.budget=0.5,1,2")
        _require_distinct([*vary, key], "--vary")
        _require_distinct(texts, f"--vary {key}")
        vary[key] = {text: parse_overrides([f"{key}={text}"])[key] for text in texts}
    return vary


def _require_distinct(items: Sequence[Any], option: str) -> None:
    if repeated := [item for item, count in Counter(items).items() if count > 1]:
        raise InputError(f"{option} has {repeated[0]!r} twice; give each once")
