"""CPU time a slot of `ucran simulate`, beside release 0.1 and mobile-env, and its growth with size.

Usage: simulate.py [release] [mobile-env] [size] [sparse]. Each time is the difference between a
long and a short run of the command, so start-up is left out. The least of three counts.
"""

import importlib.util
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import LARGE_CITY, SPARSE, flags
from support import release
from support.processes import UCRAN

ROUNDS = 3
SLOTS = {"paper": 2000, "campus": 600, "city": 80}
TRIVIAL_POLICY = """
from ucran_controller import Policy
from ucran_model import Decision

class Strongest(Policy):
    def decide(self, problem, effort):
        decision = Decision.idle(problem)
        decision.serves[range(problem.task_count), problem.snr.argmax(axis=1)] = True
        return decision
"""


def slot_ms(arguments: list[str], slots: int, released: bool = False) -> float:
    def cpu_s(count: int) -> float:
        command = [*(release.UCRAN if released else UCRAN), "simulate", f"--slots={count}"]
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        env = release.environment() if released else None
        subprocess.run([*command, *arguments], env=env, check=True, capture_output=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])

    cpu_s(1)  # compiles the kernels, if that is needed
    short = max(slots // 10, 2)
    return (cpu_s(short + slots) - cpu_s(short)) / slots * 1e3


def beside_release(name: str, arguments: list[str], slots: int) -> float:
    rounds = [[slot_ms(arguments, slots, old) for old in (False, True)] for _ in range(ROUNDS)]
    now_ms, then_ms = map(min, zip(*rounds, strict=True))
    print(
        f"{name:8} {now_ms:7.2f} ms; release {then_ms:7.2f} ms; {then_ms / now_ms:.2f} times faster"
    )
    return now_ms


def mobile_env_step_ms(steps: int = 500) -> float:
    from mobile_env.core.base import MComCore
    from mobile_env.core.entities import BaseStation, UserEquipment

    config = MComCore.default_config()
    places = [(20 + 40 * (m % 5), 50 + 100 * (m // 5)) for m in range(10)]
    stations = [BaseStation(m, place, **config["bs"]) for m, place in enumerate(places)]
    env = MComCore(stations, [UserEquipment(u, **config["ue"]) for u in range(20)], config)
    env.reset(seed=0)
    env.action_space.seed(0)
    start_s = time.process_time()
    for _ in range(steps):
        if any(env.step(env.action_space.sample())[2:4]):
            env.reset()
    return (time.process_time() - start_s) / steps * 1e3


def beside_mobile_env() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (policy := Path(folder, "trivial.py")).write_text(TRIVIAL_POLICY)
        arguments = ["campus", f"--policy={policy}:Strongest", "--set=stations.max_users=20"]
        ours_ms = beside_release("trivial", arguments, 1500)
    if importlib.util.find_spec("mobile_env") is None:
        print("mobile-env is not installed")
        return
    theirs_ms = min(mobile_env_step_ms() for _ in range(ROUNDS))
    print(
        f"mobile-env {theirs_ms:.2f} ms a step; ucran makes {theirs_ms / ours_ms:.1f} times as many"
    )


def growth() -> None:
    small_ms = min(slot_ms(["city"], 80) for _ in range(2))
    for name, settings in ("dense", LARGE_CITY), ("sparse", LARGE_CITY | SPARSE):
        large_ms = slot_ms(["city", *flags(settings)], 20)
        print(f"1,000 stations, {name}: {large_ms:.0f} ms, {large_ms / small_ms:.1f} times city's")
    print(f"  release: {slot_ms(['city', *flags(LARGE_CITY)], 4, released=True):.0f} ms")


def sparse_error(slots: int = 20) -> None:
    import ucran

    dense, sparse = (
        ucran.simulate(ucran.load("city", settings), slots=slots).summary
        for settings in (LARGE_CITY, LARGE_CITY | SPARSE)
    )
    for key in ("mean_uplink_s", "mean_delay_s", "p99_delay_s"):
        print(f"{key}: dense {dense[key]:.5f}, sparse {sparse[key] / dense[key] - 1:+.2%}")


def main() -> None:
    parts = sys.argv[1:] or ["release", "mobile-env", "size", "sparse"]
    if "release" in parts:
        for name, slots in SLOTS.items():
            beside_release(name, [name], slots)
    for name, part in ("mobile-env", beside_mobile_env), ("size", growth), ("sparse", sparse_error):
        if name in parts:
            part()


if __name__ == "__main__":
    main()
