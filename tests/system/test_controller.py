"""A real controller: restarts, full disks, slow policies and operators."""

import contextlib
import json
import resource
import signal
import sys

import pytest

from support import needs
from support.deployment import Controller, PlayedStation
from support.processes import free_address, ucran, wait_for
from ucran_controller.storage.state import read_state

SPENDTHRIFT = """
import pathlib, time
import numpy as np
from ucran_controller import Policy
from ucran_model import Decision

class Spendthrift(Policy):
    '''Holds s6 (cost 1.8) everywhere, and hangs while a file called `hang` lies beside it.'''
    seen = 0
    def decide(self, problem, effort):
        while pathlib.Path(__file__).with_name("hang").exists():
            time.sleep(0.01)
        self.seen += 1
        print("a policy's own words")
        decision = Decision.idle(problem)
        decision.holds[:, 5] = True
        return decision
    def save(self):
        return {"seen": np.array(self.seen)}
    def restore(self, saved):
        print("restored", saved["seen"], flush=True)
"""


@pytest.fixture
def policy(tmp_path):
    (tmp_path / "mine.py").write_text(SPENDTHRIFT)
    return f"{tmp_path / 'mine.py'}:Spendthrift"


@pytest.fixture
def controller(processes, policy, tmp_path):
    return Controller(
        processes, "paper", "--stations=1", "--budget=0.8", "--policy", policy, "--state", tmp_path
    )


@contextlib.contextmanager
def running(controller, *flags, **options):
    controller.start(*flags, **options)
    with contextlib.closing(PlayedStation(controller.listen, "bs0")) as station:
        wait_for(lambda: station.decisions, "the first decision")
        yield station


def test_after_kill_9_the_debt_the_settings_and_the_memory_are_still_there(controller, tmp_path):
    with running(controller, "--slot=0") as before:
        ucran("set", "--controller", controller.listen, "--v", 12)
        controller.run_on(60)
        controller.process.kill()
        controller.process.wait()
    stored = read_state(tmp_path).progress
    assert before.decisions[-1].slot in (stored.slots - 1, stored.slots)
    with running(controller, "--slot=0") as after:
        status = controller.status()
    assert after.decisions[0].slot == stored.slots
    assert after.decisions[0].epoch > before.decisions[0].epoch
    assert status["queue"] == pytest.approx(status["slots"] * (1.8 - 0.8))
    assert status["settings"]["v"] == 12
    assert f"restored {(stored.slots - 1) // 50 * 50}" in controller.process.log or (
        f"restored {stored.slots}" in controller.process.log
    )


def test_a_second_controller_on_the_same_state_or_port_is_refused(controller, tmp_path):
    with running(controller):
        for flag, taken, words in [
            ("--state", tmp_path, "in use by another controller"),
            ("--listen", controller.listen, "another address with --listen"),
            ("--metrics", controller.metrics, "another address with --metrics"),
        ]:
            flags = {"--listen": free_address(), "--metrics": free_address(), flag: taken}
            arguments = [f"{name}={value}" for name, value in flags.items()]
            assert words in ucran("controller", "paper", *arguments, expect=2).stderr
        controller.run_on()


def test_state_from_another_scenario_is_named_unless_a_reload_brought_it(processes, tmp_path):
    path = tmp_path / "site.toml"
    head = 'extends = "paper"\ncontrol.policy = "cellular-lru"\n'
    path.write_text(head)
    controller = Controller(processes, path, "--stations=1", "--slot=0", "--state", tmp_path)
    with running(controller):
        path.write_text(head + "control.budget = 7\ncontrol.max_cluster_size = 2\n")
        ucran("reload", "--controller", controller.listen)
        controller.process.stop()
    with running(controller):
        controller.process.stop()
    assert "another scenario" not in controller.process.log
    with running(controller, "--budget=70", "--set=control.max_cluster_size=1"):
        [warning] = [line for line in controller.process.log.split("\n") if "another scen" in line]
    assert "['max_cluster_size: 2 -> 1', 'budget: 7.0 -> 70.0']" in warning


def test_a_full_disk_is_reported_and_the_slots_go_on(controller, tmp_path):
    if sys.platform != "linux":
        needs.missing("needs Linux, to limit a running process's files")

    def limit_files(size_bytes):  # Python ignores SIGXFSZ, so writes fail as on a full disk
        limits = (size_bytes, resource.RLIM_INFINITY)
        resource.prlimit(controller.process.pid, resource.RLIMIT_FSIZE, limits)

    with running(controller, "--slot=20ms", "--record", tmp_path / "run"):
        controller.run_on(12)
        limit_files(30_000)
        for file in ("state", "recording"):
            controller.wait_for_metric(f"write_errors_total{{file={file}}}", 5)
        assert "cannot write the state" in controller.process.log
        assert (
            "a restart undoes" in ucran("set", "--controller", controller.listen, "--v", 3).stderr
        )
        limit_files(resource.RLIM_INFINITY)
        slots = controller.metric("slots_total")
        wait_for(lambda: read_state(tmp_path).progress.slots > slots, "the state to catch up")


def test_a_policy_that_hangs_is_stood_in_for_and_the_recording_still_replays(
    controller, policy, tmp_path
):
    with running(controller, "--slot=40ms", "--record", tmp_path / "run") as station:
        (tmp_path / "hang").touch()
        controller.wait_for_metric("fallbacks_total{reason=busy}", 3)
        assert controller.metric("fallbacks_total{reason=overrun}") >= 1
        assert controller.metric("missed_deadlines_total") >= 4
        wait_for(lambda: station.decisions[-1].assignments, "the fallback to serve the user")
        (tmp_path / "hang").unlink()
        wait_for(lambda: station.decisions[-1].service_ids == ["s6"], "the policy to be back")
    assert "never runs code" in ucran("replay", tmp_path / "run", expect=2).stderr
    replay = json.loads(ucran("replay", tmp_path / "run", "--policy", policy, "--json").stdout)
    assert replay["slots"] > 4
    assert replay["different"] == 0


def test_a_signal_ends_the_controller_even_while_its_policy_hangs(controller, tmp_path):
    with running(controller, "--slot=0") as station:
        (tmp_path / "hang").touch()
        controller.process.send_signal(signal.SIGTERM)
        assert controller.process.wait(60) == 0
        assert station.call.details() == "the controller is stopping"


def test_operators_retune_it_and_a_bad_value_changes_nothing(controller, policy, tmp_path):
    def set_(*flags, expect=0):
        return ucran("set", "--controller", controller.listen, *flags, expect=expect)

    (tmp_path / "other.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with running(controller, "--slot=20ms") as station:
        for flags, words in [
            (["--budget=5", "--v=nan"], "v is nan"),
            (["--budget=-1"], "budget is -1"),
            (["--budget=5", "--policy=celular"], "did you mean 'cellular'"),
            ([f"--policy={tmp_path / 'other.py'}:X"], "cannot be set"),
        ]:
            assert words in set_(*flags, expect=2).stderr
        assert controller.status()["settings"] == {"budget": 0.8, "v": 5, "policy": policy}
        assert not (tmp_path / "ran").exists()
        assert "policy cellular, budget 3, v 5" in set_("--budget=3", "--policy=cellular").stdout
        wait_for(lambda: station.decisions[-1].assignments, "the new policy to serve the user")
        assert controller.metric("cache_budget") == 3
        assert "1 of 1 stations" in ucran("status", "--controller", controller.listen).stdout


def test_status_says_so_when_there_is_no_controller():
    assert "no answer" in ucran("status", "--controller", free_address(), expect=1).stderr
