"""A recording as CSV, and one of its slots as a snapshot."""

import csv
import json
from collections.abc import Iterator
from typing import TextIO

import numpy as np

from ucran.experiments.replay.decisions import replayed
from ucran.files import csv_cell
from ucran_controller.storage.recording import Recording
from ucran_model import InputError
from ucran_model.snapshot_writer import snapshot_of
from ucran_protos.v1.recording_pb2 import RecordedTask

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
_TASK_FIELDS = ("slot", "user_id", "outcome", "uplink_s", "processing_s")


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


def write_slots(recording: Recording, out: TextIO) -> None:
    """Each task counts in the slot that decided it, whenever it ended."""
    totals: dict[tuple[int, int], list[float]] = {}
    for epoch, task in _tasks(recording):
        sums = totals.setdefault((epoch, task.slot), [0, 0, 0, 0.0, 0.0])
        sums[0] += 1
        sums[1] += task.outcome == "edge"
        sums[2] += task.outcome in ("unserved", "lost")
        sums[3] += task.uplink_s + task.processing_s
        sums[4] += task.uplink_s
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
    # Quoting all text also covers a lone carriage return, which csv would leave bare.
    writer = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["epoch", *_TASK_FIELDS])
    for epoch, task in _tasks(recording):
        writer.writerow([epoch, *(csv_cell(getattr(task, name)) for name in _TASK_FIELDS)])


def _tasks(recording: Recording) -> Iterator[tuple[int, RecordedTask]]:
    for rows in (recording.slots(), recording.endings()):
        for row in rows:
            for task in row.ended:
                yield row.epoch, task
