import csv
from concurrent.futures import ThreadPoolExecutor

import pytest
from matplotlib.image import imread

from ucran.experiments.compare.runner import ResultsFolder
from ucran.experiments.reproduce.experiments import Scale
from ucran.experiments.reproduce.run import reproduce
from ucran.scenarios import load_scenario
from ucran.simulation import simulate
from ucran_controller.policies.paper.policy import JoCdsdPaper

pytestmark = pytest.mark.usefixtures("logging_restored")

TINY = Scale({"paper": 2, "paper-multi": 1}, 2, "2", "1 3", "1 10", long_seeds=1, long_slots=4)


def run(path):
    with ThreadPoolExecutor(1) as executor:
        return reproduce(TINY, ResultsFolder(path), executor, fresh=True)


def summary(policy, slots, **settings):
    settings = {f"control.{key}": value for key, value in settings.items()}
    return simulate(load_scenario("paper", {"control.policy": policy, **settings}), slots)


def test_every_figure_is_drawn_and_the_claims_follow_from_its_data(tmp_path):
    findings = {finding.claim: finding.measured for finding in run(tmp_path)}
    for name in ("figure2", "figure3", "figure4", "trade-off", "tight-budget"):
        assert imread(tmp_path / f"{name}.png")[..., :3].std() > 0.05
    with (tmp_path / "figure3-size.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["policy"] == "jo-cdsd-paper"]
    small, large = (float(row["mean_delay_s"]) for row in rows)
    expected = f"paper, jo-cdsd-paper: {small:.2f}, {large:.2f} s at B = 1, 3"
    assert expected in findings["Delay falls with cluster size"]
    assert expected in (tmp_path / "claims.txt").read_text()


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
