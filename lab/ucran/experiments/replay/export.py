"""A recording as tables and as CSV, and one of its slots as a snapshot."""

import csv
import json
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from operator import add
from typing import Any, TextIO

import numpy as np

from ucran.experiments.replay.decisions import Replayed, replayed
from ucran.files import csv_cell
from ucran.results import TASK_COLUMNS, EpochLog, Run, SlotRow
from ucran_controller.loop.accounting import EndedTask
from ucran_controller.loop.decisions import Failure
from ucran_controller.loop.state import Usage
from ucran_controller.loop.totals import Progress, Summary, count_durations
from ucran_controller.storage.recording import Recording
from ucran_controller.storage.rows import ended_from
from ucran_controller.storage.usage import UsageReader
from ucran_model import InputError
from ucran_model.snapshot_writer import snapshot_of
from ucran_protos.v1.recording_pb2 import RecordedSlot, RecordedTask
from ucran_protos.v1.station_pb2 import Assignment

_SLOT_FIELDS = (
    "epoch",
    "slot",
    "policy",
    "budget",
    "v",
    "queue_before",
    "cost",
    "queue_after",
    "solve_s",
    "failure",
)
_FIRST_TASK_FIELDS = ("slot", "user_id", "outcome", "uplink_s", "processing_s")
_OF_THE_CLOCK = ("missed_deadlines", "overloaded")  # a row does not say that it was sent late
_LOST = "its anchor went down, or no outcome came within the timeout"


def snapshot_text(recording: Recording, slot: int, epoch: int | None) -> str:
    runs = {row.epoch: row for row in recording.runs_of(slot)}
    if epoch is None and len(runs) == 1:
        [epoch] = runs
    if epoch not in runs:
        epochs = ", ".join(map(str, runs))
        raise InputError(f"{recording.path} has slot {slot} in these runs; give --epoch: {epochs}")
    merged = next(replayed(recording, [runs[epoch]])).merged
    # A station that hears nobody need not say its noise.
    noise_w = np.array([report.message.heard.noise_w for report in merged.reports])
    noise_w[~(np.isfinite(noise_w) & (noise_w > 0))] = 1
    return json.dumps(snapshot_of(merged.problem, merged.power_w, noise_w))


def read_run(recording: Recording, warmup: int) -> Run:
    """The tables of all the runs in a recording, and a summary of them together."""
    logs, progress, solves = defaultdict[int, EpochLog](EpochLog), Progress(), dict[int, int]()
    readers = defaultdict[int, UsageReader](UsageReader)
    unknown = dict[str, None]()
    for epoch, row, ended in _slots_and_tasks(recording):
        logs[epoch].tasks += [task for task in ended if task.slot >= warmup]
        progress.add_tasks([task for task in ended if task.slot >= warmup])
        if not row:
            readers[epoch].add_ended(ended)
            continue
        usage = Usage()
        if row.HasField("history"):
            slot = next(replayed(recording, [row]))
            usage = readers[epoch].add_slot(row, slot.merged, slot.decision, ended)
        else:
            unknown |= dict.fromkeys([*_OF_THE_CLOCK, "unfinished"])
        if row.time_s:
            unknown |= dict.fromkeys(_OF_THE_CLOCK)
        if row.slot >= warmup:
            progress.usage = Usage(*map(add, progress.usage, usage))
            facts = row.budget, row.v, row.cost, row.queue_after, row.solve_s, row.failure
            logs[epoch].slots.append(SlotRow(row.slot, row.policy, *facts, len(row.stations)))
            if row.failure != Failure.BUSY:
                count_durations(solves, [row.solve_s])
    if not (rows := [row for log in logs.values() for row in log.slots]):
        raise InputError(
            f"{recording.path} has no slots" + f" from slot {warmup} on" * bool(warmup)
        )
    progress.slots, progress.queue = len(rows), rows[-1].queue
    progress.cost = sum(row.cost for row in rows)
    progress.fallbacks = sum(bool(row.failure) for row in rows)
    progress.unfinished = sum(
        arose >= warmup for reader in readers.values() for arose, _ in reader.open_tasks
    )
    return Run(vars(Summary.of(progress, rows[-1].budget, solves)) | unknown, dict(logs))


def write_slots(recording: Recording, out: TextIO) -> None:
    """Each task counts in the slot in which it arose, whenever it ended."""
    totals: dict[tuple[int, int], list[float]] = {}
    for epoch, _, ended in _slots_and_tasks(recording, in_full=False):
        for task in ended:
            failed = task.outcome in ("unserved", "lost")
            own = 1, task.outcome == "edge", failed, task.delay_s, task.uplink_s
            totals[epoch, task.slot] = [*map(add, totals.get((epoch, task.slot), [0] * 5), own)]
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(
        [*_SLOT_FIELDS, "stations", "tasks", "hits", "unserved", "mean_delay_s", "mean_uplink_s"]
    )
    for row in recording.slots():
        tasks, hits, unserved, *delays_s = totals.get((row.epoch, row.slot), [0] * 5)
        means_s = [total_s / tasks if tasks else "" for total_s in delays_s]
        fields = [csv_cell(getattr(row, name)) for name in _SLOT_FIELDS]
        writer.writerow([*fields, len(row.stations), tasks, hits, unserved, *means_s])


def write_tasks(recording: Recording, out: TextIO) -> None:
    """A cluster is written as a JSON list."""
    # Quoting all text also covers a lone carriage return, which csv would leave bare.
    writer = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    columns = {name: name for name in _FIRST_TASK_FIELDS}
    columns |= {key: name for key, (name, _) in TASK_COLUMNS.items() if name not in columns}
    writer.writerow(["epoch", *columns, "policy"])
    policies: dict[tuple[int, int], str] = {}
    for epoch, row, ended in _slots_and_tasks(recording):
        if row:
            policies[epoch, row.slot] = sys.intern(row.policy)
        for task in ended:
            values = [getattr(task, name) for name in columns.values()]
            values = [json.dumps(each) if isinstance(each, tuple) else each for each in values]
            writer.writerow(
                [epoch, *map(csv_cell, [*values, policies.get((epoch, task.slot), "")])]
            )


def _slots_and_tasks(
    recording: Recording, in_full: bool = True
) -> Iterator[tuple[int, RecordedSlot | None, list[EndedTask]]]:
    """Each epoch's slots, and then its end, with the tasks that ended there.

    Release 0.1 recorded only a task's outcome and delays. `in_full` fills in the rest.
    """
    facts: dict[tuple[int, int, str], dict[str, Any]] = {}

    def completed(epoch: int, rows: Iterable[RecordedTask]) -> list[EndedTask]:
        tasks = list(map(ended_from, rows))
        for index, task in enumerate(tasks):
            if known := facts.pop((epoch, task.slot, task.user_id), None):
                reason = {"lost": _LOST, "unserved": known["reason"]}.get(task.outcome, "")
                tasks[index] = task._replace(**known | {"reason": reason})
        return tasks

    for row in recording.slots():
        if in_full and not row.HasField("history"):
            for user_id, known in _task_facts(next(replayed(recording, [row]))):
                facts[row.epoch, row.slot, user_id] = known
        yield row.epoch, row, completed(row.epoch, row.ended)
    for ending in recording.endings():
        yield ending.epoch, None, completed(ending.epoch, ending.ended)


def _task_facts(slot: Replayed) -> Iterator[tuple[str, dict[str, Any]]]:
    """By user, what reports and decisions say of its task, and why it would be unserved."""
    problem, stations = slot.merged.problem, slot.row.stations
    assigned = {each.user_id: each for own in stations for each in own.decision.assignments}
    refused = {own.hello.station_id for own in stations if own.ack.refusal}
    for row, user_id in enumerate(problem.users.ids[: problem.task_count]):
        assignment = assigned.get(user_id, Assignment())
        reason = "its upload would not end within the timeout"
        if not assignment.anchor_id:
            reason = "it was given no cluster"
        elif assignment.anchor_id in refused:
            reason = "its anchor refused the decision"
        facts = {
            "service_id": problem.services.ids[problem.tasks.service[row]],
            "anchor_id": assignment.anchor_id,
            "cluster": tuple(assignment.station_ids),
            "bits": float(problem.tasks.bits[row]),
            "cycles": float(problem.tasks.cycles[row]),
            "reason": reason,
        }
        yield user_id, facts
