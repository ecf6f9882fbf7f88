"""Running Docker Compose on a clone, unmoved by the settings of whoever runs the tests."""

import os
import shutil
import subprocess

import pytest

from support import needs


def succeeds(*command):
    return bool(shutil.which(command[0])) and not (
        subprocess.run(command, capture_output=True, timeout=60).returncode
    )


def docker_engine():
    """What to put before a command that needs an engine: nothing, if the machine has one."""
    if succeeds("docker", "info"):
        return []
    if needs.DATA is None:
        pytest.skip("needs a Docker engine, or bin/with-docker in the folder that UCRAN_DATA names")
    return [needs.shared("bin/with-docker")]


def compose_v2():
    if succeeds("docker", "compose", "version"):
        return ["docker", "compose"]
    return [needs.program("docker-compose")]


def compose_v1():
    """The command for Compose 1, or None if it is not installed."""
    for folder in os.get_exec_path():
        if program := shutil.which("docker-compose", path=folder):
            version = subprocess.run([program, "version", "--short"], capture_output=True)
            if version.stdout.startswith(b"1."):
                return [program]
    return None


def environment(**variables):
    ours = ("UCRAN_", "COMPOSE_")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    return inherited | {name: str(value) for name, value in variables.items()}


def clone_into(folder):
    """Copy what the images and the stack are made of, without a user's .env or override."""
    lines = (needs.ROOT / ".dockerignore").read_text().splitlines()
    built_from = {line[1:].split("/")[0] for line in lines if line.startswith("!")}
    left_out = shutil.ignore_patterns("__pycache__", ".env", "*.override.*", "*.whl")
    for name in {*built_from, ".dockerignore", "compose.yaml"}:
        if (source := needs.ROOT / name).is_dir():
            shutil.copytree(source, folder / name, ignore=left_out)
        else:
            shutil.copy(source, folder / name)
    return folder
