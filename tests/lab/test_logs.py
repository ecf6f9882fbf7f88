import contextlib
import json
import os
import subprocess
import sys

import pytest
import structlog

from ucran.files import csv_cell
from ucran.logs import RateLimit, configure_logging
from ucran.terminal import printable

HOSTILE = 'bs"\n\x1b[2J level=error'


def test_a_burst_of_one_warning_is_cut_and_counted_without_hiding_another():
    now_s, passed = 0.0, []
    limit = RateLimit(lambda: now_s, burst=2, window_s=10)
    for now_s, event in [*((t / 10, "a") for t in range(50)), (6, "b"), (10, "a")]:
        with contextlib.suppress(structlog.DropEvent):
            passed.append(limit(None, "warning", {"event": event, "at": now_s}))
    assert [line["at"] for line in passed] == [0, 0.1, 6, 10]
    assert passed[-1]["suppressed"] == 48


def test_an_id_cannot_forge_a_line_or_steer_the_terminal(capsys):
    configure_logging("test")
    structlog.get_logger().info("station connected", station=HOSTILE)
    line = capsys.readouterr().err.removesuffix("\n")
    assert line.isprintable()
    assert line.endswith(f"test: station connected station={HOSTILE!r}")
    assert printable(HOSTILE) == 'bs"\\n\\x1b[2J level=error'


def test_json_logs_are_one_object_a_line(capsys, monkeypatch):
    monkeypatch.setenv("UCRAN_LOG_FORMAT", "json")
    configure_logging("test")
    structlog.get_logger().info("station connected", station=HOSTILE)
    assert json.loads(capsys.readouterr().err)["station"] == HOSTILE


def test_text_in_csv_is_no_formula_and_numbers_stay_numbers():
    cells = [csv_cell(each) for each in ("=1+1", " @x", "bs1", -2.5)]
    assert cells == ["'=1+1", "' @x", "bs1", -2.5]


@pytest.mark.parametrize("command", ["simulate", "controller"])
def test_the_log_is_set_up_before_any_import_that_may_compile(command):
    script = "import sys, ucran.cli.main\ntry: ucran.cli.main.main()\nfinally: print(*sys.modules)"
    env = os.environ | {"UCRAN_LOG_LEVEL": "loud"}  # so that setting it up ends the command
    done = subprocess.run(
        [sys.executable, "-c", script, command], env=env, capture_output=True, text=True
    )
    assert "UCRAN_LOG_LEVEL is 'loud'" in done.stderr
    assert {"ucran.logs", "numba"} & {*done.stdout.split()} == {"ucran.logs"}
