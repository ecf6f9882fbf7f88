"""How busy the network was, worked out again from a recording's reports and decisions."""

from ucran_controller.loop.accounting import EndedTask, TaskTracker
from ucran_controller.loop.decisions import Dispatch
from ucran_controller.loop.reports import Merged
from ucran_controller.loop.state import StationState, Usage
from ucran_model import Decision
from ucran_protos.v1.recording_pb2 import RecordedSlot


class UsageReader:
    """Follows the slots of one epoch, in order.

    A recording keeps no late report, and no Ack that came after its slot. A station that is left
    out of a slot therefore counts with the cache that it last had in the recording.
    """

    def __init__(self) -> None:
        self._stations: dict[str, StationState] = {}
        self._tracker: TaskTracker | None = None
        self.open_tasks: set[tuple[int, str]] = set()  # by slot and user

    def add_slot(
        self, row: RecordedSlot, merged: Merged, decision: Decision, ended: list[EndedTask]
    ) -> Usage:
        """The usage of the slot `row`, in which the tasks `ended` have ended."""
        self._follow_stations(row, merged)
        dispatch = Dispatch(merged, decision, row.epoch)
        tasks = dispatch.tasks()
        self._tracker = self._tracker or TaskTracker(merged.problem.control, {})
        self._tracker.open(row.slot, tasks)
        self._tracker.drop_open()  # it only counts the joins, as the recording has the outcomes
        self._tracker.take_ended()
        self.open_tasks.update((row.slot, task.user_id) for task in tasks)
        self.add_ended(ended)
        history, decided_joins = merged.history.decided(decision.serves, dispatch.anchors)
        handovers = decided_joins if dispatch.has_gateways else self._tracker.joins
        return Usage.of(merged.problem, self._stations, ended, history.served_users, handovers)

    def add_ended(self, ended: list[EndedTask]) -> None:
        self.open_tasks.difference_update((task.slot, task.user_id) for task in ended)

    def _follow_stations(self, row: RecordedSlot, merged: Merged) -> None:
        before = self._stations
        self._stations = {name: before[name] for name in row.left_out_ids if name in before}
        for name in self._stations.keys() & row.down_ids:
            self._stations[name].cache = {}
        for own, report in zip(row.stations, merged.reports, strict=True):
            capacity, ordered = report.message.capacity, tuple(own.decision.service_ids)
            station = StationState(
                own.hello, row.slot, capacity=capacity, cache=report.cache, ordered=ordered
            )
            if own.HasField("ack") and not own.ack.refusal:
                station.confirm_order(merged.catalogue)
            self._stations[own.hello.station_id] = station
