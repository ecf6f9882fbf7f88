"""Standard output and error, on full disks, closed pipes and readers that have stalled.

A log that cannot be written loses lines, and never ends or holds up the process. A result that
cannot be written ends the command with one line that says why.
"""

import atexit
import errno
import io
import os
import select
import signal
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, TextIO

_BACKLOG_BYTES = 2**20
_LAST_LINES_WITHIN_S = 2.0
_OF_THE_MACHINE = (
    *(errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO),
    *(errno.EROFS, errno.EACCES, errno.EMFILE, errno.ENFILE),
)


class _Descriptor(io.RawIOBase):
    def __init__(self, fd: int) -> None:
        self._fd = fd

    def fileno(self) -> int:
        return self._fd

    def isatty(self) -> bool:
        return os.isatty(self._fd)

    def writable(self) -> bool:
        return True

    def _write_all(self, data: bytes) -> None:
        while data:
            try:
                data = data[os.write(self._fd, data) :]
            except BlockingIOError:  # whoever shares the descriptor may have made it so
                select.select([], [self._fd], [])


class LogWriter(_Descriptor):
    """Writes at once where that cannot block, and otherwise from a thread and a bounded backlog."""

    def __init__(self, fd: int) -> None:
        super().__init__(fd)
        self.lost_lines = 0  # since the last that got through
        self._lock = threading.RLock()
        self._backlog: deque[bytes] = deque()
        self._backlog_bytes = 0
        self._draining: threading.Thread | None = None
        atexit.register(self._await_backlog)

    def write(self, buffer: Any) -> int:
        data = bytes(buffer)
        with self._lock:
            if self._backlog_bytes > _BACKLOG_BYTES:
                self.lost_lines += data.count(b"\n")
            elif not self._backlog and len(data) <= select.PIPE_BUF and self._has_room():
                self._put(data)
            else:
                self._backlog.append(data)
                self._backlog_bytes += len(data)
                if len(self._backlog) == 1:
                    self._draining = threading.Thread(target=self._drain, daemon=True)
                    self._draining.start()
        return len(data)

    def _has_room(self) -> bool:
        return bool(select.select([], [self._fd], [], 0)[1])

    def _put(self, data: bytes, is_news: bool = True) -> None:
        try:
            self._write_all(data)
        except OSError:
            self.lost_lines += data.count(b"\n")
        else:
            self.lost_lines *= not is_news

    def _drain(self) -> None:
        while True:
            self._put(self._backlog[0], is_news=False)
            with self._lock:
                self._backlog_bytes -= len(self._backlog.popleft())
                if not self._backlog:
                    return

    def _await_backlog(self) -> None:
        if self._draining:
            self._draining.join(_LAST_LINES_WITHIN_S)


class _ResultWriter(_Descriptor):
    _has_failed = False

    def write(self, buffer: Any) -> int:
        data = bytes(buffer)
        try:
            if not self._has_failed:  # or the interpreter's last flush would fail again
                self._write_all(data)
        except OSError as error:
            self._has_failed = True
            print(f"ucran: cannot write the output: {error.strerror}", file=sys.stderr)
            # Not an OSError, which Click and Rich would turn into exit code 1.
            sys.exit(128 + signal.SIGPIPE if error.errno == errno.EPIPE else 2)
        return len(data)


@contextmanager
def guarded_streams() -> Iterator[None]:
    """For a whole command. It also explains a file that the machine will not let it write."""
    for fd in (0, 1, 2):
        try:
            os.fstat(fd)
        except OSError:  # closed, so the next file to be opened would be taken for it
            os.set_inheritable(os.open(os.devnull, os.O_RDONLY), True)
    # A descriptor of its own, since under TLS number 2 is led through a filter.
    sys.stderr = _text(LogWriter(os.dup(2)), by_line=True)
    sys.stdout = results = _text(_ResultWriter(1), by_line=os.isatty(1) or _is_unbuffered())
    try:
        yield
    except OSError as error:
        if error.errno not in _OF_THE_MACHINE:
            raise
        where = f"{error.filename!r}" if error.filename else "cannot read or write a file"
        print(f"ucran: {where}: {error.strerror}", file=sys.stderr)
        sys.exit(2)
    finally:
        results.flush()


def stdout_as_log() -> redirect_stdout[TextIO]:
    """While a process runs on, what it prints is a log, and no result."""
    return redirect_stdout(_text(LogWriter(1), by_line=True))


def lost_log_lines() -> int:
    """How many lines standard error has lost since the last that got through."""
    writer = getattr(getattr(sys.stderr, "buffer", None), "raw", None)
    return writer.lost_lines if isinstance(writer, LogWriter) else 0


def _is_unbuffered() -> bool:
    return bool(getattr(sys.__stdout__, "write_through", False))


def _text(raw: io.RawIOBase, by_line: bool) -> TextIO:
    # A narrower locale could not write every id.
    return io.TextIOWrapper(
        io.BufferedWriter(raw), "utf-8", "backslashreplace", line_buffering=by_line
    )
