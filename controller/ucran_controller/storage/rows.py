"""From a slot to its row in a recording, and back."""

from typing import Any

from pydantic import TypeAdapter

from ucran_controller.loop.accounting import EndedTask
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.reports import Merged, check_report, merge
from ucran_controller.loop.state import SlotResult
from ucran_model.problem import Control
from ucran_protos.v1.recording_pb2 import RecordedEpoch, RecordedSlot, RecordedTask

_FIXED_FOR_AN_EPOCH = tuple(Control.__dataclass_fields__.keys() - {"v", "budget"})
_CONTROL = TypeAdapter(Control)


def epoch_row(epoch: int, catalogue: Catalogue, control: Control, memory: bytes) -> RecordedEpoch:
    fixed: dict[str, Any] = {name: getattr(control, name) for name in _FIXED_FOR_AN_EPOCH}
    return RecordedEpoch(epoch=epoch, catalogue=catalogue.messages, policy_memory=memory, **fixed)


def task_rows(ended: list[EndedTask]) -> list[RecordedTask]:
    return [RecordedTask(**task._asdict()) for task in ended]


def slot_row(result: SlotResult, policy: str, policy_generation: int) -> RecordedSlot:
    problem = result.problem
    row = RecordedSlot(
        epoch=result.epoch,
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
    control = _CONTROL.validate_python(fixed | {"v": row.v, "budget": row.budget})
    reports = {
        station.hello.station_id: check_report(station.report, station.hello, catalogue)
        for station in row.stations
    }
    return merge(reports, catalogue, control, row.queue_before, row.slot)
