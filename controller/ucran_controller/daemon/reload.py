"""Going on with an edited scenario and renewed certificates, without losing a slot."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import structlog

from ucran_controller.daemon.active_policy import ActivePolicy, prepare_policy
from ucran_controller.daemon.metrics import Metrics
from ucran_controller.daemon.pacer import Pacer
from ucran_controller.daemon.sessions import Sessions
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.settings import Settings, StartSettings
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.storage.journal import Journal
from ucran_model import Control, InputError
from ucran_protos.tls import Credentials, RenewableCredentials

log = structlog.get_logger()

# Stations count time in slots, and their open tasks belong to one timing.
_NEED_A_RESTART = {"slot_s": "control.slot", "timing": "control.timing"}


class ControllerFiles(NamedTuple):
    """What a controller takes from its scenario and its TLS folder."""

    catalogue: Catalogue
    control: Control
    settings: Settings
    tls: Credentials | None = None


class Reloader:
    def __init__(
        self,
        read: Callable[[], ControllerFiles],
        tls: RenewableCredentials | None,
        loop: SlotLoop,
        pacer: Pacer,
        sessions: Sessions,
        active: ActivePolicy,
        journal: Journal,
        metrics: Metrics,
    ) -> None:
        self._read, self._tls, self._loop, self._pacer = read, tls, loop, pacer
        self._sessions, self._active, self._journal = sessions, active, journal
        self._metrics = metrics
        self.changing = asyncio.Lock()  # held while settings or the policy are being replaced

    async def reload(self) -> list[str]:
        """Apply all that has changed and describe it, or raise InputError and change nothing."""
        try:
            async with self.changing:
                changes = await self._reload(await asyncio.to_thread(self._read))
        except InputError as error:
            self._metrics.reloads["refused"].inc()
            log.error("reload refused; nothing has changed", why=str(error))
            raise
        self._metrics.reloads["applied"].inc()
        log.info("reloaded", changes=changes)
        return changes

    async def _reload(self, files: ControllerFiles) -> list[str]:
        loop, journal, active = self._loop, self._journal, self._active
        for name, key in _NEED_A_RESTART.items():
            if getattr(files.control, name) != getattr(loop.control, name):
                raise InputError(f"{key} cannot change in a running controller; restart it")
        if files.tls:
            files.tls.require_controller()
        # As after a restart, what `ucran set` changed holds unless the file now says otherwise.
        start = StartSettings(files.settings, files.catalogue)
        name = start.with_changes(journal.start.changes_in(loop.settings)).policy
        changes = _service_changes(loop.catalogue, files.catalogue)
        changes += _value_changes(_fixed(loop.control), _fixed(files.control))
        new_setup = bool(changes)
        prepared = None
        if new_setup or name != active.name:
            prepared = await prepare_policy(name, files.control)

        await self._pacer.between_slots()
        settings = start.with_changes(journal.start.changes_in(loop.settings))
        changes += _value_changes(loop.settings.by_name(), settings.by_name())
        journal.start, loop.settings = start, settings
        memory = active.memory() if prepared and name == active.name else b""
        if prepared:
            active.install(name, *prepared, memory)
        if new_setup:
            loop.reconfigure(files.catalogue, files.control)
            journal.begin(memory, active.generation)
            self._sessions.send_welcome()
        journal.save_state()
        if self._tls and files.tls and self._tls.renew(files.tls):
            changes.append("certificates renewed")
        return changes


def _fixed(control: Control) -> dict[str, object]:
    """The settings that are not in Settings."""
    return vars(replace(control, v=0, budget=0))


def _value_changes(old: dict[str, object], new: dict[str, object]) -> list[str]:
    return [
        f"{name}: {old[name]} -> {'to be derived' if value is None else value}"
        for name, value in new.items()
        if value != old[name]
    ]


def _service_changes(old: Catalogue, new: Catalogue) -> list[str]:
    groups = {
        "added": [name for name in new.by_id if name not in old.by_id],
        "changed": [name for name, each in new.by_id.items() if old.by_id.get(name, each) != each],
        "retired": [name for name in old.by_id if name not in new.by_id],
    }
    changes = [
        f"services {how}: {', '.join(ids[:20])}{f' and {len(ids) - 20} more' * (len(ids) > 20)}"
        for how, ids in groups.items()
        if ids
    ]
    return changes or ["services reordered"] * (old.services.ids != new.services.ids)
