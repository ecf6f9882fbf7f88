"""The state that outlives a restart, in DIR/state.sqlite.

One table maps a key to a value and its CRC-32:
- `progress`: JSON of Progress, rewritten after every slot.
- `changes`: JSON of the settings changed at run time, each with the value that it replaced.
- `setup`, `budget`: the RecordedEpoch and the budget of the scenario that it was last kept under.
- `memory:POLICY`: that policy's memory.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from google.protobuf.message import DecodeError
from pydantic import TypeAdapter

from ucran_controller.loop.settings import Change
from ucran_controller.loop.totals import Progress
from ucran_controller.storage import database
from ucran_protos.v1.recording_pb2 import RecordedEpoch

FILE_NAME = "state.sqlite"
FORMAT = database.Format(
    name="state store",
    application_id=int.from_bytes(b"ucrS"),
    schema="CREATE TABLE state (key TEXT PRIMARY KEY, value BLOB NOT NULL, crc INTEGER NOT NULL)",
    # 2: release 0.1 would drop the handover and queue times from the totals, and forget drains.
    migrations=("",),
)
_MEMORY = "memory:"
_CHANGES = TypeAdapter(dict[str, Change])


@dataclass(frozen=True)
class State:
    progress: Progress = field(default_factory=Progress)
    changes: dict[str, Change] = field(default_factory=dict)
    memories: dict[str, bytes] = field(default_factory=dict)  # by policy name
    setup: RecordedEpoch | None = None  # release 0.1 kept neither this nor the budget
    budget: float | None = None


def read_state(folder: Path) -> State:
    """What is stored now. Safe to call beside a running controller."""
    path = folder / FILE_NAME
    values = {}
    with (
        closing(database.open_to_read(path, FORMAT)) as connection,
        database.damage_reported(path, FORMAT),
    ):
        for key, value, crc in connection.execute("SELECT key, value, crc FROM state"):
            if _crc(key, value) != crc:
                raise ValueError(f"the checksum of {key!r} is wrong")
            values[key] = value
        return State(
            TypeAdapter(Progress).validate_json(values.pop("progress", "{}")),
            _CHANGES.validate_json(values.pop("changes", "{}")),
            {key.removeprefix(_MEMORY): values[key] for key in values if key.startswith(_MEMORY)},
            _setup_from(values["setup"]) if "setup" in values else None,
            float(values["budget"]) if "budget" in values else None,
        )


def _setup_from(data: bytes) -> RecordedEpoch:
    try:
        return RecordedEpoch.FromString(data)
    except DecodeError:
        raise ValueError("its setup cannot be read") from None


class StateStore:
    """Each method commits, or raises sqlite3.Error and leaves the earlier value."""

    def __init__(self, connection: sqlite3.Connection, found: State) -> None:
        self._connection = connection
        self.found = found

    def save_progress(self, progress: Progress) -> None:
        self._put("progress", json.dumps(vars(progress)).encode())

    def save_changes(self, changes: dict[str, Change]) -> None:
        self._put("changes", _CHANGES.dump_json(changes))

    def save_scenario(self, setup: RecordedEpoch, budget: float) -> None:
        self._put("setup", setup.SerializeToString())
        self._put("budget", repr(float(budget)).encode())

    def save_memory(self, policy: str, memory: bytes) -> None:
        self._put(_MEMORY + policy, memory)

    def _put(self, key: str, value: bytes) -> None:
        self._connection.execute(
            # Before SQLite 3.35, an upsert must name its key.
            "INSERT INTO state VALUES (?, ?, ?) "
            "ON CONFLICT (key) DO UPDATE SET value = excluded.value, crc = excluded.crc",
            (key, value, _crc(key, value)),
        )


@contextmanager
def open_state(folder: Path) -> Iterator[StateStore]:
    """Take the store in `folder` for this controller alone, making it if there is none."""
    path = folder / FILE_NAME
    with database.sole_writer(path, FORMAT):
        found = read_state(folder)
        with database.open_to_write(path, FORMAT) as connection:
            store = StateStore(connection, found)
            store.save_progress(found.progress)  # a failure now is an error, not a warning
            yield store


def _crc(key: str, value: bytes) -> int:
    return zlib.crc32(value, zlib.crc32(str(key).encode()))
