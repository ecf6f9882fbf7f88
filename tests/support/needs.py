"""Things outside the project that a test needs.

A missing program skips the test, but fails it in CI. Outside data is optional everywhere: its tests
skip unless UCRAN_DATA names its folder, and then they must run.
"""

import os
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
# Read once, since tests start processes in other folders and without the UCRAN_ variables.
DATA = Path(os.environ["UCRAN_DATA"]).resolve() if os.environ.get("UCRAN_DATA") else None


def missing(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def shared(relative):
    """The path of a file or folder of the outside data."""
    if DATA is None:
        pytest.skip(f"needs {relative}, from the folder of outside data that UCRAN_DATA names")
    path = DATA / relative
    if not path.exists():
        pytest.fail(f"UCRAN_DATA is {DATA}, which has no {relative}")
    return path


def program(*names):
    """The path of the first of `names` that is installed, in this environment or on PATH."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    for name in names:
        if found := shutil.which(name, path=path):
            return found
    return missing(f"needs {names[0]}")
