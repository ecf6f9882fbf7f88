"""Recordings: the messages of recording.proto, compressed, in one SQLite file.

zlib's checksum makes damage inside a row show. A restarted controller appends a new epoch.
"""

import sqlite3
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import structlog
from google.protobuf.message import DecodeError, Message

from ucran_controller.storage import database
from ucran_model import InputError
from ucran_protos.v1.recording_pb2 import RecordedEnding, RecordedEpoch, RecordedSlot

log = structlog.get_logger()

FORMAT = database.Format(
    name="recording",
    application_id=int.from_bytes(b"ucrR"),
    schema=";".join(
        f"CREATE TABLE {table} (slot INTEGER, body BLOB NOT NULL)"
        for table in ("epochs", "slots", "endings")
    ),
    # 2: release 0.1 would misread standing timing and reloads.
    migrations=("ALTER TABLE slots ADD COLUMN time_s REAL",),
)
_TABLES = {RecordedEpoch: "epochs", RecordedSlot: "slots", RecordedEnding: "endings"}
_ROW_OVERHEAD_BYTES = 8192  # the pages that one more row may leave partly empty
_MAX_ROW_BYTES = 2**30
_MOST_WAITING_BYTES = 64 * 2**20
_CATCH_UP_ROWS = 50  # with each new one, so that no slot is held up for long

Keep: TypeAlias = Literal["first", "latest"]

_Row = TypeVar("_Row", RecordedEpoch, RecordedSlot, RecordedEnding)


class _Packed(NamedTuple):
    table: str
    body: bytes
    keys: dict[str, float | None]  # the columns by which a slot is found


class Recorder:
    """At its size limit it either stops, keeping the `first` slots, or drops the oldest."""

    def __init__(self, connection: sqlite3.Connection, limit_bytes: float, keep: Keep) -> None:
        self._connection, self._limit_bytes, self._keep = connection, limit_bytes, keep
        self._page_bytes = self._pragma("page_size")
        self._waiting: deque[_Packed] = deque()  # for room on the disk
        self._waiting_bytes = 0
        self.lost_rows = 0
        self.full = False

    def append(self, *rows: RecordedEpoch | RecordedSlot | RecordedEnding) -> None:
        """Commit `rows`, or raise sqlite3.Error and keep them for the next call."""
        for row in () if self.full else rows:
            # Without its epoch's row no later slot could be read, so that one always waits.
            if self._waiting_bytes > _MOST_WAITING_BYTES and isinstance(row, RecordedSlot):
                self.lost_rows += 1
                continue
            body = zlib.compress(row.SerializeToString(), level=1)
            keys: dict[str, float | None] = {}
            if isinstance(row, RecordedSlot):
                keys = {"slot": row.slot, "time_s": row.time_s or None}
            self._waiting.append(_Packed(_TABLES[type(row)], body, keys))
            self._waiting_bytes += len(body)
        self._write(_CATCH_UP_ROWS)

    def close(self) -> None:
        with suppress(sqlite3.Error):
            self._write(len(self._waiting))
        if missing := self.lost_rows + len(self._waiting):
            log.error("the recording lacks rows that could not be written", rows=missing)

    def _write(self, count: int) -> None:
        for row in list(islice(self._waiting, count)):
            while self._used_bytes() + len(row.body) + _ROW_OVERHEAD_BYTES > self._limit_bytes:
                if self._keep == "first" or not self._drop_oldest_slot():
                    self.full = True
                    self._waiting.clear()
                    used = self._used_bytes()
                    log.warning("the recording is at its size limit and has stopped", bytes=used)
                    return
            values = row.keys | {"body": row.body}
            names, marks = ", ".join(values), ", ".join(f":{name}" for name in values)
            self._connection.execute(f"INSERT INTO {row.table} ({names}) VALUES ({marks})", values)
            self._waiting_bytes -= len(self._waiting.popleft().body)

    def _drop_oldest_slot(self) -> bool:
        """Also drops what only that slot needed. The last slot stays, so that rowids rise on."""
        execute = self._connection.execute
        oldest = execute("SELECT rowid, body FROM slots ORDER BY rowid LIMIT 2").fetchall()
        if len(oldest) < 2:
            return False
        dropped, first = (_setup_key(body, RecordedSlot()) for _, body in oldest)
        execute("DELETE FROM slots WHERE rowid = ?", [oldest[0][0]])
        if first[0] != dropped[0]:
            for rowid, body in execute("SELECT rowid, body FROM endings").fetchall():
                if _setup_key(body, RecordedEnding())[0] == dropped[0]:
                    execute("DELETE FROM endings WHERE rowid = ?", [rowid])
        if first != dropped:
            for rowid, body in execute("SELECT rowid, body FROM epochs ORDER BY rowid").fetchall():
                if _setup_key(body, RecordedEpoch()) == first:
                    execute("DELETE FROM epochs WHERE rowid < ?", [rowid])
                    break
        return True

    def _used_bytes(self) -> int:
        return (self._pragma("page_count") - self._pragma("freelist_count")) * self._page_bytes

    def _pragma(self, name: str) -> int:
        return int(self._connection.execute(f"PRAGMA {name}").fetchone()[0])


def _setup_key(body: bytes, row: RecordedEpoch | RecordedSlot | RecordedEnding) -> tuple[int, int]:
    """The (epoch, revision) of a stored row; zeros if it is damaged."""
    with suppress(ValueError):
        _unpack(body, row)
    return row.epoch, getattr(row, "revision", 0)


@contextmanager
def open_recorder(path: Path, limit_bytes: float, keep: Keep = "first") -> Iterator[Recorder]:
    with database.sole_writer(path, FORMAT):
        with closing(Recording(path)) as earlier:
            if slots := len(earlier):
                log.warning("adding to an existing recording", file=str(path), earlier_slots=slots)
        with (
            database.open_to_write(path, FORMAT) as connection,
            closing(Recorder(connection, limit_bytes, keep)) as recorder,
        ):
            yield recorder


class Span(NamedTuple):
    """Slots of a recording. Both ends count, and None allows any."""

    slots: tuple[int, int] | None = None
    times_s: tuple[float, float] | None = None  # Unix time
    epoch: int | None = None


class Recording:
    """Reads a recording as it stood when it was opened, even while a controller adds to it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._connection = database.open_to_read(path, FORMAT)
        self._connection.execute("BEGIN")
        self._time_column = "time_s" if database.version_of(self._connection) > 1 else "NULL"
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

    @property
    def is_cut(self) -> bool:
        """Whether its first slots were dropped to make room for the latest."""
        return bool(self._connection.execute("SELECT min(rowid) > 1 FROM slots").fetchone()[0])

    def slots(self) -> Iterator[RecordedSlot]:
        """In the order in which they ran. A slot that a crash cut short runs again."""
        return self._rows(RecordedSlot)

    def endings(self) -> Iterator[RecordedEnding]:
        return self._rows(RecordedEnding)

    def runs_of(self, number: int) -> list[RecordedSlot]:
        """Slot `number` in each epoch that ran it, the latest last. There is at least one."""
        if runs := list(self._rows(RecordedSlot, f"WHERE slot = {number:d}")):
            return runs
        raise InputError(f"{self.path} has no slot {number}; {self._extent(Span())}")

    def times_s(self) -> tuple[float, float]:
        """The Unix times of its earliest and its latest slot."""
        query = f"SELECT min({self._time_column}), max({self._time_column}) FROM slots"
        first_s, last_s = self._connection.execute(query).fetchone()
        if first_s is None:
            raise InputError(
                f"{self.path} has no clock times, as a simulation or release 0.1 made it; "
                "name slots instead"
            )
        return first_s, last_s

    def around(
        self, span: Span
    ) -> tuple[RecordedSlot | None, Iterator[tuple[RecordedSlot, bool]], Iterator[RecordedSlot]]:
        """The row before `span`; those from its first to its last, each with whether it is in
        the span; and those after."""
        tests = {"slot": span.slots, self._time_column: span.times_s}
        where = " AND ".join(f"{name} BETWEEN ? AND ?" for name, ends in tests.items() if ends)
        values = [end for ends in tests.values() for end in ends or ()]
        query = f"SELECT rowid FROM slots WHERE {where or 1}"
        rowids = {rowid for (rowid,) in self._connection.execute(query, values)}
        if span.epoch is not None:
            rowids = {each for each in rowids if (at := self._at(each)) and at.epoch == span.epoch}
        if not rowids:
            raise InputError(f"{self.path} has no such slot; {self._extent(span)}")
        first, last = min(rowids), max(rowids)
        rows = self._rows(RecordedSlot, f"WHERE rowid BETWEEN {first} AND {last}")
        inside = ((row, rowid in rowids) for rowid, row in enumerate(rows, first))
        return self._at(first - 1), inside, self._rows(RecordedSlot, f"WHERE rowid > {last}")

    def _at(self, rowid: int) -> RecordedSlot | None:
        return next(self._rows(RecordedSlot, f"WHERE rowid = {rowid}"), None)

    def _extent(self, span: Span) -> str:
        first, last = self._connection.execute("SELECT min(slot), max(slot) FROM slots").fetchone()
        if first is None:
            return "it is empty"
        extent = f"it has slots {first} to {last}"
        if span.times_s:
            times = (datetime.fromtimestamp(each, UTC) for each in self.times_s())
            extent += ", from {:%Y-%m-%d %H:%M:%S} to {:%Y-%m-%d %H:%M:%S} UTC".format(*times)
        if span.epoch is not None:
            extent += f", and the epochs {', '.join(map(str, list(self.epochs)[-10:]))}"
        return extent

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
