"""Supervision: copies that die, hang, fall sick, change and are evicted."""

import contextlib
import http.client
import os
import signal
import sys
from dataclasses import replace

import psutil
import pytest

from support import needs
from support.artifacts import ArtifactServer
from support.compose import docker_engine
from support.gateways import DETECTOR, HEALTH, RUN, network_of, requests_in
from support.processes import wait_for
from ucran_agents import LoadFailure
from ucran_agents.host.programs import claimed_port


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has abstract socket names")
def test_copies_that_start_together_never_get_the_same_port():
    with contextlib.ExitStack() as starting:
        # Left to the kernel, so many would have some twenty ports in common.
        ports = [starting.enter_context(claimed_port()) for _ in range(600)]
    assert len(set(ports)) == len(ports)


def test_only_the_running_request_fails_with_a_killed_copy_which_then_restarts(gateways):
    station = gateways.start(service=RUN).load()
    pid = station.ask().seen["pid"]
    running = gateways.later(station.ask, "/detector/hold")
    wait_for(lambda: len(requests_in(station.home)) == 2)
    waiting = [gateways.later(station.ask, body=bytes(2_000_000)) for _ in range(3)]
    os.kill(pid, signal.SIGKILL)
    assert running.result().status == 502
    assert [each.result().status for each in waiting] == [200] * 3
    wait_for(lambda: not station.is_ready() and station.collected(LoadFailure), "the report")
    assert "exited with -9" in station.collected(LoadFailure)[0].reason
    wait_for(station.is_ready, "the restart")  # no Decision has come meanwhile
    answer = station.ask()
    assert answer.served_by == "edge"
    assert answer.seen["pid"] != pid
    results = station.results(6)
    assert results.count("unserved") == 1
    assert results.count("cloud") == len(requests_in(gateways.cloud))


def test_an_answer_that_is_cut_short_does_not_look_whole(gateways):
    station = gateways.start().load()
    pid = station.ask().seen["pid"]
    streaming = gateways.later(station.ask, "/detector/stream")
    wait_for(lambda: len(requests_in(station.home)) == 2)
    os.kill(pid, signal.SIGKILL)
    try:
        assert streaming.result().status == 502  # if it died before its headers were out
    except http.client.IncompleteRead as error:
        partial = error.partial
        assert b"last" not in partial
    assert station.results(2) == ["edge", "unserved"]


def test_a_sick_or_hung_copy_is_not_ready_until_it_recovers(gateways):
    station = gateways.start().load()
    pid, sick = station.ask().seen["pid"], station.home / "sick"
    for harm, heal in [
        (sick.touch, sick.unlink),
        (lambda: os.kill(pid, signal.SIGSTOP), lambda: os.kill(pid, signal.SIGCONT)),
    ]:
        harm()
        wait_for(lambda: not station.is_ready(), "the check to fail")
        assert station.ask().served_by == "cloud"
        heal()
        wait_for(station.is_ready, "the check to pass")


@pytest.mark.parametrize(
    ("service", "words"),
    [
        ('run = ["false"]', "exited with 1"),
        ('run = ["no-such-program"]', "could not be run"),
        ('run = ["sleep", "60"]\ntimeout = "100 ms"', "not healthy after 0.1 s"),
    ],
)
def test_a_copy_that_never_starts_is_a_load_failure(gateways, service, words):
    station = gateways.start(service=service)
    station.order(DETECTOR)
    assert words in wait_for(lambda: station.collected(LoadFailure))[0].reason
    assert station.ask().served_by == "cloud"


@pytest.mark.parametrize("how", ["decision", "reload"])
def test_eviction_lets_a_running_request_finish(gateways, how):
    station = gateways.start(service=RUN + HEALTH + "concurrency = 2").load()
    running = gateways.later(station.ask, "/detector/hold")
    wait_for(lambda: requests_in(station.home))
    station.order() if how == "decision" else station.backend.join(network_of())
    assert station.ask().served_by == "cloud"
    (station.home / "release").touch()
    assert running.result().served_by == "edge"
    wait_for(lambda: is_gone(running.result().seen["pid"]), "the copy to end")


def test_a_reload_with_a_new_file_or_url_fetches_and_restarts(gateways):
    station, pids = gateways.start(service=RUN.replace("]", ', "{artifact}"]')), set()
    with ArtifactServer() as server:
        for name, data in [("a", b"one"), ("b", b"one"), ("b", b"two")]:
            offer = server.offer(name, data)
            service = replace(DETECTOR, url=offer.url, sha256=offer.sha256)
            station.backend.join(network_of(service))
            if not pids:
                station.order(service)
            wait_for(station.is_ready)
            seen = station.ask().seen
            assert (station.home / seen["arguments"][0]).read_bytes() == data
            pids.add(seen["pid"])
    assert len(pids) == 3


_KILLED_AGENT = """
import os, pathlib, sys
from support.gateways import Gateways
print(Gateways(pathlib.Path(sys.argv[1])).start().load().ask().seen["pid"], flush=True)
os.kill(os.getpid(), 9)
"""


def test_a_copy_does_not_outlive_a_killed_agent(tmp_path, processes):
    variables = os.environ | {"PYTHONPATH": str(needs.ROOT / "tests")}
    agent = processes.start(sys.executable, "-c", _KILLED_AGENT, tmp_path, env=variables)
    assert agent.wait(90) == -9, agent.log
    wait_for(lambda: is_gone(int(agent.log.split()[-1])), "the copy to end")


@pytest.mark.docker
@pytest.mark.timeout(1500)
def test_a_container_is_held_to_its_cpu_restarted_and_removed(tmp_path, processes):
    engine = docker_engine()
    base = "local/python:3" if engine else "python:3.11-slim"
    # A process of its own, because a private engine's ports answer only in its network namespace.
    tour = needs.ROOT / "tests/agents/gateway/container_tour.py"
    variables = os.environ | {"PYTHONPATH": str(needs.ROOT / "tests")}
    run = processes.start(*engine, sys.executable, tour, tmp_path, base, env=variables)
    assert run.wait() == 0, run.log
    assert "removed" in run.log
