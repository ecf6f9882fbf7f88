"""What release 0.1 wrote must open whole. Never edit a sample: a new format gets a new folder."""

import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from support.processes import ucran
from ucran.scenarios import load_scenario
from ucran_controller.policies.jo_cdsd import JoCdsd
from ucran_controller.storage.memory import load_memory
from ucran_controller.storage.state import read_state


@pytest.fixture
def samples(tmp_path):
    """A copy, since SQLite writes beside a file that it opens."""
    return Path(shutil.copytree(Path(__file__).with_name("1"), tmp_path / "samples"))


def test_the_scenario_means_the_same(samples):
    scenario = load_scenario(samples / "scenario.toml")
    control, stations, [fault] = scenario.control, scenario.stations, scenario.faults
    assert (scenario.seed, control.budget, control.slot_s) == (7, 1.5, 0.05)
    assert (stations.count, stations.antennas) == (3, (2, 4))
    assert (stations.storage_bits, stations.load_bps) == ((1.2e9,), (2e9,))
    assert (scenario.users.count, scenario.users.bands, scenario.services.count) == (4, 2, 5)
    assert (fault.kind, fault.stations, fault.start, fault.slots) == ("outage", ("bs1",), 12, 3)


def test_the_snapshot_has_the_same_optimum(samples):
    solution = json.loads(ucran("solve", samples / "snapshot.json", "--json").stdout)
    assert solution["objective"] == pytest.approx(79.1211963, rel=1e-8)


def test_the_state_keeps_its_books_and_its_forecast(samples):
    state, policy = read_state(samples), JoCdsd()
    progress = state.progress
    assert (progress.slots, progress.tasks, progress.hits, progress.unserved) == (27, 108, 8, 2)
    assert (progress.epoch, progress.queue) == (1797800548137, 2.5996894379999995)
    assert progress.cost == pytest.approx(36.215165617)
    assert progress.uplink_s + progress.processing_s == pytest.approx(134.6191028)
    assert state.changes["v"].value == 823.1549087151117
    load_memory(policy, state.memories["jo-cdsd"])
    stored = dict(np.load(io.BytesIO(state.memories["jo-cdsd"])))
    np.testing.assert_equal(policy.save(), {"repeats": 0, "switches": 0} | stored)


def test_a_controller_resumes_from_the_state_with_its_changed_budget(samples):
    arguments = "--slot", 0, "--slots", 2, "--state", samples, "--json"
    summary = json.loads(ucran("up", samples / "scenario.toml", *arguments).stdout)
    assert (summary["slots"], summary["tasks"], summary["budget"]) == (29, 116, 1.25)


@pytest.mark.parametrize(("flag", "name"), [("--csv", "slots.csv"), ("--tasks-csv", "tasks.csv")])
def test_the_recording_exports_the_same_tables(samples, flag, name):
    found = csv.DictReader(ucran("replay", samples / "run.ucran", flag).stdout.splitlines())
    expected = csv.DictReader((samples / name).read_text().splitlines())
    for row, then in zip(found, expected, strict=True):
        assert row.items() >= then.items()


def test_the_recording_holds_the_same_reports(samples):
    found = json.loads(ucran("replay", samples / "run.ucran", "--snapshot", 11).stdout)
    expected = json.loads((samples / "snapshot.json").read_text())
    for station, users in expected.pop("csi").items():
        for user, gains in users.items():
            np.testing.assert_allclose(found["csi"][station][user], gains, rtol=1e-9)
    assert found.items() >= expected.items()
