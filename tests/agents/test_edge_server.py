import numpy as np
import pytest

from ucran_agents import Network, Service
from ucran_agents.emulated.server import EdgeServer
from ucran_protos.pools import UploadedTask
from ucran_protos.v1.station_pb2 import TASK_RESULT_CLOUD as CLOUD
from ucran_protos.v1.station_pb2 import TASK_RESULT_EDGE as EDGE
from ucran_protos.v1.station_pb2 import TASK_RESULT_UNSERVED as UNSERVED
from ucran_protos.v1.station_pb2 import Capacity

CAPACITY = Capacity(storage_bits=1, cpu_hz=1, max_users=1, backhaul_bps=1, queueing=True)


def server(backbone_bps, timeout_s=1e9):
    return EdgeServer(Network(1, {"a": Service("a", 1, 1, 0)}, 1.0, True, backbone_bps, timeout_s))


def upload(arrival_s, size):
    slot, uplink_s = divmod(arrival_s, 1)
    return UploadedTask(int(slot), "u", "a", size, size, 0, uplink_s, ())


@pytest.mark.parametrize("ready", [{"a"}, set()], ids=["copy", "backhaul"])
def test_a_queue_follows_pollaczek_and_khinchine(ready):
    """M/G/1: the mean wait is rate * E[S^2] / (2 (1 - load))."""
    generator, edge = np.random.default_rng(1), server(backbone_bps=1e-3)
    arrivals_s = generator.exponential(1 / 0.6, 40_000).cumsum()
    for arrival_s, size in zip(arrivals_s, generator.uniform(0.5, 1.5, 40_000), strict=True):
        edge.take(upload(arrival_s, size), ready, CAPACITY)
    waits_s = [each.queue_s for each in edge.run_until(np.inf, ready, CAPACITY)]
    assert np.mean(waits_s) == pytest.approx(0.6 * (1 + 1 / 12) / (2 * 0.4), rel=0.05)


def test_a_task_goes_where_it_ends_sooner_and_an_evicted_copy_finishes_its_queue():
    edge = server(backbone_bps=1)
    for arrival_s in (0.1, 0.2, 0.3):
        edge.take(upload(arrival_s, 4), {"a"}, CAPACITY)
    assert edge.run_until(1, {"a"}, CAPACITY) == []
    assert edge.backlogs_s(1) == ({"a": pytest.approx(7.1)}, pytest.approx(3.3))
    ended = edge.run_until(9, set(), CAPACITY)
    assert [each.result for each in ended] == [EDGE, EDGE, CLOUD]


def test_a_task_that_could_not_end_in_time_occupies_nothing():
    edge = server(backbone_bps=1e-3, timeout_s=5)
    for arrival_s, size in (0.1, 3), (0.2, 3), (0.3, 1):
        edge.take(upload(arrival_s, size), {"a"}, CAPACITY)
    ended = edge.run_until(9, {"a"}, CAPACITY)
    assert [each.result for each in ended] == [UNSERVED, EDGE, EDGE]
    assert ended[2].queue_s == pytest.approx(2.8)
