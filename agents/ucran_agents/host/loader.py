"""Brings the installed services in line with the last Decision, on a thread of its own.

Evictions come before loads, and loads go one after another, so the disk never holds more than a
Decision that fitted the quota.
"""

import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import structlog

from ucran_agents.admission import fitting
from ucran_agents.backend import Capacity, LoadFailure, Service, Unavailable
from ucran_agents.host.copies import Copy
from ucran_agents.host.installer import Installer
from ucran_agents.host.store import LoadError
from ucran_model.plugins import describe

_FIRST_RETRY_S, _LAST_RETRY_S = 1.0, 60.0
_NEARLY_BITS = 1.0  # left of a service that is on disk but has not started: 0 would mean ready

log = structlog.get_logger()


@dataclass(eq=False)
class _Order:
    service: Service
    remaining_bits: float


class _Withdrawn(Exception):
    """The service that is loading is no longer wanted."""


class Loader:
    def __init__(self, installer: Installer) -> None:
        self._installer = installer
        self._changed = threading.Condition()  # guards all below
        self._orders = {name: _Order(s, _NEARLY_BITS) for name, s in installer.installed.items()}
        self._failures: list[LoadFailure] = []
        self._retries: dict[Service, tuple[float, float]] = {}  # when, and after what wait
        self._closing = False
        self._worker = threading.Thread(target=self._work, name="loader", daemon=True)
        self._worker.start()

    def hold(self, services: Sequence[Service]) -> None:
        """Evict all but `services`, and load those that are missing. Returns at once."""
        with self._changed:
            wanted = {each.id: each for each in services}
            kept = {
                name: order
                for name, order in self._orders.items()
                if name in wanted and _is_same_file(order.service, wanted[name])
            }
            new = {name: _Order(s, max(s.size_bits, _NEARLY_BITS)) for name, s in wanted.items()}
            resized = [o for name, o in kept.items() if o.service.cpu_hz != wanted[name].cpu_hz]
            for order in resized:  # only `start` can tell a service of its new CPU
                order.service = wanted[order.service.id]
                order.remaining_bits = max(order.remaining_bits, _NEARLY_BITS)
            if resized or len(kept) < max(len(self._orders), len(new)):
                self._orders = kept | new | kept
                self._changed.notify()

    def follow(self, catalogue: Mapping[str, Service], capacity: Capacity) -> None:
        """Evict what `catalogue` has dropped, fetch a changed file, and restart for a new CPU."""
        with self._changed:
            listed = [catalogue[name] for name in self._orders if name in catalogue]
            self.hold(fitting(listed, capacity))

    def remaining_bits(self) -> dict[str, float]:
        """What is left to load of each service. A copy that is not healthy counts as loading."""
        with self._changed:
            remaining = {name: order.remaining_bits for name, order in self._orders.items()}
        for name, copy in self._installer.copies.copy().items():
            if remaining.get(name) == 0 and not copy.is_healthy:
                remaining[name] = _NEARLY_BITS
        return remaining

    def ready_ids(self) -> list[str]:
        return [name for name, bits in self.remaining_bits().items() if bits == 0]

    def report(self) -> dict[str, float]:
        """As `remaining_bits`, but a copy that has just died is a failure, and is left out once."""
        remaining = self.remaining_bits()
        for name, copy in self._installer.copies.copy().items():
            if (reason := copy.take_failure()) and remaining.pop(name, None) is not None:
                with self._changed:
                    self._failures.append(LoadFailure(name, reason))
        return remaining

    def ready_copy(self, service_id: str) -> Copy | None:
        with self._changed:
            order, copy = self._orders.get(service_id), self._installer.copies.get(service_id)
            return (
                copy if order and order.remaining_bits == 0 and copy and copy.is_healthy else None
            )

    def take_failures(self) -> list[LoadFailure]:
        with self._changed:
            failures, self._failures = self._failures, []
            return failures

    def close(self) -> None:
        """Give up any download and stop every service. Only the commands' timeouts bound this."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._worker.join()
        if failed := self._installer.close():
            raise Unavailable(f"these services may still be running: {', '.join(failed)}")

    def _work(self) -> None:
        while True:
            with self._changed:
                while not (self._closing or self._unwanted() or self._next_order()):
                    self._changed.wait(self._time_to_retry_s())
                if self._closing:
                    return
                unwanted, order = self._unwanted(), self._next_order()
            for service in unwanted:
                self._installer.evict(service)
            if order and not unwanted:
                self._load(order)

    def _unwanted(self) -> list[Service]:
        return [
            service
            for name, service in self._installer.installed.items()
            if name not in self._orders or not _is_same_file(service, self._orders[name].service)
        ]

    def _loading(self) -> list[tuple[float, _Order]]:
        """The orders that are not ready, each with the time from which it may be tried."""
        return [
            (self._retries.get(order.service, (0.0, 0.0))[0], order)
            for order in self._orders.values()
            if order.remaining_bits > 0
        ]

    def _next_order(self) -> _Order | None:
        return next((order for due_s, order in self._loading() if due_s <= time.monotonic()), None)

    def _time_to_retry_s(self) -> float | None:
        return min((due_s - time.monotonic() for due_s, _ in self._loading()), default=None)

    def _load(self, order: _Order) -> None:
        service = order.service

        def on_chunk(size_bytes: int) -> None:
            with self._changed:
                if self._closing or self._orders.get(service.id) is not order:
                    raise _Withdrawn
                order.remaining_bits = max(service.size_bits - 8 * size_bytes, _NEARLY_BITS)
                unwanted = self._unwanted()
            for each in unwanted:  # their CPU is not held up by a long download
                self._installer.evict(each)

        try:
            self._installer.load(service, on_chunk)
        except _Withdrawn:
            return
        except Exception as error:
            self._give_up(order, str(error) if isinstance(error, LoadError) else describe(error))
            return
        with self._changed:
            order.remaining_bits = 0.0 if order.service is service else _NEARLY_BITS
            self._retries.pop(service, None)

    def _give_up(self, order: _Order, reason: str) -> None:
        """If the service is ordered again, it counts as loading while it waits for its next try."""
        service = order.service
        with self._changed:
            _, waited_s = self._retries.get(service, (0.0, 0.0))
            wait_s = min(max(2 * waited_s, _FIRST_RETRY_S), _LAST_RETRY_S)
            self._retries[service] = (time.monotonic() + wait_s, wait_s)
            if self._orders.get(service.id) is order:
                del self._orders[service.id]
                self._failures.append(LoadFailure(service.id, reason))
        log.warning("a service failed to load", service=service.id, reason=reason, retry_s=wait_s)


def _is_same_file(held: Service, wanted: Service) -> bool:
    """A new cost is no reason to load a service again."""
    same_source = (held.url, held.sha256) == (wanted.url, wanted.sha256)
    return same_source and held.size_bits <= wanted.size_bits
