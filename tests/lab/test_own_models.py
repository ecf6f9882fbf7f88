"""Users' own models of path loss, mobility and demand."""

import numpy as np
import pytest

import ucran
from ucran.cli.check import check
from ucran_emulator.world import World

PLAIN = {"channel.shadowing": "off", "channel.estimation_error": "off", "users.count": 5}


class Papers(ucran.PathLossModel):
    def __init__(self, extra_db=0):
        self.extra_db = extra_db

    def loss_db(self, links):
        return 128.1 + 37.6 * np.log10(links.distance_m / 1000) + self.extra_db


class Circles(ucran.MobilityModel):
    def positions_m(self, moment):
        angle = moment.time_s + moment.rng.uniform(0, 7, len(moment.start_xy_m))
        return moment.start_xy_m + 5 * np.column_stack([np.cos(angle), np.sin(angle)])


class EastAndWest(ucran.DemandModel):
    def services(self, moment):
        drawn = moment.rng.integers(1, moment.service_count, moment.user_count)
        return np.where(moment.user_xy_m[:, 0] > 0, 0, drawn)


def world(overrides):
    return World(ucran.load("campus", PLAIN | overrides))


def test_the_papers_formula_as_an_own_model_gives_the_same_channels():
    usual = world({}).at(7).channel
    np.testing.assert_array_equal(world({"channel.path_loss_model": Papers}).at(7).channel, usual)
    weaker = world({"channel.path_loss_model": Papers(20)}).at(7).channel
    np.testing.assert_allclose(weaker, usual / 10, rtol=1e-5)


def test_own_mobility_and_demand_shape_the_world_and_any_slot_can_be_read_first():
    models = {"users.mobility_model": Circles(), "demand.model": EastAndWest}
    in_order, start_m = world(models | {"background.count": 2}), world({}).at(0).user_xy_m
    airs = [in_order.at(slot) for slot in (*range(40), 1030)]
    for air in airs:
        np.testing.assert_allclose(np.linalg.norm(air.user_xy_m[:5] - start_m, axis=1), 5)
        assert ((air.service == 0) == (air.user_xy_m[:, 0] > 0))[:5].all()
    assert len({tuple(air.service) for air in airs}) > 10
    assert (
        abs(np.vdot(airs[0].channel, airs[1].channel)) < 0.8 * np.linalg.norm(airs[0].channel) ** 2
    )
    backwards = world(models | {"background.count": 2})
    for slot, air in ((1030, airs[-1]), (33, airs[33]), (2, airs[2])):
        np.testing.assert_array_equal(backwards.at(slot).channel, air.channel)
        np.testing.assert_array_equal(backwards.at(slot).service, air.service)


def test_a_scenario_names_a_model_beside_it(tmp_path):
    (tmp_path / "one.py").write_text(
        "import ucran\nclass Only(ucran.DemandModel):\n"
        "    def __init__(self, k): self.k = k\n"
        "    def services(self, moment): return [self.k] * moment.user_count\n"
    )
    (tmp_path / "s.toml").write_text('extends = "paper"\n[demand]\nmodel = "one.py:Only(k=2)"\n')
    asked = ucran.simulate(tmp_path / "s.toml", "cellular", 5).tasks.service
    assert set(asked) == {ucran.load("paper").catalogue()[2].id}
    assert ucran.load(tmp_path / "s.toml", {"demand.model": "off"}).demand.model is None


def demand(function):
    return type("Mine", (ucran.DemandModel,), {"services": lambda self, moment: function(moment)})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (demand(lambda m: np.random.default_rng().integers(0, 40, 20)), "two answers for one slot"),
        (demand(lambda m: [0]), r"shape \(20,\), not \(1,\)"),
        (demand(lambda m: [0.5] * 20), "whole number from -1 to 39"),
        (demand(lambda m: [np.nan] * 20), "not finite"),
        (demand(lambda m: [0 // (3 - m.slot)] * 20), r"ZeroDivisionError.*test_own_models"),
        (Papers, "is no DemandModel"),
        ("absent.py:Mine", "no such file"),
    ],
)
def test_a_faulty_model_stops_the_run_and_is_named(model, message):
    with pytest.raises(ucran.InputError, match=f"demand.model: .*{message}"):
        ucran.simulate(ucran.load("campus", {"demand.model": model}), "cellular-lru", 6)


def test_check_runs_no_model(tmp_path):
    (tmp_path / "theirs.py").write_text("raise SystemExit('it ran')")
    scenario = ucran.load("paper", {"demand.model": f"{tmp_path}/theirs.py:Theirs(k=1)"})
    assert "demand.model was not run" in "".join(check(scenario).warnings)
    with pytest.raises(ucran.InputError, match="names no file"):
        check(ucran.load("paper", {"demand.model": "absent.py:Mine"}))
