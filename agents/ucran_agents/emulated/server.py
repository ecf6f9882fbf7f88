"""An emulated edge server: a queue at each copy of a service, and one on the backhaul."""

import heapq
import math
from collections.abc import Container

from ucran_agents.backend import Network
from ucran_protos.pools import TaskOutcome, UploadedTask
from ucran_protos.v1.station_pb2 import (
    TASK_RESULT_CLOUD,
    TASK_RESULT_EDGE,
    TASK_RESULT_UNSERVED,
    Capacity,
    TaskResult,
)

_BACKHAUL = ""  # among the queues, which otherwise go by service id


class EdgeServer:
    """Serves tasks first come, first served. Times are in seconds from the start of slot 0.

    A task arrives when its upload ends. That may be after tasks of later slots have arrived, so
    it gets its place in a queue only once the clock has passed its arrival.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._arrivals: list[tuple[float, UploadedTask]] = []  # a heap
        self._endings: list[tuple[float, TaskOutcome]] = []  # a heap
        self._ended: list[TaskOutcome] = []
        self._free_s: dict[str, float] = {}  # when each queue will be empty

    def take(self, upload: UploadedTask, ready: Container[str], capacity: Capacity) -> None:
        """Accept a task whose upload has begun. `ready` are the services that could run it."""
        network, on_air_s = self.network, upload.handover_s + upload.uplink_s
        if capacity.queueing and on_air_s < network.timeout_s:
            arrival_s = upload.slot * network.slot_s + on_air_s
            heapq.heappush(self._arrivals, (arrival_s, upload))
            return
        # Without queues nothing can change a task's fate, so it is reported at once.
        place, _, _, processing_s = self._soonest(upload, math.inf, ready, capacity)
        in_time = on_air_s < network.timeout_s
        result = place if in_time else TASK_RESULT_UNSERVED
        self._ended.append(self._outcome(upload, result, 0.0, processing_s))

    def run_until(
        self, now_s: float, ready: Container[str], capacity: Capacity
    ) -> list[TaskOutcome]:
        """The tasks that have ended by `now_s`. All that arrive before then must be known."""
        while self._arrivals and self._arrivals[0][0] < now_s:
            arrival_s, upload = heapq.heappop(self._arrivals)
            place, queue, wait_s, processing_s = self._soonest(upload, arrival_s, ready, capacity)
            before_s = upload.handover_s + upload.uplink_s + wait_s
            end_s = arrival_s + wait_s + processing_s
            if before_s + processing_s >= self.network.timeout_s:
                place, end_s = TASK_RESULT_UNSERVED, arrival_s
            else:
                occupies_s = (
                    processing_s if place == TASK_RESULT_EDGE else _backhaul_s(upload, capacity)
                )
                self._free_s[queue] = arrival_s + wait_s + occupies_s
            outcome = self._outcome(upload, place, wait_s, processing_s)
            heapq.heappush(self._endings, (end_s, outcome))
        ended, self._ended = self._ended, []
        while self._endings and self._endings[0][0] <= now_s:
            ended.append(heapq.heappop(self._endings)[-1])
        return ended

    def backlogs_s(self, now_s: float) -> tuple[dict[str, float], float]:
        """How long a task would wait for each copy that is busy, and for the backhaul."""
        if not self._free_s:
            return {}, 0.0
        waits_s = {queue: end_s - now_s for queue, end_s in self._free_s.items() if end_s > now_s}
        return waits_s, waits_s.pop(_BACKHAUL, 0.0)

    def _soonest(
        self, upload: UploadedTask, arrival_s: float, ready: Container[str], capacity: Capacity
    ) -> tuple[TaskResult, str, float, float]:
        """Where the task would end first: the place, its queue, the wait and the time there.

        A copy takes cycles / its CPU rate, and the cloud bits / backhaul + bits / backbone.
        """
        name, network = upload.service_id, self.network
        wait_s = max(self._free_s.get(_BACKHAUL, 0.0) - arrival_s, 0.0)
        cloud_s = _backhaul_s(upload, capacity) + upload.bits / network.backbone_bps
        if name in ready and name in network.catalogue:
            copy_wait_s = max(self._free_s.get(name, 0.0) - arrival_s, 0.0)
            edge_s = upload.cycles / network.catalogue[name].cpu_hz
            if copy_wait_s + edge_s <= wait_s + cloud_s:
                return TASK_RESULT_EDGE, name, copy_wait_s, edge_s
        return TASK_RESULT_CLOUD, _BACKHAUL, wait_s, cloud_s

    def _outcome(
        self, upload: UploadedTask, result: TaskResult, queue_s: float, processing_s: float
    ) -> TaskOutcome:
        slot, user_id, _, _, _, handover_s, uplink_s, cluster = upload
        uplink_s = min(uplink_s, self.network.timeout_s)
        return TaskOutcome(
            slot, user_id, result, uplink_s, processing_s, handover_s, queue_s, cluster
        )


def _backhaul_s(upload: UploadedTask, capacity: Capacity) -> float:
    return upload.bits / capacity.backhaul_bps if capacity.backhaul_bps else 0.0
