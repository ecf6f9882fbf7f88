"""What the reference pages share: tables, and the descriptions of fields."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterable, Sequence
from itertools import pairwise


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table, or nothing if there are no rows."""
    lines = [_row(cells) for cells in rows]
    return "\n".join([_row(headings), "|---" * len(headings) + "|", *lines]) if lines else ""


def _row(cells: Sequence[str]) -> str:
    escaped = (" ".join(cell.split()).replace("|", r"\|") for cell in cells)
    return f"| {' | '.join(escaped)} |"


def page(blocks: Iterable[str]) -> str:
    return "\n\n".join(block for block in blocks if block) + "\n"


def field_descriptions(cls: type) -> dict[str, str]:
    """Each field's docstring, or else the comment beside or above it."""
    source = textwrap.dedent(inspect.getsource(cls))
    lines, (definition,) = source.splitlines(), ast.parse(source).body
    assert isinstance(definition, ast.ClassDef)
    found = {}
    for field, following in pairwise([*definition.body, None]):
        if isinstance(field, ast.AnnAssign | ast.Assign):
            description = lines[(field.end_lineno or 0) - 1].partition("  # ")[2]
            above = field.lineno - 2
            while lines[above].lstrip().startswith("#"):
                description = f"{lines[above].strip('#: ')} {description}"
                above -= 1
            if isinstance(following, ast.Expr):
                description = ast.literal_eval(following.value)
            target = field.target if isinstance(field, ast.AnnAssign) else field.targets[0]
            found[ast.unparse(target)] = description
    return found


def docstring_entries(docstring: str | None, heading: str) -> dict[str, str]:
    """The `name: meaning` entries under a docstring's heading."""
    body = inspect.cleandoc(docstring or "").partition(f"{heading}:\n")[2].partition("\n\n")[0]
    entries = re.split(r"\n(?=\S)", textwrap.dedent(body))
    return dict(entry.split(": ", 1) for entry in entries if entry)
