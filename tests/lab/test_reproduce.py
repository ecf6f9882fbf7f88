import csv
import re
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from ucran.experiments.compare.runner import ResultsFolder
from ucran.experiments.reproduce import claims
from ucran.experiments.reproduce.experiments import QUICK, Scale
from ucran.experiments.reproduce.run import reproduce
from ucran.scenarios import load_scenario
from ucran.simulation import simulate
from ucran_controller.policies.paper.policy import JoCdsdPaper

TINY = Scale({"paper": 2, "paper-multi": 1}, 2, "2", "1 3", "1 10", long_seeds=1, long_slots=4)


def run(path):
    with ThreadPoolExecutor(1) as executor:
        return reproduce(TINY, ResultsFolder(path), executor, fresh=True)


def summary(policy, slots, **settings):
    settings = {f"control.{key}": value for key, value in settings.items()}
    return simulate(load_scenario("paper", {"control.policy": policy, **settings}), slots)


def test_every_figure_is_drawn_and_the_claims_follow_from_its_data(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "findings", judge := Mock(wraps=claims.findings))
    with monkeypatch.context() as patch:
        patch.setattr(claims, "FULL", TINY)
        findings = {finding.claim: finding.measured for finding in run(tmp_path)}
    quick = judge(*judge.call_args.args[:2], QUICK)
    assert [k for k, each in enumerate(quick) if "not judged" in each.measured[0]] == [2, 4, 5, 6]
    for name in ("figure2", "figure3", "figure4", "trade-off", "tight-budget"):
        assert imread(tmp_path / f"{name}.png")[..., :3].std() > 0.05
    with (tmp_path / "figure3-size.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["policy"] == "jo-cdsd-paper"]
    small, large = (float(row["mean_delay_s"]) for row in rows)
    expected = f"paper, jo-cdsd-paper: {small:.2f}, {large:.2f} s at B = 1, 3"
    assert expected in findings["Delay falls with cluster size"]
    assert expected in (tmp_path / "claims.txt").read_text()

    def table(name):
        return pd.read_csv(tmp_path / f"{name}.csv")

    gibbs, rounds, near, by_size, less_delay, less_cost, spending = findings.values()
    masters = table("figure2")
    steps, counts = masters.steps_to_optimum, masters.groupby("slot").size()
    median = sorted(steps)[(len(steps) - 1) // 2]
    assert f"median {median:g} steps over {len(steps)} master" in gibbs[0]
    assert f"{(steps <= 150).mean():.0%} within 150; {np.isinf(steps).mean():.1%} never" in gibbs[0]
    assert (
        f"{counts.median():g} rounds over {len(counts)} slots, at most {counts.max()}" in rounds[0]
    )
    last = masters.groupby("slot").last()
    false = (last.least < last.upper - 1e-4).mean()
    assert f"{(counts <= 10).mean():.1%} within 10; {false:.1%} stopped on a false" in rounds[0]
    cases = product(["figure3", "figure4"], ["jo-cdsd-paper", "jo-cdsd"])
    for line, sizes, (figure, policy) in zip(near, by_size, cases, strict=True):
        small, large = table(f"{figure}-size").set_index("policy").mean_delay_s[policy]
        assert sizes.endswith(f", {policy}: {small:.2f}, {large:.2f} s at B = 1, 3")
        means = table(f"{figure}-slots").set_index("policy")[["mean_delay_s", "mean_cost"]]
        ours, best = means.loc[policy], means.loc["instant-optimal"]
        expected = 100 * (ours - best) / best.replace(0, 1)
        assert percentages(line) == pytest.approx(expected.tolist(), rel=1e-3, abs=1e-9)
    sweeps = [f"figure{number}-{sweep}" for number in (3, 4) for sweep in ("budget", "size")]
    for lines, metric in ((less_delay, "mean_delay_s"), (less_cost, "mean_cost")):
        means = pd.concat(
            each.pivot(index=each.columns[0], columns="policy", values=metric)
            for each in map(table, sweeps)
        )
        papers = ["instant-optimal", "uplink-optimal", "block-descent"]
        pairs = product(["jo-cdsd-paper", "jo-cdsd"], [papers, ["cellular"]])
        for line, (policy, rivals) in zip(lines, pairs, strict=True):
            change = means[rivals].rsub(means[policy], axis=0) / means[rivals].replace(0, 1)
            assert percentages(line) == pytest.approx([100 * change.min(axis=None)], 1e-3, 1e-9)
    for line, row in zip(spending, table("tight-budget").itertuples(), strict=True):
        figures = f"cost {row.mean_cost:.4g}, queue {row.final_queue:.4g}"
        assert line == f"{row.policy}, budget 0.5, 4 slots: {figures}"


def percentages(line):
    return [float(each) for each in re.findall(r"([-+][\d.e+-]+)(?: ± \S+)?%", line)]


def test_no_figure_is_drawn_from_a_failing_policy(tmp_path, monkeypatch):
    monkeypatch.setattr(JoCdsdPaper, "decide", lambda *_: None)
    with pytest.raises(RuntimeError, match="must return a Decision"):
        run(tmp_path)
    assert not list(tmp_path.glob("*.png"))


def test_with_a_slack_budget_the_printed_algorithm_is_near_the_instant_optimum():
    printed, optimum = (summary(name, 40) for name in ("jo-cdsd-paper", "instant-optimal"))
    assert printed.fallbacks == optimum.fallbacks == 0
    assert printed.mean_delay_s == pytest.approx(optimum.mean_delay_s, rel=0.05)


def test_only_the_exact_policy_heeds_a_tight_budget():
    printed, exact = (summary(name, 60, budget=0.2, v=0.1) for name in ("jo-cdsd-paper", "jo-cdsd"))
    assert exact.mean_cost < 0.25
    assert printed.mean_cost > 0.6
