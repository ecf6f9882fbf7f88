"""`import ucran`: its tables, and that it agrees with the command line."""

import csv
import io
import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import ucran
from support import processes
from support.needs import ROOT
from ucran.experiments.compare.packing import Packer
from ucran.experiments.compare.study import Study
from ucran.experiments.compare.tables import cautions, summary_records, tables
from ucran.experiments.compare.trial import run_trial
from ucran.simulation import recording_to
from ucran_controller.policies.registry import distrust, load_policy

GREEDY = f"{ROOT}/examples/greedy_policy.py:Greedy"
PATCHY = {"channel.hearing_threshold": "32 dB", "users.count": 8}  # some users are unheard
MINE = """
import ucran

class Weakest(ucran.Policy):
    def __init__(self, size=1, word="a"):
        self.size, self.word = size, word

    def decide(self, problem, effort):
        decision = ucran.Decision.idle(problem)
        decision.serves[:, problem.snr.sum(axis=0).argsort()[: self.size]] = True
        return ucran.repair(problem, decision)
"""


def repeatable(summary):
    return {key: value for key, value in summary.items() if not key.startswith("solve")}


def points_of(scenario, policies, **options):
    study = Study(lambda more: ucran.load(scenario, more), policies, **options)
    return study, study.points({trial.key: run_trial(trial) for trial in study.trials()})


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    return f"{tmp_path}/mine.py:Weakest"


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    path = tmp_path_factory.mktemp("api") / "run.ucran"
    scenario = ucran.load("busy-campus", PATCHY)
    return ucran.simulate(scenario, "cellular-lru", 30, seed=2, warmup=10, record=path), path


@pytest.mark.parametrize("command", [["simulate"], ["up", "--slot=0"]], ids=lambda each: each[0])
def test_the_command_line_gives_the_same_numbers(command):
    overrides = PATCHY | {"stations.count": 2}
    run = ucran.simulate(ucran.load("busy-campus", overrides), "cellular-lru", 12, seed=2, warmup=4)
    flags = [f"--set={key}={value}" for key, value in overrides.items()]
    flags += ["--policy=cellular-lru", "--slots=12", "--seed=2", "--warmup=4", "--json"]
    printed = json.loads(processes.ucran(*command, "busy-campus", *flags).stdout)
    assert repeatable(printed) == repeatable(run.summary)
    assert 0 < printed["unheard"] == 8 * 8 - printed["tasks"] - printed["unfinished"]


def test_the_summary_follows_from_the_tables_and_leaves_the_warm_up_out(busy):
    run, _ = busy
    tasks, slots, summary = run.tasks, run.slots, run.summary
    assert slots.slot.tolist() == list(range(10, 30))
    assert (tasks.slot.min(), len(tasks), slots.tasks.sum()) == (10, *[summary["tasks"]] * 2)
    stages = tasks[["handover_s", "uplink_s", "queue_s", "processing_s"]]
    np.testing.assert_allclose(stages.sum(axis=1), tasks.delay_s)
    assert summary["mean_delay_s"] == pytest.approx(tasks.delay_s.mean())
    assert summary["mean_cost"] == pytest.approx(slots.cost.mean())
    for share in (50, 95, 99):
        exact_s = np.quantile(tasks.delay_s, share / 100, method="inverted_cdf")
        assert summary[f"p{share}_delay_s"] == pytest.approx(exact_s, rel=0.006)
    assert all(task.anchor in task.cluster for task in tasks.itertuples() if task.anchor)
    whole = ucran.simulate(ucran.load("busy-campus", PATCHY), "cellular-lru", 30, seed=2).tasks
    pd.testing.assert_frame_equal(whole[whole.slot >= 10].reset_index(drop=True), tasks)


def test_a_recording_gives_the_same_tables(busy):
    run, path = busy
    read = ucran.read(path, warmup=10)
    pd.testing.assert_frame_equal(read.tasks, run.tasks)
    pd.testing.assert_frame_equal(read.slots, run.slots)
    assert read.summary == pytest.approx(run.summary | {"unheard": None})


@pytest.mark.parametrize("timing", ["standing", "same-slot"])
def test_a_recording_gives_the_usage_of_a_run_with_faults_and_open_tasks(timing, tmp_path):
    faults = [
        {"kind": "lost-reports", "start": 0, "probability": 0.2},
        {"kind": "outage", "stations": ["bs0", "bs3"], "start": 30, "slots": 5},
    ]
    scenario = ucran.load("busy-campus", {"faults": faults, "control.timing": timing})
    with recording_to(tmp_path / "run") as recorder:
        simulation = ucran.Simulation(scenario, warmup=5, recorder=recorder)
        for _ in range(50):
            simulation.step("uplink-lru")
        own = simulation.finish().summary
    assert all(own[key] for key in own if key.endswith(("utilisation", "backlog_s", "user_s")))
    assert own["unfinished"]
    assert ucran.read(tmp_path / "run", warmup=5).summary == pytest.approx(own | {"unheard": None})


def test_a_released_recording_gets_every_column_of_its_tasks(tmp_path):
    samples = shutil.copytree(ROOT / "tests/formats/1", tmp_path / "samples")
    tasks = ucran.read(samples / "run.ucran").tasks
    again = ucran.simulate(samples / "scenario.toml", "cellular", tasks.slot.max() + 1).tasks
    both = tasks.merge(again, on=["slot", "user"], validate="m:1")
    assert len(both) == len(tasks) > 50
    for name in ("service", "bits", "cycles"):
        assert both[f"{name}_x"].equals(both[f"{name}_y"])
    served = tasks.outcome.isin(["edge", "cloud"])
    assert all(task.anchor in task.cluster for task in tasks[served].itertuples())
    assert (tasks.reason == "").equals(served)
    assert not served.all()
    text = processes.ucran("replay", samples / "run.ucran", "--tasks-csv").stdout
    first = next(csv.DictReader(io.StringIO(text)))
    assert [*first][:6] == ["epoch", "slot", "user_id", "outcome", "uplink_s", "processing_s"]
    assert [*first][-1] == "policy"
    assert first["policy"] == "jo-cdsd"
    assert first["anchor"] in json.loads(first["cluster"])


def test_adding_to_a_recording_is_announced_and_its_runs_stay_apart(tmp_path, capsys):
    for _ in range(2):
        assert "adding to" not in "".join(capsys.readouterr())
        ucran.simulate("paper", "cellular", 3, record=tmp_path / "run")
    assert "adding to an existing recording" in "".join(capsys.readouterr())
    assert ucran.read(tmp_path / "run").slots.groupby("epoch").tasks.sum().tolist() == [3, 3]


def test_stepping_gives_each_task_once_and_equals_simulate(busy):
    scenario, policy = ucran.load("busy-campus", PATCHY), load_policy("cellular-lru")
    simulation = ucran.Simulation(scenario, seed=2, slots=30, warmup=10)
    overfull = ucran.Decision.idle(simulation.problem)
    overfull.holds[:] = True
    with pytest.raises(ucran.InputError, match=r"storage.*ucran\.repair"):
        simulation.step(overfull)
    steps = [simulation.step(policy.decide(simulation.problem, ucran.Effort())) for _ in range(30)]
    assert repeatable(simulation.summary) == repeatable(busy[0].summary)
    assert [step.cost for step in steps[10:]] == busy[0].slots.cost.tolist()
    ended = pd.concat(step.tasks for step in steps)
    assert sorted(ended[ended.slot >= 10].delay_s) == sorted(busy[0].tasks.delay_s)
    with pytest.raises(ucran.InputError, match="has finished"):
        simulation.step(policy)


def test_a_mean_of_nothing_is_never_a_good_score():
    deaf = ucran.load("paper-multi", {"channel.hearing_threshold": "90 dB"})
    run = ucran.simulate(deaf, "cellular", 3)
    assert (run.summary["mean_delay_s"], run.summary["unheard"], len(run.tasks)) == (None, 9, 0)
    assert run.slots.mean_delay_s.isna().all()
    study, points = points_of(deaf, ["cellular", "cellular-lru"], seeds=2, slots=3)
    assert [row["mean_delay_s"] for row in summary_records(points)] == [None, None]
    assert tables(study, points)[0].rows[0] == ["cellular", *"----", "0 ± 0", "0", "18", "0"]
    for figure in (run.plot_delay_cdf(), ucran.Comparison(study, points).plot()):
        figure.savefig(io.BytesIO(), format="svg")


def test_a_run_that_has_not_settled_is_remarked_on():
    def notes(**options):
        filling = ucran.load("campus", {"users.count": 8, "services.count": 4})
        return "".join(cautions(*points_of(filling, ["jo-cdsd"], seeds=1, **options)))

    assert "has not settled" in notes(slots=60)
    assert "has not settled" not in notes(slots=120, warmup=60)


def test_one_bad_policy_does_not_flatten_the_others():
    class Idle(ucran.Policy):
        def decide(self, problem, effort):
            return ucran.Decision.idle(problem)

    policies = ["cellular", "uplink-lru", Idle]
    figure = ucran.Comparison(*points_of("campus", policies, seeds=1, slots=5)).plot()
    assert [axes.get_yscale() for axes in figure.axes] == ["log", "log", "symlog", "linear"]


def test_parameters_reach_a_policy_in_every_way(mine, tmp_path):
    def delay_s(scenario, policy=None):
        return ucran.simulate(scenario, policy, 3).summary["mean_delay_s"]

    kind, path = type(load_policy(mine)), tmp_path / "mine.toml"
    path.write_text(
        'extends = "paper"\n[control]\npolicy = "mine.py:Weakest"\nparameters = { size = 3 }\n'
    )
    one, three = delay_s("paper", kind), delay_s("paper", kind(size=3))
    assert one != three == delay_s("paper", f"{mine}( size = 3, )") == delay_s(path)
    assert delay_s(path, mine) == three
    assert delay_s(ucran.load(path, {"control.parameters.size": np.int64(1)})) == one
    assert ucran.load(path, {"control.policy": "cellular"}).control.policy == "cellular"
    policies, vary = [mine, kind, kind(word="b"), "cellular"], {"control.parameters.size": [1, 3]}
    study, points = points_of("paper", policies, seeds=1, slots=3, vary=vary)
    usual = delay_s("paper", "cellular")
    expected = [one, one, one, usual, three, three, three, usual]
    assert [row["mean_delay_s"] for row in summary_records(points)] == expected
    assert len({trial.key for trial in study.trials()}) == 7


def test_a_script_without_a_main_guard_can_compare_its_own_classes(mine, tmp_path):
    script = MINE + (
        'study = ucran.compare("paper", [Weakest(size=2)], seeds=2, slots=3, seed=5, jobs=1)\n'
        "print(study.runs.to_json(orient='records', double_precision=15))"
    )
    (tmp_path / "script.py").write_text(script)
    runs = json.loads(subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path))
    expected = [ucran.simulate("paper", f"{mine}(size=2)", 3, seed=seed) for seed in (5, 6)]
    assert [run["policy"] for run in runs] == ["Weakest(size=2, word='a')"] * 2
    delays_s = [run.summary["mean_delay_s"] for run in expected]
    assert [run["mean_delay_s"] for run in runs] == pytest.approx(delays_s, rel=1e-12)


def test_an_instance_travels_with_the_code_of_its_own_modules(tmp_path):
    (tmp_path / "weights.py").write_text("def weight(): return 7")
    (tmp_path / "mine.py").write_text(
        f"import weights{MINE}    def w(self): return weights.weight()"
    )
    packed = Packer().policy(load_policy(f"{tmp_path}/mine.py:Weakest(size=2)"))
    code = "import pickle, sys; mine = pickle.load(sys.stdin.buffer); print(mine.size, mine.w())"
    assert subprocess.check_output([sys.executable, "-c", code], input=packed.pickled) == b"2 7\n"


@pytest.mark.parametrize(
    ("text", "allowed"),
    [
        ("cellular", True),
        ("jo-cdsd(margin=3, on=true)", True),
        ("jo-cdsd(weights='evil.pkl')", False),
        ("jo-cdsd(weights=['evil.pkl'])", False),
        ("evil.py:Mine", False),
        ("os:system(a=1)", False),
        ("mine.py:Mine(size=2, weights='own.pkl')", True),
        ("mine.py:Mine(weights='evil.pkl')", False),
        ("cellular(weights='own.pkl')", False),
    ],
)
def test_a_caller_can_name_no_file(text, allowed):
    assert (distrust(text, "mine.py:Mine(weights='own.pkl')") is None) == allowed


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ucran.simulate("paper", slots=0), "slots is 0"),
        (lambda: ucran.simulate("paper", slots=5, warmup=5), "leaves none"),
        (lambda: ucran.simulate("paper", policy=len), "is no Policy"),
        (lambda: ucran.simulate("paper", "cellular(size=2)"), "no parameter 'size'"),
        (lambda: ucran.simulate("paper", f"{GREEDY}(margin=2)"), "did you mean 'margin_db'"),
        (lambda: ucran.simulate("paper", f"{GREEDY}(margin_db=3dB)"), "write it like 4.0"),
        (lambda: ucran.simulate("paper", f"{GREEDY}(3)"), "as in name"),
        (lambda: ucran.load("paper", {"control.parameters": 3}), "control.parameters"),
        (lambda: ucran.compare("paper", []), "names nothing"),
        (lambda: ucran.compare("paper", vary={"control.v": 3}), "a list of values"),
        (lambda: ucran.compare("paper", vary={"control.parameters.x": [1]}), "none of these"),
        (lambda: ucran.load(ucran.load().model_copy(update={"name": "x"}), {"seed": 1}), "changed"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(ucran.InputError, match=message):
        call()


@pytest.mark.parametrize("name", ["campus", "busy-campus", "paper-multi"])
def test_the_example_policy_is_a_sound_one(name):
    example, plain = (ucran.simulate(name, each, 40).summary for each in (GREEDY, "cellular-lru"))
    assert example["fallbacks"] == 0
    assert example["unserved"] <= plain["unserved"]
    assert example["mean_delay_s"] < plain["mean_delay_s"]


def test_every_public_name_exists():
    assert [getattr(ucran, name).__name__ for name in ucran.__all__] == ucran.__all__
