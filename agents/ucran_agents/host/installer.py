"""Taking one service from absent to running, and back."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Literal

import structlog

from ucran_agents.backend import Service
from ucran_agents.host.commands import run_command
from ucran_agents.host.config import HostConfig
from ucran_agents.host.copies import Copy
from ucran_agents.host.download import download
from ucran_agents.host.programs import Container, LocalProcess
from ucran_agents.host.store import LoadError, Store

_WAKE_S = 0.05

log = structlog.get_logger()


class Installer:
    """For one thread at a time. Calls take as long as the network, disk and commands do."""

    def __init__(self, config: HostConfig, home: Path) -> None:
        self._config, self._home = config, home
        self._store = Store(home / os.path.expanduser(config.cache.folder))  # noqa: PTH111 - never raises
        self.installed = {service.id: service for service in self._store.recover()}
        self._running = set(self.installed)  # or may be: an agent that was killed stopped nothing
        self.copies: dict[str, Copy] = {}  # of supervised services; any thread may look one up

    def load(self, service: Service, on_chunk: Callable[[int], None]) -> None:
        """Fetch `service` unless it is on disk, and start it. `on_chunk` takes the bytes so far."""
        if not service.url and service.id not in self._config.services:
            raise LoadError("it has no URL in the catalogue, and no commands of its own here")
        before = self.installed.get(service.id, service)
        self._stop(before)
        if not self._store.is_intact(service):
            self.installed.pop(service.id, None)
            with contextlib.closing(_fetch(service, on_chunk)) as chunks:
                self._store.install(service, chunks)
        elif service != before:
            self._store.update(service)
        self.installed[service.id] = service
        if self._config.radio and self._config.radio.emulator and not service.url:
            _emulate_download(service.size_bits, self._config.cache.download_bps, on_chunk)
        self._running.add(service.id)
        try:
            self._start(service, lambda: on_chunk(math.ceil(service.size_bits / 8)))
        except LoadError:
            self.evict(service)
            raise
        log.info("service ready", service=service.id)

    def evict(self, service: Service) -> None:
        self._stop(service)
        self._store.remove(service)
        del self.installed[service.id]
        log.info("service evicted", service=service.id)

    def close(self) -> list[str]:
        """Stop the services and leave their files for the next run. Returns those that failed."""
        failed = [each.id for each in self.installed.values() if not self._stop(each)]
        self._store.close()
        return failed

    def _start(self, service: Service, while_waiting: Callable[[], None]) -> None:
        settings, gateway = self._config.services.get(service.id), self._config.gateway
        if not (settings and settings.is_supervised):
            self._run("start", service)
            return
        facts = service, settings, self._store.artifact(service), self._home / settings.folder
        cores = service.cpu_hz / self._config.cache.core_hz
        program = Container(*facts, cores) if settings.image else LocalProcess(*facts)
        copy = Copy(service, settings, program, drain_s=gateway.timeout_s if gateway else 0.0)
        copy.start(while_waiting)
        self.copies[service.id] = copy

    def _stop(self, service: Service) -> bool:
        if copy := self.copies.pop(service.id, None):
            copy.stop()
        if service.id in self._running:
            self._running.remove(service.id)
            log.info("stopping a service", service=service.id)
            try:
                self._run("stop", service)
            except LoadError as error:
                log.warning("a stop command failed", service=service.id, reason=str(error))
                return False
        return True

    def _run(self, action: Literal["start", "stop"], service: Service) -> None:
        commands = self._config.services.get(service.id, self._config.commands)
        command, artifact = getattr(commands, action), self._store.artifact(service)
        run_command(command, service, artifact, self._home, commands.timeout_s)


def _emulate_download(size_bits: float, rate_bps: float, on_chunk: Callable[[int], None]) -> None:
    start_s = time.monotonic()
    while (left_bits := size_bits - (time.monotonic() - start_s) * rate_bps) > 0:
        on_chunk(int((size_bits - left_bits) / 8))
        time.sleep(min(left_bits / rate_bps, _WAKE_S))


def _fetch(service: Service, on_chunk: Callable[[int], None]) -> Generator[bytes, None, None]:
    if not service.url:
        return
    size_bytes = 0
    with contextlib.closing(download(service.url)) as chunks:
        for chunk in chunks:
            on_chunk(size_bytes := size_bytes + len(chunk))
            yield chunk
