import sys

import pytest

from support.needs import ROOT
from ucran.experiments.compare.packing import users_modules
from ucran_controller import Policy
from ucran_controller.policies.registry import load_policy, policy_names
from ucran_model import InputError
from ucran_model.plugins import describe

IDLE = """
from ucran_controller import Policy
from ucran_model import Decision

class Idle(Policy):
    def decide(self, problem, effort):
        return Decision.idle(problem)
"""


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """A distribution on the path, laid out as pip leaves it."""
    (tmp_path / "their_policies.py").write_text(IDLE)
    (info := tmp_path / "their_policies-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: their-policies\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[ucran.policies]\n"
        "idle = their_policies : Idle [extra]\n"
        "cellular = their_policies:Idle\n"
        "gone = their_missing_module:Idle\n"
    )
    monkeypatch.syspath_prepend(tmp_path)


def test_an_entry_point_is_listed_and_loaded(installed):
    assert "idle" in policy_names()
    assert type(load_policy("idle")).__name__ == "Idle"
    assert type(load_policy("their_policies:Idle")).__name__ == "Idle"


def test_an_entry_point_cannot_replace_a_built_in_policy(installed):
    assert policy_names().count("cellular") == 1
    assert type(load_policy("cellular")).__name__ == "Cellular"


def test_a_broken_entry_point_is_explained(installed):
    with pytest.raises(InputError, match="their_missing_module could not be imported"):
        load_policy("gone")


def test_the_example_loads_from_its_file():
    assert isinstance(load_policy(f"{ROOT}/examples/greedy_policy.py:Greedy"), Policy)


def test_a_file_is_read_anew_after_an_edit_of_the_same_length(tmp_path):
    path = tmp_path / "random.py"
    for weight in (1, 2):
        path.write_text(f"{IDLE}    weight = {weight}\n")
        assert load_policy(f"{path}:Idle").weight == weight


def test_each_file_imports_the_modules_beside_it_and_shadows_none(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    folders = [tmp_path / "a", tmp_path / "b"]
    for folder in folders:
        (folder / "parts").mkdir(parents=True)
        (folder / "parts/name.py").write_text(f"NAME = {folder.name!r}")
        (folder / "beside.py").write_text("from parts.name import NAME")
        (folder / "colorsys.py").write_text("1 / 0")
        (folder / "mine.py").write_text(f"import beside, colorsys{IDLE}    name = beside.NAME")
    assert [load_policy(f"{each}/mine.py:Idle").name for each in folders * 2] == list("abab")
    watched = {each / name for each in folders for name in ("beside.py", "parts/name.py")}
    assert watched <= set(users_modules())


def test_an_error_is_placed_at_the_last_line_of_the_user_s_own(tmp_path):
    (tmp_path / "beside.py").write_text("import numpy\ndef fail(): numpy.stack([])")
    (tmp_path / "mine.py").write_text(f"{IDLE}    def save(self): import beside; beside.fail()")
    with pytest.raises(ValueError, match="stack") as caught:
        load_policy(f"{tmp_path}/mine.py:Idle").save()
    assert describe(caught.value).endswith("(beside.py, line 2)")


@pytest.mark.parametrize(
    ("source", "name", "message"),
    [
        (IDLE, "jo-cdds", "did you mean 'jo-cdsd'"),
        (IDLE, "mine.py", "write it as my_file.py:MyPolicy"),
        (IDLE, "absent.py:Idle", "absent.py: no such file"),
        (IDLE, "mine.py:Idel", "named 'Idel'.*Idle"),
        (IDLE, "mine.py:Decision", "no subclass of Policy named 'Decision'"),
        ("def broken(:", "mine.py:Idle", r"SyntaxError.*line 1"),
        ("\n1 / 0", "mine.py:Idle", r"ZeroDivisionError.*mine.py, line 2"),
        ("import numpy\nnumpy.stack([])", "mine.py:Idle", r"ValueError.*mine.py, line 2"),
        ("import json\njson.loads('')", "mine.py:Idle", r"JSONDecodeError.*mine.py, line 2"),
        ("import absent", "mine.py:Idle", r"No module named 'absent' \(mine.py, line 1"),
        ("raise SystemExit(0)", "mine.py:Idle", "SystemExit"),
        (IDLE.replace("decide", "choose"), "mine.py:Idle", "abstract.*decide"),
        (f"{IDLE}    def __init__(self, size): ...", "mine.py:Idle", "without arguments"),
    ],
)
def test_a_mistake_is_named(tmp_path, monkeypatch, source, name, message):
    (tmp_path / "mine.py").write_text(source)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        load_policy(name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_saved_on_windows_loads(tmp_path, encoding):
    (tmp_path / "idle.py").write_text(IDLE, encoding, newline="\r\n")
    assert type(load_policy(f"{tmp_path}/idle.py:Idle")).__name__ == "Idle"
