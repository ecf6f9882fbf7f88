"""Real processes with gateways: everyone's counts agree, whatever is killed on the way."""

import json
import signal
import sys

import psutil
import pytest

from support import http_service
from support.deployment import Controller
from support.gateways import HEALTH, RUN, ask, requests_in
from support.processes import free_address, ucran, wait_for
from ucran import read
from ucran_protos.addresses import Address

FREE_PORTS = "--listen", 0, "--metrics", 0
SCENARIO = """
format = 1
control = { budget = 2, slot = "50 ms" }
services.list = [{ id = "detector", size = "1 MB", cpu = "1 GHz", cost = 1 }]
"""
STATION = f"""
id = "rack-1"
cache = {{ folder = "cache", quota = "100 MB", cpu = "6 GHz" }}
gateway.listen = "{{gateway}}"
[services.detector]
cloud = "{{cloud}}"
{RUN}{HEALTH}"""


def test_clients_servers_and_the_controller_count_the_same(tmp_path):
    flags = "--slots", 15, "--json", "--record", tmp_path / "run"
    report = json.loads(ucran("edge", *flags, *FREE_PORTS).stdout)
    clients, controller = report["clients"], report["controller"]
    assert clients["failed"] == controller["failed"] == 0
    for place in ("edge", "cloud"):
        assert clients[place] == report["servers"][place] == controller[place]
    assert report["tasks"] > 30
    assert report["mean_uplink_s"] > 0.005  # the emulated air's; loopback takes far less
    assert clients["mean_delay_s"] > controller["mean_delay_s"]
    recorded = read(tmp_path / "run").summary
    for key in ("tasks", "handovers_per_user_s", "mean_upload_backlog_s"):
        assert recorded[key] == pytest.approx(report[key])
    assert recorded["missed_deadlines"] is recorded["overloaded"] is None


def test_a_station_without_a_radio_outlasts_its_controller_and_its_service(tmp_path, processes):
    cloud_folder, gateway, cloud = tmp_path / "cloud", free_address(), free_address()
    cloud_folder.mkdir()
    processes.start(sys.executable, http_service.__file__, cloud.split(":")[1], cwd=cloud_folder)
    (tmp_path / "site.toml").write_text(SCENARIO)
    config = STATION.replace("{gateway}", gateway).replace("{cloud}", f"http://{cloud}")
    (tmp_path / "host.toml").write_text(config)
    controller = Controller(processes, tmp_path / "site.toml", "--state", tmp_path / "state")
    agent = processes.ucran(
        *("agent", "--backend", "host", "--config", tmp_path / "host.toml"),
        *("--controller", controller.start("--json").listen),
    )
    wait_for(lambda: "connected" in agent.log, "the agent")

    def call():
        answer = ask(Address.parse(gateway), body=bytes(50_000))
        assert answer.status == 200, answer.body
        return answer

    def at_the_edge():
        return (answer := call()).served_by == "edge" and answer

    copy = psutil.Process(wait_for(at_the_edge, "the placement").seen["pid"])
    controller.process.kill()
    controller.process.wait()
    copy.kill()
    wait_for(lambda: not copy.is_running(), "the agent to notice")
    wait_for(at_the_edge, "the restart, without a controller")
    for _ in range(50):
        call()
    controller.start("--json")
    wait_for(lambda: agent.log.count("connected") == 2, "the agent")
    controller.run_on(20)
    controller.process.send_signal(signal.SIGTERM)
    assert controller.process.wait(60) == 0
    summary = json.loads(controller.process.log.splitlines()[-1])
    edge, in_cloud = len(requests_in(tmp_path)), len(requests_in(cloud_folder))
    assert (summary["tasks"], summary["unserved"]) == (edge + in_cloud, 0)
    assert summary["hit_ratio"] == edge / (edge + in_cloud)


def test_an_agent_without_a_gateway_imports_no_http_library(processes):
    code = "import sys, ucran.cli.agent_process, ucran_agents.host.station; print(*sys.modules)"
    process = processes.start(sys.executable, "-c", code)
    assert process.wait(90) == 0
    assert "ucran_agents.host.loader" in process.log
    assert "aiohttp" not in process.log


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--services", "own.toml"], "services.s9: the scenario has no such service"),
        (["--gateway", "0.0.0.0:7412"], "add --insecure"),
    ],
)
def test_a_mistake_is_named_before_anything_starts(tmp_path, flags, words):
    (tmp_path / "own.toml").write_text(f"[services.s9]\n{RUN}")
    assert words in ucran("edge", *flags, *FREE_PORTS, expect=2, cwd=tmp_path).stderr
