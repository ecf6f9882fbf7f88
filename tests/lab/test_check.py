"""What `ucran check` says of a scenario's files and of its load."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from support.needs import shared
from support.processes import UCRAN, ucran
from support.worlds import PLAIN_RADIO, random_csi, written
from ucran.cli.check import check, sample_world
from ucran.cli.check_plot import draw
from ucran.scenarios import load_scenario


def test_every_file_is_described_and_the_world_is_drawn(tmp_path):
    files = {
        "stations.file": "site,x,y\n$a$,0,0\nb,400,300\nc,?,0\n",
        "users.tracks": "id,t,x,y\nu,0,0,0\nu,30,90,0\nv,5,9,9\nv,45,9,99\n",
        "demand.trace": "time,item,count\n0,[red]a,4\n0,b,1\n60,b,2\n",
    }
    settings = [f"--set={key}={written(tmp_path / key, text)}" for key, text in files.items()]
    report = json.loads(ucran("check", "campus", *settings, "--json").stdout)
    assert report["area_m"] == [400, 300]
    expected = {
        "stations": {"count": 2, "skipped_rows": 1, "columns": {"id": "site", "x": "x", "y": "y"}},
        "tracks": {"users": 2, "fixes": 4, "duration_s": 45, "skipped_rows": 0},
        "requests": {"requests": 7, "services": 2, "duration_s": 60, "skipped_rows": 0},
    }
    for name, facts in expected.items():
        assert facts.items() <= report["inputs"][name].items()
    assert "first line 4: '?'" in report["warnings"][0]

    text = " ".join(
        ucran("check", "campus", *settings, "--plot", tmp_path / "a.png").stdout.split()
    )
    for words in ("400 m x 300 m", "fixes: 4; duration: 0:00:45", "[red]a (4)", "rows: 1 of 3"):
        assert words in text
    assert imread(tmp_path / "a.png").std() > 0.05


@pytest.mark.parametrize("name", ["a.txt", "gone/a.png"])
def test_a_plot_that_cannot_be_written_says_so(tmp_path, name):
    assert "--plot" in ucran("check", "paper", "--plot", tmp_path / name, expect=2).stderr


def test_a_world_without_positions_or_tasks_is_drawn_too(tmp_path):
    np.savez(tmp_path / "t.npz", csi=random_csi())
    scenario = load_scenario("campus", {"channel.trace": tmp_path / "t.npz", "demand.activity": 0})
    image = draw(sample_world(scenario), "svg").decode()
    assert "the trace has no positions" in image
    assert "No tasks" in image


def test_a_scenario_without_files_loads_none_of_their_libraries():
    program = (
        "import sys; from ucran.scenarios import load_scenario;"
        "from ucran_emulator.world import World; World(load_scenario('campus'));"
        "print({'pyarrow', 'pandas', 'python_calamine', 'h5py'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


def test_the_load_of_one_user_at_one_station_follows_the_formulas():
    settings = PLAIN_RADIO | {
        "stations.count": 1,
        "stations.layout": "ring",
        "stations.distance": "1 km",
        "stations.antennas": 1,
        "stations.backhaul": "10 Mbit/s",
        "users.count": 1,
        "users.radius": "0 m",
        "channel.fading": "off",
        "services.count": 1,
        "services.size": "1 Gbit",
        "services.cpu": "1 GHz",
        "demand.task_data": "2 Mbit",
        "demand.task_cycles": "30 Mcycles",
        "control.budget": 0.25,
    }
    load = check(load_scenario("campus", settings)).load
    snr = 0.2 * 10 ** (-128.1 / 10) / 10 ** (-125 / 10)
    assert load.air == pytest.approx(20e6 / (10e6 * np.log2(1 + snr)), rel=0.01)
    assert load.cpu == pytest.approx(300e6 / 1.5e9)  # its storage holds a copy and a half
    assert load.backhaul == pytest.approx(0.75 * 20e6 / 10e6)  # it can pay for a quarter of one


@pytest.mark.parametrize(
    ("name", "settings", "overloaded"),
    [
        ("campus", {}, []),
        ("busy-campus", {}, []),
        ("busy-city", {}, []),
        ("campus", {"demand.task_data": "200 Mbit"}, ["air"]),
        ("campus", {"demand.task_data": "200 Mbit", "control.slot": "100 s"}, []),
        ("campus", {"demand.task_cycles": "5 Gcycles"}, ["edge"]),
        ("campus", {"services.cpu": "10 MHz"}, ["edge"]),
        ("busy-campus", {"stations.backhaul": "5 Mbit/s"}, ["backhaul"]),
    ],
)
def test_only_a_load_that_cannot_be_carried_is_warned_of(name, settings, overloaded):
    warnings = json.loads(check(load_scenario(name, settings)).as_json())["warnings"]
    assert [warning.split()[1] for warning in warnings] == overloaded


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("alibaba_genai_requests.csv", {"requests": 26_798, "services": 86, "skipped_rows": 25}),
        ("movietweetings_events.csv", {"requests": 90_000, "services": 9_925, "skipped_rows": 0}),
    ],
)
def test_public_traces_have_their_published_counts(name, expected):
    scenario = load_scenario("campus", {"demand.trace": shared(f"data/requests/{name}")})
    assert expected.items() <= check(scenario).inputs["requests"].items()


@pytest.mark.parametrize(("more", "code"), [([], 0), (["--set=demand.trace=missing.csv"], 2)])
def test_a_terminal_shows_a_warning_once_even_if_the_check_fails(tmp_path, more, code):
    sites = written(tmp_path / "sites.csv", "site,x,y\na,0,0\nb,400,300\nculprit,?,0\n")
    screen, terminal = os.openpty()
    command = [*UCRAN, "check", "campus", f"--set=stations.file={sites}", *more]
    env = os.environ | {"COLUMNS": "500"}
    done = subprocess.run(command, stdout=terminal, stderr=terminal, env=env, cwd=tmp_path)
    os.write(terminal, b"THE END")
    shown = b""
    while not shown.endswith(b"THE END"):
        shown += os.read(screen, 4096)
    os.close(terminal)
    os.close(screen)
    assert (done.returncode, shown.count(b"line 4")) == (code, 1), shown
