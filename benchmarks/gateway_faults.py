"""Real requests while the controller is killed for a while, and then a copy of a service.

Usage: gateway_faults.py [SECONDS]. Exits with 1 if a request is lost or miscounted.
"""

import json
import signal
import sys
import tempfile
import time

import psutil

import harness  # noqa: F401
from support.deployment import Controller
from support.processes import Processes, wait_for
from ucran.edge.report import controller_figures


def run(outage_s: int) -> tuple[dict[str, dict[str, int]], dict[str, int]]:
    """Kills the controller, or with no `outage_s` a copy. Returns the two ends' figures."""
    with tempfile.TemporaryDirectory() as state, Processes() as processes:
        controller = Controller(processes, "small-edge", "--state", state, "--json").start()
        edge = processes.ucran("edge", "--controller", controller.listen, "--json")
        controller.wait_for_metric("tasks_total{outcome=edge}", 100)
        if outage_s:
            controller.process.kill()
            time.sleep(outage_s)
            controller.start().wait_for_metric("stations_connected", 3)
        else:
            children = psutil.Process(edge.pid).children(recursive=True)
            copy = min((each for each in children if "-IS" in each.cmdline()), key=lambda p: p.pid)
            copy.kill()
            start_s = time.monotonic()
            wait_for(lambda: "service failed to load" in controller.process.log)
            print(f"the controller heard of the dead copy after {time.monotonic() - start_s:.2f} s")
        controller.run_on(30)
        edge.send_signal(signal.SIGINT)
        edge.wait(60)
        controller.process.terminate()
        controller.process.wait(60)
        report, summary = (
            json.loads(next(line for line in each.log.splitlines() if line.startswith("{")))
            for each in (edge, controller.process)
        )
        return report, controller_figures(summary)


def main(outage_s: int = 30) -> None:
    for fault, seconds in {
        f"controller killed for {outage_s} s": outage_s,
        "copy killed": 0,
    }.items():
        report, controller = run(seconds)
        print(fault)
        for name, figures in (report | {"controller": controller}).items():
            counts = {key: figures[key] for key in ("edge", "cloud", "failed") if key in figures}
            print(f"  {name:10}", counts)
        clients = report["clients"]
        agree = all(clients[key] == controller[key] for key in ("edge", "cloud", "failed"))
        if not agree or clients["failed"] > (0 if seconds else 1):
            sys.exit(1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
