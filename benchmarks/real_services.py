"""What clients of real services measure, beside what `simulate` predicts for the same scenario.

Usage: real_services.py [SLOTS [SEED]]. The two policies run side by side, five slots a second.
"""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import harness  # noqa: F401
from support.processes import ucran

POLICIES, WARMUP = ("jo-cdsd", "dcc-lru"), 50


def main(slots: int = 350, seed: int = 0) -> None:
    def run(policy: str, *command: object) -> dict[str, Any]:
        flags = "--policy", policy, "--slots", slots, "--warmup", WARMUP, "--seed", seed, "--json"
        return json.loads(ucran(*command, "small-edge", *flags, timeout=slots / 2 + 200).stdout)

    with ThreadPoolExecutor() as pool:
        predictions = list(pool.map(lambda policy: run(policy, "simulate"), POLICIES))
        edge = "edge", "--listen", 0, "--metrics", 0
        reports = list(pool.map(lambda policy: run(policy, *edge), POLICIES))
    print("policy   load  mean ms: clients simulate    p95 ms: clients simulate     edge  cloud")
    for policy, predicted, report in zip(POLICIES, predictions, reports, strict=True):
        clients = report["clients"]
        for place in ("edge", "cloud"):
            assert clients[place] == report["servers"][place] == report["controller"][place], report
        assert not clients["failed"], report
        columns = [
            f"{clients[key] * 1e3:11.0f} {predicted[key] * 1e3:6.0f} "
            f"({clients[key] / predicted[key] - 1:+6.1%})"
            for key in ("mean_delay_s", "p95_delay_s")
        ]
        load = predicted["copy_utilisation"]
        print(f"{policy:8} {load:4.0%}", *columns, f"{clients['edge']:6} {clients['cloud']:6}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
