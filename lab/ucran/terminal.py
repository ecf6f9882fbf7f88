"""Output for people. Progress and messages go to standard error, results to standard output."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

_PLAIN_LINE_EVERY_S = 5.0


def console(*, stderr: bool = False) -> Console:
    """A console on which users' text is never read as markup."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def printable(text: str, *, keep_newlines: bool = False) -> str:
    """`text` with control characters spelt out, so that it cannot steer the terminal."""
    return "".join(
        each if each.isprintable() or (keep_newlines and each == "\n") else ascii(each)[1:-1]
        for each in text
    )


def print_error(error: object) -> None:
    print(f"ucran: {printable(str(error), keep_newlines=True)}", file=sys.stderr)


def progress_bar() -> Progress:
    """A bar that shows only on a terminal, and is gone when the work is done."""
    stderr = console(stderr=True)
    return Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=stderr,
        transient=True,
        disable=not stderr.is_terminal,
    )


@contextlib.contextmanager
def counting(what: str, total: int) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each step: a bar on a terminal, a line now and then if not.

    Meanwhile `print`, as in a user's policy, goes to standard error and cannot spoil `--json`.
    """
    with contextlib.redirect_stdout(sys.stderr), progress_bar() as bar:
        task, done, shown_s = bar.add_task(what, total=total), 0, time.monotonic()

        def step() -> None:
            nonlocal done, shown_s
            done += 1
            bar.advance(task)
            if bar.disable and time.monotonic() - shown_s > _PLAIN_LINE_EVERY_S:
                print(f"{what}: {done:,} of {total:,}", file=sys.stderr)
                shown_s = time.monotonic()

        yield step
