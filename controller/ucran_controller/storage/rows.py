"""From a slot to its row in a recording, and back."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from ucran_controller.loop.accounting import EndedTask
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.history import UserHistory
from ucran_controller.loop.report_checks import check_report
from ucran_controller.loop.reports import Merged, SlotReports, merge
from ucran_controller.loop.state import SlotResult
from ucran_model import Decision, Problem
from ucran_model.problem import NO_ANCHOR, Control
from ucran_protos.v1.recording_pb2 import RecordedEpoch, RecordedHistory, RecordedSlot, RecordedTask

_FIXED_FOR_AN_EPOCH = tuple(Control.__dataclass_fields__.keys() - {"v", "budget", "timing"})
_CONTROL = TypeAdapter(Control)


def epoch_row(epoch: int, catalogue: Catalogue, control: Control, memory: bytes) -> RecordedEpoch:
    fixed: dict[str, Any] = {name: getattr(control, name) for name in _FIXED_FOR_AN_EPOCH}
    fixed["standing"] = control.timing == "standing"
    return RecordedEpoch(epoch=epoch, catalogue=catalogue.messages, policy_memory=memory, **fixed)


def task_rows(ended: list[EndedTask]) -> list[RecordedTask]:
    return [RecordedTask(**task._asdict()) for task in ended]


def slot_row(result: SlotResult, policy: str, policy_generation: int) -> RecordedSlot:
    problem = result.problem
    row = RecordedSlot(
        epoch=result.epoch,
        revision=result.revision,
        drained_ids=result.merged.drained_ids,
        slot=problem.slot,
        queue_before=problem.queue,
        budget=problem.control.budget,
        v=problem.control.v,
        policy=policy,
        policy_generation=policy_generation,
        steps=result.policy_result.steps,
        failure=result.policy_result.failure or "",
        solve_s=result.solve_s,
        ended=task_rows(result.ended),
        cost=result.cost,
        queue_after=result.queue,
        left_out_ids=sorted(result.caches.keys() - set(problem.stations.ids)),
        down_ids=sorted(result.down),
        history=_history_row(result.merged.history_before or UserHistory()),
    )
    for name, report in zip(problem.stations.ids, result.merged.reports, strict=True):
        decision = result.dispatch.by_station[name]
        station = row.stations.add(hello=report.hello, report=report.message, decision=decision)
        if name not in result.unacknowledged:
            station.ack.epoch, station.ack.slot = result.epoch, problem.slot
            station.ack.refusal = result.refusals.get(name, "")
    return row


def merged_from(row: RecordedSlot, epoch: RecordedEpoch, catalogue: Catalogue) -> Merged:
    """The very problem that the policy was given in that slot."""
    fixed = {name: getattr(epoch, name) for name in _FIXED_FOR_AN_EPOCH}
    fixed["timing"] = "standing" if epoch.standing else "same-slot"
    control = _CONTROL.validate_python(fixed | {"v": row.v, "budget": row.budget})
    reports = SlotReports()
    for station in row.stations:
        checked = check_report(station.report, station.hello, catalogue)
        reports.add(station.hello, checked.state, checked)
    history = _history_from(row.history) if row.HasField("history") else None
    return merge(reports, catalogue, control, row.queue_before, row.slot, history, row.drained_ids)


def decision_from(row: RecordedSlot, problem: Problem, catalogue: Catalogue) -> Decision:
    """The decision that was sent in that slot, for the `problem` of `merged_from`."""
    decision, anchors = Decision.idle(problem), np.full(problem.task_count, NO_ANCHOR)
    users = {name: index for index, name in enumerate(problem.users.ids)}
    stations = {name: index for index, name in enumerate(problem.stations.ids)}
    for column, station in enumerate(row.stations):
        sent, standing = station.decision, problem.control.timing == "standing"
        for each in sent.standing if standing or station.hello.gateway else sent.assignments:
            decision.serves[users[each.user_id], column] = (
                station.hello.station_id in each.station_ids
            )
            anchors[users[each.user_id]] = stations[each.anchor_id]
        decision.holds[column, [catalogue.index[name] for name in sent.service_ids]] = True
    return Decision(decision.serves, decision.holds, anchors=anchors)


def ended_from(row: RecordedTask) -> EndedTask:
    task = EndedTask._make(getattr(row, name) for name in EndedTask._fields)
    return task._replace(cluster=tuple(row.cluster))


def _history_row(history: UserHistory) -> RecordedHistory:
    return RecordedHistory(
        user_ids=history.user_ids,
        station_ids=history.station_ids,
        users=history.users.astype("<f8").tobytes(),
        anchors=history.anchors.astype("<i4").tobytes(),
        clusters=np.flatnonzero(history.clusters).astype("<i4").tobytes(),
        links=np.flatnonzero(history.link >= 0).astype("<i4").tobytes(),
        averages=history.averages[:-1].astype("<f4").tobytes(),
        gains=b"" if history.gains is None else history.gains[:-1].astype("<c8").tobytes(),
        requests=history.requests.astype("<f8").tobytes(),
    )


def _history_from(row: RecordedHistory) -> UserHistory:
    shape, pairs = (len(row.user_ids), len(row.station_ids)), np.frombuffer(row.links, "<i4")
    clusters, link = np.zeros(shape, dtype=bool), np.full(shape, -1)
    clusters.ravel()[np.frombuffer(row.clusters, "<i4")] = True
    link.ravel()[pairs] = np.arange(len(pairs))

    def per_link(data: bytes, dtype: str, width: int) -> NDArray[Any]:
        return np.pad(np.frombuffer(data, dtype).reshape(len(pairs), width), ((0, 1), (0, 0)))

    return UserHistory(
        tuple(row.user_ids),
        tuple(row.station_ids),
        np.frombuffer(row.users, "<f8").reshape(shape[0], UserHistory().users.shape[1]),
        np.frombuffer(row.anchors, "<i4").astype(int),
        clusters,
        link,
        per_link(row.averages, "<f4", 3),
        per_link(row.gains, "<c8", -1) if row.gains else None,
        np.frombuffer(row.requests, "<f8"),
    )
