"""Judging what an agent carries across a repeated Tick, a Welcome, a stream or an epoch."""

from collections.abc import Iterator
from itertools import pairwise

from ucran.conformance.transcript import Rule, Transcript

_TASKS = {
    Rule.SECOND_WELCOME: "were open when a second Welcome came",
    Rule.UNSENT_OUTCOMES: "were open when its stream ended",
    Rule.STANDING: "its standing clusters cover",
}


def outcome_faults(transcript: Transcript) -> Iterator[tuple[Rule, str]]:
    """Each Outcome must be of a task that is open. A gateway's are judged by their numbers."""
    if transcript.hello.gateway:
        yield from ((Rule.NUMBERED_OUTCOMES, fault) for fault in _numbering_faults(transcript))
        return
    faults = list(_stray_outcomes(transcript))
    if (awaited_s := transcript.outcome_awaited_s) and not transcript.outcome_count:
        tasks = sum(len(step.anchored) for step in transcript.steps)
        faults.append(
            (Rule.OUTCOMES, f"it took on {tasks} tasks, but sent no Outcome in {awaited_s:.0f} s")
        )
    # An agent that gets Outcomes wrong at any time has one fault, not several.
    yield from [each for each in faults if each[0] == Rule.OUTCOMES] or faults
    for rule, kept in transcript.kept_tasks.items():
        if not kept:
            yield rule, f"no Outcome came of the tasks that {_TASKS[rule]}"


def _stray_outcomes(transcript: Transcript) -> Iterator[tuple[Rule, str]]:
    owed: set[tuple[int, int, str]] = set()  # (epoch, slot, user)
    for step in transcript.slots:
        assert step.tick
        epoch = step.tick.epoch
        if step.rule == Rule.STANDING:  # any task that it hears may come its way
            owed |= {(epoch, step.tick.slot, user_id) for user_id in step.asking}
        for outcome in step.report.outcomes if step.report else ():
            named = f"the Outcome of {outcome.user_id!r} in slot {outcome.slot}"
            if (task := (epoch, outcome.slot, outcome.user_id)) in owed:
                owed.remove(task)
            elif (epoch - 1, *task[1:]) in owed:
                yield Rule.UNSENT_OUTCOMES, f"{named} is from an earlier epoch"
            else:
                is_special = step.rule in (Rule.REPEATED_TICK, Rule.STANDING)
                rule = step.rule if is_special else Rule.OUTCOMES
                yield rule, f"{named} is of no open task of this epoch"
        owed |= {(epoch, step.tick.slot, user_id) for user_id in step.anchored}


def _numbering_faults(transcript: Transcript) -> Iterator[str]:
    if len({message.hello.instance for message in transcript.first_messages}) > 1:
        yield "its Hello.instance changed from one stream to the next"
    sent: dict[int, bytes] = {}
    counted = 0
    for step in transcript.slots:
        outcomes = step.report.outcomes[:] if step.report else []
        numbers = [each.sequence for each in outcomes]
        if numbers and (not numbers[0] or any(b != a + 1 for a, b in pairwise(numbers))):
            yield f"its Outcomes are numbered {numbers[:8]}, not one by one and from 1 or more"
        due = min((number for number in sent if number > counted), default=None)
        if step.report and due and due not in numbers:
            yield f"it stopped sending Outcome {due}, which had not been counted"
        if sent and numbers and numbers[0] > max(sent) + 1:
            yield f"it skipped the number {max(sent) + 1}"
        for each in outcomes:
            if sent.setdefault(each.sequence, data := each.SerializeToString()) != data:
                yield f"it gave the number {each.sequence} to two different Outcomes"
        counted = max(counted, step.decision.counted_sequence if step.decision else 0)
