"""Reading a span of a recording into an account of one user."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from ucran.experiments.explain.events import ExplainedEvent, Timeline
from ucran.experiments.explain.tasks import ExplainedTask, UserView, explain_task, view_of
from ucran_controller.loop.accounting import STAGES
from ucran_controller.loop.history import in_natural_order
from ucran_controller.storage.recording import Recording, Span
from ucran_model import InputError
from ucran_model.text import suggestion
from ucran_protos.v1.recording_pb2 import RecordedSlot, RecordedTask


@dataclass(frozen=True)
class Explanation:
    """What `--json` prints. A mean of nothing is None, and so is a time in a simulation."""

    user_id: str
    first_slot: int
    last_slot: int
    first_time_s: float | None
    last_time_s: float | None
    outcomes: dict[str, int]
    mean_delay_s: float | None
    others_mean_delay_s: float | None  # of all other users' tasks in these slots
    mean_stages_s: dict[str, float]
    longest_stage: str | None
    tasks: list[ExplainedTask]
    events: list[ExplainedEvent]


def explain(recording: Recording, user_id: str, span: Span) -> Explanation:
    reader = _SpanReader(recording, user_id)
    before, inside, after = recording.around(span)
    try:
        reader.read(before, inside, after)
    except InputError:
        raise
    except (KeyError, IndexError, ValueError, ZeroDivisionError) as error:
        raise InputError(f"{recording.path} has a damaged slot: {error!r}") from None
    return reader.explanation()


class _SpanReader:
    def __init__(self, recording: Recording, user_id: str) -> None:
        self._recording, self._user_id = recording, user_id
        self._timeline = Timeline(recording)
        self._views: dict[tuple[int, int], UserView] = {}  # by (epoch, slot) of the span
        self._ends: dict[tuple[int, int], list[RecordedTask]] = {}
        self._near_ids: set[str] = set()  # the stations that heard or served it
        self._user_ids: set[str] = set()
        self._other_tasks, self._others_delay_s = 0, 0.0

    def read(
        self,
        before: RecordedSlot | None,
        inside: Iterable[tuple[RecordedSlot, bool]],
        after: Iterable[RecordedSlot],
    ) -> None:
        if before:
            self._view(before)
        for row, is_in_span in inside:
            if is_in_span:
                view = self._views[row.epoch, row.slot] = self._view(row)
                self._timeline.add(row, before, view)
            self._take_ended(row.epoch, row.ended)
            before = row
        assert before, "a span has a slot"
        setup = self._recording.setup_of(before)
        for row in after:  # the span's last tasks end in these
            if row.epoch != before.epoch:
                break
            self._take_ended(row.epoch, row.ended)
            if row.slot > before.slot + 2 + setup.timeout_s / setup.slot_s:
                break
        for ending in self._recording.endings():
            self._take_ended(ending.epoch, ending.ended)

    def _view(self, row: RecordedSlot) -> UserView:
        view = view_of(row, self._recording.setup_of(row), self._user_id)
        self._near_ids.update(view.snr, view.cluster)
        self._user_ids.update(row.history.user_ids)
        self._user_ids.update(*(each.report.heard.user_ids for each in row.stations))
        return view

    def _take_ended(self, epoch: int, ended: Iterable[RecordedTask]) -> None:
        for task in ended:
            if (epoch, task.slot) not in self._views:
                continue
            if task.user_id == self._user_id:
                own = RecordedTask()
                own.CopyFrom(task)  # or its whole row would stay in memory
                self._ends.setdefault((epoch, task.slot), []).append(own)
            else:
                self._other_tasks += 1
                self._others_delay_s += sum(getattr(task, f"{stage}_s") for stage in STAGES)

    def explanation(self) -> Explanation:
        if self._user_id not in self._user_ids and not self._ends:
            hint = suggestion(self._user_id, in_natural_order(self._user_ids))
            raise InputError(f"no station heard the user {self._user_id!r} in these slots; {hint}")
        tasks = []
        for stamp, view in self._views.items():
            unfinished = [None] if view.service_id and not view.by_gateway else []
            tasks += [explain_task(*stamp, view, end) for end in self._ends.get(stamp, unfinished)]
        near_ids = self._near_ids.union(*(task.cluster for task in tasks))
        for event in self._timeline.events:
            # A user whom nobody reported may have been near any of them.
            event.concerns_user = not near_ids or event.station_id in {"", *near_ids}
        ended = [task.stages_s for task in tasks if task.stages_s]
        means_s = {
            stage: math.fsum(each[stage] for each in ended) / len(ended)
            for stage in (STAGES if ended else ())
        }
        first, first_view = next(iter(self._views.items()))
        last, last_view = next(reversed(self._views.items()))
        others = self._other_tasks
        return Explanation(
            user_id=self._user_id,
            first_slot=first[1],
            last_slot=last[1],
            first_time_s=first_view.time_s,
            last_time_s=last_view.time_s,
            outcomes=dict(Counter(task.outcome for task in tasks)),
            mean_delay_s=math.fsum(means_s.values()) if ended else None,
            others_mean_delay_s=self._others_delay_s / others if others else None,
            mean_stages_s=means_s,
            longest_stage=max(means_s, key=means_s.__getitem__, default=None),
            tasks=tasks,
            events=self._timeline.events,
        )
