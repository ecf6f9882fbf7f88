import csv
import io
from contextlib import closing

import pytest

from support.processes import ucran
from ucran.cli.solving import solve_file
from ucran.experiments.replay import export
from ucran.experiments.replay.decisions import Agreement, verify
from ucran.experiments.replay.what_if import what_if
from ucran.scenarios import load_scenario
from ucran.simulation import simulate
from ucran_controller.storage.recording import Recording, open_recorder
from ucran_model import InputError
from ucran_model.snapshot import parse_snapshot

SLOTS = 60
PERFECT_CSI = {"channel.estimation_error": "off", "channel.hearing_threshold": "off"}
RUNS = {
    "paper-multi": ({"control.budget": 0.5}, "uplink-optimal"),
    "campus": (PERFECT_CSI, "uplink-lru"),
    "busy-campus": (PERFECT_CSI, "uplink-lru"),
}


def nothing():
    pass


class Run:
    def __init__(self, name, path):
        self.name, self.path, self.results = name, path, []
        self.overrides, self.other_policy = RUNS[name]
        scenario = load_scenario(name, self.overrides)
        with open_recorder(path, 1e9) as recorder:
            self.summary = simulate(scenario, SLOTS, on_slot=self.results.append, recorder=recorder)
        self.recording = Recording(path)


@pytest.fixture(scope="module", params=RUNS)
def run(request, tmp_path_factory):
    run = Run(request.param, tmp_path_factory.mktemp("replay") / "run")
    with closing(run.recording):
        yield run


def test_the_same_policy_decides_the_same(run):
    assert verify(run.recording, None, nothing) == Agreement(slots=SLOTS)


def test_a_decision_that_differs_is_found(run, tmp_path):
    with open_recorder(tmp_path / "edited", 1e9) as recorder:
        recorder.append(*run.recording.epochs.values())
        for row in run.recording.slots():
            for station in row.stations if row.slot == 9 else ():
                station.decision.ClearField("assignments")
                station.decision.ClearField("standing")
            recorder.append(row)
    done = ucran("replay", tmp_path / "edited", expect=1)
    assert "1 of 60 decisions differ from the recording, first in slot 9" in done.stdout


def test_a_what_if_equals_really_running_the_other_policy(run):
    scenario = load_scenario(run.name, run.overrides | {"control.policy": run.other_policy})
    scores = what_if(run.recording, run.other_policy, nothing)
    for score, summary in zip(scores, (run.summary, simulate(scenario, SLOTS)), strict=True):
        figures = {k: v for k, v in vars(score).items() if not k.startswith(("solve", "unheard"))}
        assert figures == pytest.approx({name: getattr(summary, name) for name in figures})
    assert scores[0].mean_delay_s != scores[1].mean_delay_s


def test_a_what_if_charges_silent_stations_as_a_real_run_does(tmp_path):
    (tmp_path / "faulty.toml").write_text(
        'extends = "campus"\n[[faults]]\nkind = "lost-reports"\nstart = 0\nprobability = 0.3\n'
        '[[faults]]\nkind = "outage"\nstations = ["bs0", "bs3", "bs5"]\nstart = 30\nslots = 5\n'
    )
    scenario = load_scenario(tmp_path / "faulty.toml")
    with open_recorder(tmp_path / "run", 1e9) as recorder:
        recorded = simulate(scenario, SLOTS, recorder=recorder)
    other = simulate(
        load_scenario(tmp_path / "faulty.toml", {"control.policy": "uplink-lru"}), SLOTS
    )
    with closing(Recording(tmp_path / "run")) as recording:
        scores = what_if(recording, "uplink-lru", nothing)
    for score, summary in zip(scores, (recorded, other), strict=True):
        expected = summary.mean_cost, summary.final_queue
        assert (score.mean_cost, score.final_queue) == pytest.approx(expected)


def test_a_slot_that_several_runs_share_is_chosen_by_epoch(tmp_path):
    for name in ("paper-multi", "paper"):
        with open_recorder(tmp_path / "runs", 1e9) as recorder:
            simulate(load_scenario(name), 3, recorder=recorder)
    with closing(Recording(tmp_path / "runs")) as recording:
        first, second = recording.epochs
        with pytest.raises(InputError, match=f"give --epoch: {first}, {second}"):
            export.snapshot_text(recording, 2, None)
        texts = [export.snapshot_text(recording, 2, epoch) for epoch in (first, second)]
    assert [parse_snapshot(text.encode()).task_count for text in texts] == [3, 1]


def test_slots_after_a_reload_are_replayed_under_their_own_settings(tmp_path):
    changed = {"services.count": 7, "control.max_cluster_size": 1}
    scenarios = [load_scenario("paper-multi", each) for each in ({}, changed)]
    with open_recorder(tmp_path / "two", 1e9) as recorder:
        runs = [simulate(scenario, 4, recorder=recorder) for scenario in scenarios]
    with closing(Recording(tmp_path / "two")) as two, open_recorder(tmp_path / "one", 1e9) as out:
        revisions = {epoch: revision for revision, epoch in enumerate(two.epochs)}
        for row in (*two.epochs.values(), *two.slots()):
            row.epoch, row.revision = 1, revisions[row.epoch]
            row.policy_generation = row.revision
            out.append(row)
    with closing(Recording(tmp_path / "one")) as recording:
        assert verify(recording, None, nothing) == Agreement(slots=8)
        recorded, other = what_if(recording, "uplink-optimal", nothing)
    assert recorded.mean_delay_s == pytest.approx(sum(each.mean_delay_s for each in runs) / 2)
    assert (other.tasks, other.fallbacks) == (24, 0)


def test_the_csv_files_add_up_to_the_summary(run):
    for write, delay_s in [
        (export.write_slots, lambda row: float(row["mean_delay_s"]) * int(row["tasks"])),
        (export.write_tasks, lambda row: float(row["delay_s"])),
    ]:
        write(run.recording, out := io.StringIO())
        total_s = sum(map(delay_s, csv.DictReader(io.StringIO(out.getvalue()))))
        assert total_s / run.summary.tasks == pytest.approx(run.summary.mean_delay_s)


@pytest.mark.parametrize("run", ["paper-multi"], indirect=True)
def test_an_exported_slot_solves_to_the_same_objective(run, tmp_path):
    (tmp_path / "slot.json").write_text(ucran("replay", run.path, "--snapshot", 33).stdout)
    solution = solve_file(tmp_path / "slot.json", "jo-cdsd", limit_s=float("inf"))
    assert solution["objective"] == pytest.approx(run.results[33].predicted.objective, rel=1e-9)


@pytest.mark.parametrize("run", ["paper-multi"], indirect=True)
def test_damage_inside_a_row_is_reported(run, tmp_path):
    data = bytearray(run.path.read_bytes())
    data[-100] ^= 0xFF
    (tmp_path / "damaged").write_bytes(data)
    assert "is damaged" in ucran("replay", tmp_path / "damaged", "--csv", expect=2).stderr
