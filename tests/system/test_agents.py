"""`ucran agent` and `ucran emulator` as real processes."""

import contextlib
import json
import os
import re
import shutil
import signal

import pytest
import zmq

from support.deployment import Controller
from support.needs import ROOT
from support.processes import free_address, ucran, wait_for
from ucran_agents import Service
from ucran_agents.host.store import Store
from ucran_protos.v1 import emulator_pb2 as pb

TWO = ["paper", "--set", "stations.count=2"]
HOST = """
id = "h"
radio = { antennas = 1, noise = "-95 dBm" }
feed = { listen = "127.0.0.1:0", publish = "127.0.0.1:0" }
cache = { folder = "cache", quota = "1 MB", cpu = "1 GHz" }
services.a.stop = ["false"]
services.b = { start = ["touch", "running"], stop = ["rm", "-f", "running"] }
"""
SLOW = """
import os, time
from toy_station import ToyStation

class Slow(ToyStation):
    def hear(self, tick):
        while os.path.exists("hang"):
            time.sleep(0.01)
        return super().hear(tick)

class Fixed(ToyStation):
    station = property(lambda self: ToyStation.station)
"""


def write_backends(folder):
    (folder / "slow.py").write_text(SLOW)
    shutil.copy(ROOT / "examples/toy_station.py", folder)


def logged(process, words, times=1):
    wait_for(lambda: process.log.count(words) >= times, f"{words!r} in the log")


def leased(agent):
    """The station that `agent` was last given."""
    logged(agent, "leased stations")
    return re.findall(r"leased stations stations=\['(\w+)'\]", agent.log)[-1]


def test_a_surplus_agent_waits_through_a_restart_and_takes_over_from_a_dead_one(processes):
    address, nowhere = free_address(), free_address()
    emulator = processes.ucran("emulator", *TWO, "--listen", address)
    agents = []
    for words in ("leased stations", "leased stations", "waiting for a free station"):
        agents.append(processes.ucran("agent", "--emulator", address, "--controller", nowhere))
        logged(agents[-1], words)
    first, second, surplus = agents
    stations = [leased(first), leased(second)]

    counts = [agent.log.count("waiting for the emulator") for agent in agents]
    emulator.kill()
    for agent, count in zip(agents, counts, strict=True):
        logged(agent, "waiting for the emulator", count + 1)
    counts = [agent.log.count("leased stations") for agent in (first, second)]
    processes.ucran("emulator", *TWO, "--listen", address)
    for agent, count in zip((first, second), counts, strict=True):
        logged(agent, "leased stations", count + 1)
    assert [leased(first), leased(second)] == stations

    before = surplus.log.count("leased stations")
    second.kill()
    wait_for(
        lambda: surplus.log.count("leased stations") > before and leased(surplus) == stations[1]
    )
    assert "took a station back" not in first.log


def test_lockstep_waits_for_a_stopped_emulator_and_a_signal_still_ends_the_agent(
    processes, tmp_path
):
    read_end, write_end = os.pipe()
    emulator = processes.ucran(
        *["emulator", *TWO, "--listen", "127.0.0.1:0", "--ready-fd", write_end],
        *["--heartbeat", tmp_path / "emulator"],
        pass_fds=[write_end],
    )
    os.close(write_end)
    with os.fdopen(read_end) as ready:
        address = json.loads(ready.readline())["listening"]
    controller = Controller(processes, *TWO, "--slot=0").start()
    variables = {
        "UCRAN_EMULATOR": address,
        "UCRAN_CONTROLLER": controller.listen,
        "UCRAN_STATIONS": "2",
        "UCRAN_HEARTBEAT": str(tmp_path / "agent"),
    }
    agent = processes.ucran("agent", env=os.environ | variables)
    controller.run_on()
    for path in (tmp_path / "agent", tmp_path / "emulator"):
        path.unlink()
        wait_for(path.exists, "another heartbeat")

    emulator.send_signal(signal.SIGSTOP)
    logged(agent, "the slot waits for the emulator")
    emulator.send_signal(signal.SIGCONT)
    controller.run_on()
    assert "absent" not in controller.process.log

    waits = agent.log.count("the slot waits for the emulator")
    emulator.send_signal(signal.SIGINT)
    assert emulator.wait(30) == 0
    logged(agent, "the slot waits for the emulator", waits + 1)
    agent.terminate()
    assert agent.wait(30) == 0
    assert "Traceback" not in agent.log + emulator.log


def test_in_real_time_a_delayed_report_is_late_and_holds_up_no_other_station(processes):
    fault = 'faults=[{kind="delayed-reports", stations=["bs0"], start=0, delay="900 ms"}]'
    address = free_address()
    processes.ucran("emulator", *TWO, "--set", fault, "--listen", address)
    controller = Controller(processes, *TWO, "--slot=200ms").start()
    processes.ucran(
        "agent", "--stations=2", "--emulator", address, "--controller", controller.listen
    )
    controller.run_on(10)
    controller.wait_for_metric("station_reporting{station=bs1}", 1)
    assert controller.metric("station_reporting{station=bs0}") == 0
    assert controller.metric("stations_connected") == 2
    assert "reports are late" in controller.process.log


def test_a_hung_backend_stays_connected_returns_and_can_be_stopped(processes, tmp_path):
    write_backends(tmp_path)
    # The manual's least scenario, which this holds to its word.
    manual = (ROOT / "docs/real-stations.md").read_text()
    (tmp_path / "site.toml").write_text(re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)[0])
    controller = Controller(processes, tmp_path / "site.toml", "--stations=1").start()
    agent = processes.ucran(
        *["agent", "--backend", "slow.py:Slow", "--id", "s", "--controller", controller.listen],
        cwd=tmp_path,
    )
    for hangs in (False, True, False, True):
        (tmp_path / "hang").touch() if hangs else (tmp_path / "hang").unlink(missing_ok=True)
        wait_for(lambda hangs=hangs: controller.metric("station_reporting{station=s}") == 1 - hangs)
        controller.run_on()
    assert "hear() has not returned" in controller.process.log
    assert "lost the controller" not in agent.log
    agent.terminate()
    assert agent.wait(30) == 1
    assert "the backend did not close" in agent.log


def test_a_host_runs_every_stop_command_and_exits_1_if_one_fails(processes, tmp_path):
    (tmp_path / "host.toml").write_text(HOST)
    with contextlib.closing(Store(tmp_path / "cache")) as store:
        for name in "ab":
            store.install(Service(name, size_bits=8, cpu_hz=1, cost=0), [])
    backend = ["--backend", "host", "--config", tmp_path / "host.toml"]
    agent = processes.ucran("agent", *backend, "--controller", free_address())
    logged(agent, "service ready", 2)
    logged(agent, "waiting for the controller")
    assert (tmp_path / "running").exists()
    agent.terminate()
    assert agent.wait(30) == 1
    assert "may still be running: a'" in agent.log
    assert not (tmp_path / "running").exists()


def test_curve_lets_in_listed_keys_only(processes, tmp_path):
    (tmp_path / "two.toml").write_text('extends = "paper"\nstations.count = 2')
    for name in ("ours", "theirs"):
        ucran("certs", tmp_path / name, "--emulated", tmp_path / "two.toml")
    ours, theirs = tmp_path / "ours" / "emulated", tmp_path / "theirs" / "emulated"
    shutil.copy(ours / "emulator.key", theirs)
    address, nowhere = free_address(), free_address()
    emulator = processes.ucran(
        "emulator", *TWO, "--listen", address, "--tls", ours.parent / "emulator"
    )
    start = ["agent", "--emulator", address, "--controller", nowhere]
    plain, unlisted = processes.ucran(*start), processes.ucran(*start, "--tls", theirs)
    logged(emulator, "refused an agent whose key is not on the list")
    logged(plain, "waiting for the emulator")
    logged(processes.ucran(*start, "--tls", ours, "--stations=2"), "['bs0', 'bs1']")
    assert "leased stations" not in plain.log + unlisted.log


def test_the_emulator_answers_garbage_and_goes_on(processes):
    address = free_address()
    processes.ucran("emulator", *TWO, "--listen", address)
    lease = pb.EmulatorRequest(lease={"count": 1}).SerializeToString()
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.connect(f"tcp://{address}")
        for frames in ([b"\xff\xff"], [b""], [lease, lease], [lease]):
            socket.send_multipart(frames)
            reply = pb.EmulatorReply.FromString(socket.recv())
            assert bool(reply.refusal) != bool(reply.stations) == (frames == [lease])
    assert "in use" in ucran("emulator", *TWO, "--listen", address, expect=2).stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--backend", "host"], "--config"),
        (["--backend", "host", "--config", "missing.toml"], "missing.toml: No such file"),
        (["--backend", f"{ROOT}/examples/toy_station.py:ToyStation", "--id", ""], "station_id"),
    ],
)
def test_a_bad_command_line_exits_2_and_says_why(arguments, words):
    assert words in ucran("agent", "--controller", free_address(), *arguments, expect=2).stderr


def test_id_cannot_replace_a_read_only_station_and_says_so(tmp_path):
    write_backends(tmp_path)
    backend = ["--backend", f"{tmp_path}/slow.py:Fixed", "--id", "s"]
    done = ucran("agent", "--controller", free_address(), *backend, expect=2)
    assert "--id cannot replace" in done.stderr


FORGETFUL = """
from toy_station import ToyStation

class Forgetful(ToyStation):
    def __init__(self):
        super().__init__()
        self.notes = open("notes.txt", "w")
        self.notes.write("made")
"""


def test_a_file_that_a_backend_leaves_open_is_written_in_the_end(processes, tmp_path):
    shutil.copy(ROOT / "examples/toy_station.py", tmp_path)
    (tmp_path / "mine.py").write_text(FORGETFUL)
    flags = "--backend=mine.py:Forgetful", "--controller", free_address()
    agent = processes.ucran("agent", *flags, cwd=tmp_path)
    wait_for(lambda: "waiting for the controller" in agent.log, "the agent")
    agent.terminate()
    assert agent.wait() == 0
    assert (tmp_path / "notes.txt").read_text() == "made"
