import json

import pytest

from support.processes import ucran
from ucran.scenarios import load_scenario
from ucran.simulation import simulate


def test_a_tight_budget_is_kept():
    summary = json.loads(
        ucran("simulate", "paper", "--slots=5000", "--budget=0.5", "--json").stdout
    )
    assert summary["mean_cost"] == pytest.approx(0.5, rel=0.02)
    assert summary["mean_cost"] <= 0.5 + summary["final_queue"] / 5000 + 1e-9


def test_every_task_is_ended_unfinished_or_unheard_and_a_lost_report_invents_no_timeout(tmp_path):
    (tmp_path / "lossy.toml").write_text(
        'extends = "campus"\n[channel]\nhearing_threshold = "30 dB"\n'
        '[[faults]]\nkind = "lost-reports"\nstart = 0\nprobability = 0.3\n'
    )
    scenario, slots = load_scenario(tmp_path / "lossy.toml"), []
    summary = simulate(scenario, 30, on_slot=slots.append)
    seen = sum(slot.problem.task_count for slot in slots)
    assert summary.unheard == 30 * 20 - seen
    assert summary.tasks < summary.tasks + summary.unfinished == seen < 30 * 20
    assert summary.unserved == sum(each.outcome == "unserved" for s in slots for each in s.ended)
