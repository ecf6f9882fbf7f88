"""Say at once if the pinned libraries have no wheels here. Any Python 3 can run this file."""

import platform
import sys

PYTHONS = ((3, 11), (3, 14))
MACHINES = {"Linux": ("x86_64", "aarch64"), "Darwin": ("arm64",)}
SUPPORTED = (
    "ucran needs Python 3.11 to 3.14, on Linux (x86-64 or ARM64, also under WSL) or on a Mac with "
    "Apple silicon. Anywhere else, `docker compose up` works."
)


def obstacle(version, system, machine):
    """Why the pins cannot be installed from wheels, or None."""
    if not PYTHONS[0] <= version <= PYTHONS[1]:
        number = ".".join(map(str, version))
        return "This is Python " + number + "; name another with `make PYTHON=python3.13`."
    if (system, machine) == ("Darwin", "x86_64"):
        return "This is an Intel Mac, or a Python that runs under Rosetta."
    if machine not in MACHINES.get(system, ()):
        return "This is " + system + " on " + machine + "."
    return None


if __name__ == "__main__":
    why = obstacle(sys.version_info[:2], platform.system(), platform.machine())
    if why:
        sys.exit("\n".join([why, SUPPORTED, "`make FROM_SOURCE=1` tries to build, for hours."]))
