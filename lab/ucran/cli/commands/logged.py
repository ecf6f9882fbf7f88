"""Setting up a command's log."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

_P = ParamSpec("_P")


def logs_as(
    component: str, default_level: str = "info"
) -> Callable[[Callable[_P, None]], Callable[_P, None]]:
    """Sets up the log before the command's imports, since some of those compile and say so."""

    def decorate(command: Callable[_P, None]) -> Callable[_P, None]:
        @wraps(command)
        def run(*arguments: _P.args, **options: _P.kwargs) -> None:
            from ucran.logs import configure_logging

            configure_logging(component, default_level)
            command(*arguments, **options)

        return run

    return decorate
