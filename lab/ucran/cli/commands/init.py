"""`ucran init`."""

from pathlib import Path
from typing import Annotated

import typer

from ucran.cli.commands import options


def command(
    path: Annotated[
        Path | None,
        typer.Argument(
            help="The file to write, or the folder for --examples.",
            show_default="scenario.toml, or examples",
        ),
    ] = None,
    built_in: Annotated[
        str, typer.Option("--from", help="The built-in scenario to copy.")
    ] = options.DEFAULT_SCENARIO,
    examples: Annotated[
        bool,
        typer.Option("--examples", help="Write the example notebook, policy and stations instead."),
    ] = False,
) -> None:
    """Write a commented scenario to start from, or the examples. Nothing is ever overwritten."""
    import shlex

    from ucran.scenarios import BUILT_IN
    from ucran.terminal import printable
    from ucran_model import InputError, text

    if examples:
        _write_examples(folder := path or Path("examples"))
        print(f"Wrote the examples to {printable(str(folder))}. Start with tour.ipynb.")
        return
    path = path or Path("scenario.toml")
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


def _write_examples(folder: Path) -> None:
    import shutil

    from ucran_model import InputError

    package = Path(__file__).parents[2]
    shipped = package / "examples"  # in a wheel; a checkout has them at its top
    source = shipped if shipped.is_dir() else package.parents[1] / "examples"
    leftovers = shutil.ignore_patterns("__pycache__", "node_modules", ".ipynb_checkpoints")
    try:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} exists and was left as it is; name another folder")
        shutil.copytree(source, folder, ignore=leftovers, dirs_exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror or error}") from None
