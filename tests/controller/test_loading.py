"""Placement and the LRU baselines, on a small network whose best placement is plain to see."""

from dataclasses import replace

import numpy as np
import pytest
from structlog.testing import capture_logs

from support.cities import city
from support.instances import CORNERS, random_snapshot, to_problem
from support.per_slot import PerSlot
from ucran.scenarios import load_scenario
from ucran.simulation import simulate
from ucran_controller.loop.settings import derive_v
from ucran_controller.policies.base import Effort
from ucran_controller.policies.jo_cdsd import JoCdsd
from ucran_controller.policies.registry import load_policy
from ucran_controller.solvers.placement import placement
from ucran_controller.solvers.placement.coverage import MarginalGains
from ucran_controller.solvers.placement.forecast import Forecast
from ucran_model import Problem, evaluate, violation
from ucran_model.objective import next_queue
from ucran_model.problem import Caches, Channels, Control, Services, Stations, Tasks, Users

POLICIES = ["jo-cdsd", "uplink-lru", "cellular-lru"]
SERVICE_BITS = 1e9
ZIPF = np.array([0.45, 0.25, 0.12, 0.08, 0.06, 0.04])


class Network:
    """Two stations that each hear their own four users. A load takes ten slots and costs 1."""

    def __init__(self, policy="jo-cdsd", budget=4.0, room=4, load_bps=(1e9, 1e9), cost=1.0):
        self.policy, self.rng = load_policy(policy), np.random.default_rng(0)
        self.control = Control(
            clustering="shared",
            receiver="mmse",
            max_cluster_size=2,
            v=0.0,
            budget=budget,
            bandwidth_hz=1e7,
            backbone_bps=2e7,
            timeout_s=60.0,
        )
        six, two = np.ones(6), np.ones(2)
        self.services = Services(tuple("abcdef"), SERVICE_BITS * six, 1e9 * six, cost * six)
        counts, storage_bits = np.array([1, 1]), room * SERVICE_BITS * two
        self.stations = Stations(
            ("west", "east"), counts, counts, storage_bits, 1e10 * two, np.array(load_bps)
        )
        self.held, self.left_bits = np.zeros((2, 6), dtype=bool), np.zeros((2, 6))
        self.queue, self.costs, self.hits, self.dispatch, self.queues = 0.0, [], [], [], []
        self.broken = np.zeros(6, dtype=bool)  # services whose loads fail

    def problem(self, west, east):
        wanted = [self.rng.choice(6, 4, p=each) for each in (west, east) if each is not None]
        heard = np.repeat(np.eye(2, dtype=bool)[[west is not None, east is not None]], 4, axis=0)
        count = len(heard)
        return Problem(
            control=self.control,
            queue=self.queue,
            services=self.services,
            stations=self.stations,
            caches=Caches(self.held, self.left_bits.copy()),
            users=Users(tuple(map(str, range(count))), np.arange(count), np.zeros((0, 2), bool)),
            tasks=Tasks(np.ravel(wanted).astype(int), np.full(count, 2e6), np.full(count, 1e7)),
            channels=Channels.from_dense(np.full((count, 2, 1), 10 + 0j), heard),
        )

    def run(self, slots, west=ZIPF, east=ZIPF):
        for _ in range(slots):
            problem = self.problem(west, east)
            if problem.task_count and not self.control.v:
                self.control = replace(self.control, v=derive_v(problem))
                problem = replace(problem, control=self.control)
            decision = self.policy.decide(problem, Effort())
            assert violation(problem, decision) is None
            result, new = evaluate(problem, decision), decision.holds & ~self.held
            self.queue = next_queue(self.queue, result.cost, self.control.budget)
            self.costs.append(result.cost)
            self.hits.append(result.at_edge.sum() / 8)
            self.dispatch.append(new)
            self.queues.append(self.queue)
            self.held = decision.holds & ~self.broken
            left = np.where(new, SERVICE_BITS, self.left_bits) * self.held
            self.left_bits = np.clip(left.cumsum(1) - self.stations.load_bps[:, None] / 10, 0, left)
        return self

    def holdings(self):
        return ["".join(np.array(self.services.ids)[row]) for row in self.held]


def test_steady_demand_ends_with_the_most_popular_services_and_few_swaps():
    network = Network().run(600)
    assert np.mean(network.hits[300:]) == pytest.approx(ZIPF[:2].sum(), abs=0.03)
    assert np.sum(network.dispatch[300:]) <= 6


def test_each_place_gets_what_is_asked_for_there():
    assert Network(budget=10, room=2).run(300, ZIPF, ZIPF[::-1]).holdings() == ["ab", "ef"]


def test_a_flash_crowd_is_served_within_a_few_load_times():
    network = Network(budget=10, room=1).run(300)
    crowd = 0.3 * ZIPF + 0.7 * np.eye(6)[5]
    assert network.holdings() == ["a", "a"]
    assert network.run(40, crowd, crowd).holdings() == ["f", "f"]
    assert network.run(100).holdings() == ["a", "a"]


def test_near_ties_do_not_keep_the_links_busy():
    alike = np.full(6, 1 / 6)
    assert np.sum(Network(budget=10, room=2).run(300, alike, alike).dispatch[100:]) <= 4


def test_nothing_waits_at_a_cost_for_a_busy_link():
    network = Network(budget=10)
    for _ in range(60):
        assert (network.run(1).left_bits.sum(axis=1) < 1.3 * SERVICE_BITS).all()
    assert network.held.sum() == 8


@pytest.mark.parametrize("policy", ["jo-cdsd", "uplink-lru"])
@pytest.mark.parametrize("load_bps", [(1e9, 1e9), (1e9, np.inf), (np.inf, np.inf)], ids=str)
def test_the_budget_is_spent_and_kept(policy, load_bps):
    network = Network(policy, budget=2.5, load_bps=load_bps).run(550)
    assert np.mean(network.costs[200:]) == pytest.approx(2.5, rel=0.03)
    assert np.mean(network.hits[200:]) > (0.45 if policy == "jo-cdsd" else 0.15)


@pytest.mark.parametrize("policy", ["jo-cdsd", "cellular-lru"])
def test_a_budget_of_zero_empties_the_caches(policy):
    network = Network(policy).run(100)
    network.control = replace(network.control, budget=0.0)
    assert not network.run(250).held.any()


@pytest.mark.parametrize("cost", [1e-6, 1e6])
def test_the_derived_weight_settles_the_queue_in_any_unit_of_cost(cost):
    queues = np.array(Network(budget=3 * cost, cost=cost).run(600).queues) / cost
    assert queues[200:400].mean() == pytest.approx(queues[400:].mean(), rel=0.2)
    assert 0 < queues[200:].min() <= queues.max() < 50 * 3


def test_a_service_that_fails_to_load_gives_way_and_is_tried_again_later(monkeypatch):
    network = Network(budget=10, room=1)
    network.broken[0] = True
    assert np.mean(network.run(200).hits[100:]) > 0.8 * ZIPF[1]
    network.broken[0] = False
    monkeypatch.setattr(placement, "_FAILURE_SLOTS", 100)
    assert network.run(100).holdings() == ["a", "a"]


def test_outages_are_not_held_against_the_services_that_were_loading():
    outages = [{"kind": "outage", "start": slot, "slots": 1} for slot in range(4, 120, 5)]
    sizes = {"stations.count": 3, "users.count": 4, "services.count": 2, "area.size": "300 m"}
    scenario, slots = load_scenario("campus", sizes | {"faults": outages}), []
    simulate(scenario, 160, on_slot=slots.append)
    assert slots[-1].predicted.at_edge.all()


def test_v_is_not_inflated_by_a_service_that_fits_nowhere_or_a_task_that_gains_little():
    problem = Network(budget=0.5).problem(ZIPF, ZIPF)
    services, tasks, ordinary = problem.services, problem.tasks, derive_v(problem)
    growth = np.array([1, 1, 100, 100, 100, 100])
    huge = replace(services, size_bits=services.size_bits * growth, cost=services.cost * growth)
    assert derive_v(replace(problem, services=huge)) == ordinary
    break_even_cycles = 0.999 * problem.cloud_s * services.cpu_hz[tasks.service]
    assert derive_v(replace(problem, tasks=replace(tasks, cycles=break_even_cycles))) < 2 * ordinary


@pytest.mark.parametrize("policy", POLICIES)
def test_shrinking_storage_and_slots_without_tasks(policy):
    network = Network(policy, budget=10).run(3, None, None).run(100)
    network.stations = replace(network.stations, storage_bits=np.array([SERVICE_BITS, 0]))
    assert network.run(1).held.sum(axis=1).tolist() == [1, 0]
    assert network.run(50, None, None).held.sum() == 1


def test_a_restored_policy_decides_as_the_first_would_have():
    first, second = Network().run(50), Network().run(50)
    saved, second.policy = second.policy.save(), JoCdsd()
    second.policy.restore(saved)
    for each in (first, second):
        each.run(100, ZIPF[::-1], ZIPF)
    assert np.array_equal(first.dispatch, second.dispatch)
    assert np.sum(first.dispatch[50:]) > 0


def test_the_forecast_follows_ids_when_stations_and_services_change_places():
    before = Network(budget=10, room=2).run(200, ZIPF, ZIPF[::-1])
    after = Network(budget=10, room=2)
    after.stations = replace(after.stations, ids=("east", "west"))
    after.services = replace(after.services, ids=tuple("fbxdea"))
    after.policy.restore(before.policy.save())
    after.control = before.control
    assert after.run(30, None, None).holdings() == ["fe", "ba"]


@pytest.mark.parametrize(
    "damage",
    [
        {"requests": np.zeros(3)},
        {"sample_rows": np.full_like(Forecast().sample_rows, 7)},
        {"bits": np.full(6, np.nan)},
        {"held": np.array(["x"])},
    ],
    ids=lambda damage: next(iter(damage)),
)
def test_a_damaged_forecast_is_set_aside_with_a_warning(damage):
    network, saved = Network(), Network().run(5).policy.save()
    with capture_logs() as logs:
        network.policy.restore({**saved, **damage})
    assert next(iter(damage)) in logs[0]["why"]
    assert network.run(10).held.any()


def test_memory_stays_bounded_as_stations_come_and_go():
    network = Network()
    for generation in range(150):
        network.stations = replace(network.stations, ids=("west", f"new{generation}"))
        network.run(1)
    assert len(network.policy.save()["station_ids"]) < 70
    assert "a" in network.holdings()[0]


def test_instant_loading_is_exactly_the_per_slot_problem():
    policy = JoCdsd()
    for seed in range(20):
        problem = to_problem(random_snapshot(seed))
        ours, per_slot = (each.decide(problem, Effort()) for each in (policy, PerSlot()))
        assert np.array_equal(ours.holds, per_slot.holds)
        assert np.array_equal(ours.serves, per_slot.serves)
    assert not policy.save()


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("clustering", ["shared", "per-user"])
def test_decisions_are_feasible_whatever_the_last_slot_was_like(policy, clustering):
    policy = load_policy(policy)
    for seed, corner in enumerate([*CORNERS.values()] * 2):
        knobs = {"loading": 0.7, "services": 3 + seed // 20 * 120} | corner
        problem = to_problem(random_snapshot(seed, clustering=clustering, **knobs))
        assert violation(problem, policy.decide(problem, Effort())) is None


@pytest.mark.parametrize("copies", [set(), {2}, {1, 4}], ids=len)
def test_marginal_gain_equals_the_change_in_what_users_gain(copies):
    rng, memory = np.random.default_rng(0), Forecast()
    memory.sampled += 50
    memory.sample_rows[:50, :4] = [rng.permutation(6)[:4] for _ in range(50)]
    memory.sample_rate_bps[:50, :4] = rng.uniform(0.5, 8, (50, 4))
    rows, use = memory.sample_rows[:50, :4], 1 - 1 / memory.sample_rate_bps[:50, :4].astype(float)
    demand = rng.random(6)

    def gain(hosts):
        return np.mean(demand[rows[:, 0]] * (use * np.isin(rows, [*hosts])).max(axis=1, initial=0))

    cover = np.eye(11, 6)  # the other services must make no difference to the last
    cover[-1] = np.isin(np.arange(6), [*copies])
    demands, break_even_bps = np.vstack([rng.random((10, 6)), demand]), np.linspace(3, 1, 11)
    gains = MarginalGains(memory, demands, break_even_bps, cover)
    for row in range(6):
        assert gains.value[-1, row] == pytest.approx(gain(copies | {row}) - gain(copies - {row}))
        if not copies:
            assert gains.source[-1, row] == -1
        elif row not in copies:
            rest = max((copies - {each} for each in copies), key=lambda rest: gain(rest | {row}))
            assert {gains.source[-1, row]} == copies - rest
            assert gains.moved[-1, row] == pytest.approx(gain(rest | {row}) - gain(rest))


def test_jo_cdsd_beats_lru_on_campus():
    ours, lru = (
        simulate(load_scenario("campus", {"control.policy": policy}), 120)
        for policy in ("jo-cdsd", "uplink-lru")
    )
    assert ours.fallbacks == lru.fallbacks == 0
    assert ours.mean_delay_s < 0.8 * lru.mean_delay_s


def test_every_station_of_a_large_network_orders_within_one_round_of_reviews():
    problem = city(0, 800, stations=640, loading=1.0, storage_bits=[4e9], heard=3, budget=1e4)
    problem, planner = (
        replace(problem, queue=0.0, caches=Caches.empty(640, 50)),
        placement.Placement(),
    )
    for _ in range(6):
        held = planner.place(problem)
        problem = replace(problem, caches=Caches(held, held * problem.services.size_bits))
    assert held.any(axis=1).mean() > 0.6  # the rest hear nobody, or only what others cover
