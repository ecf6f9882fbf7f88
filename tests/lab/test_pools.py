"""A pool of stations on one stream gives the numbers of the same stations on a stream each."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.emulated import emulated_sessions
from ucran.scenarios import load_scenario
from ucran.simulation import LockstepDriver
from ucran_agents.emulated.link import EmulatorLink
from ucran_agents.emulated.pool import PackedPool, StationPool
from ucran_agents.emulated.station import StationModel
from ucran_controller.daemon.streams import decode_pool
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.decisions import Failure, fall_back
from ucran_controller.loop.settings import Settings
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.loop.totals import Progress
from ucran_controller.policies.registry import ready_policy
from ucran_controller.storage import rows
from ucran_emulator.service import Emulator
from ucran_emulator.world import World
from ucran_protos.checks import BadMessageError
from ucran_protos.pools import BITS, pack_answer, pack_order, unpack_answer

ROUGH = {
    "stations.antennas": [2, 4],
    "stations.availability": 0.95,
    "background.count": 2,
    "demand.activity": 0.8,
    "users.churn": {"stay": "3 s", "away": "1 s"},
    "faults": [
        {"kind": "outage", "stations": ["bs1"], "start": 10, "slots": 5},
        {"kind": "lost-reports", "start": 0, "probability": 0.05},
    ],
}


class Mixed(LockstepDriver):
    """Pools of `sizes`, packed as on the wire, and a stream each for the other stations."""

    def __init__(self, scenario, sizes, catalogue=None):
        world, catalogue = World(scenario), catalogue or Catalogue.of(scenario)
        control, emulator = scenario.to_control(), Emulator(world)
        super().__init__(
            SlotLoop(catalogue, control, Settings.of(scenario), Progress(epoch=1), True)
        )
        self.pools, self.spoil = {}, lambda answer: answer
        for size in sizes:
            link = EmulatorLink(lambda request, timeout_s: emulator.handle(request))
            link.stations = link.leased(emulator.handle(link.lease_request(size)))
            pool = StationPool([StationModel(each) for each in link.stations], link, link.agent)
            for hello in pool.hellos():
                self.loop.join(hello, pooled=True)
            pool.receive(self.loop.welcome())
            self.pools[PackedPool(pool)] = set(pool.stations)
        sessions = emulated_sessions(emulator.handle, len(world.station_ids) - sum(sizes))
        self.connect({each.station.id: each for each in sessions})

    def _deliver(self, messages):
        for pool, names in self.pools.items():
            if order := next((messages[name] for name in names if name in messages), None):
                answer = unpack_answer(pool.receive(pack_order(order)))
                self.loop.receive_pool(self.spoil(answer) if answer.links else answer)
        super()._deliver({name: each for name, each in messages.items() if name in self._agents})

    def run(self, slots):
        policy = ready_policy(
            "cellular-lru" if self.loop.control.receiver == "zf" else "dcc-lru", self.loop.control
        )
        recorded = []
        for _ in range(slots):
            row = rows.slot_row(self.step(self.decide(policy)), "any", 0)
            row.solve_s = 0
            row.history.gains = (np.frombuffer(row.history.gains, "<f4") + 0).tobytes()  # no -0.0
            row.ended.sort(key=lambda task: (task.slot, task.user_id))
            for station in row.stations:
                station.hello.ClearField("instance")
                station.report.outcomes.sort(key=lambda task: (task.slot, task.user_id))
            recorded.append(row)
        self.finish()
        summary = vars(self.loop.summary())
        return recorded, {key: value for key, value in summary.items() if "solve" not in key}


@pytest.mark.parametrize(
    ("name", "overrides"), [("paper-multi", {}), ("campus", ROUGH), ("busy-campus", ROUGH)]
)
def test_every_recorded_byte_is_the_same_however_stations_are_pooled(name, overrides):
    scenario = load_scenario(name, overrides)
    alone = Mixed(scenario, []).run(30)
    assert alone[1]["hit_ratio"] > 0
    for sizes in ([10], [4, 3]):
        pooled = Mixed(scenario, sizes).run(30)
        for row, expected in zip(pooled[0], alone[0], strict=True):
            assert row == expected
        assert pooled[1] == alone[1]


def test_a_bad_entry_in_a_pool_costs_that_entry():
    def spoil(answer):
        users, csi = answer.links.users.copy(), answer.links.csi.copy()
        users[BITS, 0], csi[-1] = -1, np.nan
        return answer._replace(links=answer.links._replace(users=users, csi=csi))

    scenario = load_scenario("campus")
    sound, spoilt, faults = Mixed(scenario, [10]), Mixed(scenario, [10]), []
    spoilt.spoil, spoilt.loop.on_fault = spoil, faults.append
    expected = sound.problem().heard[1:].copy()
    expected[np.flatnonzero(expected[:, -1])[-1], -1] = False
    np.testing.assert_equal(spoilt.problem().heard, expected)
    assert sum(fault.entries for fault in faults) == sound.problem().heard[0].sum() + 1


def test_tasks_for_services_outside_the_catalogue_go_to_the_cloud():
    scenario = load_scenario("busy-campus", {"demand.session": "off"})
    recorded, summary = Mixed(scenario, [10], Catalogue(Catalogue.of(scenario).messages[:20])).run(
        10
    )
    foreign = [task for row in recorded for task in row.ended if int(task.service_id[1:]) > 20]
    assert len(foreign) > 20
    assert {task.outcome for task in foreign} == {"cloud"}
    assert (summary["tasks"], summary["unserved"]) == (200, 0)


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.floats(0, 1, exclude_max=True), st.integers(0, 255)), min_size=1, max_size=6
    )
)
def test_no_damage_to_a_pools_message_makes_the_loop_raise(changes):
    def spoil(answer):
        data = bytearray(pack_answer(answer).SerializeToString())
        for place, value in changes:
            data[int(place * len(data))] = value
        try:
            damaged = decode_pool(bytes(data))
        except BadMessageError:
            return answer
        return damaged if damaged.by_station.keys() <= answer.by_station.keys() else answer

    run = Mixed(TINY, [3])
    run.spoil = spoil
    for _ in range(2):
        problem = run.problem()
        assert np.isfinite(problem.snr).all()
        assert len(run.step(fall_back(problem, Failure.ERROR, "")).merged.reports) <= 3


TINY = load_scenario("busy-campus", {"stations.count": 3, "users.count": 3, "area.size": "200 m"})
