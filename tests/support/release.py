"""Release 0.1, unpacked from git, for running it beside this code."""

import functools
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest

from support.needs import ROOT

COMMIT = "2348747"
UCRAN = [sys.executable, "-P", "-m", "ucran_lab"]
_FOLDERS = ("agents", "controller", "emulator", "lab", "model", "protos")


@functools.cache
def released():
    """A PYTHONPATH under which `python -m ucran_lab` is the release."""
    # It outlasts the run, so that the release's kernels are compiled only once.
    folder = ROOT / ".release_cache" / COMMIT
    if not folder.exists():
        command = ["git", "-C", ROOT, "archive", COMMIT, *_FOLDERS]
        try:
            archive = subprocess.run(command, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            pytest.skip(f"needs git, and a clone that has commit {COMMIT}")
        folder.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(Path(scratch, "tree"), filter="data")
            try:
                Path(scratch, "tree").rename(folder)
            except OSError:
                assert folder.exists()  # another test was quicker
    return os.pathsep.join(str(folder / each) for each in _FOLDERS)


def environment():
    return os.environ | {"PYTHONPATH": released()}
