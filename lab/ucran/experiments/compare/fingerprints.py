"""Digests of everything that a run depends on, so that no stale result is taken for a new one."""

import hashlib
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from pydantic import BaseModel

from ucran_model import InputError
from ucran_model.plugins import is_users_module, module_files
from ucran_model.scenario.sources import Source

_PACKAGES = ("ucran_agents", "ucran_controller", "ucran_emulator", "ucran", "ucran_model")


def digest_of_files(paths: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        try:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
    return digest.hexdigest()


def named_files(value: object) -> Iterator[Path]:
    """The files that a scenario, or a part of one, reads."""
    if isinstance(value, Source):
        yield Path(value.path)
    elif isinstance(value, BaseModel):
        for _, part in value:
            yield from named_files(part)


@cache
def ucran_digest() -> str:
    """Of the source itself: a version number would miss an edit to a checkout."""
    return digest_of_files(path for package in _PACKAGES for path in source_files(package))


def source_files(package: str) -> list[Path]:
    """The Python files of a top-level package or module."""
    spec = find_spec(package)
    if spec and spec.submodule_search_locations:
        folders = map(Path, spec.submodule_search_locations)
        return [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    return [Path(spec.origin)] if spec and spec.origin and spec.has_location else []


def users_modules() -> list[Path]:
    """The imported modules that are neither installed nor part of Python or ucran."""
    files = {file for name, file in module_files() if is_users_module(name, file)}
    return sorted(filter(Path.is_file, files))
