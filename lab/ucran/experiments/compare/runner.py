"""Running trials in processes or on Dask, and keeping each result so that a rerun can skip it."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from pydantic import ValidationError

from ucran.experiments.compare.trial import Trial, TrialResult, run_trial
from ucran.terminal import console, counting
from ucran_model import InputError

_CONNECT_TIMEOUT_S = 10


class ResultsFolder:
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

    def save(self, trial: Trial, result: TrialResult) -> None:
        self.write(f"runs/{trial.key}.json", result.model_dump_json().encode())

    def saved(self, trial: Trial) -> TrialResult | None:
        try:
            return TrialResult.model_validate_json(
                (self.path / f"runs/{trial.key}.json").read_bytes()
            )
        except (OSError, ValidationError):
            return None

    @contextlib.contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"--out {self.path}: {error.strerror}") from None


def run_trials(
    trials: Iterable[Trial], folder: ResultsFolder, executor: Executor, *, fresh: bool
) -> dict[str, TrialResult]:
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


def workers(jobs: int | None, scheduler: str | None) -> contextlib.AbstractContextManager[Executor]:
    return _cluster(scheduler) if scheduler else _processes(jobs or _cores())


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def _processes(count: int) -> Iterator[Executor]:
    # Spawned, since a forked child would inherit the locks of its parent's threads.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(count, context, initializer=_start_worker) as pool:
        try:
            yield pool
        except BrokenProcessPool:
            raise InputError(
                "a worker process died, from lack of memory or a crash in a policy; try fewer "
                "--jobs, or the policy alone with `ucran simulate`"
            ) from None
        except BaseException:
            for worker in multiprocessing.active_children():
                worker.kill()
            raise


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    os.dup2(2, 1)  # what a policy prints must not land among the results
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"--scheduler {address}: no Dask scheduler answers ({error})") from None
    with client:
        if not client.nthreads():
            console(stderr=True).print("Waiting for the cluster's first worker")
        try:
            yield client.get_executor(pure=False)
        except KilledWorker:
            raise InputError("a run keeps killing Dask workers; see their logs") from None
        except ModuleNotFoundError as error:
            raise InputError(f"a Dask worker lacks {error.name}; install it there") from None
