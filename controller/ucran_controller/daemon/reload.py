"""Going on with an edited scenario and renewed certificates, without losing a slot."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

import structlog

from ucran_controller.daemon.active_policy import ActivePolicy, prepare_policy
from ucran_controller.daemon.metrics import Metrics
from ucran_controller.daemon.pacer import Pacer
from ucran_controller.daemon.sessions import Sessions
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.settings import Settings, StartSettings
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.storage.changes import setup_changes, value_changes
from ucran_controller.storage.journal import Journal
from ucran_controller.storage.rows import epoch_row
from ucran_model import Control, InputError
from ucran_model.plugins import describe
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
        except Exception as error:  # whatever a file does, the next reload must still work
            why = str(error) if isinstance(error, InputError) else describe(error)
            self._metrics.reloads["refused"].inc()
            log.error("reload refused; nothing has changed", why=why)
            raise InputError(why) from error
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
        changes = setup_changes(journal.setup(), epoch_row(0, files.catalogue, files.control, b""))
        new_setup = bool(changes)
        prepared = None
        if new_setup or name != active.name:
            prepared = await prepare_policy(name, files.control)

        await self._pacer.between_slots()
        settings = start.with_changes(journal.start.changes_in(loop.settings))
        changes += value_changes(loop.settings.by_name(), settings.by_name())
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
