"""What befell stations, the policy and the controller in a recording, as spans of slots."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ucran.experiments.explain.tasks import UserView
from ucran_controller.storage.changes import setup_changes, value_changes
from ucran_controller.storage.recording import Recording
from ucran_protos.v1.recording_pb2 import RecordedSlot

_FALLBACKS = {
    "error": "the policy raised an error",
    "infeasible": "the policy's decision broke a rule",
    "overrun": "the policy ran out of time",
    "busy": "the policy was still at work on an earlier slot",
}


class Condition(NamedTuple):
    kind: str
    text: str
    station_id: str = ""


@dataclass
class ExplainedEvent:
    kind: str
    text: str
    station_id: str  # empty if it is about no one station
    epoch: int
    first_slot: int
    last_slot: int
    time_s: float | None  # of its first slot
    concerns_user: bool = True  # False for a station that neither heard nor served the user


class Timeline:
    """Joins a condition that holds from slot to slot into one event."""

    def __init__(self, recording: Recording) -> None:
        self.events: list[ExplainedEvent] = []
        self._recording = recording
        self._lasting: dict[Condition, ExplainedEvent] = {}
        self._station_ids: set[str] = set()  # all that have been connected

    def add(self, row: RecordedSlot, before: RecordedSlot | None, view: UserView) -> None:
        self._station_ids |= _connected(before or row)
        lasting = self._lasting if before and before.epoch == row.epoch else {}
        self._lasting = {}
        changes = self._changes(before, row) if before else ()
        for each in (*changes, *self._stations(row), *_decision(row, view)):
            if (event := lasting.get(each)) is None:
                kind, text, name = each
                event = ExplainedEvent(kind, text, name, row.epoch, row.slot, row.slot, view.time_s)
                self.events.append(event)
            event.last_slot, self._lasting[each] = row.slot, event

    def _changes(self, before: RecordedSlot, row: RecordedSlot) -> Iterator[Condition]:
        old, new = self._recording.setup_of(before), self._recording.setup_of(row)
        settings = _settings(row)
        if not (before.v and row.v):  # 0 stands for one that has yet to be derived
            del settings["v"]
        changes = setup_changes(old, new) + value_changes(_settings(before), settings)
        if row.epoch != before.epoch:
            yield Condition("restart", "; ".join(["the controller began a new epoch", *changes]))
        elif row.revision != before.revision:
            yield Condition("reload", "; ".join(["the scenario was reloaded", *changes]))
        elif changes:
            yield Condition("settings", "; ".join(["settings were changed", *changes]))
        if row.epoch == before.epoch and (missing := row.slot - before.slot - 1) > 0:
            yield Condition("gap", f"the {missing:,} slots before this one were not recorded")

    def _stations(self, row: RecordedSlot) -> Iterator[Condition]:
        for name in row.left_out_ids:
            if name in row.down_ids:
                yield Condition("down", f"{name} was out of service", name)
            elif name in row.absent_ids:
                yield Condition("absent", f"{name} was absent", name)
            elif name in row.late_ids:
                yield Condition("late", f"{name} was late with its report", name)
            else:
                yield Condition("left-out", f"{name} was connected, but had no usable report", name)
        for name in sorted(self._station_ids - _connected(row)):
            yield Condition("disconnected", f"{name} was not connected", name)
        for name in row.drained_ids:
            yield Condition("drained", f"{name} was drained", name)
        for station in row.stations:
            name = station.hello.station_id
            if not station.HasField("ack"):
                yield Condition("unacknowledged", f"{name} did not confirm its decision", name)
            elif why := station.ack.refusal:
                yield Condition("refused", f"{name} refused its decision: {why}", name)


def _decision(row: RecordedSlot, view: UserView) -> Iterator[Condition]:
    if row.failure:
        # Only these reasons are the same from slot to slot, and add something.
        detail = f" ({row.failure_reason})" * (row.failure in ("error", "infeasible"))
        why = _FALLBACKS.get(row.failure, row.failure) + detail * bool(row.failure_reason)
        yield Condition("fallback", f"the fallback decided, because {why}")
    if view.cluster:
        cluster = ", ".join(view.cluster)
        yield Condition("cluster", f"it was given {cluster}, with the anchor {view.anchor_id}")
    elif view.service_id:
        yield Condition("no-cluster", "it had a task, but was given no cluster")
    elif not view.snr:
        yield Condition("unheard", "no station reported it")


def _connected(row: RecordedSlot) -> set[str]:
    return {*row.left_out_ids, *(station.hello.station_id for station in row.stations)}


def _settings(row: RecordedSlot) -> dict[str, object]:
    return {"policy": row.policy, "budget": row.budget, "v": row.v}
