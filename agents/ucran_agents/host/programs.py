"""A service's program, as a process or as a Docker container. Neither outlives the agent."""

import contextlib
import errno
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from ucran_agents.backend import Service
from ucran_agents.host.commands import filled, spawn, variables_of
from ucran_agents.host.config import ServiceCommands
from ucran_agents.host.store import LoadError, safe_name

_TERMINATE_WITHIN_S = 2.0
_DOCKER_WITHIN_S = 20.0
_DEFAULT_CONTAINER_PORT = 8080
_LEAST_CORES = 0.01  # that Docker can enforce
# Runs its arguments once its standard input ends, which the kernel sees to if the agent is killed.
_ON_END_OF_INPUT = ["/bin/sh", "-c", 'read -r _; "$@"', "sh"]


@contextlib.contextmanager
def claimed_port() -> Iterator[int]:
    """A free loopback port, which no other agent on a Linux machine takes meanwhile.

    Until a program listens, the kernel may give its port out again. Two copies would then share
    one, and the second one's requests would reach the first one's service.
    """
    while True:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        with socket.socket(socket.AF_UNIX) as claim:
            try:
                if sys.platform == "linux":
                    claim.bind(f"\0ucran-port-{port}")  # a name that goes when its socket does
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    continue
            yield port
            return


class LocalProcess:
    """Runs `settings.run`. It may be started again once it has been stopped."""

    def __init__(
        self, service: Service, settings: ServiceCommands, artifact: Path, home: Path
    ) -> None:
        self._service, self._settings = service, settings
        self._artifact, self._home = artifact, home
        self._process: subprocess.Popen[bytes] | None = None
        self._remover: subprocess.Popen[bytes] | None = None

    def start(self, port: int) -> None:
        """The program is to answer on that loopback `port`. Raises LoadError."""
        self._process = spawn(self._arguments(port), self._home, self._variables(port))
        self._remover = subprocess.Popen(
            [*_ON_END_OF_INPUT, *self._removal(self._process.pid)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def exit_code(self) -> int | None:
        return self._process.poll() if self._process else None

    def stop(self) -> None:
        """Ask the program to end, and then kill whatever is left of it."""
        process, remover, self._process, self._remover = self._process, self._remover, None, None
        if process is None:
            return
        with contextlib.suppress(ProcessLookupError, PermissionError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(_TERMINATE_WITHIN_S)
        if remover:
            with contextlib.suppress(subprocess.TimeoutExpired):
                remover.communicate(timeout=_DOCKER_WITHIN_S)
        process.kill()
        process.wait()

    def _arguments(self, port: int) -> list[str]:
        return filled(self._settings.run, self._service, self._artifact, port)

    def _variables(self, port: int) -> dict[str, str]:
        return variables_of(self._service) | {"PORT": str(port)}

    def _removal(self, pid: int) -> list[str]:
        return ["kill", "-s", "KILL", "--", f"-{pid}"]


class Container(LocalProcess):
    """Runs `settings.image` on at most `cores`. The process is `docker run`, which ends with it."""

    def __init__(
        self, service: Service, settings: ServiceCommands, artifact: Path, home: Path, cores: float
    ) -> None:
        super().__init__(service, settings, artifact, home)
        self._cores, self._name = max(cores, _LEAST_CORES), ""

    def _arguments(self, port: int) -> list[str]:
        self._name = f"ucran-{safe_name(self._service.id)}-{secrets.token_hex(4)}"
        inner_port, inner_artifact = self._settings.port or self._exposed_port(), Path("/artifact")
        options = [
            *("--rm", "--init", "--pull=never", "--security-opt=no-new-privileges"),
            f"--name={self._name}",
            f"--cpus={self._cores:.3f}",
            f"--publish=127.0.0.1:{port}:{inner_port}",
            *(f"--env={name}={value}" for name, value in self._variables(inner_port).items()),
        ]
        if self._service.url:
            options.append(f"--volume={self._artifact}:{inner_artifact}:ro")
        command = filled(self._settings.run, self._service, inner_artifact, inner_port)
        return ["docker", "run", *options, str(self._settings.image), *command]

    def _removal(self, pid: int) -> list[str]:
        return ["docker", "rm", "--force", self._name]

    def _exposed_port(self) -> int:
        command = ["docker", "image", "inspect", str(self._settings.image)]
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=_DOCKER_WITHIN_S)
        except (OSError, subprocess.TimeoutExpired) as error:
            raise LoadError(f"docker could not be run: {error}") from None
        if done.returncode:
            raise LoadError(f"build or pull {self._settings.image} first: {done.stderr.strip()}")
        exposed = (json.loads(done.stdout)[0].get("Config") or {}).get("ExposedPorts") or ()
        ports = [int(each.removesuffix("/tcp")) for each in exposed if each.endswith("/tcp")]
        return min(ports, default=_DEFAULT_CONTAINER_PORT)
