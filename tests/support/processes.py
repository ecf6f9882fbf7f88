"""Running real `ucran` processes, and waiting on what they do."""

import contextlib
import signal
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from ucran.launcher.ports import LoopbackPorts

RESERVED_PORTS = LoopbackPorts()
UCRAN = [sys.executable, "-m", "ucran"]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def ucran(*arguments, expect=0, timeout=200, **options):
    """Run one command to its end, and check its exit code."""
    command = [*UCRAN, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def wait_for(condition, what="the condition", timeout_s=90):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + timeout_s
    while True:
        used_s = time.thread_time()
        if value := condition():
            return value
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        # A costly condition, such as a scrape, must not take the cores from what it waits for.
        time.sleep(0.02 + min(5 * (time.thread_time() - used_s), 0.1))


def free_address():
    """No other test is given its port before this one has ended."""
    return str(RESERVED_PORTS.take())


def fetch(url):
    with _DIRECT.open(url, timeout=5) as response:
        return response.read().decode()


def scrape(address):
    """Samples keyed as `name` or `name{label=value,...}`; empty while nothing answers."""
    try:
        text = fetch(f"http://{address}/metrics")
    except OSError:
        return {}
    samples = {}
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            labels = ",".join(f"{key}={value}" for key, value in sorted(sample.labels.items()))
            samples[sample.name + (f"{{{labels}}}" if labels else "")] = sample.value
    return samples


class Process(subprocess.Popen):
    """A background process whose output so far is in `log`."""

    def __init__(self, command, log_path, **options):
        self._log_path = log_path
        with log_path.open("wb") as output:
            options = {"stdout": output, "stderr": output, "stdin": subprocess.DEVNULL} | options
            super().__init__([str(part) for part in command], **options)

    @property
    def log(self):
        return self._log_path.read_text(errors="replace")

    def stop(self):
        self.terminate()
        self.send_signal(signal.SIGCONT)
        try:
            self.wait(10)
        except subprocess.TimeoutExpired:
            self.kill()
            self.wait()


class Processes(contextlib.ExitStack):
    """Starts processes, and ends every one of them on exit."""

    def start(self, *command, **options):
        folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        process = Process(command, folder / "log", **options)
        self.callback(process.stop)
        return process

    def ucran(self, *arguments, **options):
        return self.start(*UCRAN, *arguments, **options)
