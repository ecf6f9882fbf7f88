"""What a user does with the stack, from build to teardown. test_stack.py runs it in a clone."""

import contextlib
import json
import os
import secrets
import signal
import subprocess
import sys
import time
from pathlib import Path

from support import needs, prometheus
from support.compose import compose_v1, compose_v2
from support.processes import Processes, free_address, scrape, ucran, wait_for

BUILT = ("controller", "emulator", "agent")
PROJECT = f"ucran-test-{secrets.token_hex(4)}"
START_S = time.monotonic()


def say(step):
    print(f"{time.monotonic() - START_S:4.0f} s  {step}")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def ours(kind, *options):
    """The ids of the project's containers, volumes or networks."""
    label = f"label=com.docker.compose.project={PROJECT}"
    return run("docker", kind, "ls", "--quiet", "--filter", label, *options).split()


class Stack:
    def __init__(self, compose, **variables):
        ports = ("CONTROLLER", "METRICS", "PROMETHEUS", "TLS")
        self.address = {name: free_address() for name in ports}
        variables |= {f"UCRAN_{name}_PORT": at.split(":")[1] for name, at in self.address.items()}
        self._variables = os.environ | variables | {"UCRAN_TAG": PROJECT}
        self._command = [*compose, "--project-name", PROJECT]

    def compose(self, *arguments):
        return run(*self._command, *arguments, env=self._variables)

    @contextlib.contextmanager
    def up(self):
        try:
            self.compose("up", "--detach", *BUILT, "prometheus")
            yield self
        except BaseException:
            print(self.compose("logs", "--tail=30"))
            raise
        finally:
            self.compose("down", "--volumes")

    def wait_until(self, expression):
        """Wait until Prometheus finds `expression` true, and return its values."""
        return wait_for(
            lambda: prometheus.values(self.address["PROMETHEUS"], expression), expression, 180
        )

    def wait_for_slots(self, stations):
        """Wait until just so many stations take part in slots that are yet to come."""
        [slots] = self.wait_until("ucran_slots_total")
        self.wait_until(
            f"ucran_slots_total > {slots + 20} and ucran_stations_connected == {stations}"
            f" and on () sum(ucran_station_reporting) == {stations}"
        )

    def status(self, *options):
        done = ucran("status", "--json", "--controller", self.address["CONTROLLER"], *options)
        return json.loads(done.stdout)


def build(target):
    """Without BuildKit, Compose would build the stages that images share once for each."""
    base = os.environ.get("UCRAN_BASE_IMAGE")
    options = [f"--build-arg=BASE_IMAGE={base}"] if base else []
    tag = f"--tag=ucran-{target}:{PROJECT}"
    run("docker", "build", "--file=deploy/Dockerfile", f"--target={target}", tag, *options, ".")
    say(f"built the {target}")


def check_images():
    probe = (
        "import importlib.util, os; print(os.getuid(), *filter(importlib.util.find_spec, "
        "['scipy', 'cvxpy', 'highspy', 'numba', 'llvmlite', 'matplotlib']))"
    )
    for name in BUILT:
        image = f"ucran-{name}:{PROJECT}"
        python = "docker", "run", "--rm", "--network=none", "--entrypoint=python", image
        uid, *solver_stack = run(*python, "-c", probe).split()
        assert uid != "0"
        assert len(solver_stack) == (0 if name == "agent" else 6), solver_stack
        size_bytes = int(run("docker", "image", "inspect", "--format={{.Size}}", image))
        say(f"{name}: user {uid}, {size_bytes / 1e6:.0f} MB")


def wait_until_healthy(count):
    wait_for(lambda: len(ours("container", "--filter=health=healthy")) == count, "health checks")


def tour_the_defaults(stack):
    stack.wait_for_slots(stations=10)
    stack.wait_until("sum(ucran_tasks_total{outcome=~'edge|cloud'}) > 0")
    say("ten stations are connected, and slots advance")
    wait_until_healthy(13)
    assert prometheus.ask(stack.address["PROMETHEUS"], "rules")["groups"]
    for name in ("controller", "emulator"):
        container = stack.compose("ps", "--quiet", name).strip()
        assert ".nbc" not in run("docker", "diff", container), f"the {name} compiled kernels"

    [slots] = stack.wait_until("ucran_slots_total")
    [started_s] = stack.wait_until("process_start_time_seconds")
    stack.compose("restart", "controller")
    resumed = wait_for(lambda: scrape(stack.address["METRICS"]), "the controller")
    assert resumed["ucran_slots_total"] >= slots
    stack.wait_until(f"process_start_time_seconds > {started_s}")
    stack.wait_for_slots(stations=10)
    say("all ten are back after the controller's restart")

    stack.compose("up", "--detach", "--scale", "agent=7", "agent")
    stack.wait_for_slots(stations=7)
    stack.wait_until("count(ALERTS{alertname='UcranStationGone'}) == 3")
    assert len(stack.status()["stations"]) == 7
    say("scaled to seven, and an alert names the three that left")


def own_settings_under_tls():
    """Three stations of a user's own scenario, with Compose 1 where it is installed."""
    folder = Path("my lab").absolute()
    folder.mkdir(mode=0o755)
    (folder / "my lab.toml").write_text('extends = "campus"\n[control]\nbudget = 4.5\n')
    ucran("certs", "certs", "--emulated", "campus", "--station", "roof-1")
    return Stack(
        [*(compose_v1() or compose_v2()), "-f", "compose.yaml", "-f", "deploy/compose.tls.yaml"],
        UCRAN_SCENARIO_DIR=str(folder),
        UCRAN_SCENARIO="my lab.toml",
        UCRAN_POLICY="cellular",
        UCRAN_STATIONS="3",
        UCRAN_SLOT="200 ms",
        UCRAN_TLS_HOST="127.0.0.1",
    )


def tour_tls(stack):
    stack.wait_for_slots(stations=3)
    stack.wait_until(
        "ucran_stations_expected == 3 and ucran_cache_budget == 4.5"
        " and on () ucran_policy_info{policy='cellular'}"
    )
    say("a scenario file, a policy and a station count of one's own are in force")
    backend = f"{needs.ROOT}/examples/toy_station.py:ToyStation"
    with Processes() as outside:
        station = "--backend", backend, "--id", "roof-1", "--tls", "certs/stations/roof-1"
        outside.ucran("agent", "--controller", stack.address["TLS"], *station)
        stack.wait_for_slots(stations=4)
        stack.wait_until("ucran_station_reporting{station='roof-1'} == 1")
        assert len(stack.status("--tls", "certs/operators/admin")["stations"]) == 4
    assert "--tls" in ucran("status", "--controller", stack.address["TLS"], expect=1).stderr
    say("an outside station has joined over TLS, and plaintext is refused")


def main():
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped"))  # so that the stack comes down
    stack = Stack(compose_v2())
    try:
        build("agent")
        build("controller")
        with stack.up():
            say("Compose has built the emulator, and started the stack")
            tour_the_defaults(stack)
        check_images()
        with own_settings_under_tls().up() as stack:
            tour_tls(stack)
    finally:
        subprocess.run(
            ["docker", "rmi", *(f"ucran-{n}:{PROJECT}" for n in BUILT)], stdout=subprocess.DEVNULL
        )
    assert not ours("container", "--all") + ours("volume") + ours("network")
    say("torn down")


if __name__ == "__main__":
    main()
