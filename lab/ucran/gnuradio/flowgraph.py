"""Compiling a .grc file, and running it under the Python that GNU Radio was built for."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

from ucran_model import InputError

_STOP_WITHIN_S = 3.0
_LAST_WORDS_CHARACTERS = 1500


def find_gnuradio() -> tuple[list[str], str]:
    """The command of GNU Radio's Python, which is seldom ours, and the path of grcc."""
    if (grcc := shutil.which("grcc")) is None:
        raise InputError(
            "GNU Radio's grcc is not on the PATH; on Debian or Ubuntu, run `apt install gnuradio`"
        )
    with Path(grcc).open("rb") as script:
        first_line = script.readline(1024).decode(errors="replace")
    is_script = first_line.startswith("#!") and "python" in first_line
    return first_line[2:].split() if is_script else ["python3"], grcc


class Flowgraph:
    """It stops at the end of its standard input, and so with this process, however that ends."""

    def __init__(self, grc: Path, parameters: Mapping[str, object]) -> None:
        """`parameters` sets Parameter blocks by their ids; None leaves one as it is."""
        python, grcc = find_gnuradio()
        flags = [f"--{k.replace('_', '-')}={v}" for k, v in parameters.items() if v is not None]
        with contextlib.ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ucran-grc-")))
            self._log = folder / "log"
            log = stack.enter_context(self._log.open("wb"))
            compiled = subprocess.run(
                [grcc, "-o", folder, grc.absolute()],
                stdout=log,
                stderr=log,
                env=os.environ | {"PYTHONWARNINGS": "ignore"},  # about GNU Radio's own blocks
            )
            # An embedded Python block becomes a module, named after the flowgraph and itself.
            script = min(folder.glob("*.py"), key=lambda path: len(path.name), default=None)
            if compiled.returncode or not script:
                raise InputError(f"{grc}: grcc cannot compile it:\n{self.output()}")
            log.seek(0)
            log.truncate()
            self._process = subprocess.Popen(
                [*python, "-u", script, *flags],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                process_group=0,  # Ctrl-C reaches only the launcher
            )
            self._files = stack.pop_all()

    @property
    def exit_code(self) -> int | None:
        return self._process.poll()

    def output(self) -> str:
        """The end of what it has printed."""
        return self._log.read_text(errors="replace")[-_LAST_WORDS_CHARACTERS:].strip().expandtabs()

    def close(self) -> None:
        with self._files, self._process:
            try:
                self._process.communicate(timeout=_STOP_WITHIN_S)
            except subprocess.TimeoutExpired:
                self._process.kill()
