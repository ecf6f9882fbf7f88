"""`ucran init`."""

from pathlib import Path
from typing import Annotated

import typer

from ucran.cli.commands import options


def command(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("scenario.toml"),
    built_in: Annotated[
        str, typer.Option("--from", help="paper, paper-multi, campus or city.")
    ] = options.DEFAULT_SCENARIO,
) -> None:
    """Write a commented scenario to start from. An existing file is never overwritten."""
    import shlex

    from ucran.scenarios import BUILT_IN
    from ucran.terminal import printable
    from ucran_model import InputError, text

    if built_in not in BUILT_IN:
        raise InputError(f"--from: unknown {built_in!r}; {text.suggestion(built_in, BUILT_IN)}")
    if str(path) in BUILT_IN:
        raise InputError(f"{path} is a built-in's name; try `ucran init my.toml --from {path}`")
    try:
        with path.open("xb") as file:
            file.write(BUILT_IN[built_in].read_bytes())
    except FileExistsError:
        raise InputError(f"{path} exists and was left as it is; name another file") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    name = printable(shlex.quote(str(path)))
    print(f"Wrote {name}. Edit it, then run `ucran check {name}` and `ucran up {name}`.")
