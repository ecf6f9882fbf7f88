"""A service, or a cloud, that does what a test asks. As a program: http_service.py PORT.

It notes each request in the file `requests` of the folder that it runs in. A file `sick` there
makes /healthz fail, and /hold waits for a file `release`.
"""

import contextlib
import json
import os
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def handle(self):
        with contextlib.suppress(ConnectionError):
            super().handle()

    def do_POST(self):
        folder, (path, _, query) = self.server.folder, self.path.partition("?")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if path == "/healthz":
            return self.answer(503 if (folder / "sick").exists() else 200)
        with (folder / "requests").open("a") as file:
            print(self.path, file=file)
        if path == "/stream":
            self.send_response(200)
            self.send_header("Transfer-Encoding", "chunked")
            self.end_headers()
            self.wfile.write(b"6\r\nfirst\n\r\n")
        while path in ("/hold", "/stream") and not (folder / "release").exists():
            time.sleep(0.01)
        if path == "/stream":
            return self.wfile.write(b"5\r\nlast\n\r\n0\r\n\r\n")
        time.sleep(float(query) if path == "/sleep" else 0)
        facts = {"method": self.command, "path": self.path, "headers": dict(self.headers)}
        facts |= {"body": body.hex(), "pid": os.getpid(), "arguments": sys.argv[2:]}
        return self.answer(int(query) if path == "/status" else 200, json.dumps(facts).encode())

    do_GET = do_PUT = do_POST

    def answer(self, status, body=b""):
        self.send_response(status)
        for name, value in [("Set-Cookie", "a=1"), ("Set-Cookie", "b=2"), ("Location", "/moved")]:
            self.send_header(name, value)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def server(port, folder, host="127.0.0.1"):
    started = ThreadingHTTPServer((host, port), Handler)
    started.folder = folder
    return started


if __name__ == "__main__":
    server(int(sys.argv[1]), Path(), os.environ.get("HOST", "127.0.0.1")).serve_forever()
