"""`ucran up` in real time, beside lockstep and release 0.1.

Usage: city_live.py [city] [busy-city] [release] [large]. The first three run 1,000 slots of 100 ms,
the release fewer. `large` runs 1,000 stations at 1 s slots.
"""

import json
import subprocess
import sys
import time

import psutil

from harness import LARGE_CITY, flags, phases_s, phases_text
from support import release
from support.processes import UCRAN, Processes, free_address, scrape, ucran


def live(arguments: list[str], slots: int, released: bool = False) -> dict:
    """The summary of a real-time run. It prints what the metrics and the processes show."""
    metrics, first, last, peak_mb, fill = free_address(), {}, {}, 0.0, {}
    command = [*(release.UCRAN if released else UCRAN), "up", *arguments, f"--slots={slots}"]
    with Processes() as processes:
        options = {"env": release.environment() if released else None, "stdout": subprocess.PIPE}
        up = processes.start(*command, "--metrics", metrics, "--json", **options)
        while up.poll() is None:
            time.sleep(3)  # seldom, so as not to slow the slots
            if (samples := scrape(metrics)).get("ucran_slots_total"):
                first, last = first or samples, samples
                fill[last["ucran_slots_total"]] = (
                    last["ucran_cache_cost"] / last["ucran_cache_budget"]
                )
                peak_mb = max(peak_mb, total_mb(up.pid))
        summary = json.loads(up.stdout.read())
    filled = min((slot for slot, share in fill.items() if share >= 0.9), default=float("nan"))
    print(
        f"  {summary['missed_deadlines']} of {summary['slots']} slots missed, "
        f"{last['ucran_reports_late_total']:.0f} late reports, {summary['unserved']} unserved, "
        f"{peak_mb:.0f} MB in all processes; 90% of the budget in use by slot {filled:.0f}\n"
        f"  {phases_text(phases_s(first, last))}"
    )
    return summary


def total_mb(launcher_pid: int) -> float:
    try:
        launcher = psutil.Process(launcher_pid)
        return sum(each.memory_info().rss for each in (launcher, *launcher.children())) / 1e6
    except psutil.NoSuchProcess:
        return 0.0


def beside_lockstep(name: str, arguments: list[str], slots: int, released: bool = False) -> None:
    print(name)
    live_s = live(arguments, slots, released)["mean_delay_s"]
    same = [each.replace("--slot=", "--set=control.slot=") for each in arguments]
    done = ucran("simulate", *same, "--slots", slots, "--json", timeout=900)
    lockstep_s = json.loads(done.stdout)["mean_delay_s"]
    print(
        f"  mean delay {live_s * 1e3:.1f} ms, {live_s / lockstep_s - 1:+.1%} on lockstep's",
        flush=True,
    )


def main() -> None:
    cases = {
        "city": (["city"], 1000),
        "busy-city": (["busy-city"], 1000),
        "release": (["city"], 200, True),
        "large": (["city", "--slot=1s", *flags(LARGE_CITY)], 40),
    }
    for name in sys.argv[1:] or cases:
        beside_lockstep(name, *cases[name])


if __name__ == "__main__":
    main()
