"""Running trials in processes or on Dask, and keeping each result so that a rerun can skip it."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.context import SpawnContext, SpawnProcess
from pathlib import Path
from types import ModuleType

from pydantic import ValidationError

from ucran.experiments.compare.trial import Trial, TrialResult, run_trial
from ucran.terminal import console, counting
from ucran_model import InputError

_CONNECT_TIMEOUT_S = 10
_BLAS_THREADS = "OPENBLAS_NUM_THREADS"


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
    trials: Iterable[Trial],
    folder: ResultsFolder | None,
    executor: Executor,
    *,
    fresh: bool,
    progress: bool = True,
) -> dict[str, TrialResult]:
    """Results by `Trial.key`. Unless `fresh`, those that `folder` has are not run again."""
    distinct = {trial.key: trial for trial in trials}
    saved = {key: folder.saved(each) for key, each in distinct.items()} if folder else {}
    results = {key: result for key, result in saved.items() if result and not fresh}
    total, earlier = len(distinct), f", {len(results)} of them saved earlier" * bool(results)
    if folder and progress:
        print(f"{total} runs{earlier}", file=sys.stderr)
    try:
        waiting = [trial for key, trial in distinct.items() if key not in results]
        futures = {executor.submit(run_trial, trial): trial for trial in waiting}
        with counting("Runs", len(futures), progress) as step:
            for future in as_completed(futures):
                trial, result = futures[future], future.result()
                if folder:
                    folder.save(trial, result)
                results[trial.key] = result
                step()
    except KeyboardInterrupt:
        if folder:
            done = f"{len(results)} of {total} runs saved"
            print(f"Stopped with {done}; run it again to go on", file=sys.stderr)
        raise
    return results


def workers(jobs: int | None, scheduler: str | None) -> contextlib.AbstractContextManager[Executor]:
    return _cluster(scheduler) if scheduler else _processes(jobs or _cores())


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Worker(SpawnProcess):
    """Spawned, since a forked child would inherit the locks of its parent's threads."""

    def start(self) -> None:
        # A spawned child runs its parent's script again, and with it any call of `compare` that
        # no `if __name__` guards. It needs nothing from there, since users' code travels packed.
        main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        had_threads = _BLAS_THREADS in os.environ
        os.environ.setdefault(_BLAS_THREADS, "1")  # there is a worker for each core already
        try:
            super().start()
        finally:
            sys.modules["__main__"] = main
            if not had_threads:
                del os.environ[_BLAS_THREADS]


class _WorkerContext(SpawnContext):
    Process = _Worker


@contextlib.contextmanager
def _processes(count: int) -> Iterator[Executor]:
    with ProcessPoolExecutor(count, _WorkerContext(), initializer=_start_worker) as pool:
        try:
            yield pool
        except BrokenProcessPool:
            raise InputError(
                "a worker process died, from lack of memory or a crash in a policy; try fewer "
                "--jobs, or the policy alone with `ucran simulate`"
            ) from None
        except BaseException:
            for worker in multiprocessing.active_children():
                if isinstance(worker, _Worker):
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
