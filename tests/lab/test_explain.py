"""`ucran explain` against what a scenario scripts, and against the table of tasks."""

import json
import shutil
from contextlib import closing
from datetime import UTC, datetime

import pytest

from support import needs
from support.processes import ucran
from ucran.experiments.explain.account import explain
from ucran.experiments.explain.sentences import sentences
from ucran.experiments.explain.spans import parse_slots, parse_times_s
from ucran.scenarios import load_scenario
from ucran.simulation import simulate
from ucran_controller.storage.recording import Recording, Span, open_recorder
from ucran_model import InputError

SCENARIO = """
extends = "busy-campus"
area.size = "200 m"
stations.count = 3
users.count = 4
control.policy = "cellular-lru"
[[faults]]
kind = "outage"
stations = ["bs1"]
start = 20
slots = 5
"""
NOON_S = datetime(2026, 3, 1, 12, tzinfo=UTC).timestamp()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A recording with a slot a second from noon, and the tasks that the loop counted."""
    folder, tasks = tmp_path_factory.mktemp("explain"), []
    (folder / "site.toml").write_text(SCENARIO)
    with open_recorder(folder / "simulated", 1e9) as recorder:
        scenario = load_scenario(folder / "site.toml")
        simulate(scenario, 90, recorder=recorder, on_slot=lambda slot: tasks.extend(slot.ended))
    with (
        closing(Recording(folder / "simulated")) as source,
        open_recorder(folder / "run", 1e9) as recorder,
    ):
        [setup] = source.epochs.values()
        reloaded = type(setup).FromString(setup.SerializeToString())
        reloaded.revision, reloaded.max_cluster_size = 1, 2
        recorder.append(setup, reloaded)
        for row in source.slots():
            row.time_s, row.revision = NOON_S + row.slot, int(row.slot >= 30)
            row.failure = "overrun" * (row.slot in (27, 28))
            row.drained_ids[:] = ["bs2"] * (row.slot >= 35)
            if row.slot == 12:
                row.left_out_ids[:] = row.late_ids[:] = [row.stations.pop().hello.station_id]
            recorder.append(row)
    return folder / "run", tasks


def test_it_has_each_task_of_the_span_once_wherever_it_ended(run):
    path, ended = run
    with closing(Recording(path)) as recording:
        for user_id in {task.user_id for task in ended}:
            told = explain(recording, user_id, Span(slots=(10, 39)))
            own = sorted(t for t in ended if t.user_id == user_id and 10 <= t.slot <= 39)
            assert [(t.slot, t.outcome, t.anchor_id, t.cluster) for t in told.tasks] == [
                (t.slot, t.outcome, t.anchor_id, t.cluster) for t in own
            ]
            assert told.mean_delay_s == pytest.approx(sum(t.delay_s for t in own) / len(own))
            assert all(bool(t.why) == (t.outcome != "edge") for t in told.tasks)
            assert told.mean_stages_s[told.longest_stage] == max(told.mean_stages_s.values())


def test_it_names_what_befell_stations_and_the_controller_by_clock_time(run):
    arguments = "explain", run[0], run[1][0].user_id, "--from=13:00:10+01:00", "--to=12:00:39"
    told = json.loads(ucran(*arguments, "--json").stdout)
    events = {(e["kind"], e["station_id"], e["first_slot"], e["last_slot"]) for e in told["events"]}
    assert {event for event in events if event[0] not in ("cluster", "unheard")} == {
        ("late", "bs2", 12, 12),
        ("down", "bs1", 20, 24),
        ("fallback", "", 27, 28),
        ("reload", "", 30, 30),
        ("drained", "bs2", 35, 39),
    }
    text = ucran(*arguments).stdout
    assert "in slots 10 to 39, from 2026-03-01 12:00:10 to 12:00:39 UTC." in text
    assert "Slots 20 to 24 (12:00:20): bs1 was out of service." in text
    assert "Slot 30 (12:00:30): the scenario was reloaded; max_cluster_size: 3 -> 2." in text


def test_a_released_recording_is_explained_and_bad_questions_are_answered(tmp_path):
    path = shutil.copy(needs.ROOT / "tests/formats/1/run.ucran", tmp_path)
    with closing(Recording(tmp_path / "run.ucran")) as recording:
        user_id = next(recording.endings()).ended[0].user_id
        told = explain(recording, user_id, Span())
        assert len(told.tasks) == len(recording)
        assert all(task.anchor_id in task.cluster for task in told.tasks if task.outcome == "edge")
        assert "a new epoch; budget: 1.5 -> 1.25." in "".join(sentences(told))
        with pytest.raises(InputError, match="did you mean"):
            explain(recording, user_id + "x", Span())
        with pytest.raises(InputError, match="no such slot; it has slots 0 to"):
            explain(recording, user_id, Span(slots=(900, 999)))
    assert "no clock times" in ucran("explain", path, user_id, "--from=9:00", expect=2).stderr


def test_spans_are_read_as_people_type_them():
    assert [parse_slots(text) for text in ("7", "3-9", " 3 .. 9", "-9")] == [
        (7, 7),
        *2 * [(3, 9)],
        (0, 9),
    ]
    assert parse_times_s("23:59", "0:01", NOON_S) == (NOON_S - 43_260, NOON_S - 43_140)
    assert parse_times_s("2026-03-01T11:00Z", None, NOON_S) == (NOON_S - 3600, NOON_S)
    for text in ("", "9-3", "a", "3 9", "-"):
        with pytest.raises(InputError, match="--slots"):
            parse_slots(text)
    with pytest.raises(InputError, match="--from is '25:00'"):
        parse_times_s("25:00", None, NOON_S)
