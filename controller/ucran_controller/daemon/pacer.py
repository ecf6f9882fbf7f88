"""The clock: drives the slot loop in real time or in lockstep."""

import asyncio
import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import structlog

from ucran_controller.daemon.active_policy import ActivePolicy
from ucran_controller.daemon.metrics import Metrics
from ucran_controller.daemon.sessions import Sessions
from ucran_controller.daemon.worker import Worker
from ucran_controller.loop.decisions import (
    Failure,
    PolicyResult,
    effort_until,
    fall_back,
    run_policy,
)
from ucran_controller.loop.slot_loop import REPORT_SHARE, SlotLoop
from ucran_controller.loop.state import SlotResult
from ucran_controller.storage.journal import Journal
from ucran_model import Problem

log = structlog.get_logger()

# Shares of a real-time slot. Reports are due at REPORT_SHARE.
_POLICY_AIM_SHARE = 0.7
_POLICY_DEADLINE_SHARE = 0.9
_LEAST_PHASE_SHARE = 0.25  # what the policy and the Acks each get even when the slot is behind

_STRAGGLERS_S = 3.0  # real time starts without missing stations once none has come for this long
_SILENCE_S = 3.0
_LOCKSTEP_PATIENCE_S = 30.0
_LAST_REPORTS_S = 1.0
_MEMORY_EVERY_SLOTS = 50
_MOST_EPOCH_MOVES = 5
_WAITING_LOG_EVERY_S = 10.0
_MOST_INLINE_WORK = 2e6  # a few milliseconds
_PREDICTION_SHARE = 0.03  # of the time, for larger slots


class Pace(NamedTuple):
    lockstep: bool
    expected_stations: int
    slots: int | None = None  # None: for ever


class Pacer:
    def __init__(
        self,
        pace: Pace,
        loop: SlotLoop,
        sessions: Sessions,
        active: ActivePolicy,
        journal: Journal,
        metrics: Metrics,
    ) -> None:
        self.pace, self._loop, self._sessions = pace, loop, sessions
        self._active, self._journal, self._metrics = active, journal, metrics
        self._slot_s = loop.control.slot_s
        self._phase_start_s = 0.0
        self._last_close_s = self._last_applied_s = -math.inf
        self._slot_open = asyncio.Lock()
        self._epoch_moves = 0
        self._predictor = Worker("prediction")
        self._predict_again_s = 0.0
        self._on_slot: Callable[[SlotResult], None] = lambda result: None
        self._unpublished: SlotResult | None = None
        self.last: SlotResult | None = None
        self.stopping = False

    @property
    def trouble(self) -> str:
        """Why nothing useful has happened lately, or nothing. Any thread may ask."""
        since_s, last = time.monotonic() - max(5.0, 3 * self._slot_s), self.last
        if last is None or self._last_close_s < since_s:
            return "slots are not advancing"
        if self._last_applied_s >= since_s:
            return ""
        if last.merged.hellos:
            return "stations report, but none applies its decisions"
        if last.absent:
            return "stations are connected, but all sit the slots out; the log has their reasons"
        return "stations are connected, but no sound report comes in time; see their logs and ours"

    async def between_slots(self) -> None:
        """Returns when no slot is open. None opens before the caller next awaits something."""
        async with self._slot_open:
            pass

    async def run(self, on_slot: Callable[[SlotResult], None]) -> None:
        last_slot = self._loop.progress.slots + (self.pace.slots or math.inf)
        self._on_slot, start_s = on_slot, 0.0
        await self._gather(self.pace.expected_stations)
        while not self.stopping and self._loop.progress.slots < last_slot:
            if not self._loop.stations:
                # Slots without stations would pay off the queue while caches go on costing.
                self._publish()
                await self._gather(1)
                continue
            start_s = await self._next_start_s(start_s)
            async with self._slot_open:
                self._pass_earlier_epoch()
                await self._run_slot(start_s)
        self._publish()
        self._sessions.send_tick(self._loop.open_slot(last=True))
        await self._answers(time.monotonic() + _LAST_REPORTS_S)

    def finish(self) -> None:
        self._publish()
        ended = self._loop.finish()
        self._metrics.observe_tasks(ended)
        self._journal.end(ended)
        self._save_memory()

    def _pass_earlier_epoch(self) -> None:
        """Each move gives up the open tasks, so a faulty station cannot cause more than a few."""
        loop, epoch = self._loop, self._sessions.epoch_to_pass
        if epoch > loop.progress.epoch and self._epoch_moves < _MOST_EPOCH_MOVES:
            behind_s = round((epoch - loop.progress.epoch) / 1000)
            log.warning("this clock is behind the last controller's; moving on", by_s=behind_s)
            self._epoch_moves += 1
            loop.begin_epoch(epoch + 1)
            self._journal.begin(self._active.memory(), self._active.generation)
            self._sessions.send_welcome()

    async def _gather(self, wanted: int) -> None:
        stations, next_log_s = self._loop.stations, 0.0
        while len(stations) < wanted and not self.stopping:
            now_s = time.monotonic()
            settled = stations and now_s - self._sessions.last_join_s > _STRAGGLERS_S
            if settled and not self.pace.lockstep:
                log.warning("starting without some stations", have=len(stations), expected=wanted)
                return
            if now_s >= next_log_s:
                log.info("waiting for stations", have=len(stations), expected=wanted)
                next_log_s = now_s + _WAITING_LOG_EVERY_S
            await self._sessions.wait_until(lambda: len(stations) >= wanted, now_s + 0.1)

    async def _next_start_s(self, previous_s: float) -> float:
        """Sleep until the next slot. One that starts behind time still gets its full length."""
        now_s = time.monotonic()
        due_s = previous_s + self._slot_s
        if self.pace.lockstep or due_s <= now_s:
            await asyncio.sleep(0)
            return now_s
        await asyncio.sleep(due_s - now_s)
        return max(due_s, time.monotonic() - 0.1 * self._slot_s)

    async def _run_slot(self, start_s: float) -> None:
        loop = self._loop
        self._phase_start_s = time.monotonic()
        self._sessions.send_tick(loop.open_slot())
        if self._unpublished:
            await asyncio.sleep(0)  # the ticks leave, and the stations work meanwhile
            self._publish()
            self._end_phase("account")
        await self._answers(self._due_s(start_s, REPORT_SHARE))
        self._sessions.drop_silent(since_s=start_s - max(_SILENCE_S, 2 * self._slot_s))
        self._end_phase("report")
        problem = loop.close_reports()
        self._end_phase("merge")

        decided_by = self._active.name, self._active.generation
        policy_result = await self._decide(problem, start_s)
        self._end_phase("decide")
        self._sessions.send(loop.dispatch(policy_result))
        sent_late = time.monotonic() > self._due_s(start_s, 1, least=-math.inf)
        self._end_phase("dispatch")
        await self._answers(self._due_s(start_s, 1))
        self._end_phase("acknowledge")

        self.last = self._unpublished = result = loop.close_slot(sent_late)
        self._journal.add_slot(result, *decided_by)
        if loop.progress.slots % _MEMORY_EVERY_SLOTS == 0:
            self._save_memory()
        if not self.pace.lockstep:  # there the next slot would wait for this
            self._publish()
        self._end_phase("account")
        self._last_close_s = self._phase_start_s
        if result.applied:
            self._last_applied_s = self._last_close_s

    def _publish(self) -> None:
        """Show the last slot in the metrics and to the observer, unless that is done."""
        result, self._unpublished = self._unpublished, None
        if result:
            self._observe_prediction(result)
            self._metrics.observe_slot(result)
            self._on_slot(result)

    async def _decide(self, problem: Problem, slot_start_s: float) -> PolicyResult:
        """Run the policy on its thread. Past its deadline it runs on, and the fallback is used."""
        active, start_s = self._active, time.monotonic()
        if active.busy:
            return fall_back(problem, Failure.BUSY, "the policy is still on an earlier slot")
        effort = effort_until(self._due_s(slot_start_s, _POLICY_AIM_SHARE, least=0), time.monotonic)
        allowed_s = self._due_s(slot_start_s, _POLICY_DEADLINE_SHARE) - start_s
        job = partial(run_policy, active.policy, problem, effort, time.perf_counter)
        running = active.running = active.worker.submit(job)
        timeout_s = allowed_s if math.isfinite(allowed_s) else None
        await asyncio.wait([asyncio.wrap_future(running)], timeout=timeout_s)
        if running.done():
            return running.result()
        spent_s = time.monotonic() - start_s
        reason = f"no decision after {spent_s * 1e3:.0f} ms"
        return fall_back(problem, Failure.OVERRUN, reason, spent_s, effort.granted)

    def _observe_prediction(self, result: SlotResult) -> None:
        """A large slot is evaluated on the side, and not at all while an earlier one still is.

        The side thread rests between slots, since it shares the cores with the slots themselves.
        """
        if result.prediction_work <= _MOST_INLINE_WORK:
            self._metrics.observe_prediction(result)
        elif time.monotonic() >= self._predict_again_s:
            self._predict_again_s = math.inf
            self._predictor.submit(partial(self._predict_and_rest, result))

    def _predict_and_rest(self, result: SlotResult) -> None:
        start_s = time.monotonic()
        try:
            self._metrics.observe_prediction(result)
        finally:
            self._predict_again_s = start_s + (time.monotonic() - start_s) / _PREDICTION_SHARE

    def _due_s(self, start_s: float, share: float, least: float = _LEAST_PHASE_SHARE) -> float:
        """When `share` of the slot has passed, but no sooner than `least` of a slot from now."""
        if self.pace.lockstep:
            return math.inf
        return max(start_s + share * self._slot_s, time.monotonic() + least * self._slot_s)

    async def _answers(self, deadline_s: float) -> None:
        """Wait for what the loop awaits. Lockstep has no deadline, but drops a stuck station."""
        if self.pace.lockstep:
            deadline_s = time.monotonic() + _LOCKSTEP_PATIENCE_S
        await self._sessions.wait_until(lambda: not self._loop.waiting_for, deadline_s)
        if self.pace.lockstep:
            for station_id in list(self._loop.waiting_for):
                self._sessions.drop_stalled(station_id)

    def _save_memory(self) -> None:
        if self.last and not self._active.busy:
            self._journal.save_memory(self._active.name, self._active.policy)

    def _end_phase(self, phase: str) -> None:
        now_s = time.monotonic()
        self._metrics.phase_s[phase].inc(now_s - self._phase_start_s)
        self._phase_start_s = now_s
