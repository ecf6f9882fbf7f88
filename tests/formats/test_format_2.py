"""Files of a busy network with a reload and a drain must open whole. Never edit a sample."""

import csv
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from support.processes import ucran
from ucran.scenarios import load_scenario
from ucran_controller.storage.recording import Recording, Span, open_recorder
from ucran_controller.storage.state import open_state, read_state
from ucran_protos.v1.recording_pb2 import RecordedSlot


@pytest.fixture
def samples(tmp_path):
    """Copies, since SQLite writes beside a file that it opens."""
    return {n: shutil.copytree(Path(__file__).with_name(str(n)), tmp_path / str(n)) for n in (1, 2)}


def version_of(path):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


def test_the_scenario_means_the_same(samples):
    scenario = load_scenario(samples[2] / "scenario.toml")
    control = scenario.to_control()
    assert (control.timing, control.handover_s, control.budget) == ("standing", 0.025, 1.5)
    assert (scenario.stations.queueing, scenario.stations.backhaul_bps) == (True, (5e7,))


def test_the_state_keeps_its_stages_its_drain_and_its_reloaded_scenario(samples):
    state = read_state(samples[2])
    progress = state.progress
    assert (progress.slots, progress.tasks, progress.hits) == (40, 144, 10)
    assert (progress.queue, progress.drained_ids) == (9.020117302000006, ["bs2"])
    assert (progress.handover_s, progress.queue_s) == (0.325, 48.20929615839101)
    assert (sum(progress.delays.values()), progress.usage.handovers) == (144, 12)
    assert (state.changes["budget"].value, state.budget) == (1.25, 1.5)
    assert (len(state.setup.catalogue), list(state.memories)) == (5, ["cellular-lru"])


def test_the_recording_keeps_its_reload_and_its_times(samples):
    with closing(Recording(samples[2] / "run.ucran")) as recording:
        rows = list(recording.slots())
        assert [len(recording.setup_of(row).catalogue) for row in rows] == 13 * [4] + 27 * [5]
        assert (rows[21].late_ids, rows[30].drained_ids) == (["bs0"], ["bs2"])
        _, inside, _ = recording.around(Span(times_s=(rows[5].time_s, rows[7].time_s)))
        assert [row.slot for row, _ in inside] == [5, 6, 7]


@pytest.mark.parametrize(("flag", "name"), [("--csv", "slots.csv"), ("--tasks-csv", "tasks.csv")])
def test_the_recording_exports_the_same_tables(samples, flag, name):
    found = csv.DictReader(ucran("replay", samples[2] / "run.ucran", flag).stdout.splitlines())
    expected = csv.DictReader((samples[2] / name).read_text().splitlines())
    for row, then in zip(found, expected, strict=True):
        assert row.items() >= then.items()


def test_the_snapshot_is_the_same_slot_and_can_be_solved(samples):
    found = json.loads(ucran("replay", samples[2] / "run.ucran", "--snapshot", 20).stdout)
    expected = json.loads((samples[2] / "snapshot.json").read_text())
    for key in ("timing", "handover_s", "queue", "slot", "services", "stations"):
        assert found[key] == expected[key]
    solved = ucran("solve", samples[2] / "snapshot.json", "--policy=cellular-lru", "--json")
    assert json.loads(solved.stdout)["objective"] > 0


def test_version_1_is_read_as_it_is_and_migrated_whole_for_writing(samples):
    path, added = samples[1] / "run.ucran", RecordedSlot(slot=99, time_s=5.0)
    with closing(Recording(path)) as recording:
        before = list(recording.slots()), recording.epochs, list(recording.endings())
    state = read_state(samples[1])
    assert version_of(path) == version_of(samples[1] / "state.sqlite") == 1
    for _ in range(2):
        with open_recorder(path, 1e9) as recorder, open_state(samples[1]):
            recorder.append(added)
    assert version_of(path) == version_of(samples[1] / "state.sqlite") == 2
    assert read_state(samples[1]) == state
    with closing(Recording(path)) as recording:
        assert list(recording.slots()) == [*before[0], added, added]
        assert (recording.epochs, list(recording.endings())) == before[1:]
        assert recording.times_s() == (5, 5)
