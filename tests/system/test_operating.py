"""Changing a running controller: reloads, drains, certificates and a clock that is behind."""

import json
import shutil
import signal
import time
from contextlib import closing
from datetime import UTC, datetime
from urllib.error import HTTPError

import pytest

from support import stations
from support.deployment import Controller, PlayedStation, Stream
from support.processes import fetch, free_address, ucran, wait_for
from ucran.certs.folders import Wanted, provide
from ucran_controller.storage.recording import Recording
from ucran_protos.v1 import station_pb2 as pb

SCENARIO = """
extends = "busy-campus"
area.size = "300 m"
stations.count = 4
users.count = 6
control.policy = "cellular-lru"
"""


def listing(*services):
    return "".join(
        f'[[services.list]]\nid = "{name}"\nsize = "{mbit} Mbit"\ncpu = "1 GHz"\n'
        for name, mbit in services
    )


def test_reloads_and_a_drain_lose_no_slot_and_no_task(processes, tmp_path):
    path, recording, emulator = tmp_path / "site.toml", tmp_path / "run.ucran", free_address()
    path.write_text(SCENARIO + listing(("a", 100), ("b", 100), ("c", 100)))
    controller = Controller(processes, path, "--slot", 0, "--record", recording).start()
    operator = "--controller", controller.listen
    processes.ucran("emulator", shutil.copy(path, tmp_path / "world.toml"), "--listen", emulator)
    processes.ucran("agent", *operator, "--emulator", emulator, "--stations", 4)
    controller.run_on(10)

    path.write_text(SCENARIO + "control.max_cluster_sise = 2\n" + listing(("z", 1)))
    assert "did you mean 'max_cluster_size'" in ucran("reload", *operator, expect=2).stderr
    path.write_text(SCENARIO + "control.budget = 4\n" + listing(("d", 50), ("b", 200), ("a", 100)))
    changes = json.loads(ucran("reload", *operator, "--json").stdout)["changes"]
    assert changes[:3] == ["services added: d", "services changed: b", "services retired: c"]
    assert "budget: 10.0 -> 4.0" in changes
    controller.run_on()
    path.write_text(SCENARIO + "control.max_cluster_size = 2\n" + listing(("a", 100), ("c", 100)))
    controller.process.send_signal(signal.SIGHUP)
    controller.wait_for_metric("reloads_total{result=applied}", 2)
    assert controller.metric("reloads_total{result=refused}") == 1

    busiest = controller.status()["assignments"][0]["anchor_id"]
    assert "did you mean" in ucran("drain", busiest + "x", *operator, expect=2).stderr
    assert "is empty" in ucran("drain", busiest, *operator).stdout
    status = controller.status()
    assert [each["id"] for each in status["catalogue"]] == ["a", "c"]
    assert not any(busiest in each["station_ids"] for each in status["assignments"])
    assert [each["cache"] for each in status["stations"] if each["station_id"] == busiest] == [[]]
    ucran("drain", busiest, "--undo", *operator)
    controller.wait_for_metric(f"station_users_served{{station={busiest}}}", 1)
    controller.process.stop()

    with closing(Recording(recording)) as recorded:
        slots = list(recorded.slots())
        ended = [task for row in (*slots, *recorded.endings()) for task in row.ended]
        sizes = [recorded.setup_of(row).max_cluster_size for row in slots]
    assert (sizes[0], sizes[-1]) == (3, 2)
    assert {(len(row.stations), row.failure) for row in slots} == {(4, "")}
    assert len({(task.slot, task.user_id) for task in ended}) == len(ended) == 6 * len(slots)
    assert {task.outcome for task in ended} == {"edge", "cloud"}


@pytest.mark.parametrize(("age_s", "moves_on"), [(3600, True), (0, False)])
def test_only_the_newer_controller_passes_a_later_epoch(processes, age_s, moves_on):
    controller = Controller(processes, "paper", "--stations", 1, "--policy", "cellular-lru").start()
    ahead = time.time_ns() // 1_000_000 + 3_600_000
    hello = stations.hello("a", newest_epoch=ahead, newest_epoch_age_s=age_s)
    with closing(Stream(controller.listen, hello)) as stream:
        assert stream.next("welcome").epoch < ahead
        if moves_on:
            assert stream.next("welcome").epoch == ahead + 1
        assert (stream.next("tick").epoch > ahead) == moves_on
    assert ("has superseded this one" in controller.process.log) != moves_on
    [gone] = wait_for(lambda: controller.status()["gone"], "the station to go")
    assert gone["station_id"] == "a"
    assert gone["reason"]
    assert gone["time_s"] == pytest.approx(time.time(), abs=60)


def test_health_and_status_say_when_connected_stations_do_nothing(processes):
    controller = Controller(processes, "paper", "--stations", 1, "--policy", "cellular-lru").start()
    with closing(PlayedStation(controller.listen, "a")) as station:
        station.answer = lambda t: pb.AgentMessage(absence={"epoch": t.epoch, "slot": t.slot})
        controller.wait_for_metric("reports_absent_total", 1)
        wait_for(lambda: "sit the slots out" in controller.status()["trouble"], "the trouble")
        with pytest.raises(HTTPError, match="503"):
            fetch(f"http://{controller.metrics}/healthz")
        station.answer = station.sound_report
        wait_for(lambda: not controller.status()["trouble"], "health")
        assert fetch(f"http://{controller.metrics}/healthz") == "ok\n"


def test_a_reload_takes_renewed_certificates_and_refuses_damaged_ones(processes, tmp_path):
    for name in ("old", "new"):
        provide(tmp_path / name, Wanted([], [], [], [], days=9), datetime.now(UTC))
    served = shutil.copytree(tmp_path / "old/controller", tmp_path / "served")
    controller = Controller(processes, "paper", "--tls", served, "--policy", "cellular-lru").start()
    old, new = (
        ("--controller", controller.listen, "--tls", next((tmp_path / name).glob("operators/*")))
        for name in ("old", "new")
    )
    wait_for(lambda: controller.listen in controller.process.log, "the controller")
    shutil.copy(tmp_path / "new/controller/cert.pem", served)
    assert "key.pem" in ucran("reload", *old, expect=2).stderr
    shutil.copytree(tmp_path / "new/controller", served, dirs_exist_ok=True)
    assert ucran("reload", *old).stdout == "certificates renewed\n"
    ucran("status", *new)
    assert "another CA" in ucran("status", *old, expect=1).stderr
