"""A verdict per rule. A rule holds only if it was put to the test and no fault was found."""

from statistics import median
from typing import Literal, NamedTuple

from ucran.conformance.faults import find_faults, sound_reports
from ucran.conformance.orders import PROBE_ID
from ucran.conformance.transcript import Rule, Step, Transcript, held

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
}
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

    return [verdict(rule) for rule in Rule]


def nobody_came(detail: str, fix: str) -> list[RuleResult]:
    rest = (RuleResult(rule, "untested", "no agent") for rule in Rule if rule != Rule.HANDSHAKE)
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
    if has_bad_shapes:
        return "no sound Report had a user in it", ""
    for step in reversed(transcript.slots):
        if step.answers and step.answers[0].message.HasField("absence"):
            return f"it was absent: {step.answers[0].message.absence.reason!r}", _TO_HEAR
    if transcript.reports:
        return "it heard nobody", _TO_HEAR
    return "no Report came", ""
