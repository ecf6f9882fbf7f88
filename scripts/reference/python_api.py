"""The names in each package's `__all__`, with their signatures and docstrings."""

import ast
import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from typing import Any

from reference.text import docstring_entries, field_descriptions, table
from ucran import Comparison
from ucran_model.problem import (
    Backlogs,
    Caches,
    Channels,
    Problem,
    Services,
    Stations,
    Tasks,
    Users,
)

# Nobody imports these, but a policy reads them as the attributes of a Problem.
_PARTS = {
    "services": Services,
    "stations": Stations,
    "caches": Caches,
    "users": Users,
    "tasks": Tasks,
    "channels": Channels,
    "waits": Backlogs,
}
_HEADINGS = ("attribute", "type", "meaning")
_PACKAGES = {
    "ucran": "Everything that a script or a notebook needs. [ucran from Python](../python.md) "
    "shows it in use, and [Policies](../policies.md#writing-your-own) how to write a policy.",
    "ucran_model": "A slot's types and their mathematics.",
    "ucran_controller": "What a policy is made of.",
    "ucran_agents": "The SDK for [a station of your own](../real-stations.md).",
}


def blocks() -> Iterator[str]:
    yield "# Python API"
    yield (
        "Later releases keep these names working. Shapes count M stations, K services and U users, "
        "of whom the first T have a task. Units are SI. `Bools`, `Ints`, `Floats` and `Complexes` "
        "are NumPy arrays, and those of a `Problem` are read-only."
    )
    described: dict[Any, str] = {}
    for package, summary in _PACKAGES.items():
        module = import_module(package)
        things = {name: getattr(module, name) for name in module.__all__}
        yield from (f"## {package}", summary)
        yield ", ".join(
            _link(name, described.get(thing, f"{package}.{name}")) for name, thing in things.items()
        )
        for name, thing in things.items():
            if thing not in described:
                described[thing] = f"{package}.{name}"
                yield f"### {package}.{name}"
                yield from _class(thing) if inspect.isclass(thing) else _function(thing, name)


def _link(name: str, path: str) -> str:
    return f"[`{name}`](#{path.replace('.', '').lower()})"


def _class(cls: type) -> Iterator[str]:
    yield from _docstring(cls.__doc__)
    if hasattr(cls, "model_fields"):
        yield "Its fields are the [scenario keys](scenario-keys.md), in SI units."
    else:
        yield table(_HEADINGS, _attributes(cls))
    made_by_users = cls is not Comparison
    if "__init__" in vars(cls) and not dataclasses.is_dataclass(cls) and made_by_users:
        yield from _function(cls.__init__, cls.__name__)
    for name, member in [*vars(cls).items()]:
        method = getattr(member, "__func__", member)
        # An override without a docstring is described under its base class.
        if inspect.isfunction(method) and method.__doc__ and not name.startswith("_"):
            yield from _function(method, f"{cls.__name__}.{name}")
    for name, part in _PARTS.items() if cls is Problem else ():
        yield from (f"#### Problem.{name}", *_docstring(part.__doc__))
        yield table(_HEADINGS, _attributes(part))


def _attributes(cls: type) -> Iterator[tuple[str, str, str]]:
    meanings = field_descriptions(cls) | docstring_entries(cls.__doc__, "Attributes")
    for node in _definition(cls).body:
        if isinstance(node, ast.AnnAssign) and (name := ast.unparse(node.target))[0] != "_":
            plain = isinstance(node.value, ast.Constant | ast.Tuple)
            default = f" = {ast.unparse(node.value)}" if plain else ""
            yield f"`{name}{default}`", _type(node.annotation), meanings[name]
    for name, member in [*vars(cls).items()]:
        if isinstance(member, property | cached_property) and not name.startswith("_"):
            getter = member.fget if isinstance(member, property) else member.func
            yield f"`{name}`", _type(_definition(getter).returns), getter.__doc__ or ""


def _type(annotation: ast.expr) -> str:
    return f"`{_annotation(annotation)}`"


def _annotation(node: ast.expr) -> str:
    quoted = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return node.value if quoted else ast.unparse(node)


def _definition(thing: Any) -> Any:
    """The syntax tree, whose annotations are as written and so the same on every Python."""
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def _function(function: Any, name: str) -> Iterator[str]:
    definition = _definition(function)
    arguments = definition.args
    arguments.args = [each for each in arguments.args if each.arg not in ("self", "cls")]
    result = "" if definition.name == "__init__" else f" -> {_annotation(definition.returns)}"
    listed = ast.unparse(arguments).replace("=", " = ")
    signature = f"{name}({listed}){result}"
    if len(signature) > 88:
        listed = re.sub(r", (?=\*|\w+: )", ",\n    ", listed)
        signature = f"{name}(\n    {listed},\n){result}"
    yield f"```text\n{signature}\n```"
    yield from _docstring(function.__doc__)


def _docstring(text: str | None) -> Iterator[str]:
    """Its paragraphs, as Markdown. The attributes are left to the table of the class."""
    for paragraph in inspect.cleandoc(text or "").split("\n\n"):
        heading, _, body = paragraph.partition(":\n")
        if heading == "Args":
            rows = (
                (f"`{name}`", meaning) for name, meaning in docstring_entries(text, heading).items()
            )
            yield table(("argument", "meaning"), rows)
        elif heading in ("Returns", "Raises"):
            yield f"**{heading}:** {textwrap.dedent(body)}"
        elif heading != "Attributes":
            yield paragraph
