"""Running trials with progress, and keeping each result so that a rerun can skip it."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, as_completed
from pathlib import Path

from pydantic import ValidationError

from ucran.experiments.compare.trial import Result, Trial, run_trial
from ucran.terminal import console, counting
from ucran_model import InputError


class Folder:
    """The folder that --out names."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._blamed():
            (path / "runs").mkdir(parents=True, exist_ok=True)

    def write(self, name: str, content: bytes) -> Path:
        """All or nothing, whenever the process is stopped."""
        target = self.path / name
        partial = target.with_name(f".{target.name}.{os.getpid()}")
        with self._blamed():
            partial.write_bytes(content)
            return partial.replace(target)

    def save(self, trial: Trial, result: Result) -> None:
        self.write(f"runs/{trial.key}.json", result.model_dump_json().encode())

    def saved(self, trial: Trial) -> Result | None:
        try:
            return Result.model_validate_json((self.path / f"runs/{trial.key}.json").read_bytes())
        except (OSError, ValidationError):
            return None

    @contextlib.contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"--out {self.path}: {error.strerror}") from None


def run_trials(
    trials: Iterable[Trial], folder: Folder, executor: Executor, *, fresh: bool
) -> dict[str, Result]:
    """Results by `Trial.key`. Unless `fresh`, those that `folder` has are not run again."""
    distinct = {trial.key: trial for trial in trials}
    saved = {} if fresh else {key: folder.saved(trial) for key, trial in distinct.items()}
    results = {key: result for key, result in saved.items() if result}
    say, total = console(stderr=True).print, len(distinct)
    say(f"{total} runs" + (f", {len(results)} of them saved earlier" if results else ""))
    try:
        waiting = [trial for key, trial in distinct.items() if key not in results]
        futures = {executor.submit(run_trial, trial): trial for trial in waiting}
        with counting("Runs", len(futures)) as step:
            for future in as_completed(futures):
                trial, result = futures[future], future.result()
                folder.save(trial, result)
                results[trial.key] = result
                step()
    except KeyboardInterrupt:
        say(f"Stopped with {len(results)} of {total} runs saved; run it again to go on")
        raise
    return results
