"""Writing a run to its state store and its recording. A failed write never stops the slots."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import structlog

from ucran_controller.loop.accounting import EndedTask, clipped
from ucran_controller.loop.settings import Settings, StartSettings
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.loop.state import SlotResult
from ucran_controller.policies.base import Policy
from ucran_controller.storage import rows
from ucran_controller.storage.memory import dump_memory
from ucran_controller.storage.recording import Recorder
from ucran_controller.storage.state import StateStore
from ucran_protos.v1.recording_pb2 import RecordedEnding, RecordedEpoch

log = structlog.get_logger()

FILES = ("state", "recording")


class Journal:
    def __init__(
        self,
        loop: SlotLoop,
        start: StartSettings,
        store: StateStore | None = None,
        recorder: Recorder | None = None,
        on_error: Callable[[str], None] = lambda file: None,
        wall_clock: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self._wall_clock = wall_clock
        self._loop, self.start, self._on_error = loop, start, on_error
        self._store, self._recorder = store, recorder
        self._saved_settings: Settings | None = None
        self._saved_start: StartSettings | None = None
        self._unwritten_epochs: list[RecordedEpoch] = []  # at most the latest

    def begin(self, policy_memory: bytes = b"", policy_generation: int = 0) -> None:
        """Note the loop's epoch, catalogue and settings: at the start, and whenever they change."""
        loop = self._loop
        setup = rows.epoch_row(loop.progress.epoch, loop.catalogue, loop.control, policy_memory)
        setup.revision, setup.policy_generation = loop.revision, policy_generation
        self._unwritten_epochs = [setup]
        self.save_state()

    def add_slot(self, result: SlotResult, policy: str, policy_generation: int = 0) -> None:
        # The record comes first, so that after a crash it covers every slot that the state counts.
        if self._recorder and not self._recorder.full:
            row = rows.slot_row(result, policy, policy_generation)
            row.time_s, row.failure_reason = (
                self._wall_clock(),
                clipped(result.policy_result.reason),
            )
            row.late_ids[:], row.absent_ids[:] = sorted(result.late), sorted(result.absent)
            setups, self._unwritten_epochs = self._unwritten_epochs, []
            with self._reporting("recording"):
                self._recorder.append(*setups, row)
        self.save_state()

    def end(self, ended: list[EndedTask]) -> None:
        if self._recorder:
            with self._reporting("recording"):
                epoch = self._loop.progress.epoch
                self._recorder.append(RecordedEnding(epoch=epoch, ended=rows.task_rows(ended)))
        self.save_state()

    def save_state(self) -> bool:
        """False if there is a store, and it still lacks the present settings."""
        if not self._store:
            return True
        with self._reporting("state"):
            if self.start is not self._saved_start:  # a reload brings another
                self._store.save_scenario(self.setup(), self.start.settings.budget)
                self._saved_start = self.start
            if (settings := self._loop.settings) is not self._saved_settings:
                self._store.save_changes(self.start.changes_in(settings))
                self._saved_settings = settings
            self._store.save_progress(self._loop.progress)
        return self._saved_settings is self._loop.settings

    def setup(self) -> RecordedEpoch:
        """The loop's catalogue and fixed settings."""
        return rows.epoch_row(0, self._loop.catalogue, self._loop.control, b"")

    def save_memory(self, name: str, policy: Policy) -> None:
        if self._store and (memory := dump_memory(policy)) is not None:
            with self._reporting("state"):
                self._store.save_memory(name, memory)

    @contextmanager
    def _reporting(self, file: str) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            log.error(f"cannot write the {file}; the slots go on", why=str(error))
            self._on_error(file)
