"""What `ucran compare` accepts, and when it may reuse a saved run."""

import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from ucran.cli.commands.options import scenario_from
from ucran.experiments.compare import tables
from ucran.experiments.compare.runner import ResultsFolder, run_trials, workers
from ucran.experiments.compare.study import Study, parse_policies, parse_vary
from ucran.experiments.compare.trial import run_trial
from ucran_model import InputError

POLICY = """
import my_helper
from ucran_controller import Policy
from ucran_model import Decision

class Idle(Policy):
    def decide(self, problem, effort):
        return Decision.idle(problem)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "base.toml").write_text('extends = "paper"\n[channel]\ntrace = "csi.npz"\n')
    (tmp_path / "mine.toml").write_text('extends = "base.toml"\n')
    (tmp_path / "mine.py").write_text(POLICY)
    (tmp_path / "my_helper.py").write_text("WEIGHT = 1\n")
    write_trace(tmp_path, 1e-6)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    sys.modules.pop("my_helper", None)


def write_trace(folder, gain):
    np.savez(folder / "csi.npz", csi=np.full((2, 1, 3, 2), gain, dtype=complex))


def study(scenario="mine.toml", policies=("mine.py:Idle",), vary=(), seeds=1, slots=3, **flags):
    load = partial(scenario_from, scenario, **flags)
    return Study(load, policies, seeds=seeds, slots=slots, vary=parse_vary(vary))


def append(path, text):
    path.write_text(path.read_text() + text)


@pytest.mark.parametrize(
    "change",
    [
        lambda folder: append(folder / "mine.toml", "[control]\nv = 6\n"),
        lambda folder: append(folder / "base.toml", '[network]\nbackbone = "1 Mbit/s"\n'),
        lambda folder: append(folder / "mine.py", "Idle.weight = 2\n"),
        lambda folder: append(folder / "my_helper.py", "WEIGHT = 2\n"),
        lambda folder: write_trace(folder, 2e-6),
    ],
    ids=["scenario", "extended scenario", "policy", "policy's import", "data"],
)
def test_a_changed_input_is_another_run(folder, change):
    (before,), (again,) = study().trials(), study().trials()
    change(folder)
    (after,) = study().trials()
    assert before.key == again.key != after.key


def test_seed_length_and_ucran_itself_tell_runs_apart(folder):
    first, second = study(seeds=2).trials()
    others = [second, replace(first, slots=4), replace(first, ucran_digest="edited")]
    assert len({trial.key for trial in [first, *others]}) == 4


def test_a_worker_refuses_other_data_or_another_ucran(folder):
    (trial,) = study().trials()
    with pytest.raises(InputError, match="another version of ucran"):
        run_trial(replace(trial, ucran_digest="edited"))
    write_trace(folder, 2e-6)
    with pytest.raises(InputError, match=r"csi\.npz: changed during the run"):
        run_trial(trial)


def test_only_missing_and_damaged_runs_are_run_again(folder):
    trials, out = list(study(seeds=3).trials()), ResultsFolder(folder / "out")

    def inodes(*, fresh):
        with ThreadPoolExecutor(1) as executor:
            assert len(run_trials(trials, out, executor, fresh=fresh)) == 3
        return [(out.path / f"runs/{trial.key}.json").stat().st_ino for trial in trials]

    first = inodes(fresh=False)
    (out.path / f"runs/{trials[1].key}.json").write_text('{"summary": ')
    second = inodes(fresh=False)
    assert np.equal(first, second).tolist() == [True, False, True]
    assert not np.equal(second, inodes(fresh=True)).any()


def test_a_curve_is_the_summary_of_each_shorter_run():
    (longer,), (shorter,) = (study("paper", ["jo-cdsd"], slots=n).trials() for n in (7, 4))
    curves, summary = run_trial(longer).curves, run_trial(shorter).summary
    assert curves.slots[3] == 4
    assert curves.mean_delay_s[3] == pytest.approx(summary.mean_delay_s)
    assert curves.mean_uplink_s[3] == pytest.approx(summary.mean_uplink_s)
    assert (curves.mean_cost[3], curves.queue[3]) == (summary.mean_cost, summary.final_queue)


def test_overspending_is_pointed_out_and_one_seed_has_no_interval():
    one = study("paper", ["jo-cdsd"], vary=["control.budget=0.01,9"])
    points = one.points({trial.key: run_trial(trial) for trial in one.trials()})
    (caution,) = tables.cautions(one, points)
    assert caution.startswith("jo-cdsd at control.budget=0.01 spent")
    assert tables.summary_records(points)[0]["mean_delay_s_ci95"] is None


def test_lists_are_read_as_typed():
    assert parse_policies(["a, b,", "c"]) == ["a", "b", "c"]
    assert parse_vary(["a = 1 Gbit, 2 Gbit", "b=[1, 2],3,{min=1, max=2}"]) == {
        "a": {"1 Gbit": "1 Gbit", "2 Gbit": "2 Gbit"},
        "b": {"[1, 2]": [1, 2], "3": 3, "{min=1, max=2}": {"min": 1, "max": 2}},
    }
    assert parse_policies(["a(x=1, y=[2, 3]),b(z=',)'), it's.py:C,d"]) == [
        "a(x=1, y=[2, 3])",
        "b(z=',)')",
        "it's.py:C",
        "d",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": ["control.budget"]}, "write it as"),
        ({"vary": ["control.budget=1,,2"]}, "write it as"),
        ({"vary": ["seed=1,2"]}, "use --seeds"),
        ({"vary": ["control.v=1,1"]}, "'1' twice"),
        ({"vary": ["control.v=1", "control.v=2"]}, "'control.v' twice"),
        ({"vary": ["control.budgte=1,2"]}, "budget"),
        ({"vary": ["control.budget=1,2"], "budget": 3}, "give the same scenario"),
        ({"seeds": 10**9}, "runs is over the limit"),
    ],
)
def test_a_bad_grid_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        study("paper", ["jo-cdsd"], **arguments)


def test_a_policy_that_declines_the_scenario_is_heard_before_any_run():
    with pytest.raises(InputError, match="no per-user form"):
        study("campus", ["instant-optimal"]).check_policies()


def test_a_bad_folder_or_scheduler_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"--out .*file"):
        ResultsFolder(tmp_path / "file")
    with pytest.raises(InputError, match="--scheduler"), workers(None, "nonsense://127.0.0.1:1"):
        pass
