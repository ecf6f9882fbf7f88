"""The functions of `import ucran`. The commands of the same names run the same code."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from ucran import simulation
from ucran.experiments.compare.comparison import Comparison, run_study
from ucran.experiments.compare.study import DEFAULT_POLICIES, Study
from ucran.experiments.replay.export import read_run
from ucran.results import Run
from ucran.scenarios import ScenarioChoice, load_scenario, policy_in
from ucran.simulation import Simulation, require_count, warn_on_stderr
from ucran.terminal import counting
from ucran_controller.policies.registry import PolicyChoice
from ucran_controller.storage.recording import Recording
from ucran_model.scenario import Scenario


def load(
    scenario: ScenarioChoice = "campus", overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Load a scenario.

    Args:
        scenario: A built-in's name, the path of a TOML file, or a loaded scenario.
        overrides: Values by dotted key, as in `{"users.count": 30, "control.slot": "50 ms"}`.

    Returns:
        The scenario, which cannot be changed. Load it again with overrides to get another.

    Raises:
        InputError: If a file, key or value is at fault.
    """
    warn_on_stderr()
    return load_scenario(scenario, overrides)


def simulate(
    scenario: ScenarioChoice = "campus",
    policy: PolicyChoice | None = None,
    slots: int = 1000,
    *,
    seed: int | None = None,
    warmup: int = 0,
    record: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Run:
    """Run one policy on one world, in this process.

    Args:
        scenario: A name, a path or a loaded scenario.
        policy: A name such as `"jo-cdsd"` or `"mine.py:Mine(margin_db=3)"`, a class, or an
            instance, which is used as it is. None takes the scenario's.
        slots: How many slots to run, the warm-up included.
        seed: The world's seed, in place of the scenario's.
        warmup: How many slots at the start are left out of the summary and the tables.
        record: A file to record the run in, for `read` and `ucran replay`.
        progress: Whether to show a progress bar.

    Returns:
        The summary, the tables of tasks and slots, and their plots.
    """
    chosen = load(scenario, None if seed is None else {"seed": seed})
    slots = require_count("slots", slots, least=1)
    with simulation.recording_to(record) as recorder, counting("slots", slots, progress) as step:
        run = Simulation(chosen, slots=slots, warmup=warmup, recorder=recorder)
        for _ in simulation.play(run, policy_in(chosen, policy)):
            step()
        simulation.warn_of_unheard(run.finish().summary)
        return run.finish()


def compare(
    scenario: ScenarioChoice = "campus",
    policies: Sequence[PolicyChoice] | Mapping[str, PolicyChoice] = DEFAULT_POLICIES,
    *,
    seeds: int = 5,
    slots: int = 200,
    warmup: int = 0,
    vary: Mapping[str, Iterable[Any]] | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    fresh: bool = False,
    progress: bool = True,
) -> Comparison:
    """Run several policies on the same worlds, in worker processes.

    Args:
        scenario: A name, a path or a loaded scenario.
        policies: Names, classes or instances, or a dict of them by label. The others are set
            against the first. Each run gets its own copy of an instance.
        seeds: How many worlds.
        slots: The length of each run, the warm-up included.
        warmup: How many slots at the start of each run are left out.
        vary: The values to sweep, by scenario key: a list, or a dict by label. Several keys make
            a grid. `"control.parameters.NAME"` sweeps a parameter of the policies that have it.
        seed: The first seed, in place of the scenario's.
        jobs: How many worker processes; one for each core by default.
        scheduler: The address of a Dask scheduler to run on instead.
        out: A folder for the CSV files and the report. Runs that it has already are not repeated.
        fresh: Whether to repeat them all the same.
        progress: Whether to show a progress bar.

    Returns:
        The tables, the notes on what may mislead in them, and the plots.
    """
    chosen = load(scenario, None if seed is None else {"seed": seed})
    study = Study(
        partial(load_scenario, chosen), policies, seeds=seeds, slots=slots, warmup=warmup, vary=vary
    )
    folder = None if out is None else Path(out)
    points = run_study(study, folder, jobs, scheduler, fresh=fresh, progress=progress)
    comparison = Comparison(study, points)
    if folder:
        comparison.save(folder)
    for note in comparison.notes:
        print(note, file=sys.stderr)
    return comparison


def read(recording: str | os.PathLike[str], *, warmup: int = 0) -> Run:
    """Read a recording of `simulate`, `ucran up` or a real controller. No policy is run.

    Args:
        recording: The file that `--record` or `record=` made.
        warmup: Slots with a number below this are left out.

    Returns:
        The tables that `simulate` gives. If the file has several runs, they gain the column
        `epoch`. In the summary, what a recording does not keep is None.
    """
    with closing(Recording(Path(recording))) as source:
        return read_run(source, require_count("warmup", warmup))
