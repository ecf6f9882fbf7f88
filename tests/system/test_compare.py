"""`ucran compare` and its workers, as real processes."""

import base64
import csv
import json
import os
import re
import shutil
import signal
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import psutil
import pytest
from scipy import stats

from support.processes import free_address, ucran, wait_for
from ucran.scenarios import load_scenario
from ucran.simulation import simulate

POLICIES = """
import os, pathlib, time
from ucran_controller import Policy
from ucran_controller.loop.decisions import fallback_decision
from ucran_model import Decision

print("imported")

class Strongest(Policy):
    def decide(self, problem, effort):
        from beside.words import WORD
        print(WORD)
        return fallback_decision(problem)

class Hoarder(Policy):
    def decide(self, problem, effort):
        decision = Decision.idle(problem)
        decision.holds[:] = problem.slot == 2
        return decision

class Waits(Strongest):
    def decide(self, problem, effort):
        while not pathlib.Path("go").exists():
            time.sleep(0.02)
        return fallback_decision(problem)

class Dies(Policy):
    def decide(self, problem, effort):
        os._exit(1)
"""
SHORT = ("--seeds", 2, "--slots", 5)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(POLICIES)
    (tmp_path / "beside").mkdir()
    (tmp_path / "beside/words.py").write_text('WORD = "deciding"')
    monkeypatch.chdir(tmp_path)
    return tmp_path


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_figures_are_those_of_simulate_with_paired_intervals(folder):
    arguments = ["--policies", "cellular", "mine.py:Strongest", "--seeds", 3, "--seed", 7]
    done = ucran(
        "compare", "paper", *arguments, "--slots", 8, "--vary", "control.budget=0.1,2", "--json"
    )
    output = json.loads(done.stdout)

    def delays_s(policy):
        settings = {"control.policy": policy, "control.budget": 0.1}
        scenarios = [load_scenario("paper", settings | {"seed": seed}) for seed in (7, 8, 9)]
        return [simulate(scenario, 8).mean_delay_s for scenario in scenarios]

    first, second = delays_s("cellular"), delays_s("mine.py:Strongest")
    assert [run["mean_delay_s"] for run in output["runs"][:6]] == first + second
    row = output["summary"][1]
    assert (row["control.budget"], row["policy"]) == ("0.1", "mine.py:Strongest")
    for name, test in [
        ("mean_delay_s", stats.ttest_1samp(second, 0)),
        ("mean_delay_s_diff", stats.ttest_rel(second, first)),
    ]:
        interval = (row[name] - row[f"{name}_ci95"], row[name] + row[f"{name}_ci95"])
        assert interval == pytest.approx(tuple(test.confidence_interval()))
    saved = rows(folder / "results/compare/summary.csv")
    assert float(saved[1]["mean_delay_s_diff"]) == row["mean_delay_s_diff"]
    assert len(rows(folder / "results/compare/runs.csv")) == 12


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_a_failing_policy_is_marked_everywhere_and_its_name_stays_text(folder):
    file = "=[red]$\\bad{$ <script>&_漢.py"
    (folder / "mine.py").rename(folder / file)
    name = f"{file}:Hoarder"
    done = ucran("compare", "paper", "--policies", f"{file}:Strongest,{name}", *SHORT, "--out", ".")
    assert f"{name} (FAILED)" in done.stdout
    assert f"{name} FAILED in 2 of 10 slots" in done.stderr
    assert re.search("slot 2: the services of station .* need", done.stderr)
    row = rows(folder / "summary.csv")[1]
    assert (row["policy"], row["fallbacks"]) == (f"'{name}", "2")
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    assert f"{name} FAILED in 2 of 10 slots" in page.text
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 3
    for image in images:
        svg = base64.b64decode(image.removeprefix("data:image/svg+xml;base64,"), validate=True)
        assert f"{name} (FAILED)" in ElementTree.fromstring(svg).itertext()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_leaves_no_worker_and_resumes(folder, processes, stop):
    arguments = ["compare", "paper", "--policies", "mine.py:Strongest,mine.py:Waits", *SHORT]
    running = processes.ucran(*arguments, "--jobs", 1, start_new_session=True)
    (first,) = wait_for(lambda: list(folder.glob("results/compare/runs/*.json")))
    children, before = psutil.Process(running.pid).children(), first.stat().st_ino
    assert children
    (os.killpg if stop == signal.SIGINT else os.kill)(running.pid, stop)
    assert running.wait(60) != 0
    wait_for(lambda: not any(map(alive, children)), "the workers to end")
    assert "Traceback" not in running.log
    (folder / "go").touch()
    assert "4 runs, 1 of them saved earlier" in ucran(*arguments, "--jobs", 1).stderr
    assert first.stat().st_ino == before
    assert len(rows(folder / "results/compare/runs.csv")) == 4


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_worker_that_dies_is_reported(folder):
    done = ucran("compare", "paper", "--policies", "mine.py:Dies", "--jobs", 1, expect=2)
    assert "a worker process died" in done.stderr


def test_a_dask_cluster_gives_the_same_results_without_the_policy_file(folder, processes):
    address, dask = f"tcp://{free_address()}", [sys.executable, "-m", "dask"]
    local_only = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = processes.start(*dask, "scheduler", "--host", address, *local_only)
    wait_for(lambda: "Scheduler at" in scheduler.log, "the scheduler")
    arguments = ["compare", "paper", "--policies", "mine.py:Strongest", "--seeds", 8, "--slots", 20]
    expected = [
        simulate(load_scenario("paper", {"control.policy": "mine.py:Strongest", "seed": seed}), 20)
        for seed in range(8)
    ]
    client = processes.ucran(*arguments, "--seed", 0, "--scheduler", address)
    wait_for(lambda: "8 runs" in client.log, "the client")
    (folder / "mine.py").unlink()  # as on machines that never had it
    shutil.rmtree(folder / "beside")
    worker = [*dask, "worker", address, "--host", "127.0.0.1", "--nthreads", 1, "--no-nanny"]
    workers = [processes.start(*worker, *local_only) for _ in range(2)]
    assert client.wait(200) == 0, client.log
    wait_for(lambda: all("Registered to" in each.log for each in workers), "both workers")
    assert any("deciding" in each.log for each in workers)
    delays_s = [float(row["mean_delay_s"]) for row in rows(folder / "results/compare/runs.csv")]
    assert delays_s == [summary.mean_delay_s for summary in expected]
