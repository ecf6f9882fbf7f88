"""An explanation in plain sentences."""

from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime

from ucran.experiments.explain.account import Explanation
from ucran.experiments.explain.events import ExplainedEvent
from ucran.experiments.explain.tasks import ExplainedTask
from ucran.summaries import duration_text

_OUTCOMES = {
    "edge": "ran at the edge",
    "cloud": "went to the cloud",
    "unserved": "went unserved",
    "lost": "got lost",
    "unfinished": "had not ended",
}
_SLOWEST_TASKS, _MOST_REASONS, _MOST_CLUSTERS, _MOST_EVENTS = 3, 4, 10, 40


def sentences(told: Explanation) -> Iterator[str]:
    """Lines of text; users' own words in them are not yet made printable."""
    when = ""
    if told.first_time_s and told.last_time_s:
        first = datetime.fromtimestamp(told.first_time_s, UTC)
        when = f", from {first:%Y-%m-%d %H:%M:%S} to {_clock(told.last_time_s)} UTC"
    yield f"User {told.user_id} in {_slots(told.first_slot, told.last_slot)}{when}."
    yield from _totals(told)
    ended = [task for task in told.tasks if task.delay_s is not None]
    if slowest := sorted(ended, key=lambda task: -(task.delay_s or 0))[:_SLOWEST_TASKS]:
        yield from ("", "Its slowest tasks:", *(f"  {_task(each)}" for each in slowest))
    yield from ("", "What happened:", *(f"  {line}" for line in _timeline(told.events)))


def _totals(told: Explanation) -> Iterator[str]:
    if not told.tasks:
        yield "It had no task that reached the controller."
        return
    counts = [f"{told.outcomes[k]:,} {text}" for k, text in _OUTCOMES.items() if k in told.outcomes]
    yield f"It had {_count(len(told.tasks), 'task')}: {', '.join(counts)}."
    if told.longest_stage:
        others_s = told.others_mean_delay_s
        against = f", against {duration_text(others_s)} for the other users" if others_s else ""
        yield f"Its mean delay was {duration_text(told.mean_delay_s)}{against}."
        stages = ", ".join(f"{k} {duration_text(s)}" for k, s in told.mean_stages_s.items())
        yield f"The longest stage was the {told.longest_stage} ({stages})."
    reasons = Counter((task.outcome, task.why) for task in told.tasks if task.why)
    for (outcome, why), count in reasons.most_common(_MOST_REASONS):
        yield f"{_count(count, 'task')} {_OUTCOMES.get(outcome, outcome)} because {why}."


def _task(task: ExplainedTask) -> str:
    head = f"{_when(task.slot, task.slot, task.time_s)}: {duration_text(task.delay_s)}"
    route = f" through {task.anchor_id} (cluster {', '.join(task.cluster)})" * bool(task.cluster)
    fate = f"it {_OUTCOMES.get(task.outcome, task.outcome)}{route}"
    because = f", because {task.why}" * bool(task.why)
    return f"{head} for {task.service_id}, {_longest_stage(task)}; {fate}{because}."


def _longest_stage(task: ExplainedTask) -> str:
    if task.outcome not in ("edge", "cloud"):
        return "which is the charge for a task that fails"
    stage, at_edge = max(task.stages_s, key=task.stages_s.__getitem__), task.outcome == "edge"
    uplink = "on the uplink" + (f" at an SNR of {task.snr_db:.0f} dB" if task.snr_db else "")
    if task.upload_backlog_s:
        uplink += f", behind {duration_text(task.upload_backlog_s)} of earlier uploads"
    where = {
        "handover": "waiting for a handover",
        "uplink": uplink,
        "queue": f"in the queue for the {'service' if at_edge else 'backhaul'}",
        "processing": "being processed" if at_edge else "on the way to the cloud and back",
    }
    return f"{duration_text(task.stages_s[stage])} of it {where[stage]}"


def _timeline(events: list[ExplainedEvent]) -> Iterator[str]:
    shown = [event for event in events if event.concerns_user]
    elsewhere = len(events) - len(shown)
    clusters = [event for event in shown if event.kind == "cluster"]
    if len(clusters) > _MOST_CLUSTERS:
        shown = [event for event in shown if event.kind != "cluster"]
        text, slots = _slots_by_text(clusters).most_common(1)[0]
        yield (
            f"Its cluster or anchor was set anew {len(clusters):,} times. Most often, in "
            f"{_count(slots, 'slot')}, {text}."
        )
    if len(shown) > _MOST_EVENTS:  # what recurs is told once, so that the rare is not crowded out
        times, slots_of = Counter(event.text for event in shown), _slots_by_text(shown)
        for text in [text for text, count in times.most_common(_MOST_EVENTS) if count > 2]:
            yield f"{times[text]:,} times, in {_count(slots_of[text], 'slot')} in all, {text}."
        shown = [event for event in shown if times[event.text] <= 2]
    for event in shown[:_MOST_EVENTS]:
        yield f"{_when(event.first_slot, event.last_slot, event.time_s)}: {event.text}."
    if (more := len(shown) - _MOST_EVENTS) > 0:
        yield f"--json has {_count(more, 'later event')}."
    if elsewhere:
        yield f"--json has {_count(elsewhere, 'event')} at stations that did not hear this user."


def _slots_by_text(events: list[ExplainedEvent]) -> Counter[str]:
    slots = Counter[str]()
    for event in events:
        slots[event.text] += event.last_slot - event.first_slot + 1
    return slots


def _when(first: int, last: int, time_s: float | None) -> str:
    return _slots(first, last).capitalize() + (f" ({_clock(time_s)})" if time_s else "")


def _slots(first: int, last: int) -> str:
    return f"slot {first}" if first == last else f"slots {first} to {last}"


def _clock(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%H:%M:%S}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
