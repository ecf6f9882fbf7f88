"""What `ucran check` takes to load a large request trace, against release 0.1 in the same run."""

import gzip
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import harness  # noqa: F401 (makes `support` importable)
from support import release

REQUESTS = 2_000_000
FUNCTIONS, MINUTES, WIDE_REQUESTS = 2_000, 1_440, 3_000_000
UCRAN = [sys.executable, "-P", "-m", "ucran"]


class Usage(NamedTuple):
    exit_code: int
    output: str
    cpu_s: float
    peak_mb: float

    def __str__(self) -> str:
        return f"{self.cpu_s:.1f} s of CPU, {self.peak_mb:.0f} MB"


def write_traces(folder: Path) -> None:
    draws = np.random.default_rng(0)
    milliseconds = np.sort(draws.integers(0, 7 * 86_400_000, REQUESTS))
    times = np.datetime_as_string(np.datetime64("2024-03-01", "ms") + milliseconds)
    users, services = draws.integers(0, 50_000, REQUESTS), draws.zipf(1.3, REQUESTS) % 5_000
    with (folder / "list.csv").open("w") as file:
        file.write("timestamp,user,service\n")
        file.writelines(map("{},user{},svc{}\n".format, times, users.tolist(), services.tolist()))

    share = 1 / np.arange(1, FUNCTIONS + 1).repeat(MINUTES)
    counts = draws.multinomial(WIDE_REQUESTS, share / share.sum()).reshape(FUNCTIONS, MINUTES)
    header = ",".join(["HashFunction", *map(str, range(1, MINUTES + 1))])
    for name, scale in (("wide.csv", 1), ("requests.csv", 300)):
        rows = np.column_stack([np.arange(FUNCTIONS), counts * scale])
        np.savetxt(folder / name, rows, "%d", ",", header=header, comments="")

    (folder / "rows.csv").write_text("time,service\n" + "1700000000,a\n" * 5_000_001)
    megabyte = gzip.compress((b"1700000000," + b"a" * 88 + b"\n") * 10_000)
    (folder / "bytes.csv.gz").write_bytes(gzip.compress(b"time,service\n") + megabyte * 1000)


def check(trace: Path, command: list[str] = UCRAN, env: dict[str, str] | None = None) -> Usage:
    arguments = [*command, "check", "campus", f"--set=demand.trace={trace}", "--json"]
    with tempfile.TemporaryFile("w+") as output:
        child = subprocess.Popen(arguments, stdout=output, stderr=output, env=env)
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        last_line = output.read().splitlines()[-1]
    cpu_s = usage.ru_utime + usage.ru_stime
    return Usage(child.returncode, last_line, cpu_s, usage.ru_maxrss / 1024)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # A child's peak memory starts from its parent's, so another process writes the files.
        subprocess.run([sys.executable, __file__, folder], check=True)
        before = check(folder / "list.csv", release.UCRAN, release.environment())
        now = check(folder / "list.csv")
        old, new = json.loads(before.output), json.loads(now.output)
        assert new["inputs"]["requests"]["requests"] == REQUESTS
        assert all(new[key] == old[key] for key in ("tasks_per_slot", "median_snr_db"))
        print(f"{REQUESTS:,} requests: {now}; release 0.1: {before}")
        print(f"  time {now.cpu_s / before.cpu_s:.2f}, memory {now.peak_mb / before.peak_mb:.2f}")

        wide = check(folder / "wide.csv")
        assert json.loads(wide.output)["inputs"]["requests"]["requests"] == WIDE_REQUESTS
        print(f"{WIDE_REQUESTS:,} requests in a column per minute: {wide}")

        for trace in ("rows.csv", "bytes.csv.gz", "requests.csv"):
            refused = check(folder / trace)
            assert (refused.exit_code, "limit" in refused.output) == (2, True), refused.output
            print(f"refusing too many {trace.split('.')[0]}: {refused}")


if __name__ == "__main__":
    if sys.argv[1:]:
        write_traces(Path(sys.argv[1]))
    else:
        main()
