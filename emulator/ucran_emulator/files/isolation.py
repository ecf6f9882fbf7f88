"""Running a reader in a process of its own, with limits on its memory and CPU time.

The libraries for MATLAB, HDF5, Parquet and workbooks believe what a file says about itself. A
damaged one can crash them, and a small one can make them unpack gigabytes.
"""

import contextlib
import json
import os
import pkgutil
import resource
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from ucran_model import InputError

_MEMORY_BYTES = 2**30
_CPU_S = 120
_REFUSED = 2
_GAVE_UP = "the file is damaged, or unpacks to more than the limit; save it again, or cut it down"
# Each thread, and Arrow's own allocator, would reserve memory that counts toward the limit.
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "ARROW_DEFAULT_MEMORY_POOL": "system",
}


def run_isolated(reader: Callable[..., bytes], *arguments: Any) -> bytes:
    """What `reader(*arguments)` returns or refuses. The arguments must be fit for JSON."""
    child = subprocess.run(
        [sys.executable, "-P", "-m", __name__, f"{reader.__module__}:{reader.__name__}"],
        input=json.dumps(arguments).encode(),
        capture_output=True,
        check=False,
        env=os.environ | _ENVIRONMENT,
    )
    if child.returncode == _REFUSED:
        raise InputError(child.stdout.decode())
    if child.returncode < 0:
        raise InputError(_GAVE_UP)
    if child.returncode:
        raise RuntimeError(f"{reader.__name__} failed: {child.stderr.decode(errors='replace')}")
    return child.stdout


def allow_memory(extra_bytes: int) -> None:
    """For an isolated reader that has learnt how much it needs beyond the usual."""
    _limit(resource.RLIMIT_DATA, _MEMORY_BYTES + extra_bytes)


def _limit(kind: int, amount: int) -> None:
    with contextlib.suppress(ValueError):  # a tighter limit is in force already
        resource.setrlimit(kind, (amount, resource.getrlimit(kind)[1]))


def _main() -> int:
    reader = pkgutil.resolve_name(sys.argv[1])
    _limit(resource.RLIMIT_CORE, 0)
    _limit(resource.RLIMIT_CPU, _CPU_S)
    allow_memory(0)
    try:
        sys.stdout.buffer.write(reader(*json.load(sys.stdin)))
    except (InputError, MemoryError) as error:
        cause = str(error) if isinstance(error, InputError) else _GAVE_UP
        sys.stdout.buffer.write(cause.encode(errors="replace"))
        return _REFUSED
    return 0


if __name__ == "__main__":
    sys.exit(_main())
