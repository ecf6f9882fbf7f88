"""What the thread that serves requests shares with the one that answers the controller."""

import threading
from collections import deque
from collections.abc import Container, Iterable
from typing import NamedTuple

import structlog

from ucran_agents.backend import Assignment, Outcome, Task
from ucran_model import limits

_MAX_OUTCOMES = 500_000  # kept for an absent controller: about 200 MB
_SINGLY_UP_TO = 3  # requests; more than these are summed into one task
_OUTCOMES_PER_SLOT = 2_000  # so that catching up does not make a Report late

log = structlog.get_logger()


class _Asked(NamedTuple):
    time_s: float  # of the first of its requests
    task: Task
    requests: int


class Demand:
    """Requests, summed into the one task a user and slot that a Report can hold."""

    def __init__(self) -> None:
        self.memory_s = 1.0  # what no Report has taken by then is forgotten
        self._lock = threading.Lock()
        self._asked: dict[str, dict[str, _Asked]] = {}  # by user and service, the oldest first

    def add(self, user_id: str, task: Task, now_s: float) -> None:
        with self._lock:
            by_service = self._asked.setdefault(user_id, {})
            before = by_service.get(task.service_id)
            if before and now_s - before.time_s <= self.memory_s:
                sums = task.bits + before.task.bits, task.cycles + before.task.cycles
                asked = _Asked(before.time_s, Task(task.service_id, *sums), before.requests + 1)
            else:
                asked = _Asked(now_s, task, 1)
            by_service[task.service_id] = asked
            if len(self._asked) > limits.MAX_USERS:
                del self._asked[next(iter(self._asked))]

    def keep_only(self, service_ids: Container[str]) -> None:
        with self._lock:
            for by_service in self._asked.values():
                for service_id in [each for each in by_service if each not in service_ids]:
                    del by_service[service_id]

    def take(self, heard_ids: Container[str] | None, now_s: float) -> dict[str, Task]:
        """A task for each of `heard_ids` (None for all) who has asked. Services take turns.

        A radio hears a user in the slots in which it sends, and a request is noted some slots after
        its own. So a few requests go out singly, to keep the number and the size of tasks true.
        """
        tasks = {}
        with self._lock:
            for user_id, by_service in list(self._asked.items()):
                for service_id, asked in list(by_service.items()):
                    if now_s - asked.time_s > self.memory_s:
                        del by_service[service_id]
                if by_service and (heard_ids is None or user_id in heard_ids):
                    _, task, count = by_service.pop(name := next(iter(by_service)))
                    if heard_ids is not None and 1 < count <= _SINGLY_UP_TO:
                        bits, cycles, left = task.bits / count, task.cycles / count, count - 1
                        by_service[name] = _Asked(
                            now_s, Task(name, left * bits, left * cycles), left
                        )
                        task = Task(name, bits, cycles)
                    tasks[user_id] = task
                if not by_service:
                    del self._asked[user_id]
        return tasks


class StandingDecision:
    """Each user's last cluster. Only a newer Decision ages it, so it outlasts the controller."""

    _MEMORY_SLOTS = 50

    def __init__(self) -> None:
        self._decisions = 0
        self._by_user: dict[str, tuple[int, Assignment]] = {}

    def update(self, assignments: Iterable[Assignment], is_whole: bool) -> None:
        """Unless it `is_whole`, a Decision leaves the users that it does not name as they were."""
        self._decisions += 1
        oldest = self._decisions - (0 if is_whole else self._MEMORY_SLOTS)
        kept = {user: entry for user, entry in self._by_user.items() if entry[0] >= oldest}
        self._by_user = kept | {each.user_id: (self._decisions, each) for each in assignments}

    def of(self, user_id: str) -> Assignment | None:
        entry = self._by_user.get(user_id)
        return entry[1] if entry else None

    def with_member(self, station_id: str) -> list[Assignment]:
        return [each for _, each in self._by_user.values() if station_id in each.station_ids]


class EndedRequests:
    """Outcomes that no Tick has collected yet. One thread adds, and another takes."""

    def __init__(self) -> None:
        self._outcomes: deque[Outcome] = deque(maxlen=_MAX_OUTCOMES)

    def add(self, outcome: Outcome) -> None:
        if len(self._outcomes) == _MAX_OUTCOMES:
            log.warning("the oldest outcome is dropped, as no controller has collected it")
        self._outcomes.append(outcome)

    def take(self) -> list[Outcome]:
        count = min(len(self._outcomes), _OUTCOMES_PER_SLOT)
        return [self._outcomes.popleft() for _ in range(count)]
