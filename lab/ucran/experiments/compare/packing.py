"""Packing users' code for workers, with digests of everything that a run depends on.

The digests see to it that no stale result is taken for a new one.
"""

import ast
import contextlib
import hashlib
import pickle
import sys
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import cloudpickle
from pydantic import BaseModel

from ucran.scenarios import own_models, with_models
from ucran_controller.policies import BUILT_IN
from ucran_controller.policies.registry import PolicyChoice, class_reference
from ucran_model import InputError, plugins
from ucran_model.scenario import Scenario
from ucran_model.scenario.sources import Source
from ucran_model.text import decode

_PACKAGES = ("ucran_agents", "ucran_controller", "ucran_emulator", "ucran", "ucran_model")


@dataclass(frozen=True)
class PackedCode:
    """A policy or a model, in a form that another process or machine can load."""

    digest: str  # of all that decides what it does
    text: str = ""  # that names it, with its file's path made absolute; or else it is pickled
    files: dict[str, bytes] = field(default_factory=dict, compare=False)  # by path in its folder
    pickled: bytes = field(default=b"", compare=False)

    @contextlib.contextmanager
    def unpack(self) -> Iterator[Any]:
        """A fresh copy, or a text to load it by.

        That names its own file, beside its data, if the files are here and unchanged.
        """
        if not self.text:
            yield pickle.loads(self.pickled)
            return
        name, parameters = plugins.split_call(self.text)
        path, _, class_name = name.rpartition(":")
        own = {Path(path).parent / each: source for each, source in self.files.items()}
        if all(file.is_file() and file.read_bytes() == source for file, source in own.items()):
            yield self.text
            return
        with tempfile.TemporaryDirectory() as folder:
            for each, source in self.files.items():
                (copy := Path(folder, each)).parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(source)
            yield plugins.join_call(f"{Path(folder, Path(path).name)}:{class_name}", parameters)


class Packer:
    """Packs each policy and model once, however many runs it is in."""

    def __init__(self) -> None:
        self._packed: dict[object, tuple[object, PackedCode]] = {}

    def policy(self, choice: PolicyChoice) -> PackedCode:
        if not isinstance(choice, str):
            return self._pack(choice)
        name, parameters = plugins.split_call(choice)
        if name in BUILT_IN:
            return PackedCode(choice, choice)
        return self._pack(plugins.join_call(class_reference(name), parameters))

    def scenario(self, scenario: Scenario) -> tuple[Scenario, dict[str, PackedCode]]:
        """A scenario with labels in place of its own models, and those models by key."""
        models = {key: model for key, model in own_models(scenario).items() if model is not None}
        labelled = with_models(scenario, {key: plugins.label(each) for key, each in models.items()})
        return labelled, {key: self._pack(model) for key, model in models.items()}

    def _pack(self, choice: object) -> PackedCode:
        key = choice if isinstance(choice, str) else id(choice)  # kept below, so its id stays
        if key not in self._packed:
            self._packed[key] = (
                choice,
                _named(choice) if isinstance(choice, str) else _pickled(choice),
            )
        return self._packed[key][1]


def _named(text: str) -> PackedCode:
    name, parameters = plugins.split_call(text)
    plugins.load_class(name, object)  # so that the modules which it imports are known
    origin, _, class_name = name.rpartition(":")
    if not origin.endswith(".py"):
        files = source_files(origin.partition(".")[0])
        return PackedCode(text + digest_of_files([*files, *users_modules()]), text)
    path = Path(origin).resolve()
    text, files = plugins.join_call(f"{path}:{class_name}", parameters), _with_neighbours(path)
    sources = {str(file.relative_to(path.parent)): file.read_bytes() for file in files}
    return PackedCode(text + digest_of_files([*files, *users_modules()]), text, sources)


def _with_neighbours(path: Path) -> list[Path]:
    """A file, and the modules and packages beside it that it imports, directly or not."""
    files = [path]
    for file in files:
        with contextlib.suppress(SyntaxError, ValueError):  # it may never be imported
            for node in ast.walk(ast.parse(decode(file.read_bytes()))):
                names = [each.name for each in node.names] if isinstance(node, ast.Import) else []
                names += [node.module] if isinstance(node, ast.ImportFrom) and node.module else []
                for top in (path.parent / name.partition(".")[0] for name in names):
                    found = [top.with_suffix(".py"), *sorted(top.rglob("*.py"))]
                    files += [each for each in found if each.is_file() and each not in files]
    return files


def _pickled(choice: object) -> PackedCode:
    """With the code of the user's own modules, which a worker on another machine lacks."""
    own = {name for name, file in plugins.module_files() if plugins.is_users_code(name, file)}
    own -= cloudpickle.list_registry_pickle_by_value()
    modules = [
        sys.modules[name] for name in own if getattr(sys.modules.get(name), "__name__", "") == name
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        pickled = cloudpickle.dumps(choice)
    except Exception as error:
        raise InputError(
            f"{plugins.label(choice)} cannot be sent to a worker: {error}; open files and "
            "connections in its `prepare`, not before"
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    digest = hashlib.sha256(pickled).hexdigest() + digest_of_files(users_modules())
    return PackedCode(digest, pickled=pickled)


def data_digest(scenario: Scenario) -> str:
    return digest_of_files(named_files(scenario))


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
    files = {file for name, file in plugins.module_files() if plugins.is_users_module(name, file)}
    return sorted(filter(Path.is_file, files))
