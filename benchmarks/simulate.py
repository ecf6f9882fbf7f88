"""CPU time a slot of `simulate`, beside release 0.1 and mobile-env, and its growth with size.

Usage: simulate.py [release] [mobile-env] [size] [sparse]. A machine's speed drifts within seconds,
so the runs that are compared take turns, a few slots at a time, each in a process of its own. The
first turn of each is left out, and with it the start-up.
"""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from harness import LARGE_CITY, SPARSE
from support import release
from support.processes import Processes

TURNS = 40
SLOTS_PER_TURN = {"paper": 200, "campus": 50, "city": 8}
TRIVIAL_POLICY = """
from ucran_controller import Policy
from ucran_model import Decision

class Strongest(Policy):
    def decide(self, problem, effort):
        decision = Decision.idle(problem)
        decision.serves[range(problem.task_count), problem.snr.argmax(axis=1)] = True
        return decision
"""


class Run(NamedTuple):
    package: str  # "ucran", the release's "ucran_lab", or "mobile_env"
    slots_per_turn: int
    scenario: str = ""
    settings: dict[str, object] | None = None


def slots_ms(*runs: Run, turns: int = TURNS) -> list[float]:
    """The mean CPU time of a slot in each of `runs`."""
    script, totals_s = Path(__file__).with_name("taking_turns.py"), [0.0] * len(runs)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with Processes() as processes:
        started = [
            processes.start(
                *(sys.executable, "-P", script, json.dumps(run)),
                env=(release.environment() if run.package == "ucran_lab" else os.environ)
                | {"OPENBLAS_NUM_THREADS": "1"},
                **pipes,
            )
            for run in runs
        ]
        for process in started:
            assert process.stdout.readline(), process.log
        for _ in range(turns):
            for index, process in enumerate(started):
                process.stdin.write("\n")
                totals_s[index] += float(process.stdout.readline())
    return [1e3 * s / turns / run.slots_per_turn for s, run in zip(totals_s, runs, strict=True)]


def print_beside_release(name: str, now_ms: float, then_ms: float) -> None:
    print(
        f"{name:8} {now_ms:7.2f} ms; release {then_ms:7.2f} ms; {then_ms / now_ms:.2f} times faster"
    )


def beside_release() -> None:
    for name, slots in SLOTS_PER_TURN.items():
        runs = Run("ucran", slots, name), Run("ucran_lab", slots, name)
        print_beside_release(name, *slots_ms(*runs))


def beside_mobile_env() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (policy := Path(folder, "trivial.py")).write_text(TRIVIAL_POLICY)
        settings = {"control.policy": f"{policy}:Strongest", "stations.max_users": 20}
        runs = [Run(package, 150, "campus", settings) for package in ("ucran", "ucran_lab")]
        if importlib.util.find_spec("mobile_env"):
            runs.append(Run("mobile_env", 20))
        now_ms, then_ms, *theirs = slots_ms(*runs)
    print_beside_release("trivial", now_ms, then_ms)
    if theirs:
        print(
            f"mobile-env {theirs[0]:.2f} ms; ucran makes {theirs[0] / now_ms:.1f} times the steps"
        )
    else:
        print("mobile-env is not installed")


def growth() -> None:
    small_ms, dense_ms, sparse_ms, then_ms = slots_ms(
        Run("ucran", 5, "city"),
        Run("ucran", 5, "city", LARGE_CITY),
        Run("ucran", 5, "city", LARGE_CITY | SPARSE),
        Run("ucran_lab", 1, "city", LARGE_CITY),
        turns=16,
    )
    for name, large_ms in ("dense", dense_ms), ("sparse", sparse_ms):
        print(f"1,000 stations, {name}: {large_ms:.0f} ms, {large_ms / small_ms:.1f} times city's")
    print_beside_release("  dense", dense_ms, then_ms)


def sparse_error(slots: int = 20) -> None:
    import ucran

    dense, sparse = (
        ucran.simulate(ucran.load("city", settings), slots=slots).summary
        for settings in (LARGE_CITY, LARGE_CITY | SPARSE)
    )
    for key in ("mean_uplink_s", "mean_delay_s", "p99_delay_s"):
        print(f"{key}: dense {dense[key]:.5f}, sparse {sparse[key] / dense[key] - 1:+.2%}")


def main() -> None:
    parts = {
        "release": beside_release,
        "mobile-env": beside_mobile_env,
        "size": growth,
        "sparse": sparse_error,
    }
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
