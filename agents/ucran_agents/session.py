"""A station's side of the protocol, without sockets or clocks.

Whatever the controller sends and whatever the backend does:
- `receive` does not raise;
- the backend sees no Tick or Decision older than one that it has seen;
- it is given no Decision that breaks the capacity which it reported for that slot;
- a Report that goes out keeps the rules in station.proto.
"""

import secrets
from collections.abc import Callable, Sequence

import structlog

from ucran_agents import validation, wire
from ucran_agents.admission import admit, still_fitting
from ucran_agents.backend import (
    Assignment,
    Backend,
    Decision,
    Heard,
    Holdings,
    Network,
    Tick,
    Unavailable,
)
from ucran_agents.epochs import NewestSlot
from ucran_agents.outcomes import OutcomeQueue, events_of
from ucran_agents.wire import reason_text
from ucran_model import InputError
from ucran_model.plugins import describe
from ucran_protos import MAX_MESSAGE_BYTES
from ucran_protos.checks import BadMessageError, drop_bad_users, require_amounts
from ucran_protos.v1 import station_pb2 as pb

log = structlog.get_logger()


class AgentSession:
    """One station, over any number of streams. Each stream begins with `hello`."""

    def __init__(
        self,
        backend: Backend,
        instance: str | None = None,
        clock: Callable[[], float] = lambda: 0.0,
    ) -> None:
        """`clock` gives seconds, and is never set. It only tells the age of an epoch."""
        self._revision = 0  # of the controller's protocol
        self.backend = backend
        self.station = backend.station
        self._hello = wire.pack_hello(self.station, instance or secrets.token_hex(16), backend)
        self._network: Network | None = None
        self._service_index: dict[str, int] = {}
        self._welcomed = False  # on this stream
        self._joined = False  # the backend has taken in `_network`
        self._newest = NewestSlot(clock)
        self._report: pb.Report | None = None  # of the newest slot
        self._outcomes = OutcomeQueue(self._hello.gateway)
        self._standing: Sequence[Assignment] = ()  # as last applied
        self._held_ids: list[str] = []  # as last reported or acknowledged

    def hello(self) -> pb.AgentMessage:
        self._welcomed = False
        self._hello.held_service_ids[:] = self._held_ids
        self._newest.tell(self._hello)
        return pb.AgentMessage(hello=self._hello)

    def receive(self, message: pb.ControllerMessage) -> pb.AgentMessage | None:
        """The answer to `message`, if it needs one."""
        kind = message.WhichOneof("kind")
        if kind == "welcome":
            self._welcome(message.welcome)
        elif kind == "rejection":
            reason = reason_text(message.rejection.reason)
            log.warning("the controller rejected a message", station=self.station.id, reason=reason)
        elif self._welcomed and self._network:
            if kind == "tick" and self._is_current(tick := message.tick):
                return self._answer_tick(tick, self._network)
            if kind == "decision" and self._is_current(decision := message.decision):
                return self._answer_decision(decision, self._network)
        return None

    def send_after_s(self, answer: pb.AgentMessage) -> float:
        """How long a transport should hold `answer` back; infinite to lose it."""
        return 0.0

    def _is_current(self, message: pb.Tick | pb.Decision) -> bool:
        if (message.epoch, message.slot) > self._newest.stamp:
            self._report = None
        return self._newest.is_current(message.epoch, message.slot)

    def _welcome(self, welcome: pb.Welcome) -> None:
        self._welcomed, is_new = True, welcome.epoch > self._newest.stamp[0]
        if not self._newest.follows(welcome, self.station.id):
            return
        if is_new:
            self._report = None
            self._outcomes.begin_epoch(standing=welcome.standing and self._hello.standing)
        if self._hello.gateway and not welcome.revision:
            log.warning("this controller is too old to count a gateway's tasks; upgrade it")
        self._revision = welcome.revision
        self._network, self._joined = wire.unpack_network(welcome), False
        self._service_index = {name: k for k, name in enumerate(["", *self._network.catalogue])}
        try:
            self._join(self._network)
        except Exception as error:
            self._explain(error)  # each Tick tries again

    def _join(self, network: Network) -> None:
        self.backend.join(network)
        self._joined = True

    def _answer_tick(self, tick: pb.Tick, network: Network) -> pb.AgentMessage:
        answer = pb.AgentMessage()
        report, self._report = answer.report, None
        report.epoch, report.slot = epoch, slot = self._newest.stamp
        try:
            if not self._joined:
                self._join(network)
            self._add_heard(report, Tick(slot, tick.report_within_s, tick.last))
            self._add_holdings(report, network)
            self._outcomes.fill(report, events_of(self.backend))
            if answer.ByteSize() > MAX_MESSAGE_BYTES:
                raise InputError("the Report is over the limit of 16 MiB; list fewer users")
        except Exception as error:
            down = isinstance(error, Unavailable) and bool(error.down)
            self._held_ids = [] if down else self._held_ids
            absence = pb.Absence(epoch=epoch, slot=slot, reason=self._explain(error), down=down)
            return pb.AgentMessage(absence=absence)
        self._report, self._held_ids = report, [each.service_id for each in report.cache]
        return answer

    def _add_heard(self, report: pb.Report, tick: Tick) -> None:
        heard = self.backend.hear(tick)
        if isinstance(heard, Heard):
            heard = wire.pack_heard(heard, self._hello.antennas)
        elif not isinstance(heard, pb.Heard | None):
            raise validation.wrong("what hear() returns", heard, "a Heard or None")
        if heard is not None and heard.user_ids:
            report.heard.CopyFrom(heard)
            self._drop_bad_users(report)

    def _drop_bad_users(self, report: pb.Report) -> None:
        antennas, index = self._hello.antennas, self._service_index
        left, errors = drop_bad_users(report.heard, antennas, index, self._revision > 0)
        if not left.user_ids:
            raise errors[0]  # the fault is then the backend's, and not one user's
        if errors:
            log.warning("users left out of a report", count=len(errors), reason=str(errors[0]))
            report.dropped_entries += len(errors)

    def _add_holdings(self, report: pb.Report, network: Network) -> None:
        holdings = validation.instance("what holdings() returns", self.backend.holdings(), Holdings)
        wire.pack_capacity(holdings.capacity, report.capacity)
        backlog_s = validation.number("backhaul_backlog_s", holdings.backhaul_backlog_s)
        require_amounts("backhaul_backlog_s", [backlog_s])
        report.backhaul_backlog_s = backlog_s
        remaining_bits = wire.amounts_by_service("remaining_bits", holdings.remaining_bits)
        if not remaining_bits:
            return
        backlogs_s = wire.amounts_by_service("backlogs_s", holdings.backlogs_s)
        kept = still_fitting(remaining_bits, report.capacity, network.catalogue)
        if len(kept) < len(remaining_bits):
            self.backend.apply(Decision(report.slot, (), kept, self._standing))
        for each in kept:
            left_bits = min(remaining_bits[each.id], each.size_bits)
            report.cache.add(
                service_id=each.id, remaining_bits=left_bits, backlog_s=backlogs_s.get(each.id)
            )

    def _answer_decision(self, message: pb.Decision, network: Network) -> pb.AgentMessage:
        answer = pb.AgentMessage()
        ack, own_id = answer.ack, self.station.id
        ack.epoch, ack.slot = self._newest.stamp
        self._outcomes.counted(message.counted_sequence)
        try:
            if self._report is None:
                raise Unavailable("the station sent no Report for this slot")
            decision = admit(message, self._report, own_id, network.catalogue)
            anchored = {each.user_id for each in decision.assignments if each.anchor_id == own_id}
            self.backend.apply(decision)
            self._held_ids, self._standing = message.service_ids[:], decision.standing
            self._outcomes.assign(message.slot, anchored)
        except Exception as error:
            ack.refusal = self._explain(error)
            log.warning("decision refused", station=own_id, slot=ack.slot, reason=ack.refusal)
        return answer

    def _explain(self, error: Exception) -> str:
        """Why a slot is lost. Unless the backend meant it, this is logged too."""
        if isinstance(error, Unavailable):
            return reason_text(error) or "the station is unavailable"
        plain = isinstance(error, InputError | BadMessageError) and str(error)
        reason = reason_text(plain or describe(error))
        log.warning("the backend failed", station=self.station.id, reason=reason)
        return reason
