"""Release 0.1 beside this code, as real processes."""

import json
import subprocess
from contextlib import closing

import pytest

from support import needs, release
from support.processes import UCRAN, free_address, ucran
from ucran_controller.storage.recording import Recording

POLICY = f"--policy={needs.ROOT}/tests/support/plain_policy.py:Plain"
SMALL = "paper-multi", "--set=stations.count=3", "--set=control.clustering=per-user"
TOY = f"--backend={needs.ROOT}/examples/toy_station.py:ToyStation"
BOOKS = "slots", "tasks", "unserved", "hit_ratio", "mean_cost", "final_queue", "mean_delay_s"


def run_released(*arguments):
    command = [*release.UCRAN, *map(str, arguments)]
    return subprocess.check_output(command, env=release.environment(), text=True, timeout=200)


def books(text):
    return {name: json.loads(text)[name] for name in BOOKS}


@pytest.fixture(scope="module")
def simulated():
    return pytest.approx(books(run_released("simulate", *SMALL, POLICY, "--slots=30", "--json")))


class Deployment:
    def __init__(self, processes):
        self._processes, self.controller, self.emulator = processes, free_address(), free_address()

    def start(self, version, *arguments, **options):
        if version == "released":
            options["env"] = release.environment()
        command = release.UCRAN if version == "released" else UCRAN
        return self._processes.start(*command, *arguments, **options)

    def start_agent(self, version, *arguments):
        addresses = f"--controller={self.controller}", f"--emulator={self.emulator}"
        return self.start(version, "agent", *addresses, *arguments)

    def run_controller(self, version, *arguments):
        flags = POLICY, "--slot=0", "--slots=30", "--metrics=127.0.0.1:0", "--json"
        command = "controller", *arguments, *flags, f"--listen={self.controller}"
        process = self.start(version, *command, stdout=subprocess.PIPE)
        summary = process.communicate(timeout=200)[0]
        assert process.returncode == 0, process.log
        assert "rejected" not in process.log
        assert "fallback" not in process.log
        return books(summary)


@pytest.mark.parametrize(
    ("controller", "agent"), [("present", "released"), ("released", "present")]
)
def test_an_agent_and_the_other_versions_controller_give_the_released_figures(
    processes, simulated, controller, agent
):
    deployment = Deployment(processes)
    deployment.start(agent, "emulator", *SMALL, f"--listen={deployment.emulator}")
    deployment.start_agent(agent, "--stations=3")
    assert deployment.run_controller(controller, *SMALL) == simulated


def test_released_agents_serve_their_share_of_a_busy_network(processes, tmp_path):
    deployment = Deployment(processes)
    deployment.start("present", "emulator", "busy-campus", f"--listen={deployment.emulator}")
    deployment.start_agent("present", "--stations=5")
    deployment.start_agent("released", "--stations=5")
    deployment.start_agent("released", TOY)
    flags = "--stations=11", f"--record={tmp_path / 'run'}"
    summary = deployment.run_controller("present", "busy-campus", *flags)
    with closing(Recording(tmp_path / "run")) as recording:
        slots = list(recording.slots())
        ended = [task for row in (*slots, *recording.endings()) for task in row.ended]
    assert {len(row.stations) for row in slots} == {11}
    assert not any(station.ack.refusal for row in slots for station in row.stations)
    released = {each.hello.station_id for each in slots[0].stations if not each.hello.standing}
    served_by = {task.anchor_id for task in ended if task.outcome in ("edge", "cloud")}
    assert len(released) == 6
    assert "toy" in served_by
    assert len(served_by & released) > 2 < len(served_by - released)
    assert summary["tasks"] == len(ended) == 30 * (20 + 3)
    assert "lost" not in {task.outcome for task in ended}


@pytest.mark.parametrize("kind", ["emulated", "a backend of its own"])
def test_a_released_agent_passes_the_kit(processes, kind):
    deployment = Deployment(processes)
    if kind == "emulated":
        deployment.start("released", "emulator", *SMALL, f"--listen={deployment.emulator}")
    deployment.start_agent("released", *([] if kind == "emulated" else [TOY]))
    ucran("conformance", f"--listen={deployment.controller}", "--deadline=2s", "--wait=90s")


def test_released_state_and_recordings_go_on_here(tmp_path):
    run = "up", *SMALL, POLICY, "--slot=0", "--slots=15", "--json", f"--state={tmp_path}"
    run += "--listen=127.0.0.1:0", "--metrics=127.0.0.1:0", f"--record={tmp_path / 'run'}"
    before = json.loads(run_released(*run))
    tasks = run_released("replay", tmp_path / "run", "--tasks-csv").splitlines()
    after = json.loads(ucran(*run).stdout)
    assert (after["slots"], after["tasks"]) == (30, 2 * before["tasks"])
    with closing(Recording(tmp_path / "run")) as recording:
        slots = list(recording.slots())
        ended = [task for row in (*slots, *recording.endings()) for task in row.ended]
    assert [row.slot for row in slots] == list(range(30))
    assert slots[15].queue_before == before["final_queue"]
    assert len(ended) == after["tasks"] == 2 * (len(tasks) - 1)
