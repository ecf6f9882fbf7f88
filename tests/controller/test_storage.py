import json
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from structlog.testing import capture_logs

from support.stations import CATALOGUE
from ucran_controller import Policy
from ucran_controller.loop.settings import Change, Settings, StartSettings
from ucran_controller.loop.totals import Progress
from ucran_controller.storage import database
from ucran_controller.storage.memory import dump_memory, load_memory
from ucran_controller.storage.recording import Recording, open_recorder
from ucran_controller.storage.state import FILE_NAME, open_state, read_state
from ucran_model import InputError
from ucran_protos.v1.recording_pb2 import RecordedEnding, RecordedEpoch, RecordedSlot

PROGRESS = Progress(epoch=3, slots=12, queue=0.1 + 0.2, cost=7.5, tasks=9)


@pytest.fixture
def stored(tmp_path):
    with open_state(tmp_path) as store:
        store.save_progress(PROGRESS)
        store.save_changes({"budget": Change(2.0, 0.5)})
        store.save_memory("a:b", b"\0\1")
    return tmp_path


def test_the_state_comes_back_to_the_last_bit(stored):
    state = read_state(stored)
    assert state.progress == PROGRESS
    assert state.changes == {"budget": (2.0, 0.5)}
    assert state.memories == {"a:b": b"\0\1"}


def test_a_second_writer_is_refused_until_the_first_has_left(stored):
    with open_state(stored), pytest.raises(InputError, match="in use by another"):
        open_state(stored).__enter__()
    with open_state(stored) as store:
        assert store.found.progress == PROGRESS


DAMAGE = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[:5000],
    "text": lambda data: b"my notes\n" * 200,
    "a changed digit": lambda data: data.replace(b'"slots": 12', b'"slots": 13'),
    "a zeroed page": lambda data: data[:4096] + bytes(4096) + data[8192:],
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_store_is_reported_and_left_as_it_is(stored, kind):
    path = stored / FILE_NAME
    path.write_bytes(damaged := DAMAGE[kind](path.read_bytes()))
    with pytest.raises(InputError, match="is damaged"), open_state(stored):
        pass
    assert path.read_bytes() == damaged


@pytest.fixture(params=[20, 1020], ids=["fresh log", "reused log"])
def killed(request, tmp_path):
    """A store's files as kill -9 leaves them, and its number of slots."""
    with open_state(tmp_path / "running") as store:
        for slots in range(1, request.param + 1):
            store.save_progress(Progress(slots=slots))
        return shutil.copytree(tmp_path / "running", tmp_path / "killed"), request.param


def test_a_killed_store_resumes_even_if_its_last_commit_is_torn(killed):
    folder, slots = killed
    log = folder / f"{FILE_NAME}-wal"
    log.write_bytes(log.read_bytes().replace(b'"slots": %d,' % slots, b'"slots": %d;' % slots))
    with open_state(folder) as store:
        assert store.found.progress.slots == slots - 1


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: b"my notes\n" * 200])
def test_damage_to_a_killed_store_is_reported_and_its_log_is_kept(killed, damage):
    folder, _ = killed
    path, _ = both = [folder / FILE_NAME, folder / f"{FILE_NAME}-wal"]
    path.write_bytes(damage(path.read_bytes()))
    before = [each.read_bytes() for each in both]
    with pytest.raises(InputError, match="is damaged"), open_state(folder):
        pass
    with pytest.raises(InputError, match="is damaged"):
        read_state(folder)
    assert [each.read_bytes() for each in both] == before


def slots_by_sqlite_alone(folder, scratch):
    with closing(sqlite3.connect(shutil.copytree(folder, scratch) / FILE_NAME)) as connection:
        rows = connection.execute("SELECT value FROM state WHERE key = 'progress'").fetchall()
    return json.loads(rows[0][0])["slots"] if rows else 0


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"my notes\n" * 200,
        lambda data: data[:17] + b"oops" + data[21:],
        lambda data: data[:9000] + b"oops" + data[9004:],
        lambda data: data[:4096] + bytes(8192) + data[12288:],
        lambda data: data[:60_000] + b"?" * 512 + data[60_512:],
    ],
)
def test_a_torn_log_is_copied_and_the_store_goes_on_from_its_sound_part(killed, damage, tmp_path):
    folder, slots = killed
    wal = folder / f"{FILE_NAME}-wal"
    wal.write_bytes(torn := damage(wal.read_bytes()))
    sound = slots_by_sqlite_alone(folder, tmp_path / "alone")
    assert sound < slots
    with capture_logs() as lines:
        assert read_state(folder).progress.slots == sound
    assert "damaged" in lines[0]["event"]
    assert wal.read_bytes() == torn
    with capture_logs() as lines, open_state(folder) as store:
        assert store.found.progress.slots == sound
        store.save_progress(PROGRESS)
    assert Path(lines[-1]["copy"] + "-wal").read_bytes() == torn
    with capture_logs() as lines, open_state(folder) as store:
        assert store.found.progress == PROGRESS
    assert not lines


def test_a_store_that_cannot_be_written_is_refused_at_the_start(stored):
    with closing(sqlite3.connect(stored / FILE_NAME)) as connection:
        connection.execute("CREATE TRIGGER t BEFORE UPDATE ON state BEGIN SELECT missing(); END")
    with pytest.raises(InputError, match=r"cannot write .*SQLite 3"), open_state(stored):
        pass


def test_no_statement_needs_more_than_sqlite_3_34():
    later = r"ON CONFLICT\s+DO|RETURNING|STRICT|DROP COLUMN|(RIGHT|FULL) JOIN|->>|unixepoch"
    for source in Path(database.__file__).parent.glob("*.py"):
        assert not re.search(later, source.read_text()), source


def test_a_store_from_a_later_release_is_refused_by_its_version(stored):
    with closing(sqlite3.connect(stored / FILE_NAME)) as connection:
        connection.execute("PRAGMA user_version = 3")
    with pytest.raises(InputError, match=r"has format 3.*upgrade"), open_state(stored):
        pass


def test_a_recording_never_overwrites_another_kind_of_file(stored):
    with pytest.raises(InputError, match="not a ucran recording"):
        open_recorder(stored / FILE_NAME, 1e9).__enter__()
    assert read_state(stored).progress == PROGRESS


def test_a_recording_stops_at_its_limit_and_keeps_its_start(tmp_path):
    path, random = tmp_path / "run", np.random.default_rng(0)
    with open_recorder(path, limit_bytes=100_000) as recorder:
        for slot in range(200):
            recorder.append(RecordedSlot(slot=slot, policy=random.bytes(1500).hex()))
    assert 80_000 < path.stat().st_size <= 100_000
    with closing(Recording(path)) as recording:
        assert [row.slot for row in recording.slots()] == list(range(len(recording)))
        with pytest.raises(InputError, match="has no slot 199; it has slots 0 to"):
            recording.runs_of(199)


def test_a_recording_can_keep_its_latest_slots_with_just_the_setups_that_they_need(tmp_path):
    path, random = tmp_path / "run", np.random.default_rng(0)
    for epoch in range(1, 5):
        with open_recorder(path, limit_bytes=200_000, keep="latest") as recorder:
            for slot in range(100 * epoch, 100 * epoch + 60):
                stamp = {"epoch": epoch, "revision": slot % 100 // 20}
                if slot % 20 == 0:
                    recorder.append(RecordedEpoch(**stamp))
                recorder.append(RecordedSlot(**stamp, slot=slot, policy=random.bytes(1500).hex()))
            recorder.append(RecordedEnding(epoch=epoch))
        with closing(Recording(path)) as recording:
            assert recording.is_cut == (epoch > 1)
    assert 160_000 < path.stat().st_size <= 200_000
    with closing(Recording(path)) as recording:
        rows = list(recording.slots())
        assert [row.slot for row in rows] == [*range(rows[0].slot, 360), *range(400, 460)]
        assert all(recording.setup_of(row).revision == row.revision for row in rows)
        assert recording.epochs[3].revision == rows[0].revision > 0
        assert [each.epoch for each in recording.endings()] == list(recording.epochs) == [3, 4]


def test_a_recording_catches_up_once_the_disk_has_room(tmp_path):
    with open_recorder(tmp_path / "run", 1e9) as recorder:
        recorder._connection.execute("PRAGMA max_page_count = 1")  # no more than it has
        for slot in range(50):
            with pytest.raises(sqlite3.Error, match="full"):
                recorder.append(RecordedSlot(slot=slot, policy=str(np.sin(range(1000)).tolist())))
        recorder._connection.execute("PRAGMA max_page_count = 100000")
        recorder.append(RecordedSlot(slot=50))
    with closing(Recording(tmp_path / "run")) as recording:
        assert [row.slot for row in recording.slots()] == list(range(51))


def test_a_change_outlives_a_restart_unless_that_setting_was_given_anew():
    first = StartSettings(Settings(2.0, None, "jo-cdsd"), CATALOGUE)
    second = StartSettings(Settings(3.0, None, "jo-cdsd"), CATALOGUE)
    for v_is_derived, v_under_another_budget in (True, None), (False, 40.0):
        now = Settings(0.5, 40.0, "cellular", v_is_derived)
        changes = first.changes_in(now)
        assert first.with_changes(changes) == now
        assert second.with_changes(changes) == Settings(3.0, v_under_another_budget, "cellular")
        third = StartSettings(Settings(2.0, 9.0, "jo-cdsd"), CATALOGUE)
        assert third.with_changes(changes) == Settings(0.5, 9.0, "cellular")


class Remembering(Policy):
    decide = None

    def __init__(self, **memory):
        self.memory = memory

    def save(self):
        return self.memory

    def restore(self, saved):
        self.memory = saved


def test_a_policys_memory_is_kept_without_pickle():
    later = Remembering()
    load_memory(later, dump_memory(Remembering(ids=np.array(["é", "b"]), rate=np.eye(2))))
    assert later.memory["ids"].tolist() == ["é", "b"]
    assert later.memory["rate"].tolist() == [[1, 0], [0, 1]]
    assert dump_memory(Remembering(anything=np.array([object()]))) is None
