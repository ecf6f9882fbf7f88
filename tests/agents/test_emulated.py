"""Emulated stations against a real emulator, in memory."""

import math

import pytest

from support.backends import decision, tick, welcome
from support.emulated import emulated_sessions
from ucran.scenarios import load_scenario
from ucran_agents import Unavailable
from ucran_emulator.service import Emulator
from ucran_emulator.world import World
from ucran_protos.v1 import station_pb2 as pb

CATALOGUE = [pb.Service(id=f"s{k}", size_bits=1e9, cpu_hz=1e9) for k in range(1, 7)]
ALWAYS_THERE = {"stations.availability": 1, "demand.zipf": 50}  # and every task needs s1


class Pool:
    """Emulated stations of the scenario `paper`, of which a test talks to the first."""

    def __init__(self, overrides, count=1, **fields):
        self.world = World(load_scenario("paper", ALWAYS_THERE | overrides))
        self.emulator, self.requests = Emulator(self.world), []
        self.sessions = emulated_sessions(self._exchange, count)
        self.first = self.sessions[0]
        for session in self.sessions:
            session.receive(welcome(catalogue=CATALOGUE, **{"lockstep": True} | fields))

    def _exchange(self, request):
        self.requests.append(request.WhichOneof("kind"))
        if self.emulator is None:
            raise Unavailable("silence")
        return self.emulator.handle(request)

    def slot(self, number, services=None, users=()):
        answer = self.first.receive(tick(number))
        if services is not None:
            assert self.first.receive(decision(number, services, users)).ack.refusal == ""
        return answer

    def cache(self, number, services=None):
        report = self.slot(number, services).report
        return {each.service_id: each.remaining_bits / 1e8 for each in report.cache}


def test_services_load_one_after_another_in_the_order_first_asked_for():
    pool = Pool({"stations.load_rate": "4 Gbit/s"})
    assert pool.cache(0, ["s3"]) == {}
    assert pool.cache(1, ["s1", "s2", "s3"]) == {"s3": 6}
    assert pool.cache(2) == pool.cache(2) == {"s3": 2, "s1": 10, "s2": 10}
    assert pool.cache(3, ["s2", "s3"]) == {"s3": 0, "s1": 8, "s2": 10}
    assert pool.cache(5) == {"s3": 0, "s2": 2}  # it went on loading in the slot that it missed


def test_rounding_does_not_add_a_slot_to_a_load():
    pool = Pool({"stations.load_rate": "1 Gbit/s"}, slot_s=1 / 7)
    pool.slot(0, ["s1"])
    assert [pool.cache(slot)["s1"] == 0 for slot in range(1, 8)] == [False] * 6 + [True]


def test_a_task_runs_at_the_edge_only_once_its_service_is_ready():
    pool = Pool({"stations.load_rate": "5 Gbit/s"})
    outcomes = [o for slot in range(4) for o in pool.slot(slot, ["s1"], ["ue0"]).report.outcomes]
    cloud, edge = (pb.TASK_RESULT_CLOUD, 8e7 / 1e7), (pb.TASK_RESULT_EDGE, 1e8 / 1e9)
    assert [(each.result, each.processing_s) for each in outcomes] == [cloud, cloud, edge]


def test_an_upload_that_reaches_the_timeout_is_unserved():
    pool = Pool({}, timeout_s=1e-3)
    pool.slot(0, [], ["ue0"])
    (outcome,) = pool.slot(1).report.outcomes
    assert (outcome.result, outcome.uplink_s) == (pb.TASK_RESULT_UNSERVED, 1e-3)


def test_the_cache_is_lost_when_storage_or_cpu_goes():
    pool, held, seen = Pool({"stations.availability": 0.7}), False, set()
    for slot in range(40):
        air = pool.world.at(slot)
        fits = bool(air.storage_bits[0] and air.cpu_hz[0])
        assert bool(pool.cache(slot, ["s1"] if fits else [])) == (held and fits)
        seen.add((held, held := fits))
    assert len(seen) == 4


def test_an_outage_is_an_absence_that_empties_the_cache():
    pool = Pool({"faults": [{"kind": "outage", "start": 1, "slots": 1}]})
    pool.slot(0, ["s1"])
    assert pool.slot(1).absence.down
    assert pool.slot(2).HasField("report")
    assert pool.cache(2) == {}


@pytest.mark.parametrize(
    ("fault", "delay_s", "misses"),
    [
        ({"kind": "lost-reports"}, math.inf, True),
        ({"kind": "delayed-reports", "delay": "60 ms"}, 0.06, True),
        ({"kind": "delayed-reports", "delay": "40 ms"}, 0.04, False),
    ],
)
def test_a_faulty_report_is_held_back_in_real_time_and_absent_in_lockstep(fault, delay_s, misses):
    for lockstep in (False, True):
        pool = Pool({"faults": [fault | {"start": 1, "slots": 1}]}, lockstep=lockstep)
        pool.slot(0, ["s1"], ["ue0"])
        faulty = pool.slot(1)
        assert pool.first.send_after_s(faulty) == (0 if lockstep else delay_s)
        assert faulty.HasField("absence") == (lockstep and misses)
        assert not faulty.absence.down
        after = pool.slot(2).report
        assert len(after.cache) == 1
        assert len(after.outcomes) == misses  # a late Report might be overtaken, and refused
        assert len(after.outcomes) + (delay_s < math.inf) * len(faulty.report.outcomes) == 1


def test_a_pool_asks_once_a_slot_and_only_serving_stations_ask_again():
    pool = Pool({}, count=10)
    for session in pool.sessions:
        assert session.receive(tick(0)).HasField("report")
    for session in pool.sessions:
        session.receive(decision(0, ["s1"], ["ue0"] if session is pool.first else []))
    assert pool.requests == ["lease", "listen", "serve"]


def test_a_silent_emulator_costs_a_pool_one_wait_and_a_restart_costs_no_cache():
    pool = Pool({}, count=3)
    pool.slot(0, ["s1"])
    pool.slot(1)
    pool.emulator, pool.requests = None, []
    assert pool.first.receive(decision(1, ["s2"], ["ue0"])).ack.refusal == "silence"
    assert [each.receive(tick(2)).absence.reason for each in pool.sessions] == ["silence"] * 3
    assert pool.requests == ["serve", "listen"]
    pool.emulator = Emulator(pool.world)
    assert pool.cache(3) == {"s1": 0}
