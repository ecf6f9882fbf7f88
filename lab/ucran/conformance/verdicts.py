"""A verdict per rule. A rule holds only if it was put to the test and no fault was found."""

from statistics import median
from typing import Literal, NamedTuple

from ucran.conformance.faults import find_faults, sound_reports
from ucran.conformance.orders import PROBE_ID
from ucran.conformance.transcript import Rule, Step, Transcript, held
from ucran_protos.v1.station_pb2 import Hello

_FIXES = {
    Rule.HANDSHAKE: "Open each stream with one sound Hello, and send nothing more until Welcome.",
    Rule.SHAPES: "Answer a Tick with one Report that has its epoch and slot, one entry per user in "
    "each column of Heard, and 8 * antennas bytes of CSI per user.",
    Rule.UNITS: "Use the SI unit in each field's name, and linear amplitude gains for CSI.",
    Rule.DEADLINES: "Answer each Tick within report_within_s. Measure ahead of time, or send an "
    "Absence.",
    Rule.ACKS: "Answer each Decision with one Ack that has its epoch and slot, before you answer "
    "the next Tick. Leave refusal empty if the Decision fits.",
    Rule.CACHE: "Hold exactly the Decision's service_ids. List each in Report.cache, even while it "
    "loads, or once in load_failures.",
    Rule.OUTCOMES: "Report each task that you anchored once, under its Decision's slot, and forget "
    "tasks of an earlier epoch. If your tasks take long, give a longer --wait.",
    Rule.CAPACITY: "Check a Decision's total size_bits, total cpu_hz and users per band first. If "
    "any is over your Capacity, set Ack.refusal and change nothing.",
    Rule.UNKNOWN_SERVICE: "If a Decision names a service outside the catalogue, set Ack.refusal "
    "and change nothing.",
    Rule.OLD_EPOCH: "Keep the newest (epoch, slot) across streams, compare the epoch first, and "
    "ignore older Ticks and Decisions without an answer.",
    Rule.RECONNECT: "However a stream ends, keep the last Decision and try again at least every "
    "2 s. gRPC's own back-off grows past that unless you cap it.",
    Rule.UNKNOWN_MESSAGES: "Skip messages and fields that you do not know, and only log a "
    "Rejection.",
    Rule.REPEATED_TICK: "Answer a Tick that comes again, but send no Outcome a second time.",
    Rule.NO_REPORT: "If you sent no Report for a Decision's slot, set Ack.refusal and change "
    "nothing.",
    Rule.UNSENT_OUTCOMES: "Keep open tasks and unsent Outcomes when a stream ends, and drop them "
    "only when a Welcome has a later epoch.",
    Rule.SECOND_WELCOME: "Take the catalogue of every Welcome, evict what it no longer lists, and "
    "keep your tasks if its epoch is the same.",
    Rule.STANDING: "Under Welcome.standing, accept Decision.standing even for users whom you have "
    "not heard, serve later tasks by it, and report each once under the slot in which it arose.",
    Rule.NUMBERED_OUTCOMES: "Number Outcomes one by one under one Hello.instance, and send each in "
    "every Report, also to a later epoch, until a Decision's counted_sequence covers it.",
}
_TO_REPORT = "Mend the cause of its Absence, so that it sends Reports while the kit runs."
_TO_HEAR = (
    "Let the station hear a user while the kit runs. If its tasks need services of their own, "
    "name their scenario with --scenario."
)


class RuleResult(NamedTuple):
    rule: Rule
    verdict: Literal["pass", "fail", "untested"]
    detail: str
    fix: str = ""


def judge(transcript: Transcript) -> list[RuleResult]:
    first_faults: dict[Rule, str] = {}
    for rule, fault in find_faults(transcript):
        first_faults.setdefault(rule, fault)
    evidence = _evidence(transcript)

    def verdict(rule: Rule) -> RuleResult:
        if rule in first_faults:
            return RuleResult(rule, "fail", first_faults[rule], _FIXES[rule])
        if shown := evidence[rule]:
            return RuleResult(rule, "pass", shown)
        why = _why_untested(transcript, rule, Rule.SHAPES in first_faults)
        return RuleResult(rule, "untested", *why)

    return [verdict(rule) for rule in Rule if rule.applies_to(transcript.hello)]


def nobody_came(detail: str, fix: str) -> list[RuleResult]:
    rules = [rule for rule in Rule if rule != Rule.HANDSHAKE and rule.applies_to(Hello())]
    rest = (RuleResult(rule, "untested", "no agent") for rule in rules)
    return [RuleResult(Rule.HANDSHAKE, "fail", detail, fix), *rest]


def _evidence(transcript: Transcript) -> dict[Rule, str | None]:
    """What shows each rule to hold, given that no fault was found; None if nothing does."""
    hello, slots, reports = transcript.hello, transcript.slots, transcript.reports
    times_ms = [1e3 * step.answers[0].after_s for step in slots if step.answers]
    acks = sum(len(step.acks) for step in slots)
    users = max((len(report.heard.user_ids) for report in sound_reports(transcript)), default=0)
    # A step counts once an answer has followed it, which shows its effect.
    last_answered = max((i for i, step in enumerate(transcript.steps) if step.answers), default=0)
    seen = transcript.steps[:last_answered]
    traps = [step for step in seen if step.is_trap]
    over = [step.what.removeprefix("a Decision ") for step in traps if step.rule == Rule.CAPACITY]
    old = sum(step.rule == Rule.OLD_EPOCH and step.expects_silence for step in seen)
    tried = {step.rule for step in seen}
    returns = sum(step.rule == Rule.RECONNECT for step in seen)

    def given(condition: object, text: str) -> str | None:
        return text if condition else None

    return {
        Rule.HANDSHAKE: f"station {hello.station_id!r}, with {hello.antennas} antennas",
        Rule.SHAPES: given(users, f"{len(reports)} Reports, of up to {users} users"),
        Rule.UNITS: given(users, "powers, noise, gains, tasks and capacities are plausible"),
        Rule.DEADLINES: given(
            times_ms,
            f"median {median(times_ms or [0]):.1f} ms, slowest {max(times_ms, default=0):.1f} ms",
        ),
        Rule.ACKS: given(acks, f"{acks} Decisions answered"),
        Rule.CACHE: _cache_evidence(transcript, seen),
        Rule.OUTCOMES: _outcome_evidence(transcript, seen),
        Rule.CAPACITY: given(len(over) >= 2, f"stood firm against Decisions {', '.join(over)}"),
        Rule.UNKNOWN_SERVICE: given(len(traps) > len(over), "its cache stayed as it was"),
        Rule.OLD_EPOCH: given(old >= 2, f"ignored {old} old Ticks and Decisions"),
        Rule.RECONNECT: given(returns >= 3, f"came back {returns} times, with its cache"),
        Rule.UNKNOWN_MESSAGES: given(
            any(step.rule == Rule.UNKNOWN_MESSAGES for step in seen), "skipped them and carried on"
        ),
        Rule.REPEATED_TICK: given(Rule.REPEATED_TICK in tried, "answered it, and repeated nothing"),
        Rule.NO_REPORT: given(
            any(step.rule == Rule.NO_REPORT and step.is_refused for step in seen),
            "refused the Decision, and changed nothing",
        ),
        Rule.UNSENT_OUTCOMES: given(
            Rule.UNSENT_OUTCOMES in transcript.kept_tasks and returns >= 3,
            "kept its tasks for the next stream, and dropped them for the next epoch",
        )
        or given(returns >= 3 and not _took_tasks(transcript), "it never had a task to anchor"),
        Rule.SECOND_WELCOME: given(Rule.SECOND_WELCOME in tried, "went on with the new catalogue"),
        Rule.STANDING: given(Rule.STANDING in transcript.kept_tasks, "served tasks by them"),
        Rule.NUMBERED_OUTCOMES: given(
            len({report.epoch for report in reports if report.outcomes}) > 1,
            "sent its Outcomes again until they were counted, also to a later epoch",
        ),
    }


def _cache_evidence(transcript: Transcript, seen: list[Step]) -> str | None:
    reports = transcript.reports
    if failures := [failure for report in reports for failure in report.load_failures]:
        return f"it reported that it could not load the kit's service: {failures[0].reason!r}"
    if any(PROBE_ID in held(report) for report in reports):
        return "it held what it was told to"
    return "it never had to hold anything" if any(step.is_trap for step in seen) else None


def _outcome_evidence(transcript: Transcript, seen: list[Step]) -> str | None:
    if count := transcript.outcome_count:
        return f"{count} Outcomes, each of an open task"
    if _took_tasks(transcript) or all(step.decision is None for step in seen):
        return None
    return "it never had a task to anchor"


def _took_tasks(transcript: Transcript) -> bool:
    return any(step.anchored for step in transcript.steps)


def _why_untested(transcript: Transcript, rule: Rule, has_bad_shapes: bool) -> tuple[str, str]:
    if transcript.cut_short:
        return transcript.cut_short, ""
    if rule == Rule.OUTCOMES and _took_tasks(transcript):
        return "its first task came too late to await an Outcome", "Have tasks from the start."
    if rule == Rule.NUMBERED_OUTCOMES:
        return "it had no Outcome to number", "Send the gateway requests while the kit runs."
    if rule == Rule.UNSENT_OUTCOMES and _took_tasks(transcript):
        return "it had no task open when its stream ended, or sent no Outcome at all", ""
    if rule == Rule.NO_REPORT and transcript.reports:
        return "it sent no sound Ack at all", ""
    if has_bad_shapes:
        return "no sound Report had a user in it", ""
    for step in reversed(transcript.slots):
        if step.answers and step.answers[0].message.HasField("absence"):
            return f"it was absent: {step.answers[0].message.absence.reason!r}", _TO_REPORT
    if rule == Rule.STANDING:
        return "no user whom it was given had a task afterwards", _TO_HEAR
    if transcript.reports:
        return "it heard nobody", _TO_HEAR
    return "no Report came", ""
