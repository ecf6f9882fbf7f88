"""What passed between the kit and an agent."""

from dataclasses import dataclass, field
from enum import StrEnum
from itertools import compress
from typing import NamedTuple

from ucran_protos.v1 import station_pb2 as pb


class Rule(StrEnum):
    HANDSHAKE = "handshake"
    """Open each stream with a sound Hello, under TLS with the certificate's id. Await Welcome."""
    SHAPES = "shapes"
    """Answer a Tick once, with a Report that passes the controller's own checks."""
    UNITS = "units"
    """Report only numbers that are plausible in SI units."""
    DEADLINES = "deadlines"
    """Answer every Tick, and at most one of them late."""
    ACKS = "acks"
    """Answer each Decision once and in order, and accept those that fit."""
    CACHE = "cache"
    """Hold the services that were ordered, or report that they failed to load."""
    OUTCOMES = "outcomes"
    """Report the tasks that were taken on: none twice, and only those anchored in this epoch."""
    CAPACITY = "capacity"
    """Refuse a Decision 1% over the storage or CPU, or one user over, and change nothing."""
    UNKNOWN_SERVICE = "unknown-service"
    """Refuse a service that is not in the catalogue."""
    OLD_EPOCH = "old-epoch"
    """Ignore older epochs and slots, even on a new stream. Obey a newer epoch's lower slot."""
    RECONNECT = "reconnect"
    """Be back within 4 s, with the cache, whether the stream broke or ended well."""
    UNKNOWN_MESSAGES = "unknown-messages"
    """Skip unknown messages and fields."""
    REPEATED_TICK = "repeated-tick"
    """Answer a Tick that comes again, and repeat no Outcome."""
    NO_REPORT = "no-report"
    """Refuse a Decision for a slot in which no Report was sent, and change nothing."""
    UNSENT_OUTCOMES = "unsent-outcomes"
    """Report on the next stream the tasks that were left open, but none to a later epoch."""
    SECOND_WELCOME = "second-welcome"
    """Take a new catalogue on a running stream, evict what it retires, and keep all tasks."""
    STANDING = "standing"
    """Accept standing clusters, even of unheard users, and report the later tasks they cover."""
    NUMBERED_OUTCOMES = "numbered-outcomes"
    """Number Outcomes one by one, and send each until it is counted, even to a later epoch."""

    def applies_to(self, hello: pb.Hello) -> bool:
        if self is Rule.STANDING:
            return hello.standing and not hello.gateway
        if self in (Rule.OUTCOMES, Rule.UNSENT_OUTCOMES):
            return not hello.gateway
        return hello.gateway or self is not Rule.NUMBERED_OUTCOMES


class Reply(NamedTuple):
    after_s: float
    message: pb.AgentMessage


@dataclass
class Step:
    """One thing that the kit did, and all that the agent said to it."""

    rule: Rule  # the rule that it puts to the test
    what: str  # for people, as in "a Decision over its storage"
    sent_s: float
    tick: pb.Tick | None = None
    decision: pb.Decision | None = None
    expects_silence: bool = False
    replies: list[Reply] = field(default_factory=list)
    fault: str | None = None  # what went wrong with the stream itself

    @property
    def stamp(self) -> tuple[int, int] | None:
        """The (epoch, slot) that an answer to it has."""
        sent = self.tick or self.decision
        return (sent.epoch, sent.slot) if sent else None

    @property
    def asking(self) -> list[str]:
        """The users who have a task in its Report."""
        heard = self.report.heard if self.report else pb.Heard()
        return list(compress(heard.user_ids, heard.task_service_ids))

    @property
    def answers(self) -> list[Reply]:
        """Reports and Absences."""
        return [r for r in self.replies if r.message.WhichOneof("kind") in ("report", "absence")]

    @property
    def acks(self) -> list[Reply]:
        return [reply for reply in self.replies if reply.message.HasField("ack")]

    @property
    def report(self) -> pb.Report | None:
        reports = (r.message.report for r in self.replies if r.message.HasField("report"))
        return None if self.expects_silence else next(reports, None)

    @property
    def is_refused(self) -> bool:
        return any(reply.message.ack.refusal for reply in self.acks)

    @property
    def anchored(self) -> list[str]:
        """The users whose tasks it took on."""
        if self.decision is None or self.is_refused:
            return []
        return [each.user_id for each in self.decision.assignments]

    @property
    def is_trap(self) -> bool:
        """Its Decision must be refused."""
        return self.decision is not None and self.rule in (Rule.CAPACITY, Rule.UNKNOWN_SERVICE)


@dataclass
class Transcript:
    welcome: pb.Welcome
    knows_services: bool  # the catalogue is the one that the agent was set up for
    first_messages: list[pb.AgentMessage] = field(default_factory=list)  # one per stream
    steps: list[Step] = field(default_factory=list)
    cut_short: str | None = None  # why the script did not reach its end
    outcome_awaited_s: float | None = None  # from its first task, if that wait was in vain
    # By rule, once its tasks have been waited for: whether an Outcome of one of them came.
    kept_tasks: dict[Rule, bool] = field(default_factory=dict)

    @property
    def hello(self) -> pb.Hello:
        return self.first_messages[0].hello if self.first_messages else pb.Hello()

    @property
    def slots(self) -> list[Step]:
        """The steps whose Tick needed an answer."""
        return [step for step in self.steps if step.tick and not step.expects_silence]

    @property
    def reports(self) -> list[pb.Report]:
        return [step.report for step in self.steps if step.report]

    @property
    def outcome_count(self) -> int:
        return sum(len(report.outcomes) for report in self.reports)


def stamp_of(message: pb.AgentMessage) -> tuple[int, int] | None:
    """The (epoch, slot) that `message` answers."""
    kind = message.WhichOneof("kind")
    if kind not in ("report", "absence", "ack"):
        return None
    body = getattr(message, kind)
    return body.epoch, body.slot


def held(report: pb.Report) -> set[str]:
    return {entry.service_id for entry in report.cache}
