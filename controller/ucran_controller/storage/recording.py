"""Recordings: the messages of recording.proto, compressed, in one SQLite file.

zlib's checksum makes damage inside a row show. A restarted controller appends a new epoch.
"""

import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TypeVar

import structlog
from google.protobuf.message import DecodeError, Message

from ucran_controller.storage import database
from ucran_model import InputError
from ucran_protos.v1.recording_pb2 import RecordedEnding, RecordedEpoch, RecordedSlot

log = structlog.get_logger()

FORMAT = database.Format(
    name="recording",
    application_id=int.from_bytes(b"ucrR"),
    version=1,
    schema=";".join(
        f"CREATE TABLE {table} (slot INTEGER, body BLOB NOT NULL)"
        for table in ("epochs", "slots", "endings")
    ),
)
_TABLES = {RecordedEpoch: "epochs", RecordedSlot: "slots", RecordedEnding: "endings"}
_ROW_OVERHEAD_BYTES = 8192  # the pages that one more row may leave partly empty
_MAX_ROW_BYTES = 2**30

_Row = TypeVar("_Row", RecordedEpoch, RecordedSlot, RecordedEnding)


class Recorder:
    """Stops at its size limit, keeping the start: a replay needs every slot before its own."""

    def __init__(self, connection: sqlite3.Connection, limit_bytes: float) -> None:
        self._connection, self._limit_bytes = connection, limit_bytes
        self._page_bytes: int = connection.execute("PRAGMA page_size").fetchone()[0]
        self.full = False

    def append(self, row: RecordedEpoch | RecordedSlot | RecordedEnding) -> None:
        """Commit one row, or raise sqlite3.Error."""
        if self.full:
            return
        body = zlib.compress(row.SerializeToString(), level=1)
        used_bytes = self._connection.execute("PRAGMA page_count").fetchone()[0] * self._page_bytes
        if used_bytes + len(body) + _ROW_OVERHEAD_BYTES > self._limit_bytes:
            self.full = True
            log.warning("the recording is at its size limit and has stopped", bytes=used_bytes)
            return
        slot = row.slot if isinstance(row, RecordedSlot) else None
        self._connection.execute(f"INSERT INTO {_TABLES[type(row)]} VALUES (?, ?)", (slot, body))


@contextmanager
def open_recorder(path: Path, limit_bytes: float) -> Iterator[Recorder]:
    with database.sole_writer(path, FORMAT):
        with closing(Recording(path)) as earlier:
            if slots := len(earlier):
                log.warning("adding to an existing recording", file=str(path), earlier_slots=slots)
        with closing(database.open_to_write(path)) as connection:
            yield Recorder(connection, limit_bytes)


class Recording:
    """Reads a recording as it stood when it was opened, even while a controller adds to it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._connection = database.open_to_read(path, FORMAT)
        self._connection.execute("BEGIN")
        self._setups = {(each.epoch, each.revision): each for each in self._rows(RecordedEpoch)}
        # As each began. A reload may change the catalogue and the settings: see `setup_of`.
        self.epochs = dict[int, RecordedEpoch]()
        for setup in self._setups.values():
            self.epochs.setdefault(setup.epoch, setup)

    def setup_of(self, row: RecordedSlot) -> RecordedEpoch:
        """The catalogue and the settings under which a slot ran. Raises KeyError if damaged."""
        return self._setups[row.epoch, row.revision]

    def close(self) -> None:
        self._connection.close()

    def __len__(self) -> int:
        count: int = self._connection.execute("SELECT count(*) FROM slots").fetchone()[0]
        return count

    def slots(self) -> Iterator[RecordedSlot]:
        """In the order in which they ran. A slot that a crash cut short runs again."""
        return self._rows(RecordedSlot)

    def endings(self) -> Iterator[RecordedEnding]:
        return self._rows(RecordedEnding)

    def runs_of(self, number: int) -> list[RecordedSlot]:
        """Slot `number` in each epoch that ran it, the latest last. There is at least one."""
        first, last = self._connection.execute("SELECT min(slot), max(slot) FROM slots").fetchone()
        in_range = first is not None and first <= number <= last
        if in_range and (runs := list(self._rows(RecordedSlot, f"WHERE slot = {number:d}"))):
            return runs
        span = "it is empty" if first is None else f"it has slots {first} to {last}"
        raise InputError(f"{self.path} has no slot {number}; {span}")

    def _rows(self, kind: type[_Row], condition: str = "") -> Iterator[_Row]:
        query = f"SELECT body FROM {_TABLES[kind]} {condition} ORDER BY rowid"
        with database.damage_reported(self.path, FORMAT):
            for (body,) in self._connection.execute(query):
                row = kind()
                _unpack(body, row)
                yield row


def _unpack(body: bytes, row: Message) -> None:
    inflater = zlib.decompressobj()
    try:
        row.ParseFromString(inflater.decompress(body, _MAX_ROW_BYTES))
    except (zlib.error, DecodeError) as error:
        raise ValueError(f"a row cannot be read ({error})") from None
    if not inflater.eof:
        raise ValueError("a row is cut short, or too large")
