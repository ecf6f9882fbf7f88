import json
import os

import pytest

from support import known_optima, needs
from support.processes import ucran

EXAMPLE = needs.ROOT / "examples/snapshot.json"


@known_optima.each_source
def test_every_case_with_a_known_optimum_comes_out_at_it(source, tmp_path):
    cases = {}
    for name, (snapshot, answer) in known_optima.cases(source).items():
        if not name.startswith("city"):
            path = tmp_path / f"{name}.json"
            path.write_text(json.dumps(snapshot))
            cases[path] = answer["objective"]
    lines = ucran("solve", *cases, "--json").stdout.splitlines()
    assert len(lines) == len(cases) > 0
    for (path, expected), line in zip(cases.items(), lines, strict=True):
        assert json.loads(line)["objective"] == pytest.approx(expected, abs=1e-6), path.name
        assert json.loads(line)["lower_bound"] == pytest.approx(expected, abs=1e-6), path.name


def test_bad_files_exit_2_by_name_and_the_good_ones_are_still_answered(tmp_path):
    unreachable = json.loads(EXAMPLE.read_text())
    del unreachable["timeout_s"], unreachable["csi"]["roof"], unreachable["csi"]["hall"]
    (tmp_path / "unreachable.json").write_text(json.dumps(unreachable))
    done = ucran(
        "solve", "gone.json", EXAMPLE, "unreachable.json", "--json", expect=2, cwd=tmp_path
    )
    assert json.loads(done.stdout)["cache"] == {"roof": ["detect"], "hall": ["translate"]}
    assert "gone.json: No such file" in done.stderr
    assert "unreachable.json: jo-cdsd found no way to serve" in done.stderr


def test_ids_are_printed_whatever_the_locale(tmp_path):
    (tmp_path / "slot.json").write_text(EXAMPLE.read_text().replace("roof", "Zoë"), "utf-8")
    narrow = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert "Zoë" in ucran("solve", tmp_path / "slot.json", env=narrow, encoding="utf-8").stdout
