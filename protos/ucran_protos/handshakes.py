"""Clear log lines for TLS handshakes that fail.

A bad certificate is refused inside gRPC's core, which has no callback for it (grpc/grpc#38665)
and writes the TLS library's error code to file descriptor 2, once per attempt. So that
descriptor is led through a pipe, where these lines are picked out and all others pass. This
only watches: if gRPC changes its words, its own line shows and the peer is refused all the same.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple, TextIO

import structlog

_MARK = "] Handshake failed with "


class Refusal(NamedTuple):
    cause: str
    fix: str


_REFUSALS = {
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": Refusal(
        "no certificate", "give it a folder made by `ucran certs`"
    ),
    "certificate has expired": Refusal(
        "an expired certificate", "make it a new one with `ucran certs`"
    ),
    "not yet valid": Refusal("a certificate that is not valid yet", "check this machine's clock"),
    "certificate purpose": Refusal(
        "a server's certificate", "give it a station's or an operator's"
    ),
    "CERTIFICATE_VERIFY_FAILED": Refusal(
        "another CA's certificate", "give it one from the controller's `ucran certs` folder"
    ),
    "ALERT_UNKNOWN_CA": Refusal("another CA's ca.pem", "give it the controller's ca.pem"),
    "WRONG_VERSION_NUMBER": Refusal("no certificate and no TLS", "start it with --tls"),
    "HTTP_REQUEST": Refusal("a plain HTTP request", "browsers and scrapers use the metrics port"),
}


def log_refusal(refusal: Refusal) -> None:
    # Each cause is an event of its own, so that the rate limit on one cannot hide another.
    structlog.get_logger().warning(f"refused a peer with {refusal.cause}", fix=refusal.fix)


@contextlib.contextmanager
def watch_handshakes(on_refusal: Callable[[Refusal], None] | None = log_refusal) -> Iterator[None]:
    """Call `on_refusal`, on another thread, in place of each of gRPC's lines.

    A client passes None, as its failed call says more: see `tls.explain_failure`.
    """
    read_end, write_end = os.pipe()
    os.set_blocking(write_end, False)  # a flood of handshakes loses lines, and never stalls gRPC
    with (
        os.fdopen(os.dup(2), "w", buffering=1, errors="backslashreplace") as original,
        # Python's own output needs no detour. The command line has already given it another way.
        contextlib.redirect_stderr(original if sys.stderr is sys.__stderr__ else sys.stderr),
    ):
        stderr = sys.stderr
        relay = threading.Thread(target=_relay, args=(read_end, stderr, on_refusal), daemon=True)
        relay.start()
        os.dup2(write_end, 2)
        os.close(write_end)
        try:
            yield
        finally:
            os.dup2(original.fileno(), 2)
            relay.join(1)  # a child process may still hold the pipe open


def _relay(read_end: int, stderr: TextIO, on_refusal: Callable[[Refusal], None] | None) -> None:
    with os.fdopen(read_end, errors="replace") as lines:
        for line in lines:
            if _MARK not in line:
                stderr.write(line)
            elif on_refusal:
                known = (refusal for words, refusal in _REFUSALS.items() if words in line)
                error = line.partition(_MARK)[2].strip()
                on_refusal(next(known, Refusal("a failed TLS handshake", f"look up {error}")))
