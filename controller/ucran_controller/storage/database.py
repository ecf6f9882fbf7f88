"""SQLite files that are created whole, checked before they are written, and have one writer."""

import fcntl
import os
import shutil
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import structlog

from ucran_controller.storage import write_ahead
from ucran_model import InputError

log = structlog.get_logger()


class Format(NamedTuple):
    name: str  # for messages
    application_id: int
    schema: str  # of version 1
    migrations: tuple[str, ...]  # the SQL from each version to the next

    @property
    def version(self) -> int:
        return 1 + len(self.migrations)


@contextmanager
def damage_reported(path: Path, kind: Format) -> Iterator[None]:
    """Turn whatever goes wrong while reading `path` into advice."""
    try:
        yield
    except InputError:
        raise
    except (sqlite3.Error, ValueError, TypeError) as error:
        if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_CANTOPEN", "SQLITE_IOERR")):
            raise InputError(f"{path}: {error}; check its permissions and the disk") from None
        raise InputError(
            f"{path} is damaged, or is not a ucran {kind.name}: {error}. It was left as it is; "
            "restore a copy, or move it away to start afresh"
        ) from None


def open_to_read(path: Path, kind: Format) -> sqlite3.Connection:
    """A connection that cannot change the file, whose format has been checked."""
    if not path.is_file():
        raise InputError(f"{path}: no such {kind.name}")
    # A writer has checked the log, and keeps changing it.
    if not _has_writer(path) and _has_torn_log(path):
        log.warning("the write-ahead log is damaged; reading its sound part", file=f"{path}-wal")
    # Reading through a write-ahead log makes files beside it, which a read-only folder forbids.
    frozen = not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists()
    with damage_reported(path, kind):
        if path.stat().st_size == 0:  # SQLite would take it for new, and delete its log
            raise ValueError("it is empty")
        uri = f"{path.resolve().as_uri()}?mode=ro&immutable={int(frozen)}"
        connection = sqlite3.connect(uri, uri=True)
        try:
            _check_format(connection, path, kind)
        except BaseException:
            connection.close()
            raise
    return connection


def version_of(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def _check_format(connection: sqlite3.Connection, path: Path, kind: Format) -> None:
    if connection.execute("PRAGMA application_id").fetchone()[0] != kind.application_id:
        raise ValueError("its header is missing or foreign")
    if not 1 <= (version := version_of(connection)) <= kind.version:
        raise InputError(
            f"{path} has format {version}, but this ucran reads 1 to {kind.version}; upgrade ucran"
        )
    if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        raise ValueError(verdict)


@contextmanager
def sole_writer(path: Path, kind: Format) -> Iterator[None]:
    """Make sure that `path` exists, and that no other controller uses it meanwhile."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # The kernel drops this lock when the process dies, however it dies.
        lock = _lock_of(path).open("a")
    except OSError as error:
        raise InputError(f"cannot keep a {kind.name} at {path}: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{path} is in use by another controller; stop that one, or choose another path"
            ) from None
        if not path.exists():
            _create(path, kind)
        if _has_torn_log(path):
            _keep_sound_part(path, kind)
        yield


def _lock_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.lock")


def _has_writer(path: Path) -> bool:
    try:
        with _lock_of(path).open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _has_torn_log(path: Path) -> bool:
    try:
        return write_ahead.is_damaged(Path(f"{path}-wal"))
    except FileNotFoundError:
        return False


def _keep_sound_part(path: Path, kind: Format) -> None:
    """Copy the file and its torn log aside, and have SQLite take in the log up to the damage."""
    wal = Path(f"{path}-wal")
    # Named by its content, so that starting again and again does not fill the disk.
    copy = path.with_name(f"{path.name}.damaged-{zlib.crc32(wal.read_bytes()):08x}")
    try:
        shutil.copyfile(path, copy)
        shutil.copyfile(wal, f"{copy}-wal")
    except OSError as error:
        raise InputError(f"{wal} is damaged, and no copy can be kept: {error.strerror}") from None
    open_to_read(path, kind).close()  # what is still unsound is refused, and left as it is
    with _unwritable_reported(path), closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    log.warning(
        f"the write-ahead log was damaged; the {kind.name} goes on from its sound part",
        file=str(wal),
        copy=str(copy),
    )


@contextmanager
def _unwritable_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise InputError(
            f"cannot write {path}: {error} (SQLite {sqlite3.sqlite_version})"
        ) from None


@contextmanager
def open_to_write(path: Path, kind: Format) -> Iterator[sqlite3.Connection]:
    """A connection on which each statement commits, and survives the death of the process.

    A file of an earlier version is brought up to date first.
    """
    with (
        _unwritable_reported(path),
        closing(sqlite3.connect(path, isolation_level=None)) as connection,
    ):
        # With a write-ahead log, a power cut may then lose the last commits but damages nothing.
        connection.execute("PRAGMA synchronous = NORMAL")
        # All of the migration or none. Even an empty one shows that the file can be written.
        steps = ";".join(kind.migrations[version_of(connection) - 1 :])
        connection.executescript(f"BEGIN; {steps}; PRAGMA user_version = {kind.version}; COMMIT")
        connection.execute("PRAGMA busy_timeout = 20")  # from now on, a slot would have to wait
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        yield connection


def _create(path: Path, kind: Format) -> None:
    """Build the file under another name, so that an empty one at `path` always means damage."""
    draft = path.with_name(f".{path.name}.new")
    try:
        # A log left by a file that was moved away must not be replayed into the new one.
        for leftover in (draft, Path(f"{path}-shm")):
            leftover.unlink(missing_ok=True)
        if (orphan := Path(f"{path}-wal")).exists():
            orphan.replace(f"{path}-wal.orphan")
        with closing(sqlite3.connect(draft)) as connection:
            connection.executescript(
                f"PRAGMA application_id = {kind.application_id};"
                f"PRAGMA user_version = 1; {kind.schema}; PRAGMA journal_mode = WAL"
            )
        draft.replace(path)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"cannot create {path}: {error}") from None
