import json
import pickle
import re

import pytest
from pydantic import BaseModel
from structlog.testing import capture_logs

from support.needs import ROOT
from support.processes import ucran
from support.worlds import written
from ucran import scenarios
from ucran.cli.check import check
from ucran.cli.commands import controller
from ucran.scenarios import BUILT_IN, load_scenario, parse_overrides
from ucran_model import InputError
from ucran_model.scenario import schema, services, sources

CAMPUS = 'extends = "campus"\n'
FAULT = CAMPUS + "[[faults]]\nstart = 1\n"


def test_paper_has_the_numbers_of_table_one():
    scenario = load_scenario("paper")
    control, catalogue = scenario.to_control(), scenario.catalogue()
    assert (control.clustering, control.receiver, control.max_cluster_size) == ("shared", "zf", 3)
    assert (control.v, control.budget, control.slot_s, control.timeout_s) == (5, 2, 0.1, 60)
    assert (control.bandwidth_hz, control.backbone_bps) == (1e7, 5e7)
    assert {(service.size_bits, service.cpu_hz) for service in catalogue} == {(3e9, 3e8)}
    assert [service.cost for service in catalogue] == pytest.approx([0.3 * k for k in range(1, 7)])


def test_city_is_campus_at_the_same_density_and_budget_per_station():
    campus, city = load_scenario("campus"), load_scenario("city", {"seed": 9})
    assert (city.area.size_m[0] / campus.area.size_m[0]) ** 2 == pytest.approx(12.5, rel=1e-3)
    assert city.stations.count / campus.stations.count == 12.5
    assert city.control.budget / campus.control.budget == 12.5
    assert city.control.v is None
    assert city.catalogue() == campus.catalogue()
    sizes = [service.size_bits for service in city.catalogue()]
    assert 2e8 <= min(sizes) < 2.5e8
    assert 9.5e8 < max(sizes) <= 1e9
    assert [service.cost * 1e9 for service in city.catalogue()] == pytest.approx(sizes)


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_ins_pickle_and_raise_no_doubts(name):
    scenario = load_scenario(name)
    assert pickle.loads(pickle.dumps(scenario)) == scenario
    assert check(scenario).warnings == []


def test_each_file_resolves_paths_from_its_own_folder(tmp_path, monkeypatch):
    (tmp_path / "base").mkdir()
    base = CAMPUS + 'stations.file = "sites.csv"\ncontrol.policy = "mine.py:Mine"'
    written(tmp_path / "base/b.toml", base)
    written(tmp_path / "top.toml", 'extends = "base/b.toml"\nstations.file.encoding = "gbk"')
    monkeypatch.chdir(tmp_path / "base")
    scenario = load_scenario("../top.toml", {"channel.trace": "c.npz"})
    assert scenario.name == "top"
    assert scenario.stations.file.path == f"{tmp_path}/base/../base/sites.csv"
    assert scenario.control.policy == f"{tmp_path}/base/../base/mine.py:Mine"
    assert scenario.stations.file.encoding == "gbk"
    assert scenario.stations.count is None
    assert scenario.channel.trace.path == f"{tmp_path}/base/c.npz"


def test_overrides_are_toml_or_bare_text():
    settings = ["control.v=auto", "control.slot = 1s", "seed=3", "stations.antennas=[2, 8]"]
    settings += ["services.count=2", "channel.path_loss=UMa", "demand.drift=off"]
    scenario = load_scenario("paper", parse_overrides(settings))
    assert (scenario.control.v, scenario.control.slot_s, scenario.seed) == (None, 1, 3)
    assert (scenario.stations.antennas, scenario.channel.path_loss) == ((2, 8), "uma")
    assert [service.id for service in scenario.catalogue()] == ["s1", "s2"]
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_overrides(["seed"])
    with pytest.raises(InputError, match=r"command line: control\.budget: -1 is impossible"):
        load_scenario("paper", {"control.budget": -1})


def test_a_service_carries_its_url_and_digest():
    listed = [{"id": "map", "size": "1 MB", "url": "http://127.0.0.1/m", "sha256": "AB" * 32}]
    (service,) = load_scenario("campus", {"services.list": listed}).catalogue()
    assert (service.size_bits, service.cost) == (8e6, 0.008)
    assert (service.url, service.sha256) == ("http://127.0.0.1/m", "ab" * 32)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    saved = BUILT_IN["campus"].read_text().replace("\n", "\r\n").encode(encoding)
    assert load_scenario(written(tmp_path / "campus.toml", saved)) == load_scenario("campus")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        (CAMPUS + 'name = "cut', "cut short"),
        (CAMPUS + "network.bandwidth = 10 MHz", "in quotes"),
        (CAMPUS + 'stations.file = "C:\\sites.csv"', "single quotes"),
        (CAMPUS + "name = “x”", "straight quotes"),
        (CAMPUS + "seed =\u00a01", "no-break space"),
        (CAMPUS + "control.budget = 0,5", "decimal point"),
        (CAMPUS + "stations.antenas = 2", "stations.antenas: unknown key; did you mean 'antennas'"),
        (CAMPUS + 'control.handover = "3 ms"', "control.handover: unknown key here; it belongs in"),
        (CAMPUS + 'stations.queueing = "true"', "queueing: write true or false, without quotes"),
        (CAMPUS + 'stations.storage = "3 GHz"', "stations.storage: '3 GHz' is not an amount"),
        (CAMPUS + 'users.speed = "-1 m/s"', "users.speed: '-1 m/s' is impossible"),
        (CAMPUS + 'users.speed.min = "9 m/s"', "users.speed: min is above max"),
        (CAMPUS + "stations.antennas = [2, 257]", "antennas[1]: 257 is over the limit of 256"),
        (CAMPUS + "stations.antennas = []", "the list is empty"),
        (CAMPUS + "stations.count = 1001", "over the limit of 1,000"),
        (CAMPUS + "users.count = 10001", "over the limit of 10,000"),
        (CAMPUS + "services.count = 1_000_000_000_000", "over the limit of 10,000"),
        (CAMPUS + "control.budget = nan", "control.budget: nan is impossible"),
        (CAMPUS + 'control.receiver = "mrc"', "choose from 'zf' or 'mmse'"),
        (CAMPUS + 'services.list = [{id = "a"}, {id = "a"}]', "duplicate id 'a'"),
        (CAMPUS + f'services.list = [{{id = "{"é" * 65}"}}]', "limit of 128 bytes"),
        (CAMPUS + 'services.list = [{id = "a", sha256 = "ab"}]', "list[0].sha256: write the 64"),
        (CAMPUS + 'demand.flash_crowds = [{service = "s0", start = 0}]', "unknown service 's0'"),
        (CAMPUS + 'demand.trace = {path = "r.csv", top = 41}', "raise services.count"),
        (CAMPUS + 'area.crop = {x = 0, y = 0, size = "1 km"}', "no file of places"),
        (CAMPUS + 'channel.shadowing = "3gpp"', "channel.shadowing"),
        (CAMPUS + '[faults]\nkind = "outage"', "double brackets"),
        (FAULT + 'kind = "delayed-reports"', "faults[0].delay: missing"),
        (FAULT + 'kind = "outage"\nevery = 5', "faults[0].slots: it must end"),
        ("stations.count = 3", "control.budget: missing"),
        ("control.budget = 3", "stations.count: missing"),
        ("format = 2\nnews = 1", "upgrade ucran"),
        ('extends = "campos"', "did you mean 'campus'"),
        ('extends = "s.toml"', "leads back here"),
        pytest.param("a = " + "[" * 5000, "nests too deeply", id="deep"),
        pytest.param("#" * 2**20 + "\n", "over the limit of 1 MiB", id="large"),
    ],
)
def test_a_fault_names_the_file_the_field_and_the_fix(tmp_path, content, message):
    path = written(tmp_path / "s.toml", content)
    with pytest.raises(InputError, match=f"^{re.escape(path)}: .*{re.escape(message)}"):
        load_scenario(path)


def test_a_fault_is_blamed_on_the_file_that_has_it(tmp_path):
    base = written(tmp_path / "base.toml", CAMPUS + "users.bands = 0")
    top = written(tmp_path / "top.toml", 'extends = "base.toml"\nusers.count = 2')
    with pytest.raises(InputError, match=f"^{re.escape(base)}: users.bands"):
        load_scenario(top, {"seed": 1})


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ('extends = "sites.toml"\nstations.file = "off"', {}, "s.toml: stations.count: missing"),
        ('extends = "sites.toml"', {"stations.file": "off"}, "command line: stations.count"),
        ("control.budget = 1", {"stations.antennas": 2}, "s.toml: stations.count: missing"),
        ("stations.count = 1", {"control.v": 2}, "s.toml: control.budget: missing"),
        (CAMPUS, {"users.churn.stay": "1 s"}, "command line: users.churn.away: missing"),
        (CAMPUS + 'users.height = "20 m"', {"channel.path_loss": "uma"}, "command line: users"),
        (
            CAMPUS + 'demand.flash_crowds = [{service = "x", start = 0}]',
            {"demand.zipf": 1},
            "s.toml",
        ),
        (CAMPUS, {"users.power": "23dbm"}, "command line: users.power: .* did you mean dBm"),
    ],
)
def test_one_fault_is_blamed_once_on_what_caused_it(tmp_path, content, settings, message):
    written(tmp_path / "sites.toml", CAMPUS + 'stations.file = "sites.csv"')
    with pytest.raises(InputError, match=message) as caught:
        load_scenario(written(tmp_path / "s.toml", content), settings)
    assert "\n" not in str(caught.value)


def unused(*arguments):
    scenarios._warn_once.cache_clear()
    with capture_logs() as logs:
        load_scenario(*arguments)
        load_scenario(*arguments)
    return [f"{line['source']}: {line['key']}: {line['why']}" for line in logs]


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("paper", {"demand.task_data": "100 MB"}, "services.list"),
        ("paper", {"services.cost_per_gbit": 100}, "services.list"),
        ("campus", {"demand.zipf": 0.8, "demand.trace": "r.csv"}, "demand.trace"),
        ("campus", {"stations.antennas": 2, "channel.trace": "c.npz"}, "channel.trace"),
        ("campus", {"users.speed": "1 m/s", "users.tracks": "t.csv"}, "users.tracks"),
        ("campus", {"stations.distance": "1 km"}, "stations.layout"),
        ("paper", {"channel.carrier": "3 GHz"}, "channel.path_loss"),
    ],
)
def test_a_setting_without_effect_is_named_with_its_cause(name, settings, cause):
    (warning,) = unused(name, settings)
    assert warning.startswith(f"command line: {next(iter(settings))}: ")
    assert cause in warning


def test_only_a_setting_written_after_its_override_is_a_slip(tmp_path):
    base = written(tmp_path / "base.toml", CAMPUS + 'stations.file = "s.csv"\ndemand.zipf = 1')
    top = written(tmp_path / "top.toml", 'extends = "base.toml"\nstations.layout = "grid"')
    assert unused(top) == [f"{top}: stations.layout: stations.file overrides it"]
    assert unused(base, {"demand.trace": "r.csv", "demand.drift": "off"}) == []
    assert unused("paper", {"services.size": "1 Gbit"}) == []


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_ins_and_their_copies_have_no_setting_to_warn_of(tmp_path, name):
    uncommented = re.sub(r'(?m)^# (?=file|trace = "requests)', "", BUILT_IN[name].read_text())
    for scenario in (name, written(tmp_path / "copy.toml", uncommented)):
        assert unused(scenario) == unused(scenario, {"channel.trace": "c.npz"}) == []


@pytest.mark.parametrize(
    ("settings", "doubt"),
    [
        ({"stations.storage": "1.5 Mbit"}, "40 of 40 services fit no station"),
        ({"area.size": "60 km"}, "no station hears"),
        ({"control.clustering": "shared"}, "raise users.bands"),
        ({"demand.activity": 0}, "no task"),
    ],
)
def test_check_doubts_what_is_valid_but_useless(settings, doubt):
    (warning,) = check(load_scenario("campus", settings)).warnings
    assert doubt in warning


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"control.policy": "jo-cdsb"}, "did you mean 'jo-cdsd'"),
        ({"control.policy": "gone.py:Mine"}, "names no file"),
        ({"demand.trace": "gone.csv"}, "gone.csv: No such file"),
        ({"faults": [{"kind": "outage", "start": 0, "stations": "bs10"}]}, "unknown station"),
        ({"users.count": 10_000, "stations.count": 1000, "stations.antennas": 256}, "limit"),
    ],
)
def test_check_follows_what_the_scenario_names(settings, message):
    with pytest.raises(InputError, match=message):
        check(load_scenario("campus", settings))


def test_init_writes_what_check_accepts_and_never_overwrites(tmp_path):
    ucran("init", cwd=tmp_path)
    path = tmp_path / "scenario.toml"
    path.write_text(path.read_text().replace("count = 10", "count = 7"))
    assert "exists" in ucran("init", "--from", "paper", cwd=tmp_path, expect=2).stderr
    assert json.loads(ucran("check", path, "--json").stdout)["stations"] == 7


@pytest.mark.parametrize(("stations", "expected"), [(2, 2), (None, 1)])
def test_a_controller_needs_no_stations_in_its_scenario(tmp_path, monkeypatch, stations, expected):
    def run_daemon(config, observer):
        raise SystemExit(config.pace.expected_stations)

    monkeypatch.setattr("ucran_controller.daemon.run.run_daemon", run_daemon)
    monkeypatch.setattr("ucran.logs.configure_logging", lambda component: None)
    path = written(tmp_path / "s.toml", "control.budget = 1\nservices.count = 5")
    with pytest.raises(SystemExit, match=f"^{expected}$"):
        controller.command(path, stations=stations, slot="50ms")


MANUAL = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("scenarios", "own-data"))


def test_the_manual_names_every_key():
    manual = (ROOT / "docs/reference/scenario-keys.md").read_text()
    keys = {
        field.alias or name
        for module in (schema, services, sources)
        for section in vars(module).values()
        if isinstance(section, type) and issubclass(section, BaseModel)
        for name, field in section.model_fields.items()
    }
    assert len(keys) > 80
    assert [key for key in keys if not re.search(rf"[`\[.]{key}[`\]]|\b{key} =", manual)] == []


def test_the_manuals_examples_are_valid(tmp_path):
    examples = re.findall(r"```toml\n(.*?)```", MANUAL, re.S)
    assert len(examples) >= 4
    for example in examples:
        whole = example if example.startswith("extends") else CAMPUS + example
        assert load_scenario(written(tmp_path / "campus.toml", whole)) != load_scenario("campus")
