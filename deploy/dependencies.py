"""The packages that go into the images. Needs only Python 3.11 and pip."""

import argparse
import platform
import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
WHEELS = ROOT / "deploy" / "wheels"

_NOT_FOR_AGENTS = {"cvxpy", "h5py", "highspy", "matplotlib", "numba", "pyproj", "scipy"}
_NOT_FOR_AGENTS |= {"cloudpickle", "pandas", "pyarrow", "python-calamine"}
_GLIBC_MINORS = range(17, 37)  # up to Debian 12's
_LINUX_MACHINES = {"amd64": "x86_64", "arm64": "aarch64"}


def requirements(purpose: str) -> list[str]:
    """What is needed to `build` the wheel, to run an `agent`, or to run `all` commands."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    if purpose == "build":
        return list(project["build-system"]["requires"])
    left_out = _NOT_FOR_AGENTS if purpose == "agent" else set()
    return [
        requirement
        for requirement in project["project"]["dependencies"]
        if re.split(r"[^\w-]", requirement)[0] not in left_out
    ]


def download(machine: str, python_version: str) -> int:
    """Fetch wheels for the image's platform, whatever this one is. Returns pip's exit code."""
    machine = _LINUX_MACHINES.get(machine.lower(), machine)
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in _GLIBC_MINORS)]
    options = [
        f"--dest={WHEELS}",
        f"--constraint={ROOT / 'constraints.txt'}",
        f"--python-version={python_version}",
        "--only-binary=:all:",
        *(f"--platform={tag}_{machine}" for tag in tags),
    ]
    wanted = requirements("build") + requirements("all")
    return subprocess.call([sys.executable, "-m", "pip", "download", *options, *wanted])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    actions = parser.add_subparsers(dest="action", required=True)
    listing = actions.add_parser("list", help="print an image's requirements")
    listing.add_argument("purpose", choices=["agent", "all"])
    fetching = actions.add_parser("download", help="fill deploy/wheels")
    fetching.add_argument("--machine", default=platform.machine(), help="x86_64 or aarch64")
    fetching.add_argument("--python", default="3.11", help="the base image's version")
    arguments = parser.parse_args()
    if arguments.action == "list":
        print(*requirements(arguments.purpose), sep="\n")
    else:
        sys.exit(download(arguments.machine, arguments.python))


if __name__ == "__main__":
    main()
