"""Real commands on a machine that lets them down: no room, no reader, few files, no wheels."""

import contextlib
import json
import os
import resource
import runpy
import signal
import socket
import subprocess
import sys

import pytest

from support import needs
from support.processes import UCRAN, free_address, scrape, ucran, wait_for

RECORDING = needs.ROOT / "tests/formats/1/run.ucran"


@pytest.fixture
def sink(request):
    """A descriptor that takes nothing."""
    if request.param == "full disk":
        if not os.path.exists("/dev/full"):  # noqa: PTH110
            needs.missing("needs /dev/full")
        ends = [os.open("/dev/full", os.O_WRONLY)]
    else:
        ends = list(os.pipe())
    if request.param == "closed pipe":
        os.close(ends.pop(0))
    elif request.param == "stalled reader":
        os.set_blocking(ends[-1], False)
        with contextlib.suppress(BlockingIOError):
            while os.write(ends[-1], bytes(4096)):
                pass
        os.set_blocking(ends[-1], True)
    yield ends[-1]
    for each in ends:
        os.close(each)


@pytest.mark.parametrize("sink", ["full disk", "closed pipe", "stalled reader"], indirect=True)
def test_a_log_that_cannot_be_written_stops_no_process(processes, sink):
    controller, emulator = free_address(), free_address()
    world, mute = ("paper", "--set=stations.count=3"), {"stdout": sink, "stderr": sink}
    others = [
        processes.ucran("emulator", *world, "--listen", emulator, **mute),
        processes.ucran(
            "agent", "--controller", controller, "--emulator", emulator, "--stations=3", **mute
        ),
    ]
    flags = "--policy=cellular-lru", "--slot=0", "--slots=20", "--metrics=127.0.0.1:0", "--json"
    run = processes.ucran("controller", *world, *flags, "--listen", controller, stderr=sink)
    assert run.wait(90) == 0
    assert json.loads(run.log)["tasks"] == 20
    assert [each.poll() for each in others] == [None, None]


FLOOD = """
import sys, structlog
from ucran.logs import configure_logging
from ucran.streams import guarded_streams, lost_log_lines
with guarded_streams():
    configure_logging("test")
    for number in range(3000):
        structlog.get_logger().info("line", number=number, padding=1000 * "x")
    print(lost_log_lines(), flush=True)
    input()
    structlog.get_logger().info("last")
"""


def test_a_reader_that_comes_back_gets_the_backlog_and_the_count_of_the_rest(processes):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    environment = os.environ | {"UCRAN_LOG_FORMAT": "json"}
    flood = processes.start(sys.executable, "-c", FLOOD, env=environment, **pipes)
    lost = int(flood.stdout.readline())
    assert 1000 < lost < 2500
    numbers = [json.loads(flood.stderr.readline())["number"] for _ in range(3000 - lost)]
    assert numbers == list(range(3000 - lost))
    assert json.loads(flood.communicate(b"\n")[1])["lines_lost_before"] == lost


@pytest.mark.parametrize(
    ("sink", "code", "why"),
    [("full disk", 2, "No space left on device"), ("closed pipe", 141, "Broken pipe")],
    indirect=["sink"],
)
@pytest.mark.parametrize(
    "command", [["--help"], ["check", "paper"], ["replay", "run.ucran", "--tasks-csv"]], ids=str
)
def test_output_that_cannot_be_written_is_one_line(sink, code, why, command, tmp_path):
    (tmp_path / "run.ucran").write_bytes(RECORDING.read_bytes())
    done = subprocess.run([*UCRAN, *command], stdout=sink, stderr=subprocess.PIPE, cwd=tmp_path)
    assert done.stderr.decode() == f"ucran: cannot write the output: {why}\n"
    assert done.returncode == code


def open_files(soft, hard):
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))}


def test_the_limit_on_open_files_is_raised(processes):
    if sys.platform != "linux":
        needs.missing("needs Linux, to read another process's limits")
    ports = "--listen=127.0.0.1:0", "--metrics=127.0.0.1:0", "--policy=cellular-lru"
    run = processes.ucran("controller", "paper", "--stations=300", *ports, **open_files(256, 900))
    wait_for(lambda: "listening" in run.log, "the controller")
    assert resource.prlimit(run.pid, resource.RLIMIT_NOFILE) == (900, 900)


@pytest.mark.parametrize("command", [["controller", "paper"], ["agent"]], ids=str)
def test_too_few_open_files_are_refused_at_the_start(command):
    addresses = ["--controller", "--emulator"] if "agent" in command else ["--listen", "--metrics"]
    flags = [f"{flag}={free_address()}" for flag in addresses]
    done = ucran(*command, *flags, "--stations=240", expect=2, **open_files(256, 256))
    assert "240 stations need about 280 open files" in done.stderr


def test_make_knows_where_the_pins_have_wheels():
    obstacle = runpy.run_path(needs.ROOT / "scripts/check_platform.py")["obstacle"]
    assert obstacle((3, 11), "Linux", "x86_64") is obstacle((3, 14), "Darwin", "arm64") is None
    assert "Python 3.15" in obstacle((3, 15), "Linux", "x86_64")
    assert "Python 3.9" in obstacle((3, 9), "Darwin", "arm64")
    assert "Intel Mac" in obstacle((3, 12), "Darwin", "x86_64")
    assert "armv7l" in obstacle((3, 12), "Linux", "armv7l")


@pytest.mark.parametrize("sink", ["closed pipe"], indirect=True)
def test_up_needs_no_reader_takes_an_emulators_address_and_passes_sighup_on(processes, sink):
    metrics, emulator = free_address(), free_address()
    flags = "--set=stations.count=3", "--policy=cellular-lru", "--listen=127.0.0.1:0"
    addresses = "--metrics", metrics, "--emulator", emulator
    up = processes.ucran("up", "paper", *flags, *addresses, stdout=sink, stderr=sink)
    wait_for(lambda: scrape(metrics).get("ucran_slots_total", 0) > 2, "slots")
    socket.create_connection(("127.0.0.1", int(emulator.partition(":")[2]))).close()
    up.send_signal(signal.SIGHUP)
    wait_for(lambda: scrape(metrics)["ucran_reloads_total{result=applied}"], "the reload")
    assert up.poll() is None
