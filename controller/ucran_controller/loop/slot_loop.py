"""The controller's state machine. It has no socket and no clock; a driver calls, for each slot:

    open_slot -> receive... -> close_reports -> dispatch -> receive... -> close_slot

Invariants:
- No message from a station makes it raise, or changes what is known of another station.
- Cost is charged for what a station reported or acknowledged, never for what was only sent.
- Every task that reaches a Problem counts exactly once: as ended, or as unfinished at the end.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import structlog

from ucran_controller.loop.accounting import EndedTask, TaskTracker, clipped
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.decisions import Dispatch, Failure, PolicyResult
from ucran_controller.loop.history import UserHistory
from ucran_controller.loop.links import are_sound
from ucran_controller.loop.report_checks import (
    CheckedReport,
    StationFault,
    check_report,
    sound_outcomes,
)
from ucran_controller.loop.reports import Merged, SlotReports, merge
from ucran_controller.loop.settings import Settings, derive_v
from ucran_controller.loop.state import SlotResult, StationState, Usage
from ucran_controller.loop.totals import Progress, Summary, count_durations
from ucran_model import Problem
from ucran_model.objective import next_queue
from ucran_model.problem import Control
from ucran_protos import PROTOCOL_REVISION
from ucran_protos.checks import BadMessageError, FaultKind
from ucran_protos.pools import PoolAnswer, PoolOrder, StationReport
from ucran_protos.v1 import station_pb2 as pb

log = structlog.get_logger()

REPORT_SHARE = 0.5  # of a slot, by when reports are due


@dataclass
class _OpenSlot:
    reports: SlotReports = field(default_factory=SlotReports)
    absent: set[str] = field(default_factory=set)
    down: set[str] = field(default_factory=set)
    late: frozenset[str] = frozenset()
    applied: set[str] = field(default_factory=set)
    refusals: dict[str, str] = field(default_factory=dict)
    load_failures: int = 0
    merged: Merged | None = None
    sent: tuple[PolicyResult, Dispatch] | None = None


@lru_cache(maxsize=4)
def _with_settings(control: Control, budget: float, v: float) -> Control:
    return replace(control, budget=budget, v=v)


class SlotLoop:
    def __init__(
        self,
        catalogue: Catalogue,
        control: Control,
        settings: Settings,
        progress: Progress,
        lockstep: bool = False,
    ) -> None:
        """`settings` override the budget and v of `control`, and may be replaced at any time."""
        self.catalogue, self.settings, self.progress = catalogue, settings, progress
        self.control, self.lockstep = control, lockstep
        self.stations: dict[str, StationState] = {}
        self.waiting_for: set[str] = set()  # whose report, or later whose Ack, is still due
        self.on_fault: Callable[[StationFault], None] = lambda fault: None
        self._tasks = TaskTracker(control, progress.sequences)
        self._history = UserHistory()
        self.revision = 0  # rises when the catalogue or the control settings change
        self._solves: dict[int, int] = {}  # a histogram of the time that decisions took
        progress.unfinished += progress.open_tasks  # of a controller that crashed
        progress.open_tasks = 0
        self._slot = _OpenSlot()
        self._last_tick = progress.slots - 1

    def join(self, hello: pb.Hello, pooled: bool = False) -> pb.ControllerMessage:
        """Admit a station whose Hello is sound. It takes part from the next tick on."""
        self.leave(hello.station_id)
        cache = {name: 0.0 for name in hello.held_service_ids if name in self.catalogue.by_id}
        hello.ClearField("held_service_ids")  # or every recorded slot would repeat them
        self.stations[hello.station_id] = StationState(
            hello, self._last_tick + 1, pooled, cache=cache
        )
        return self.welcome()

    def welcome(self) -> pb.ControllerMessage:
        welcome = pb.Welcome(
            epoch=self.progress.epoch,
            catalogue=self.catalogue.messages,
            slot_s=self.control.slot_s,
            lockstep=self.lockstep,
            backbone_bps=self.control.backbone_bps,
            timeout_s=self.control.timeout_s,
            standing=self.control.timing == "standing",
            handover_s=self.control.handover_s,
            revision=PROTOCOL_REVISION,
        )
        return pb.ControllerMessage(welcome=welcome)

    def reconfigure(self, catalogue: Catalogue, control: Control) -> None:
        """Between slots, go on with other services or settings. Then send everyone `welcome`."""
        self._history = self._history.renumbered(
            self.catalogue.services.ids, catalogue.services.ids
        )
        self.catalogue, self.control, self.revision = catalogue, control, self.revision + 1
        self._tasks.configure(control)
        for station in self.stations.values():
            station.cache = {k: bits for k, bits in station.cache.items() if k in catalogue.by_id}
            station.ordered = tuple(name for name in station.ordered if name in catalogue.by_id)

    def begin_epoch(self, epoch: int) -> None:
        """Between slots, move to a later epoch. Then send everyone `welcome`."""
        self._drop_open_tasks()
        self.progress.epoch, self.revision = epoch, 0

    def drain(self, station_id: str, undo: bool = False) -> None:
        others = [name for name in self.progress.drained_ids if name != station_id]
        self.progress.drained_ids = others if undo else [*others, station_id]

    def drain_awaits(self, station_id: str, last: SlotResult | None) -> str:
        """What has yet to leave a connected station that is drained, given the `last` slot."""
        return self.stations[station_id].work_left(last, self._tasks.count_anchored(station_id))

    def leave(self, station_id: str) -> None:
        self.stations.pop(station_id, None)
        self.waiting_for.discard(station_id)
        if self._slot.merged is None:
            self._slot.reports.drop(station_id)

    def open_slot(self, last: bool = False) -> pb.ControllerMessage:
        """The tick to send to every station. The `last` one only collects outcomes."""
        self._last_tick = slot = self.progress.slots
        self.waiting_for = set(self.stations)
        within_s = REPORT_SHARE * self.control.slot_s
        tick = pb.Tick(epoch=self.progress.epoch, slot=slot, report_within_s=within_s, last=last)
        return pb.ControllerMessage(tick=tick)

    def receive(self, station_id: str, message: pb.AgentMessage | StationReport) -> bool:
        """Take a station's message. False means that it was of no use."""
        station = self.stations[station_id]
        try:
            if isinstance(message, StationReport):
                self._take_state(station, message, self._answers_tick(station, *message[:2]))
                return True
            match message.WhichOneof("kind"):
                case "report":
                    self._take_report(station, message.report)
                case "absence":
                    self._take_absence(station, message.absence)
                case "ack":
                    self._take_ack(station, message.ack)
                case "hello":
                    raise BadMessageError(FaultKind.MALFORMED, "a stream has only one Hello")
                case _:
                    return False  # empty, or from a later version of the protocol
        except BadMessageError as error:
            self.reject(StationFault(station_id, error.kind, str(error)))
            return False
        return True

    def receive_pool(self, answer: PoolAnswer) -> bool:
        """Take the messages of a pool's stations. False means that none was of use."""
        if answer.links:
            hellos = {name: self.stations[name].hello for name in answer.by_station}
            if not are_sound(answer.links, hellos, self.catalogue):
                answer = answer.unpooled(hellos)  # so that each bad entry costs only itself
        reports, earlier = self._slot.reports, set(self._slot.reports.hellos)
        useful = sum(map(self.receive, answer.by_station, answer.by_station.values()))
        if answer.links and (in_time := reports.hellos.keys() - earlier):
            reports.pools.append((answer.links, in_time))
        return useful > 0

    def reject(self, fault: StationFault, pool_ids: Iterable[str] = ()) -> None:
        """Refuse a whole message, which may have been for all the stations of a pool."""
        if self.lockstep:  # no deadline would end the wait for a better answer
            self.waiting_for.difference_update([fault.station_id], pool_ids)
        self._note_fault(fault)

    def _note_fault(self, fault: StationFault) -> None:
        log.warning(f"message rejected: {fault.kind}", station=fault.station_id, why=fault.reason)
        self.on_fault(fault)

    def close_reports(self) -> Problem:
        """The problem that the reports so far make up. Stations still awaited are late."""
        self._slot.late, self.waiting_for = frozenset(self.waiting_for), set()
        if self._slot.late:
            log.warning("reports are late", stations=sorted(self._slot.late)[:10])
        merged = self._merge()
        if self.settings.v is None and merged.observed.task_count:
            self.settings = replace(self.settings, v=derive_v(merged.problem), v_is_derived=True)
            log.info("derived v, as the scenario gives none", v=self.settings.v)
            merged = self._merge()
        for fault in merged.faults:
            self.reject(fault)
        self._slot.merged = merged
        return merged.problem

    def dispatch(self, policy_result: PolicyResult) -> dict[str, PoolOrder]:
        """The decision for each station that reported and is still there. Pools share one."""
        assert self._slot.merged is not None, "close_reports comes first"
        problem = self._slot.merged.problem
        if policy_result.failure:
            log.warning(
                f"fallback used: {policy_result.failure}",
                slot=problem.slot,
                why=policy_result.reason,
            )
        dispatch = Dispatch(self._slot.merged, policy_result.decision, self.progress.epoch)
        self._slot.sent = policy_result, dispatch
        self._tasks.open(problem.slot, dispatch.tasks())
        messages: dict[str, PoolOrder] = {}
        for name, hello, held in zip(
            problem.stations.ids, self._slot.merged.hellos, dispatch.holds, strict=True
        ):
            if (station := self.stations.get(name)) is None or station.hello is not hello:
                continue
            station.ordered_slot, station.ordered = problem.slot, held
            if station.pooled:
                messages[name] = dispatch.for_pools
                continue
            instance, counted = self.progress.sequences.get(name, ("", 0))
            if counted and instance == hello.instance:
                dispatch.by_station[name].counted_sequence = counted
            messages[name] = pb.ControllerMessage(decision=dispatch.by_station[name])
        self.waiting_for = set(messages)
        return messages

    def close_slot(self, sent_late: bool = False) -> SlotResult:
        """Charge the slot's cost to the queue, and move on."""
        slot, progress = self._slot, self.progress
        assert slot.merged is not None, "close_reports comes first"
        assert slot.sent is not None, "dispatch comes first"
        policy_result, dispatch = slot.sent
        services = self.catalogue.by_id
        cost = math.fsum(
            services[name].cost for station in self.stations.values() for name in station.cache
        )
        serves, ended = policy_result.decision.serves, self._tasks.take_ended()
        self._history, decided_joins = slot.merged.history.decided(serves, dispatch.anchors)
        # The clusters of a gateway's tasks are not known here, so there the decisions count.
        handovers = decided_joins if dispatch.has_gateways else self._tasks.joins
        result = SlotResult(
            epoch=progress.epoch,
            revision=self.revision,
            catalogue=self.catalogue,
            merged=slot.merged,
            policy_result=policy_result,
            dispatch=dispatch,
            late=slot.late,
            absent=frozenset(slot.absent),
            down=frozenset(slot.down),
            applied=frozenset(slot.applied),
            refusals=slot.refusals,
            load_failures=slot.load_failures,
            ended=ended,
            usage=Usage.of(
                slot.merged.problem, self.stations, ended, self._history.served_users, handovers
            ),
            caches={name: station.cache for name, station in self.stations.items()},
            cost=cost,
            queue=next_queue(progress.queue, cost, slot.merged.problem.control.budget),
            real_time=not self.lockstep,
            missed_deadline=sent_late or policy_result.failure in (Failure.OVERRUN, Failure.BUSY),
        )
        if policy_result.failure is not Failure.BUSY and progress.slots >= progress.warmup_slots:
            count_durations(self._solves, [policy_result.solve_s])
        progress.add_slot(result)
        self._note_open_tasks()
        self._slot, self.waiting_for = _OpenSlot(), set()
        return result

    def finish(self) -> list[EndedTask]:
        """End the run. Open a last slot first: its reports bring the last tasks' outcomes.

        Tasks that are still open have not timed out, so they are given no delay at all.
        """
        self._drop_open_tasks()
        ended = self._tasks.take_ended()
        self.progress.add_tasks(ended)
        return ended

    def summary(self) -> Summary:
        return Summary.of(self.progress, self.settings.budget, self._solves)

    @property
    def newly_ended(self) -> Sequence[EndedTask]:
        """The tasks that have ended since the last slot closed. The next result will have them."""
        return self._tasks.ended

    def _drop_open_tasks(self) -> None:
        self.progress.unfinished += self._tasks.count_open(self.progress.warmup_slots)
        self._tasks.drop_open()
        self._note_open_tasks()

    def _note_open_tasks(self) -> None:
        self.progress.open_tasks = self._tasks.count_open(self.progress.warmup_slots)
        self.progress.sequences = dict(self._tasks.sequences)

    def _merge(self) -> Merged:
        control = _with_settings(self.control, self.settings.budget, self.settings.v or 0.0)
        queue, slot = self.progress.queue, self.progress.slots
        return merge(
            self._slot.reports,
            self.catalogue,
            control,
            queue,
            slot,
            self._history,
            self.progress.drained_ids,
            self.stations.keys() - self._slot.down,
        )

    def _answers_tick(self, station: StationState, epoch: int, slot: int) -> bool:
        """Whether an answer is in time for the open slot. Raises if no tick asked for it."""
        if epoch != self.progress.epoch or not station.next_answer_slot <= slot <= self._last_tick:
            raise BadMessageError(
                FaultKind.WRONG_SLOT,
                f"no tick of epoch {epoch}, slot {slot} awaits an answer; "
                f"the last was of epoch {self.progress.epoch}, slot {self._last_tick}",
            )
        station.next_answer_slot = slot + 1
        in_time = slot == self.progress.slots and self._slot.merged is None
        if in_time:
            self.waiting_for.discard(station.hello.station_id)
        return in_time

    def _take_report(self, station: StationState, report: pb.Report) -> None:
        station_id = station.hello.station_id
        in_time = self._answers_tick(station, report.epoch, report.slot)
        try:
            checked = check_report(report, station.hello, self.catalogue)
        except BadMessageError:
            self._tasks.settle(station.hello, sound_outcomes(report), self.progress.slots)
            raise
        for fault in checked.faults:
            self._note_fault(fault)
        self._slot.load_failures += len(report.load_failures)
        for failure in report.load_failures[:5]:
            service, why = clipped(failure.service_id), clipped(failure.reason)
            log.warning("service failed to load", station=station_id, service=service, why=why)
        self._take_state(station, checked.state, in_time, checked)

    def _take_state(
        self,
        station: StationState,
        report: StationReport,
        in_time: bool,
        checked: CheckedReport | None = None,
    ) -> None:
        """Even a late report says truly what the station holds, and how its tasks went."""
        station.take(report)
        if report.outcomes:
            self._tasks.settle(station.hello, report.outcomes, self.progress.slots)
        if in_time:
            self._slot.reports.add(station.hello, report, checked)

    def _take_absence(self, station: StationState, absence: pb.Absence) -> None:
        station_id = station.hello.station_id
        if self._answers_tick(station, absence.epoch, absence.slot):
            self._slot.absent.add(station_id)
        if absence.down:
            station.cache = {}
            self._tasks.went_down(station_id)
            self._slot.down.add(station_id)
        log.warning("station is absent", station=station_id, why=clipped(absence.reason))

    def _take_ack(self, station: StationState, ack: pb.Ack) -> None:
        station_id = station.hello.station_id
        if (ack.epoch, ack.slot) != (self.progress.epoch, station.ordered_slot):
            reason = f"no decision of epoch {ack.epoch}, slot {ack.slot} awaits an Ack"
            raise BadMessageError(FaultKind.WRONG_SLOT, reason)
        station.ordered_slot = -1
        if ack.slot == self.progress.slots:
            self.waiting_for.discard(station_id)
            if ack.refusal:
                self._slot.refusals[station_id] = clipped(ack.refusal)
            else:
                self._slot.applied.add(station_id)
        if ack.refusal:
            self._tasks.refused(ack.slot, station_id)
            log.warning("decision refused", station=station_id, why=clipped(ack.refusal))
        else:
            station.confirm_order(self.catalogue)
