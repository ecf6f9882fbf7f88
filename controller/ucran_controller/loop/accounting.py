"""Accounting: following each task to its outcome, so that it counts exactly once."""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias, get_args

from ucran_model import limits
from ucran_model.problem import Control
from ucran_protos.pools import TaskOutcome
from ucran_protos.v1 import station_pb2 as pb

Outcome: TypeAlias = Literal["edge", "cloud", "unserved", "lost"]
OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)
STAGES = ("handover", "uplink", "queue", "processing")

_MAX_WAIT_SLOTS = 10_000  # bounds memory however short the slots are
_MAX_REASON_CHARACTERS = 300


def clipped(text: str) -> str:
    """A station's own words, cut to a length that logs and recordings can bear."""
    return text[:_MAX_REASON_CHARACTERS]


class EndedTask(NamedTuple):
    slot: int  # in which it arose
    user_id: str
    outcome: Outcome
    uplink_s: float
    processing_s: float
    handover_s: float = 0.0
    queue_s: float = 0.0
    service_id: str = ""
    anchor_id: str = ""
    cluster: tuple[str, ...] = ()
    bits: float = 0.0
    cycles: float = 0.0
    reason: str = ""  # why it was unserved or lost

    @property
    def delay_s(self) -> float:
        return self.handover_s + self.uplink_s + self.queue_s + self.processing_s


class OpenTask(NamedTuple):
    """A task whose outcome is awaited."""

    user_id: str
    service_id: str
    anchor_id: str  # empty if it has no cluster
    cluster: tuple[str, ...]
    bits: float
    cycles: float
    assigned: bool  # by its slot's Decision; otherwise `anchor_id` is only where it should go


class TaskTracker:
    """A task that is unserved or lost is charged the timeout, so that dropping it is no gain."""

    def __init__(self, control: Control, sequences: dict[str, tuple[str, int]]) -> None:
        """`sequences` has each gateway's instance, and its last outcome that was counted."""
        self._open: dict[int, dict[str, OpenTask]] = {}  # by slot, the oldest first
        self.sequences = dict(sequences)
        self.ended: list[EndedTask] = []  # since the last `take_ended`
        self._last_clusters: dict[str, tuple[str, ...]] = {}  # by user, of its last task
        self.joins = 0  # stations in the last slot's clusters that were not in those before
        self.configure(control)

    def configure(self, control: Control) -> None:
        self._timeout_s, self._backbone_bps = control.timeout_s, control.backbone_bps
        self._wait_slots = 2 + math.ceil(min(control.timeout_s / control.slot_s, _MAX_WAIT_SLOTS))
        # No task is charged more for its size, or one absurd size would spoil the mean for good.
        self._longest_cloud_s = max(10 * control.timeout_s, 600.0)

    def open(self, slot: int, tasks: Iterable[OpenTask]) -> None:
        """Start following a slot's tasks, and give up on those that are long overdue."""
        while (oldest := next(iter(self._open), slot)) <= slot - self._wait_slots:
            for task in self._open.pop(oldest).values():
                self._fail(oldest, task, "lost", "no outcome came within the timeout")
        by_user, last, self.joins = {}, self._last_clusters, 0
        for task in tasks:
            if task.anchor_id:
                by_user[task.user_id] = task
                if (before := last.pop(task.user_id, task.cluster)) != task.cluster:
                    self.joins += len(set(task.cluster).difference(before))
                last[task.user_id] = task.cluster
            else:
                self._fail(slot, task, "unserved", "it was given no cluster")
        while len(last) > 2 * limits.MAX_USERS:  # users who have left for good
            del last[next(iter(last))]
        if by_user:
            self._open[slot] = by_user

    def settle(
        self, hello: pb.Hello, outcomes: Iterable[TaskOutcome | pb.Outcome], slot_now: int
    ) -> None:
        """Take a station's word for the open tasks that it may have anchored, and no others."""
        station_id, is_gateway = hello.station_id, hello.gateway
        for outcome in outcomes:
            if is_gateway and isinstance(outcome, pb.Outcome):
                self._settle_numbered(hello, outcome, slot_now)
                continue
            slot, user_id = outcome.slot, outcome.user_id
            task = self._open.get(slot, {}).get(user_id)
            if task and (task.anchor_id == station_id or not task.assigned):
                del self._open[slot][user_id]
                if not self._open[slot]:
                    del self._open[slot]
                self._end(slot, task, station_id, outcome)

    def refused(self, slot: int, station_id: str) -> None:
        """The tasks that were assigned to an anchor that refused its decision go unserved."""
        for task in self._take_anchored(slot, station_id, assigned_only=True):
            self._fail(slot, task, "unserved", "its anchor refused the decision")

    def went_down(self, station_id: str) -> None:
        """The tasks of an anchor that is out of service are lost."""
        for slot in self._open:
            for task in self._take_anchored(slot, station_id, assigned_only=False):
                self._fail(slot, task, "lost", "its anchor went down")

    def count_open(self, first_slot: int = 0) -> int:
        return sum(len(tasks) for slot, tasks in self._open.items() if slot >= first_slot)

    def count_anchored(self, station_id: str) -> int:
        tasks = (task for by_user in self._open.values() for task in by_user.values())
        return sum(task.anchor_id == station_id for task in tasks)

    def drop_open(self) -> None:
        self._open.clear()

    def take_ended(self) -> list[EndedTask]:
        ended, self.ended = self.ended, []
        return ended

    def _settle_numbered(self, hello: pb.Hello, outcome: pb.Outcome, slot_now: int) -> None:
        instance, counted = self.sequences.pop(hello.station_id, ("", 0))
        counted *= instance == hello.instance
        self.sequences[hello.station_id] = hello.instance, max(counted, outcome.sequence)
        if len(self.sequences) > 2 * limits.MAX_STATIONS:
            del self.sequences[next(iter(self.sequences))]
        if outcome.sequence > counted:
            service_id, sizes = clipped(outcome.service_id), (outcome.bits, outcome.cycles)
            task = OpenTask(outcome.user_id, service_id, "", (hello.station_id,), *sizes, False)
            self._end(min(outcome.slot, slot_now), task, hello.station_id, outcome)

    def _end(
        self, slot: int, task: OpenTask, anchor_id: str, outcome: TaskOutcome | pb.Outcome
    ) -> None:
        cluster = tuple(outcome.station_ids) or task.cluster
        if cluster != task.cluster:
            cluster = tuple(map(clipped, cluster))
        handover_s, uplink_s = outcome.handover_s, outcome.uplink_s
        queue_s, processing_s = outcome.queue_s, outcome.processing_s
        timeout_s, cloud_s, reason = self._timeout_s, self._cloud_s(task), ""
        result: Outcome = "edge" if outcome.result == pb.TASK_RESULT_EDGE else "cloud"
        # A large task may outlast the timeout, but not its time in the cloud as well.
        absurd = queue_s + processing_s >= timeout_s + cloud_s
        if handover_s + uplink_s >= timeout_s:
            reason = "its upload would not end within the timeout"
        elif outcome.result == pb.TASK_RESULT_UNSERVED:
            reason = clipped(outcome.reason) or "it would not end within the timeout"
        elif absurd:
            reason = "its station reported a delay far beyond the timeout"
        if reason:
            result = "unserved"
            processing_s = processing_s if processing_s < timeout_s + cloud_s else cloud_s
            if queue_s and handover_s + uplink_s < timeout_s:  # it was given up in a queue
                queue_s = timeout_s - handover_s - uplink_s
            else:
                handover_s, uplink_s, queue_s = 0.0, timeout_s, 0.0
        stages_s = uplink_s, processing_s, handover_s, queue_s
        facts = task.service_id, anchor_id, cluster, task.bits, task.cycles, reason
        self.ended.append(EndedTask._make((slot, task.user_id, result, *stages_s, *facts)))

    def _take_anchored(self, slot: int, station_id: str, assigned_only: bool) -> list[OpenTask]:
        tasks = self._open.get(slot, {})
        return [
            tasks.pop(task.user_id)
            for task in list(tasks.values())
            if task.anchor_id == station_id and (task.assigned or not assigned_only)
        ]

    def _fail(self, slot: int, task: OpenTask, outcome: Outcome, reason: str) -> None:
        stages_s = self._timeout_s, self._cloud_s(task), 0.0, 0.0
        facts = task.service_id, task.anchor_id, task.cluster, task.bits, task.cycles, reason
        self.ended.append(EndedTask._make((slot, task.user_id, outcome, *stages_s, *facts)))

    def _cloud_s(self, task: OpenTask) -> float:
        return min(task.bits / self._backbone_bps, self._longest_cloud_s)
