"""Loading a user's own class, and the text `name(key=value, ...)` that gives it parameters."""

import ast
import hashlib
import importlib
import inspect
import re
import site
import sys
import sysconfig
import traceback
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

import numpy as np

from ucran_model.errors import InputError
from ucran_model.text import decode, suggestion

_FILE_PREFIX = "ucran_plugin_"
_CALL = re.compile(r"(.*?\.py:\w+|[^()]+?)\s*\((.*)\)", re.DOTALL)
_ITEM = re.compile(r"""(?<=[=\[({,\s:])(?:"(?:\\.|[^"])*"|'(?:\\.|[^'])*')|.""", re.DOTALL)
_WORDS = {"true": True, "false": False, "inf": float("inf"), "-inf": -float("inf")}


class _Neighbours:
    """Finds the modules beside users' files. Python asks it last, so it shadows nothing."""

    def __init__(self) -> None:
        self.replaced: set[tuple[str, Path]] = set()  # modules' names and files
        self._folder = ""  # of the file that was loaded last
        self._found: set[str] = set()

    def move_to(self, folder: Path) -> None:
        """Have imports start afresh in `folder`, since two folders may each have a helper.py."""
        names = [name for name in list(sys.modules) if _package(name) in self._found]
        self.replaced |= _files_of({name: sys.modules.pop(name) for name in names})
        self._found.clear()
        self._folder = str(folder)
        if self not in sys.meta_path:
            sys.meta_path.append(self)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if path is None and (spec := PathFinder.find_spec(name, [self._folder])):
            self._found.add(name)  # a package finds its own parts, by `path`
            return spec
        return None


_neighbours = _Neighbours()
_named_packages: set[str] = set()  # of classes that were loaded, so a user's even if installed


def load_class(reference: str, base: type) -> type[Any]:
    """The subclass of `base` that `FILE.py:Class` or `package.module:Class` names."""
    source, _, name = reference.rpartition(":")
    if not source or not name.isidentifier():
        raise InputError(f"{reference!r} names no class; write it as my_file.py:My{base.__name__}")
    if source.endswith(".py") and not Path(source).is_file():
        raise InputError(f"{source}: no such file")
    if not source.endswith(".py"):
        _named_packages.add(_package(source))
    try:
        module = _run(Path(source)) if source.endswith(".py") else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise InputError(f"{source} could not be imported: {describe(error)}") from error
    classes = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, base) and value is not base
    }
    if name not in classes:
        advice = suggestion(name, classes)
        raise InputError(f"{source} has no subclass of {base.__name__} named {name!r}; {advice}")
    return classes[name]


def loaded_packages() -> set[str]:
    """The packages from which classes have been loaded. A user's file counts as one."""
    return _named_packages | {name for name in list(sys.modules) if name.startswith(_FILE_PREFIX)}


def split_list(text: str, opening: str = "([{", closing: str = ")]}") -> list[str]:
    """The items between commas. A comma within brackets or quotes belongs to its item."""
    items, depth = [""], 0
    for part in _ITEM.findall(f",{text}")[1:]:
        depth = max(depth + (part in opening) - (part in closing), 0)
        if part == "," and not depth:
            items.append("")
        else:
            items[-1] += part
    return [item.strip() for item in items]


def split_call(text: str) -> tuple[str, dict[str, Any]]:
    """`name(a=1, b=word)` as ("name", {"a": 1, "b": "word"}). The brackets are optional."""
    if not (call := _CALL.fullmatch(text.strip())):
        return text, {}
    parameters: dict[str, Any] = {}
    for item in filter(None, split_list(call[2])):
        key, _, value = (part.strip() for part in item.partition("="))
        if not (key.isidentifier() and value) or key in parameters:
            raise InputError(f"{text[:200]!r}: give each parameter once, as in name(weight=3)")
        try:
            parameters[key] = ast.literal_eval(value)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            parameters[key] = _WORDS.get(value, value)
    return call[1], parameters


def join_call(name: str, parameters: Mapping[str, Any]) -> str:
    """The one text that `split_call` reads as these."""
    items = [f"{key}={_plain(value)!r}" for key, value in sorted(parameters.items())]
    return f"{name}({', '.join(items)})" if items else name


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return str(value) if isinstance(value, Path) else value


def parameters_of(kind: type) -> dict[str, Any]:
    """The parameters that a class is made with, and their defaults."""
    found = inspect.signature(kind).parameters.values()
    return {
        each.name: each.default
        for each in found
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    }


def takes_parameter(kind: type, key: str) -> bool:
    found = inspect.signature(kind).parameters.values()
    return key in parameters_of(kind) or any(each.kind == each.VAR_KEYWORD for each in found)


def construct(kind: type[Any], parameters: Mapping[str, Any], name: str) -> Any:
    """An instance of `kind`, which the user calls `name`."""
    defaults = parameters_of(kind)
    for key, value in parameters.items():
        if not takes_parameter(kind, key):
            advice = suggestion(key, defaults) if defaults else "it has none"
            raise InputError(f"{name} has no parameter {key!r}; {advice}")
        if isinstance(defaults.get(key), int | float) and isinstance(value, str):
            raise InputError(f"{name}: {key} is {value!r}; write it like {defaults[key]!r}")
    try:
        return kind(**parameters)
    except Exception as error:
        how = "with these parameters" if parameters else "without arguments"
        raise InputError(f"{name} could not be made {how}: {describe(error)}") from error


def instantiate(choice: object, base: type) -> Any:
    """An instance of `base`, from itself, its class, or `FILE.py:Class(key=value, ...)`."""
    if isinstance(choice, str):
        name, parameters = split_call(choice)
        return construct(load_class(name, base), parameters, name)
    if isinstance(choice, type) and issubclass(choice, base):
        return construct(choice, {}, choice.__name__)
    if not isinstance(choice, base):
        raise InputError(f"{choice!r:.100} is no {base.__name__}, nor the name or class of one")
    return choice


def label(choice: object) -> str:
    """What to call a name, class or instance in tables.

    An instance shows the numbers and words that it keeps under its parameters' own names.
    """
    if isinstance(choice, str | type):
        return choice if isinstance(choice, str) else choice.__name__
    kept = {key: _plain(getattr(choice, key, None)) for key in parameters_of(type(choice))}
    shown = {key: value for key, value in kept.items() if isinstance(value, int | float | str)}
    return join_call(type(choice).__name__, shown)


def describe(error: BaseException) -> str:
    """An error in a user's code on one line, with the last place in that code which it passed."""
    frames = list(traceback.walk_tb(error.__traceback__))
    if isinstance(error, SyntaxError) or not frames:
        return f"{type(error).__name__}: {error}"
    frame, line = ([each for each in frames if _is_users_frame(each[0])] or frames)[-1]
    return f"{type(error).__name__}: {error} ({Path(frame.f_code.co_filename).name}, line {line})"


def module_files() -> list[tuple[str, Path]]:
    """The name and file of each module imported so far, even if a later load has replaced it."""
    return [*_files_of(dict(sys.modules)), *_neighbours.replaced]


def is_users_module(name: str, file: Path) -> bool:
    """Whether it is neither installed nor part of Python or ucran."""
    if name.startswith(("ucran_", "__")) or _package(name) == "ucran":
        return False
    return "site-packages" not in file.parts and not any(map(file.is_relative_to, _libraries()))


def is_users_code(name: str, file: Path) -> bool:
    """Whether it is a user's module, or a file that was loaded for a class of theirs."""
    return name.startswith(_FILE_PREFIX) or is_users_module(name, file)


def _is_users_frame(frame: FrameType) -> bool:
    name, file = str(frame.f_globals.get("__name__")), frame.f_globals.get("__file__")
    if name == "__main__" and not file:  # a notebook's cell
        return True
    if not file or frame.f_code.co_filename.startswith("<"):  # generated, as by dataclasses
        return False
    return _package(name) in _named_packages or is_users_code(name, Path(file))


@cache
def _libraries() -> list[str]:
    return [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]


def _files_of(modules: dict[str, ModuleType]) -> set[tuple[str, Path]]:
    # Through __dict__, since asking for an attribute would wake a lazy module.
    files = {name: getattr(each, "__dict__", {}).get("__file__") for name, each in modules.items()}
    return {(name, Path(file)) for name, file in files.items() if file}


def _package(module_name: str) -> str:
    return module_name.partition(".")[0]


def _run(path: Path) -> ModuleType:
    # A name of its own, so that a file called random.py shadows nothing.
    name = f"{_FILE_PREFIX}{hashlib.sha256(bytes(path.resolve())).hexdigest()[:12]}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path.resolve())
    _neighbours.move_to(path.resolve().parent)
    # Not through import, whose byte-code cache can miss an edit made within the same second.
    source = path.read_bytes()
    code = decode(source) if b"\0" in source else source  # Python does not read UTF-16 by itself
    exec(compile(code, path, "exec", dont_inherit=True), vars(module))
    return module
