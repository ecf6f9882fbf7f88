"""A small service that really computes: it stretches each upload into a key, with PBKDF2.

    python example_service.py PORT

`POST /?cycles=N` asks for about N cycles of work. Nothing holds a plain process to the CPU that it
has reserved, so this one holds itself to UCRAN_SERVICE_CPU_HZ. As a cloud, it takes the time that
the upload needs at --backbone. It uses only Python's own library.
"""

import argparse
import contextlib
import hashlib
import math
import os
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

_CYCLES_PER_ROUND = 1_000
_USUAL_CYCLES, _MOST_CYCLES = 5e6, 1e11


class ExampleServer(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, port: int, cpu_hz: float, backbone_bps: float, tally: Path | None) -> None:
        """The file `tally` gains a byte for each request, so it outlasts the process."""
        super().__init__(("127.0.0.1", port), _ServiceHandler)
        self.cpu_hz, self.backbone_bps, self.tally = cpu_hz, backbone_bps, tally


class _ServiceHandler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm, wbufsize = "HTTP/1.1", True, -1
    server: ExampleServer

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):
            super().handle()

    def do_GET(self) -> None:
        self._answer(200 if self.path == "/healthz" else 404, "")

    def do_POST(self) -> None:
        start_s, server = time.monotonic(), self.server
        upload = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if server.tally:
            with server.tally.open("ab") as file:
                file.write(b".")
        try:
            cycles = float(parse_qs(urlsplit(self.path).query).get("cycles", [_USUAL_CYCLES])[0])
        except ValueError:
            cycles = math.nan
        if not 0 <= cycles <= _MOST_CYCLES:
            self._answer(400, f"cycles must be from 0 to {_MOST_CYCLES:g}\n")
            return
        key = hashlib.pbkdf2_hmac("sha256", upload, b"ucran", 1 + int(cycles / _CYCLES_PER_ROUND))
        end_s = start_s + cycles / server.cpu_hz + 8 * len(upload) / server.backbone_bps
        time.sleep(max(end_s - time.monotonic(), 0))
        self._answer(200, f"{key.hex()}\n")

    def log_message(self, format: str, *args: object) -> None:
        """A line for each request would drown the agent's log."""

    def _answer(self, status: int, text: str) -> None:
        self.send_response(status)
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text.encode())


def main() -> None:
    parser = argparse.ArgumentParser(description="A small service that really computes.")
    parser.add_argument("port", type=int)
    parser.add_argument("--backbone", type=float, default=math.inf, help="be a cloud, in bit/s")
    parser.add_argument("--tally", type=Path, help="add a byte to this file for each request")
    arguments = parser.parse_args()
    cpu_hz = float(os.environ.get("UCRAN_SERVICE_CPU_HZ", 0)) or math.inf
    with contextlib.suppress(KeyboardInterrupt):
        ExampleServer(arguments.port, cpu_hz, arguments.backbone, arguments.tally).serve_forever()


if __name__ == "__main__":
    main()
