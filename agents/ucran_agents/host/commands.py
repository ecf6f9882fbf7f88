"""Running the commands of the local config.

Nothing that came over the network reaches a command line: the placeholders stand for names that
the agent made, and no shell is involved.
"""

import os
import re
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from ucran_agents.backend import Service
from ucran_agents.host.store import LoadError, safe_name

PLACEHOLDERS = ("{artifact}", "{name}")
PORT = "{port}"
_PLACEHOLDER = re.compile("|".join(map(re.escape, (*PLACEHOLDERS, PORT))))


def filled(command: Sequence[str], service: Service, artifact: Path, port: int = 0) -> list[str]:
    values = {"{artifact}": str(artifact), "{name}": safe_name(service.id), PORT: str(port)}
    return [_PLACEHOLDER.sub(lambda match: values[match[0]], each) for each in command]


def variables_of(service: Service) -> dict[str, str]:
    return {"UCRAN_SERVICE_ID": service.id, "UCRAN_SERVICE_CPU_HZ": f"{service.cpu_hz:.0f}"}


def spawn(arguments: list[str], cwd: Path, variables: dict[str, str]) -> subprocess.Popen[bytes]:
    """Start a process group whose output goes to the agent's log. Raises LoadError."""
    try:
        return subprocess.Popen(
            arguments,
            cwd=cwd,
            env=os.environ | variables,
            stdin=subprocess.DEVNULL,
            stdout=sys.stderr,  # not a pipe, which a daemon that it starts would hold open
            stderr=sys.stderr,
            start_new_session=True,
        )
    except (OSError, ValueError) as error:
        raise LoadError(f"{arguments[0]} could not be run: {error}") from None


def run_command(
    command: Sequence[str], service: Service, artifact: Path, cwd: Path, timeout_s: float
) -> None:
    """Run `command`, if there is one, to its end. Raises LoadError unless it succeeds."""
    if not command:
        return
    process = spawn(filled(command, service, artifact), cwd, variables_of(service))
    try:
        code = process.wait(timeout_s)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        raise LoadError(f"{command[0]} did not return within {timeout_s:g} s") from None
    if code != 0:
        raise LoadError(f"{command[0]} exited with {code}; its output is in the agent's log")
