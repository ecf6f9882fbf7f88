"""What storing state adds to a lockstep slot with ten agent processes.

Separate runs differ by more than the effect. So one controller turns its store off and on by
blocks of slots, and each block is set against the one before.
"""

import sys
import tempfile
import time

import numpy as np

import harness  # noqa: F401 (makes `support` importable)
from support.processes import Processes, free_address
from ucran.cli import main as cli
from ucran.experiments.compare.statistics import Estimate
from ucran_controller.storage.journal import Journal

BLOCK_SLOTS, PAIRS = 100, 30
SLOTS = 2 * BLOCK_SLOTS * (PAIRS + 1) + 1  # the first pair is a warm-up


def alternating_controller() -> None:
    add_slot, ends_s = Journal.add_slot, []

    def add_and_time(journal: Journal, *arguments) -> None:
        store = vars(journal).setdefault("resting_store", journal._store)
        journal._store = store if len(ends_s) // BLOCK_SLOTS % 2 else None
        ends_s.append(time.perf_counter())
        add_slot(journal, *arguments)
        if len(ends_s) == SLOTS:
            off_s, on_s = np.diff(ends_s).reshape(-1, 2, BLOCK_SLOTS).mean(axis=2)[1:].T
            added = Estimate.of(100 * (on_s / off_s - 1)).text("+")
            print(f"storing state adds {added} % to a slot of {1e3 * off_s.mean():.1f} ms")

    Journal.add_slot = add_and_time
    cli.main()


def measure(scenario: str) -> str:
    with tempfile.TemporaryDirectory() as state, Processes() as processes:
        listen, emulator = free_address(), free_address()
        flags = ["--slot=0", "--slots", SLOTS, "--state", state, "--metrics", free_address()]
        command = [sys.executable, __file__, "controller", scenario, "--listen", listen, *flags]
        controller = processes.start(*command)
        processes.ucran("emulator", scenario, "--listen", emulator)
        for _ in range(10):
            processes.ucran("agent", "--controller", listen, "--emulator", emulator)
        controller.wait()
        lines = controller.log.splitlines()
        return next((line for line in lines if line.startswith("storing")), controller.log)


if __name__ == "__main__":
    if sys.argv[1:]:
        alternating_controller()
    for name in ("paper-multi", "campus"):
        print(f"{name}: {measure(name)}", flush=True)
