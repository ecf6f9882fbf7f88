"""What can be known of the deployment's files without a Docker engine or Grafana."""

import configparser
import itertools
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from support import needs
from support.compose import clone_into, compose_v1, compose_v2, environment
from ucran.scenarios import load_scenario

DEPLOY = needs.ROOT / "deploy"
DASHBOARDS = sorted(DEPLOY.glob("grafana/dashboards/*.json"))
TLS = "-f", "compose.yaml", "-f", "deploy/compose.tls.yaml"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def read_yaml(relative):
    return yaml.safe_load((DEPLOY / relative).read_text())


def resolve(folder, *files, compose=None, **variables):
    """The stack as Compose understands it. A warning fails the test."""
    command = *(compose or compose_v2()), "--project-name", "ucran", *files, "config"
    done = run(*command, cwd=folder, env=environment(**variables))
    assert not done.stderr
    stack = yaml.safe_load(done.stdout)
    for service in stack["services"].values():  # Compose 1's `extends` drops and reorders these
        service.pop("pull_policy", None)
        service.get("volumes", []).sort(key=str)
    return {key: stack[key] for key in ("services", "volumes")}


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    return clone_into(tmp_path_factory.mktemp("clone"))


@pytest.fixture(scope="module")
def services(clone):
    return resolve(clone)["services"]


def test_hadolint_is_clean():
    assert not run(needs.program("hadolint"), DEPLOY / "Dockerfile").stdout


def test_the_alerts_pass_their_unit_tests():
    promtool = needs.program("promtool")
    run(promtool, "check", "config", DEPLOY / "prometheus/prometheus.yml")
    run(promtool, "test", "rules", DEPLOY / "prometheus/alerts.test.yml")
    tests = read_yaml("prometheus/alerts.test.yml")["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"]]
    [group] = read_yaml("prometheus/alerts.yml")["groups"]
    assert {(case["alertname"], "exp_alerts" in case) for case in cases} == {
        (rule["alert"], fires) for rule in group["rules"] for fires in (True, False)
    }


@pytest.mark.parametrize("find_compose", [compose_v1, compose_v2])
def test_the_root_and_deploy_hold_the_same_stack(clone, find_compose):
    compose = find_compose() or needs.missing("needs Compose 1")
    assert resolve(clone, compose=compose) == resolve(clone / "deploy", compose=compose)


def test_every_service_is_watched_and_private(services):
    assert services.keys() == {"controller", "emulator", "agent", "prometheus", "grafana"}
    for service in services.values():
        assert service["healthcheck"]["test"]
        assert service["restart"] == "unless-stopped"
        assert re.fullmatch(r"ucran-\w+:local|.+:v?\d+\.\d+\.\d+", service["image"])
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", []))
        for mount in service.get("volumes", []):
            assert mount["type"] == "volume" or Path(mount["source"]).exists()


@pytest.mark.parametrize("name", ["controller", "emulator"])
def test_a_scenario_folder_that_compose_had_to_create_is_refused(services, name, tmp_path):
    service = services[name]
    assert service["working_dir"] == service["volumes"][0]["target"]
    command = [word.replace("$$", "$") for word in (*service["entrypoint"], name, "--help")]
    path = {"PATH": f"{Path(sys.executable).parent}:{os.defpath}"}
    options = {"cwd": tmp_path, "env": path, "capture_output": True, "text": True}
    assert "missing or empty" in subprocess.run(command, **options).stderr
    (tmp_path / "mine.toml").touch()
    assert f"ucran {name}" in subprocess.run(command, **options).stdout


def test_under_tls_only_the_controllers_port_is_opened(clone):
    services = resolve(clone, *TLS)["services"]
    ports = [(name, port) for name, each in services.items() for port in each.get("ports", [])]
    opened = [(name, port["target"]) for name, port in ports if port["host_ip"] != "127.0.0.1"]
    assert opened == [("controller", 7400)]
    for name in ("controller", "emulator", "agent"):
        assert services[name]["environment"]["UCRAN_INSECURE"] == "false"
        assert not any("certs" in Path(each["source"]).parts for each in services[name]["volumes"])


def test_the_default_count_of_agents_fits_the_default_scenario(services):
    scenario = load_scenario(services["emulator"]["environment"]["SCENARIO"])
    assert services["agent"]["deploy"]["replicas"] == scenario.stations.count


def test_the_example_scenario_loads():
    assert load_scenario(DEPLOY / "scenarios/outage.toml").faults


def test_the_manual_lists_every_variable():
    files = "".join(path.read_text() for path in DEPLOY.glob("compose*.yaml"))
    manual = (needs.ROOT / "docs/deployment.md").read_text()
    rows = re.findall(r"^\| `(UCRAN_\w+)` \| (?:`(.*?)`)?", manual, re.MULTILINE)
    assert set(rows) <= set(re.findall(r"\$\{(UCRAN_\w+):-(.*?)\}", files))
    assert dict(rows).keys() == set(re.findall(r"\$\{(UCRAN_\w+)", files))


def test_the_dashboards_are_what_grafanas_sdk_generates():
    run(sys.executable, "-B", DEPLOY / "grafana/generate.py", "--check")
    assert [path.stem for path in DASHBOARDS] == ["controller", "overview", "stations"]


@pytest.mark.parametrize("path", DASHBOARDS, ids=lambda path: path.stem)
def test_panels_have_a_unit_a_reading_a_source_and_a_place(path):
    [source] = read_yaml("grafana/provisioning/datasources/prometheus.yaml")["datasources"]
    assert "${" not in path.read_text()
    cells = []
    for panel in json.loads(path.read_text())["panels"]:
        assert panel["fieldConfig"]["defaults"]["unit"]
        assert panel["description"]
        for each in (panel, *panel["targets"]):
            assert each["datasource"] == {"type": source["type"], "uid": source["uid"]}
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        cells += itertools.product(range(x, x + width), range(y, y + height))
    assert sorted(cells) == list(itertools.product(range(24), range(len(cells) // 24)))


def test_grafana_prometheus_and_the_controller_agree(services):
    mounts = {each["target"]: Path(each["source"]) for each in services["grafana"]["volumes"]}
    settings = configparser.ConfigParser()
    settings.read(mounts["/etc/grafana/grafana.ini"])
    [source], [provider] = (
        yaml.safe_load(next(mounts[f"/etc/grafana/provisioning/{folder}"].iterdir()).read_text())[
            key
        ]
        for folder, key in (("datasources", "datasources"), ("dashboards", "providers"))
    )
    scraping = read_yaml("prometheus/prometheus.yml")
    [job] = scraping["scrape_configs"]
    metrics_port = services["controller"]["environment"]["UCRAN_METRICS"].split(":")[1]
    assert job["static_configs"] == [{"targets": [f"controller:{metrics_port}"]}]
    assert source["url"] == f"http://prometheus:{services['prometheus']['ports'][0]['target']}"
    assert source["jsonData"]["timeInterval"] == scraping["global"]["scrape_interval"]

    folder, _, name = settings["dashboards"]["default_home_dashboard_path"].rpartition("/")
    assert folder == provider["options"]["path"]
    home = json.loads((mounts[folder] / name).read_text())
    assert home["title"] == "Overview"
    assert home["refresh"] == settings["dashboards"]["min_refresh_interval"]
    assert dict(settings["auth.anonymous"]) == {"enabled": "true", "org_role": "Viewer"}
    assert settings.getboolean("security", "disable_initial_admin_creation")
    assert not settings.getboolean("plugins", "preinstall_auto_update")
