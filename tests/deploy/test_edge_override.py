"""The Compose override with real services, as far as can be known without an engine."""

import subprocess

import typer.main
import yaml

from support.compose import clone_into, compose_v2, environment
from ucran.cli.main import build_app


def test_the_override_runs_one_scenario_and_opens_only_loopback(tmp_path):
    files = "-f", "compose.yaml", "-f", "deploy/compose.edge.yaml"
    command = *compose_v2(), "--project-name", "ucran", *files, "config"
    resolved = subprocess.check_output(command, cwd=clone_into(tmp_path), env=environment())
    services, app = yaml.safe_load(resolved)["services"], typer.main.get_command(build_app())
    for name in ("controller", "emulator", "edge"):
        assert services[name]["environment"]["SCENARIO"] == "small-edge"
        app.commands[name].make_context(name, services[name]["command"][1:])  # raises if unknown
    assert "--real-requests" in services["emulator"]["command"]
    assert services["agent"]["deploy"]["replicas"] == 0
    assert {port["host_ip"] for port in services["edge"]["ports"]} == {"127.0.0.1"}
