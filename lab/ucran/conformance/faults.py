"""Finding the faults in a transcript. Each counts against one rule, the one to mend."""

from collections.abc import Iterator, Sequence
from copy import copy
from itertools import pairwise
from typing import TypeAlias

from ucran.conformance.continuity import outcome_faults
from ucran.conformance.orders import PROBE_ID
from ucran.conformance.transcript import Rule, Step, Transcript, held, stamp_of
from ucran.conformance.units import unit_faults
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.report_checks import report_fault
from ucran_protos.checks import hello_fault
from ucran_protos.v1 import station_pb2 as pb

Faults: TypeAlias = Iterator[tuple[Rule, str]]
_LATE_ANSWERS_FORGIVEN = 1  # the kit's own machine may hiccup
_SPECIAL_TICKS = Rule.OLD_EPOCH, Rule.UNKNOWN_MESSAGES, Rule.REPEATED_TICK, Rule.SECOND_WELCOME


def find_faults(transcript: Transcript) -> Faults:
    yield from _greetings(transcript)
    for step in transcript.steps:
        yield from _stream(step)
    yield from _answers(transcript)
    yield from _acks(transcript.slots)
    yield from _contents(transcript)
    yield from _cache_changes(transcript)
    yield from _unasked_decisions(transcript)
    yield from outcome_faults(transcript)


def sound_reports(transcript: Transcript) -> list[pb.Report]:
    return [report for report, fault in _checked_reports(transcript) if not fault]


def _greetings(transcript: Transcript) -> Faults:
    for message in transcript.first_messages:
        if not message.HasField("hello"):
            yield Rule.HANDSHAKE, f"a stream began with {_name(message)}, not Hello"
        elif fault := hello_fault(message.hello):
            yield Rule.HANDSHAKE, fault


def _stream(step: Step) -> Faults:
    if step.fault:
        yield Rule.DEADLINES if step.rule == Rule.CACHE else step.rule, step.fault
    for _, message in step.replies:
        if step.expects_silence:
            yield step.rule, f"it sent {_name(message)} in answer to {step.what}"
        elif message.HasField("hello"):
            yield Rule.HANDSHAKE, "it sent a second Hello on one stream"
        elif not message.WhichOneof("kind"):
            yield Rule.SHAPES, f"it sent {_name(message)}"
        elif step.tick and (stamp := stamp_of(message)) != (step.tick.epoch, step.tick.slot):
            rule = Rule.ACKS if message.HasField("ack") else Rule.SHAPES
            right = (step.tick.epoch, step.tick.slot)
            yield rule, f"{_name(message)} has the (epoch, slot) {stamp}, not {right}"


def _answers(transcript: Transcript) -> Faults:
    slots = transcript.slots
    late_s = []
    for step in slots:
        assert step.tick
        if len(step.answers) > 1:
            yield Rule.SHAPES, "it answered one Tick twice"
        if step.answers:
            if step.answers[0].after_s > (deadline_s := step.tick.report_within_s):
                late_s.append(step.answers[0].after_s)
        elif not step.fault and step is not transcript.steps[-1]:  # the last may have been cut off
            is_special = step.rule in _SPECIAL_TICKS
            if is_special and all(each.answers for each in slots[:3]):
                yield step.rule, f"it did not answer {step.what}"
            else:
                yield Rule.DEADLINES, "a Tick got neither a Report nor an Absence"
    if len(late_s) > _LATE_ANSWERS_FORGIVEN:
        slowest = f"the slowest took {max(late_s) * 1e3:.0f} ms of {deadline_s * 1e3:g}"
        yield Rule.DEADLINES, f"{len(late_s)} of {len(slots)} answers were late; {slowest}"


def _acks(slots: Sequence[Step]) -> Faults:
    accepts_others = any(step.acks and not step.is_refused for step in slots)
    for step, following in pairwise(slots):
        if step.decision is None:
            if step.acks:
                yield Rule.ACKS, "it sent an Ack without a Decision"
        elif len(step.acks) > 1:
            yield Rule.ACKS, "it answered one Decision twice"
        elif not step.acks:
            if following.answers:
                yield Rule.ACKS, f"{step.what} got no Ack"
        elif following.answers and (
            step.sent_s + step.acks[0].after_s > following.sent_s + following.answers[0].after_s
        ):
            yield Rule.ACKS, "an Ack came after the answer to the next Tick"
        elif step.is_trap and not step.is_refused:
            yield step.rule, f"it accepted {step.what}"
        elif step.is_refused and not step.is_trap:
            is_special = step.rule in (Rule.SECOND_WELCOME, Rule.STANDING) and accepts_others
            why = step.acks[0].message.ack.refusal
            yield step.rule if is_special else Rule.ACKS, f"it refused a sound Decision: {why!r}"


def _contents(transcript: Transcript) -> Faults:
    for _, fault in _checked_reports(transcript):
        if fault:
            yield Rule.SHAPES, fault
    antennas, timeout_s = transcript.hello.antennas, transcript.welcome.timeout_s
    for fault in unit_faults(sound_reports(transcript), antennas, timeout_s):
        yield Rule.UNITS, fault


def _checked_reports(transcript: Transcript) -> Iterator[tuple[pb.Report, str | None]]:
    """Each Report, and why the controller would reject it."""
    services = {service.id: service for service in transcript.welcome.catalogue}
    if not transcript.knows_services:
        asked = {name for each in transcript.reports for name in each.heard.task_service_ids}
        services = {name: pb.Service(id=name) for name in asked if name} | services
    catalogue = Catalogue(services.values())
    traps = [step.decision for step in transcript.steps if step.decision and step.is_trap]
    forbidden = {name for decision in traps for name in decision.service_ids}
    for sent in transcript.reports:
        report = copy(sent)
        if held(report) & forbidden:
            report.ClearField("cache")  # the rule of the Decision that it obeyed has noted this
        yield report, report_fault(report, transcript.hello.antennas, catalogue)


def _cache_changes(transcript: Transcript) -> Faults:
    """Between two Reports, the cache may change only as a sound Decision says."""
    steps = transcript.steps
    reported = [index for index, step in enumerate(steps) if step.report]
    for first, second in pairwise(reported):
        step, between, after = steps[first], steps[first + 1 : second], steps[second].report
        assert step.report
        assert after
        expected = held(step.report)
        if step.decision is not None and not (step.is_trap or step.is_refused):
            expected = set(step.decision.service_ids)
        if any(each.rule == Rule.SECOND_WELCOME for each in between):
            expected.discard(PROBE_ID)  # which that Welcome has retired
        missing = expected - held(after) - {each.service_id for each in after.load_failures}
        if any(each.rule == Rule.SECOND_WELCOME for each in steps[:first]):
            missing.discard(PROBE_ID)  # a later Welcome may be the first that it heeds
        if _had_to_evict(step.report, between, after):
            missing = set()
        extra = held(after) - expected
        if missing or extra:
            blamed = _blamed(step, between)
            change = f"holds {min(extra)!r}" if extra else f"lacks {min(missing)!r}"
            rule = blamed.rule if blamed is not step or step.is_trap else Rule.CACHE
            yield rule, f"after {blamed.what}, its cache {change}"


def _had_to_evict(before: pb.Report, between: Sequence[Step], after: pb.Report) -> bool:
    return (
        after.capacity.storage_bits < before.capacity.storage_bits
        or after.capacity.cpu_hz < before.capacity.cpu_hz
        or any(reply.message.absence.down for step in between for reply in step.replies)
    )


def _blamed(step: Step, between: Sequence[Step]) -> Step:
    """The likeliest cause of a wrong change to the cache."""
    old = [each for each in between if each.rule == Rule.OLD_EPOCH]
    obeyed = [each for each in old if each.replies]
    causes = Rule.RECONNECT, Rule.NO_REPORT, Rule.SECOND_WELCOME
    return [*obeyed, *(each for each in between if each.rule in causes), *old, step][0]


def _unasked_decisions(transcript: Transcript) -> Faults:
    acks_others = not any(rule == Rule.ACKS for rule, _ in _acks(transcript.slots))
    for step, following in pairwise(transcript.steps):
        if step.rule == Rule.NO_REPORT and not step.is_refused:
            if step.acks:
                yield step.rule, f"it accepted {step.what}"
            elif following.answers and acks_others:
                yield step.rule, f"{step.what} got no Ack"


def _name(message: pb.AgentMessage) -> str:
    kind = message.WhichOneof("kind") or "empty or unreadable message"
    return f"{'an' if kind[0] in 'ae' else 'a'} {kind if ' ' in kind else kind.title()}"
