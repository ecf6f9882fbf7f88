"""Faults on real processes, and the time from their end until all stations are back.

Usage: chaos.py [FAULTS [SEED [TOGETHER [LONGEST_S]]]]. Up to TOGETHER faults strike at once. It
checks that every task is counted once, that the stored queue is the one in the recording, and that
no station has passed its capacity or applied an older decision.
"""

import statistics
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import harness  # noqa: F401
from support.chaos import Chaos, fault_plan
from support.processes import Processes

_CHECK_EVERY_BURSTS = 25


def main(count: int = 500, seed: int = 0, together: int = 5, longest_s: int = 1) -> None:
    recoveries_s, start_s = defaultdict(list), time.monotonic()
    with tempfile.TemporaryDirectory() as folder, Processes() as processes:
        chaos = Chaos(processes, Path(folder))
        plan = fault_plan(seed, count, longest_s, together, others_per_kill=4)
        for number, burst in enumerate(plan, 1):
            chaos.inflict(burst)
            recovery_s = chaos.wait_until_whole()
            for fault in burst:
                recoveries_s[f"{fault.kind} {fault.target}"].append(recovery_s)
            if number % _CHECK_EVERY_BURSTS == 0 or number == len(plan):
                stored = chaos.check()
                print(f"{sum(map(len, plan[:number]))} faults", file=sys.stderr)
    print(f"{'fault':22} {'count':>5} {'median s':>9} {'worst s':>8}")
    for name, times_s in sorted(recoveries_s.items()):
        print(f"{name:22} {len(times_s):5} {statistics.median(times_s):9.2f} {max(times_s):8.2f}")
    print(
        f"every check held over {stored.slots:,} slots and {time.monotonic() - start_s:.0f} s: "
        f"{stored.tasks:,} tasks ended ({stored.unserved:,} unserved or lost), "
        f"{stored.unfinished:,} were open at a crash, {stored.open_tasks:,} are still open; "
        f"final queue {stored.queue:.2f}"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
