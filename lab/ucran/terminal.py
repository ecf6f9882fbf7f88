"""Output for people. Progress and messages go to standard error, results to standard output."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from importlib import import_module

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

_PLAIN_LINE_EVERY_S = 5.0
_REDRAW_EVERY_S = 0.2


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


def results_only() -> contextlib.AbstractContextManager[object]:
    """Send `print`, as in a user's policy, to standard error, so that it cannot spoil `--json`."""
    return contextlib.redirect_stdout(sys.stderr)


def counting(
    what: str, total: int, shown: bool = True
) -> contextlib.AbstractContextManager[Callable[[], None]]:
    """Gives a function to call after each step, which shows how far the work has come."""
    if not shown:
        return contextlib.nullcontext(lambda: None)
    return (_notebook_bar if console().is_jupyter else _terminal_bar)(what, total)


@contextlib.contextmanager
def _terminal_bar(what: str, total: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal, and a line now and then anywhere else."""
    with progress_bar() as bar:
        task, done, shown_s = bar.add_task(what, total=total), 0, time.monotonic()

        def step() -> None:
            nonlocal done, shown_s
            done += 1
            bar.advance(task)
            if bar.disable and time.monotonic() - shown_s > _PLAIN_LINE_EVERY_S:
                print(f"{what}: {done:,} of {total:,}", file=sys.stderr)
                shown_s = time.monotonic()

        yield step


@contextlib.contextmanager
def _notebook_bar(what: str, total: int) -> Iterator[Callable[[], None]]:
    """HTML's own bar, since Rich's needs ipywidgets."""
    done, shown_s = 0, time.monotonic()

    def bar() -> dict[str, str]:
        text = f"{what}: {done:,} of {total:,}"
        html = f'<progress value="{done}" max="{total}"></progress> {text}'
        return {"text/plain": text, "text/html": html}

    handle = import_module("IPython.display").display(bar(), raw=True, display_id=True)

    def step() -> None:
        nonlocal done, shown_s
        done += 1
        if done == total or time.monotonic() - shown_s > _REDRAW_EVERY_S:
            handle.update(bar(), raw=True)
            shown_s = time.monotonic()

    yield step
