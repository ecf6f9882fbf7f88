"""`ucran up`, and the three daemons started by hand."""

import json
import os
import signal

import psutil
import pytest

from support import needs
from support.deployment import Controller
from support.processes import free_address, scrape, ucran, wait_for

ROLES = ("controller", "emulator", "agent")
TIMINGS = ("solve_p50_s", "solve_p99_s")


def figures(*arguments):
    summary = json.loads(ucran(*arguments, "--json").stdout)
    return {name: value for name, value in summary.items() if name not in TIMINGS}


@pytest.mark.parametrize(
    ("scenario", "seed"), [("paper-multi", 11), ("campus", 12), ("busy-campus", 13)]
)
def test_lockstep_over_real_sockets_gives_exactly_the_numbers_of_simulate(scenario, seed):
    run = [scenario, "--slots", 200, "--seed", seed]
    live = figures("up", *run, "--slot", 0)
    assert live == figures("simulate", *run)
    assert live["hit_ratio"] > 0
    assert live["fallbacks"] == 0


def test_a_pool_on_one_stream_gives_exactly_the_numbers_of_simulate():
    run = ["busy-campus", "--slots", 40, "--set", "stations.count=20", "--policy", "dcc-lru"]
    assert figures("up", *run, "--slot", 0) == figures("simulate", *run)


def test_up_says_when_the_machine_cannot_hold_the_slot():
    run = "city", "--policy", "cellular-lru", "--slots", 300, "--slot", "2ms", "--json"
    done = ucran("up", *run)
    summary = json.loads(done.stdout)
    assert summary["overloaded"]
    assert summary["holding_slot_s"] >= 0.01
    assert "does not hold slots of 2 ms" in done.stderr
    assert f"try --slot {summary['holding_slot_s']:g}s" in done.stderr


@pytest.mark.parametrize(
    ("trace", "slots", "users", "command"),
    [("munich", 110, 8, ["up", "--slot=0"]), ("techtile", 390, 6, ["simulate"])],
    ids=["munich", "techtile"],
)
def test_real_channels_run_through_their_holes_and_loop(trace, slots, users, command):
    path = needs.shared(f"data/channels/{trace}.npz")
    summary = figures(*command, "paper-multi", "--csi", path, "--slots", slots)
    assert (summary["slots"], summary["fallbacks"]) == (slots, 0)
    assert 0.9 * slots * users < summary["tasks"] <= slots * users
    assert summary["unserved"] < 0.2 * summary["tasks"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_however_the_launcher_ends_no_process_is_left(processes, number):
    metrics = free_address()
    up = processes.ucran("up", "paper", "--set=stations.count=3", "--metrics", metrics)
    wait_for(lambda: scrape(metrics).get("ucran_stations_connected") == 3, "its stations")
    wait_for(lambda: "queue" in up.log, "delay, cost and queue in the terminal")
    assert f"http://{metrics}/" in up.log
    children = psutil.Process(up.pid).children(recursive=True)
    assert len(children) == 5
    up.send_signal(number)

    def alive(child):
        try:
            return child.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    wait_for(lambda: not any(map(alive, children)), "every child to end")
    if number != signal.SIGKILL:
        assert up.wait() == 0
        assert "mean delay" in up.log


def test_agents_that_outlive_their_controller_keep_out_of_the_next_run_on_its_port(processes):
    listen, metrics = free_address(), free_address()
    earlier = processes.ucran(
        "up", "campus", "--set=stations.count=2", "--listen", listen, "--metrics", metrics
    )
    wait_for(lambda: scrape(metrics).get("ucran_stations_connected") == 2, "its stations")
    earlier.send_signal(signal.SIGSTOP)  # or it would soon end its agents
    children = psutil.Process(earlier.pid).children()
    next(child for child in children if "controller" in child.cmdline()).kill()
    run = ["paper", "--set=stations.count=2", "--slots", 20]
    assert figures("up", *run, "--slot", 0, "--listen", listen) == figures("simulate", *run)


FORGETFUL = """
from ucran_controller.policies.jo_cdsd import JoCdsd

class Forgetful(JoCdsd):
    notes = open("notes.txt", "a")

    def decide(self, problem, effort):
        self.notes.write(f"{problem.slot} ")
        return super().decide(problem, effort)
"""


@pytest.mark.parametrize("command", [["simulate"], ["up", "--slot=0"]], ids=lambda each: each[0])
def test_a_file_that_a_policy_leaves_open_is_written_in_the_end(tmp_path, command):
    (tmp_path / "mine.py").write_text(FORGETFUL)
    run = "paper", "--set=stations.count=1", "--slots=3", "--policy=mine.py:Forgetful"
    ucran(*command, *run, cwd=tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "0 1 2 "


def test_a_child_that_cannot_start_explains_itself_once():
    done = ucran("up", "paper", "--set=stations.count=3", "--policy=jo-cdds", "--json", expect=2)
    assert done.stderr.count("did you mean 'jo-cdsd'") == 1
    assert done.stdout == ""


@pytest.mark.parametrize("first", range(3), ids=ROLES)
def test_any_start_order_works_whatever_the_proxy_variables_say(processes, first):
    order = ROLES[first:] + ROLES[:first]  # so each starts both before and after each other one
    nowhere = f"http://{free_address()}"
    names = ("http_proxy", "https_proxy", "grpc_proxy", "all_proxy", "HTTP_PROXY", "HTTPS_PROXY")
    env = os.environ | dict.fromkeys(names, nowhere) | {"no_proxy": "", "NO_PROXY": ""}
    controller, emulator = Controller(processes, "paper"), free_address()
    peers = ["--controller", controller.listen, "--emulator", emulator]
    start = {
        "controller": lambda: controller.start(env=env).process,
        "emulator": lambda: processes.ucran("emulator", "paper", "--listen", emulator, env=env),
        "agent": lambda: processes.ucran("agent", *peers, "--stations=10", env=env),
    }
    for name in order[:2]:
        process = start[name]()
        wait_for(lambda process=process: "waiting for" in process.log, f"the {name} to wait")
    start[order[2]]()
    controller.wait_for_metric("stations_connected", 10)
    controller.wait_for_metric("tasks_total{outcome=edge}", 1)
