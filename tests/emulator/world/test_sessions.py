import numpy as np
import pytest

from ucran.scenarios import load_scenario
from ucran_emulator.world.demand import Popularity, SessionStarts

EVERYONE = np.ones(400, dtype=bool)


def test_sessions_last_an_exponential_time():
    sessions = SessionStarts(seed=3, users=4000, mean_slots=50)
    age = 1000 - sessions.at(1000)[0]  # it has the distribution of a whole session
    for slots in (10, 50, 150):
        assert np.mean(age >= slots) == pytest.approx(np.exp(-slots / 50), abs=0.025)


def test_a_slot_is_the_same_whatever_was_read_before():
    scenario = load_scenario("busy-campus", {"demand.session": "2 s"})
    in_order = Popularity(scenario, 400)
    services = [in_order.at(slot, EVERYONE) for slot in range(120)]
    jumping = Popularity(scenario, 400)
    for slot in (119, 3, 64, 0, 65):
        np.testing.assert_equal(jumping.at(slot, EVERYONE), services[slot])


def test_a_new_session_draws_from_the_popularity_of_its_moment():
    scenario = load_scenario("busy-campus", {"demand.zipf": 50, "demand.drift": "3 s"})
    popularity, starts = Popularity(scenario, 400), SessionStarts(scenario.seed, 400, 200)
    expected = [popularity.ranking(slot)[0] for slot in starts.at(500)[0]]
    assert len(set(expected)) > 5
    assert popularity.at(500, EVERYONE).tolist() == expected


def test_sessions_leave_zipfs_law_as_it_is():
    scenario = load_scenario("busy-campus", {"demand.drift": "off"})
    popularity, weights = Popularity(scenario, 400), np.arange(1, 41) ** -0.8
    services = np.concatenate([popularity.at(slot, EVERYONE) for slot in range(0, 20_000, 1000)])
    np.testing.assert_allclose(np.bincount(services) / 8000, weights / weights.sum(), atol=0.012)
