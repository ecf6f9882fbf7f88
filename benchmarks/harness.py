"""What the benchmarks of real processes share. Importing it makes tests/support importable."""

import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

import psutil

from support.processes import scrape, wait_for
from support.release import released as released
from ucran_controller.daemon.metrics import PHASES

# `city` at the limit of 1,000 stations, and as dense.
LARGE_CITY = {
    "stations.count": 1000,
    "users.count": 1920,
    "area.size": "6km",
    "control.budget": 1000,
}
SPARSE = {"channel.nearest_stations": 64}


def flags(settings: dict[str, object]) -> list[str]:
    return [f"--set={key}={value}" for key, value in settings.items()]


def samples_after(metrics: str, slots: int, timeout_s: float = 1800) -> dict[str, float]:
    """The metrics once `slots` slots have run, scraped too seldom to slow them."""
    deadline_s = time.monotonic() + timeout_s
    while (samples := wait_for(lambda: scrape(metrics), "metrics"))["ucran_slots_total"] < slots:
        if time.monotonic() > deadline_s:
            raise TimeoutError(f"only {samples['ucran_slots_total']} of {slots} slots have run")
        time.sleep(1)
    return samples


def phases_s(before: dict[str, float], after: dict[str, float]) -> dict[str, float]:
    """Mean seconds per slot in each phase, between two scrapes."""
    slots = after["ucran_slots_total"] - before["ucran_slots_total"]
    keys = {phase: f"ucran_slot_phase_seconds_total{{phase={phase}}}" for phase in PHASES}
    return {phase: (after[key] - before[key]) / slots for phase, key in keys.items()}


def phases_text(phases: dict[str, float]) -> str:
    return ", ".join(f"{phase} {seconds * 1e3:.2f}" for phase, seconds in phases.items()) + " ms"


def resident_mb(launcher_pid: int, role: str) -> float:
    """The largest resident memory among the launcher's children of one role."""
    children = psutil.Process(launcher_pid).children()
    return max(each.memory_info().rss for each in children if role in each.cmdline()) / 1e6
