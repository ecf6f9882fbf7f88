"""The wheel holds all that `ucran up` needs outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile

import yaml
from hatchling.builders.wheel import WheelBuilder

from support.needs import ROOT
from support.processes import UCRAN


def test_the_wheel_holds_every_file_and_runs_elsewhere(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    for package in [*ROOT.glob("*/ucran_*/"), ROOT / "lab/ucran"]:
        for path in package.rglob("*.*"):
            assert "__pycache__" in path.parts or (site / path.relative_to(package.parent)).exists()
        # Numba takes a compiled kernel only if its source is the same, so this just saves the wait.
        for kernel in package.rglob("__pycache__/*.nb[ci]"):
            copy = site / kernel.relative_to(package.parent)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(kernel, copy)
    protos = {path.name for path in (site / "ucran/v1").iterdir()}
    assert protos == {path.name for path in ROOT.glob("protos/ucran/v1/*.proto")}

    def run(*command):
        env = os.environ | {"PYTHONPATH": str(site)}  # comes before the checkout
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True)

    assert str(site) in run(sys.executable, "-c", "import ucran; print(ucran.__file__)")
    flags = ["--policy=cellular", "--set=stations.count=3", "--slot=0", "--slots=5", "--json"]
    assert json.loads(run(*UCRAN, "up", "paper", *flags))["tasks"] == 5
    run(*UCRAN, "init", "--examples")
    assert (tmp_path / "examples/tour.ipynb").exists()


def test_the_version_is_the_same_wherever_it_is_stated():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == version
    assert f"\n## {version}\n" in (ROOT / "CHANGES.md").read_text()


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "ucran", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "grpc", "pydantic", "zmq", "structlog", "rich"}
