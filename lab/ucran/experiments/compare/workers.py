"""Where work runs: in processes of this machine, or on a Dask cluster."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

from ucran.terminal import console
from ucran_model import InputError

_CONNECT_TIMEOUT_S = 10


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
