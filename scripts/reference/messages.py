"""The public .proto files: their rules, calls and messages, with the comments on each."""

import re
from collections.abc import Iterator
from pathlib import Path

from reference.text import table

_FOLDER = "protos/ucran/v1"
_FILES = ("station.proto", "operator.proto", "pool.proto", "recording.proto")
_COMMENT = r"((?:^ *//.*\n)*)"
_DEFINITION = re.compile(rf"{_COMMENT}^(service|message|enum) (\w+) {{(}}|(?s:.*?)^}})", re.M)
_MEMBER = re.compile(rf"{_COMMENT}^ +(?:(.*);|oneof \w+ {{)$", re.M)
_CALL = re.compile(r"rpc (\w+)\((.*)\) returns \((.*)\)")
_HEADINGS = {
    "service": ("call", "takes", "returns", "meaning"),
    "message": ("field", "type", "number", "meaning"),
    "enum": ("value", "number", "meaning"),
}


def blocks() -> Iterator[str]:
    yield "# Protocol messages"
    yield "This is the specification. [The protocol](../protocol.md) explains how to use it."
    root = Path(__file__).resolve().parents[2]
    sources = {name: (root / _FOLDER / name).read_text("utf-8") for name in _FILES}
    types = {name for text in sources.values() for _, _, name, _ in _DEFINITION.findall(text)}
    for file, source in sources.items():
        yield from (f"## {file}", f"From [{_FOLDER}/{file}](../../{_FOLDER}/{file}).")
        yield f"```text\n{_uncommented(source.partition('syntax =')[0])}\n```"
        for comment, kind, name, body in _DEFINITION.findall(source):
            yield from (f"### {name}", _prose(comment))
            members = _MEMBER.findall(body)
            yield " ".join(_prose(comment) for comment, member in members if not member)
            rows = ([*_cells(each, types), _prose(comment)] for comment, each in members if each)
            yield table(_HEADINGS[kind], rows)


def _cells(member: str, types: set[str]) -> list[str]:
    def linked(words: str) -> str:
        return " ".join(f"[{x}](#{x.lower()})" if x in types else x for x in words.split())

    if call := _CALL.fullmatch(member):
        return [f"`{call[1]}`", linked(call[2]), linked(call[3])]
    declaration, number = member.split(" = ")
    kind, _, name = declaration.rpartition(" ")
    return [f"`{name}`", *([linked(kind)] if kind else []), number]


def _uncommented(comment: str) -> str:
    return re.sub(r"^ *// ?", "", comment, flags=re.M).strip()


def _prose(comment: str) -> str:
    return _uncommented(comment).replace("*", r"\*")
