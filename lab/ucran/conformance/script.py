"""What the kit says to an agent, in order. It judges nothing, and goes on after any fault."""

import asyncio
import contextlib
import time
from collections.abc import Callable

from ucran.conformance import orders
from ucran.conformance.listener import AgentStream, Listener, serve_artifact
from ucran.conformance.transcript import Reply, Rule, Step, Transcript, held, stamp_of
from ucran_model.limits import MAX_ANTENNAS
from ucran_protos.tls import identity_uri
from ucran_protos.v1 import station_pb2 as pb

_QUIET_S = 0.3  # how long an agent is watched when it should say nothing
_PACE_S = 0.05  # between slots, for feeds and downloads to move on
_PATIENCE_S = 1.5  # past its deadline, before an answer counts as missing
_WARM_UP_S = 4  # for a radio that starts with the agent
_LEAST_OUTCOME_S = 3  # from its first task, for an agent that came at the end of the wait
_KEPT_TASKS_S = 1.5  # for one more Outcome, from an agent that has begun to send them
_RECONNECT_S = 4  # twice what the protocol allows between tries
_MAX_SLOTS_WITHOUT_ROOM = 12  # capacity may come and go, or never come
_FIRST_SLOT = 1000
_MAX_REPLIES = 8  # kept per step; two are right
_UNKNOWN_FIELD = b"\xc2\x3e\x03new"  # field 1000, of 3 bytes


class _NoStreamError(Exception):
    """The agent has gone, and has not come back."""


class Script:
    def __init__(self, listener: Listener, transcript: Transcript, deadline_s: float) -> None:
        self._listener, self._transcript, self._deadline_s = listener, transcript, deadline_s
        self._steps = transcript.steps
        self._epoch, self._slot = transcript.welcome.epoch, _FIRST_SLOT
        self._has_ended = False  # the current stream
        self._slots_without_room = 0
        self._unlisted_id = orders.SUCCESSOR_ID  # of the kit's two small services
        self._standing = False  # the timing

    async def play(self, stream: AgentStream, wait_until_s: float) -> None:
        """A first Outcome may take until `wait_until_s`, on the monotonic clock."""
        async with serve_artifact(stream.peer) as url:
            self._transcript.welcome.catalogue.extend(orders.services(url))
            try:
                await self._greet(stream, self._epoch)
                if not 1 <= stream.first.hello.antennas <= MAX_ANTENNAS:
                    self._transcript.cut_short = "no Hello gave a sound number of antennas"
                    return
                await self._warm_up()
                await self._try_orders()
                await self._try_old_messages()
                await self._try_unknown_messages()
                await self._try_decision_without_report()
                await self._await_outcome(wait_until_s)  # before a new epoch ends the open tasks
                await self._try_repeated_tick()
                await self._try_second_welcome()
                await self._try_reconnecting()
                await self._tick(Rule.CACHE, "a Decision to hold nothing", orders.hold_nothing)
                await self._tick()
                if Rule.STANDING.applies_to(stream.first.hello):
                    await self._try_standing()
            except _NoStreamError:
                self._transcript.cut_short = "the agent left and did not come back"

    async def _warm_up(self) -> None:
        until_s = time.monotonic() + _WARM_UP_S
        while time.monotonic() < until_s:
            step = await self._tick(Rule.CACHE, "a Decision to hold nothing", orders.hold_nothing)
            if step.report and step.report.heard.user_ids:
                return

    async def _try_orders(self) -> None:
        for rule, what, order in (
            (Rule.CAPACITY, "a Decision 1% over its storage", orders.too_much_storage),
            (Rule.CAPACITY, "a Decision 1% over its CPU", orders.too_much_cpu),
            (Rule.CAPACITY, "a Decision with a user over max_users", orders.too_many_users),
            (Rule.UNKNOWN_SERVICE, "a Decision with an unknown service", orders.unknown_service),
        ):
            if order is orders.too_many_users and self._transcript.hello.gateway:
                continue  # it is assigned no tasks
            await self._fill_cache()
            await self._tick(rule, what, order)

    async def _fill_cache(self) -> None:
        """Have the station hold something, so that a wrong eviction shows."""
        last = self._steps[-1]
        still_holds = last.is_refused and last.report and held(last.report) == {orders.PROBE_ID}
        if still_holds or any(report.load_failures for report in self._transcript.reports):
            return
        while self._slots_without_room < _MAX_SLOTS_WITHOUT_ROOM:
            what = "a Decision to hold a small service"
            if (await self._tick(Rule.CACHE, what, orders.hold_probe)).decision:
                return
            self._slots_without_room += 1

    async def _try_old_messages(self) -> None:
        await self._fill_cache()
        await self._tick()
        await self._send_old("a Tick and a Decision of an older epoch", self._epoch - 1)
        await self._send_old("a Tick and a Decision of an older slot", self._epoch)
        await self._tick()

    async def _await_outcome(self, until_s: float) -> None:
        takes_requests = self._transcript.hello.gateway
        first_s = next(
            (each.sent_s for each in self._steps if each.anchored or takes_requests), None
        )
        while first_s is not None and not self._transcript.outcome_count:
            if (now_s := time.monotonic()) > max(until_s, first_s + _LEAST_OUTCOME_S):
                self._transcript.outcome_awaited_s = now_s - first_s
                return
            await self._listen(_QUIET_S)
            await self._assign_tasks()

    async def _assign_tasks(self) -> Step:
        return await self._tick(Rule.CACHE, "a Decision to hold the same", orders.hold_the_same)

    async def _try_decision_without_report(self) -> None:
        await self._tick()
        self._slot += 1
        step = self._begin(Rule.NO_REPORT, "a Decision for a slot that had no Tick")
        step.decision = pb.Decision(epoch=self._epoch, slot=self._slot)
        self._send(pb.ControllerMessage(decision=step.decision))
        await self._listen(_QUIET_S, until=lambda: bool(step.acks))
        await self._tick()

    async def _try_repeated_tick(self) -> None:
        await self._assign_tasks()  # so that there are Outcomes to repeat
        if (await self._tick()).answers:
            self._slot -= 1
            await self._tick(Rule.REPEATED_TICK, "a repeated Tick")

    async def _try_second_welcome(self) -> None:
        step = await self._assign_tasks()
        self._begin(Rule.SECOND_WELCOME, "a second Welcome", expects_silence=True)
        self._unlisted_id = orders.PROBE_ID
        self._welcome(self._epoch)
        what = "a Tick and a Decision after a second Welcome"
        await self._tick(Rule.SECOND_WELCOME, what, orders.hold_successor)
        await self._await_kept_tasks(Rule.SECOND_WELCOME, step)

    async def _await_kept_tasks(self, rule: Rule, last: Step) -> None:
        """Assign nothing until an Outcome comes of a task that was open after the step `last`."""
        later = self._steps.index(last) + 1
        if not (last.anchored and self._transcript.outcome_count):
            return
        until_s = time.monotonic() + _KEPT_TASKS_S
        while not (kept := self._has_outcomes(later)) and time.monotonic() < until_s:
            await self._tick()
        self._transcript.kept_tasks[rule] = kept

    def _has_outcomes(self, first_step: int) -> bool:
        return any(step.report and step.report.outcomes for step in self._steps[first_step:])

    async def _try_standing(self) -> None:
        answered_s = (each.sent_s for each in self._steps if each.report and each.report.outcomes)
        outcome_s = next(answered_s, self._steps[0].sent_s) - self._steps[0].sent_s  # or less
        self._epoch, self._standing = self._epoch + 1, True
        self._welcome(self._epoch)
        first, covered, had_task = len(self._steps), set[str](), False
        until_s = time.monotonic() + outcome_s + _LEAST_OUTCOME_S
        while not (had_task and self._has_outcomes(first)) and time.monotonic() < until_s:
            step = await self._tick(Rule.STANDING, "standing clusters", orders.serve_standing)
            had_task = had_task or not covered.isdisjoint(step.asking)
            if step.decision and not step.is_refused:
                covered = {each.user_id for each in step.decision.standing}
        if had_task:
            self._transcript.kept_tasks[Rule.STANDING] = self._has_outcomes(first)

    async def _try_reconnecting(self) -> None:
        step = await self._assign_tasks()
        await self._listener.stop()
        await asyncio.sleep(_QUIET_S)
        await self._listener.start()
        await self._reconnect("the controller went away", self._epoch)
        await self._await_kept_tasks(Rule.UNSENT_OUTCOMES, step)
        await self._assign_tasks()  # which the next epoch must not hear of
        self._stream.end()
        await self._reconnect("its stream ended with the status OK", self._epoch - 1)
        await self._send_old("a controller with an older epoch", self._epoch - 1)
        self._stream.end()
        highest_slot = self._slot
        self._epoch, self._slot = self._epoch + 1, 0
        await self._reconnect("the controller restarted", self._epoch)
        if not (await self._tick(Rule.OLD_EPOCH, "a Tick of a newer epoch and lower slot")).answers:
            self._slot = highest_slot  # so that this fault does not spoil the other rules

    async def _try_unknown_messages(self) -> None:
        self._begin(Rule.UNKNOWN_MESSAGES, "a message of an unknown kind", expects_silence=True)
        self._stream.send(_UNKNOWN_FIELD)
        self._send(pb.ControllerMessage(rejection=pb.Rejection(reason="only a test; ignore it")))
        await self._listen(_QUIET_S)
        await self._tick(Rule.UNKNOWN_MESSAGES, "a Tick with an unknown field")

    async def _greet(self, stream: AgentStream, epoch: int) -> None:
        self._stream, self._has_ended = stream, False
        self._transcript.first_messages.append(stream.first)
        step = self._begin(Rule.HANDSHAKE, "its own Hello, before Welcome", expects_silence=True)
        uri = identity_uri("station", stream.first.hello.station_id)
        if self._listener.is_secure and uri not in stream.certified_names:
            step.fault = f"its certificate names {stream.certified_names[:3]}, but not {uri}"
        await self._listen(_QUIET_S if len(self._steps) == 1 else _PACE_S)
        self._welcome(epoch)

    def _welcome(self, epoch: int) -> None:
        message = pb.ControllerMessage(welcome=self._transcript.welcome)
        message.welcome.epoch, message.welcome.standing = epoch, self._standing
        catalogue = message.welcome.catalogue
        del catalogue[[each.id for each in catalogue].index(self._unlisted_id)]
        self._send(message)

    async def _reconnect(self, what: str, epoch: int, rule: Rule = Rule.RECONNECT) -> None:
        step = self._begin(rule, what)
        try:
            stream = await asyncio.wait_for(self._listener.streams.get(), _RECONNECT_S)
        except TimeoutError:
            step.fault = f"no new stream {_RECONNECT_S} s after {what}"
            raise _NoStreamError from None
        await self._greet(stream, epoch)

    async def _tick(
        self, rule: Rule = Rule.CACHE, what: str = "a Tick", order: orders.Order | None = None
    ) -> Step:
        """Play one slot."""
        if self._has_ended:
            # It may have crashed, which says nothing about how it reconnects.
            await self._reconnect("it ended its stream", self._epoch, self._steps[-1].rule)
        self._slot += 1
        tick = pb.Tick(epoch=self._epoch, slot=self._slot, report_within_s=self._deadline_s)
        if rule == Rule.UNKNOWN_MESSAGES:
            tick.MergeFromString(_UNKNOWN_FIELD)
        step = self._begin(rule, what, tick=tick)
        self._send(pb.ControllerMessage(tick=tick))
        await self._listen(self._deadline_s + _PATIENCE_S, until=lambda: bool(step.answers))
        if order and step.report:
            step.decision = order(self._transcript.hello.station_id, step.report)
        if step.decision is not None:
            step.decision.epoch, step.decision.slot = tick.epoch, tick.slot
            self._suit_to_agent(step, step.decision)
            self._send(pb.ControllerMessage(decision=step.decision))
            # The next Tick need not wait: an Ack is in time if it comes before that one's answer.
            await self._listen(_QUIET_S, until=lambda: bool(step.acks))
        await self._listen(_PACE_S)
        return step

    def _suit_to_agent(self, step: Step, decision: pb.Decision) -> None:
        """Send only what a controller would, given the agent's Hello."""
        hello = self._transcript.hello
        if hello.HasField("runnable") and not step.is_trap:
            decision.service_ids[:] = set(decision.service_ids) & set(hello.runnable.ids)
        if hello.gateway:
            decision.standing.extend(decision.assignments)
            decision.ClearField("assignments")
            # Only a later epoch counts an Outcome, so all must be sent again until then.
            if (
                step.report
                and step.report.outcomes
                and self._epoch > self._transcript.welcome.epoch
            ):
                decision.counted_sequence = step.report.outcomes[0].sequence

    async def _send_old(self, what: str, epoch: int) -> None:
        slot = self._slot + 1 if epoch < self._epoch else _FIRST_SLOT - 1
        tick = pb.Tick(epoch=epoch, slot=slot, report_within_s=self._deadline_s)
        step = self._begin(Rule.OLD_EPOCH, what, tick=tick, expects_silence=True)
        self._send(pb.ControllerMessage(tick=tick))
        self._send(pb.ControllerMessage(decision=pb.Decision(epoch=epoch, slot=slot)))
        await self._listen(_QUIET_S)
        if step.replies:
            self._slot = max(self._slot, slot)  # it may go by slots alone; stay ahead of it

    def _begin(
        self, rule: Rule, what: str, *, tick: pb.Tick | None = None, expects_silence: bool = False
    ) -> Step:
        self._steps.append(Step(rule, what, time.monotonic(), tick, None, expects_silence))
        return self._steps[-1]

    def _send(self, message: pb.ControllerMessage) -> None:
        self._stream.send(message.SerializeToString())

    async def _listen(self, for_s: float, until: Callable[[], bool] = lambda: False) -> None:
        # In slices, so that a stall of this process does not use up the agent's time.
        for _ in range(round(for_s / _PACE_S)):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_PACE_S):
                    while not (self._has_ended or until()):
                        self._file(await self._stream.inbox.get())
                    return

    def _file(self, message: pb.AgentMessage | None) -> None:
        """Put `message` with the step that it names, or else with the latest."""
        step = self._steps[-1]
        if message is None:
            self._has_ended = True
            if step.rule != Rule.OLD_EPOCH:  # hanging up is one way to ignore a controller
                step.fault = step.fault or f"it ended the stream after {step.what}"
            return
        stamp = stamp_of(message)
        named = (each for each in reversed(self._steps) if stamp and each.stamp == stamp)
        step = next(named, step)
        if len(step.replies) < _MAX_REPLIES:
            step.replies.append(Reply(time.monotonic() - step.sent_s, message))
