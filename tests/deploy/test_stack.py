"""The images and the Compose stack, on a real Docker engine."""

import sys
from pathlib import Path

import pytest

from support import needs
from support.compose import clone_into, docker_engine, environment

_STAND_INS = {"UCRAN_BASE_IMAGE": "local/python:3", "UCRAN_PROMETHEUS_IMAGE": "local/prometheus:2"}


@pytest.mark.docker
@pytest.mark.timeout(1500)
def test_the_stack_builds_runs_and_survives_a_restart(tmp_path, processes):
    engine = docker_engine()
    images = _STAND_INS if engine else {}
    clone = clone_into(tmp_path)
    download = processes.start(sys.executable, clone / "deploy/dependencies.py", "download")
    assert download.wait() == 0, download.log

    # A process of its own, because a private engine's ports answer only in its network namespace.
    tour = Path(__file__).with_name("stack_tour.py")
    variables = environment(PYTHONPATH=needs.ROOT / "tests", **images)
    run = processes.start(*engine, sys.executable, "-u", tour, cwd=clone, env=variables)
    status = run.wait()
    print(run.log)
    assert status == 0
    assert "torn down" in run.log
