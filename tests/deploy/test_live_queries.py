"""Dashboards, alerts and the metrics' manual, against a Prometheus that scrapes a live run."""

import json
import math
import re
import subprocess
import time

import pytest
import yaml

from support import needs, prometheus
from support.processes import Processes, fetch, free_address, scrape, wait_for

DEPLOY = needs.ROOT / "deploy"
RATE_INTERVAL = "8s"  # what Grafana makes of $__rate_interval: four scrape intervals at the least


@pytest.fixture
def live(tmp_path_factory):
    """The addresses of the controller's metrics, and of a Prometheus with the shipped settings."""
    program, folder = needs.program("prometheus"), tmp_path_factory.mktemp("prometheus")
    grpc, emulator, metrics, server = (free_address() for _ in range(4))
    config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    config["scrape_configs"][0]["static_configs"] = [{"targets": [metrics]}]
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    with Processes() as processes:
        processes.start(program, *_flags(folder, server))
        processes.ucran("emulator", "busy-campus", "--listen", emulator)
        processes.ucran("agent", "--controller", grpc, "--emulator", emulator, "--stations", 10)
        ports = "--listen", grpc, "--metrics", metrics
        controller = processes.ucran("controller", "busy-campus", "--slot", "500ms", *ports)

        def has_begun():
            assert controller.poll() is None, controller.log
            return scrape(metrics).get("ucran_slots_total")

        wait_for(has_begun, "the first slot", 400)
        yield metrics, server


def _flags(folder, address):
    return (
        f"--config.file={folder / 'prometheus.yml'}",
        f"--storage.tsdb.path={folder / 'data'}",
        f"--web.listen-address={address}",
    )


def dashboard_targets():
    for path in sorted(DEPLOY.glob("grafana/dashboards/*.json")):
        for panel in json.loads(path.read_text())["panels"]:
            for target in panel["targets"]:
                yield f"{path.stem}: {panel['title']}: {target['legendFormat']}", target


def draws_something(server, target):
    """Whether the query, sent as Grafana sends it, gives numbers and the labels of its legend."""
    query, now_s = target["expr"].replace("$__rate_interval", RATE_INTERVAL), time.time()
    if target["instant"]:
        data = prometheus.ask(server, "query", query=query)
    else:
        data = prometheus.ask(
            server, "query_range", query=query, start=now_s - 300, end=now_s, step=2
        )
    found, legend = data["result"] if data else [], re.findall("{{(.*?)}}", target["legendFormat"])
    names = {tuple(series["metric"].get(label) for label in legend) for series in found}
    return (
        0 < len(found) == len(names)
        and all(None not in name for name in names)
        and all(
            any(math.isfinite(float(y)) for _, y in series.get("values") or [series["value"]])
            for series in found
        )
    )


def manual_names(pattern):
    return set(re.findall(pattern, (needs.ROOT / "docs/metrics.md").read_text(), re.MULTILINE))


def check_every_query_returns_data(server):
    empty = dict(dashboard_targets())
    assert len(empty) == len(list(dashboard_targets())) > 40
    deadline_s = time.monotonic() + 60
    while empty and time.monotonic() < deadline_s:
        time.sleep(1)
        empty = {name: each for name, each in empty.items() if not draws_something(server, each)}
    assert not empty
    for query in ("ucran_no_such_metric", "ucran_slots_total * 0 / 0", "ucran_tasks_total"):
        assert not draws_something(server, {"expr": query, "legendFormat": "", "instant": False})


def check_names(text, server):
    exported = set(re.findall(r"^# TYPE (ucran_\w+) (\w+)", text, re.MULTILINE))
    assert manual_names(r"^\| `(ucran_\w+)(?:\{\w+\})?` \| (\w+) \|") == exported
    labels = set(re.findall(r'^ucran_\w+\{(?!le|station|policy)\w+="(\w+)"', text, re.MULTILINE))
    assert labels - manual_names(r"`(\w+)`") == set()

    [group] = prometheus.ask(server, "rules")["groups"]
    assert {rule["name"] for rule in group["rules"]} == manual_names(r"^\| `(Ucran\w+)`")
    queries = [rule["query"] for rule in group["rules"]]
    queries += [target["expr"] for _, target in dashboard_targets()]
    series = set(re.findall(r"^ucran_\w+", text, re.MULTILINE))
    assert set(re.findall(r"ucran_\w+", " ".join(queries))) - series == set()


@pytest.mark.timeout(600)  # the controller may have to compile its kernels first
def test_no_panel_is_empty_and_every_metric_is_sound_and_explained(live):
    metrics, server = live
    check_every_query_returns_data(server)
    text = fetch(f"http://{metrics}/metrics")
    promtool = [needs.program("promtool"), "check", "metrics"]
    lint = subprocess.run(promtool, input=text, capture_output=True, text=True)
    assert (lint.returncode, lint.stdout + lint.stderr) == (0, "")
    check_names(text, server)
