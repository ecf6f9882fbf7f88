"""The built-in policies, with their parameters."""

import inspect
from collections.abc import Iterator

from reference.text import docstring_entries, table
from ucran_controller.policies import BUILT_IN
from ucran_controller.policies.registry import policy_class
from ucran_model.plugins import parameters_of


def blocks() -> Iterator[str]:
    yield "# Built-in policies"
    yield (
        "`--policy` takes these names. [Policies](../policies.md#built-in-policies) says how they "
        "compare, and [how to set a parameter](../python.md#policy-parameters)."
    )
    classes = {name: policy_class(name) for name in BUILT_IN}
    rows = ((f"`{name}`", _description(cls)) for name, cls in classes.items())
    yield table(("name", "what it does"), rows)
    for name, cls in classes.items():
        if defaults := parameters_of(cls):
            meanings = docstring_entries(cls.__doc__, "Args")
            rows = ((f"`{key}`", f"`{value!r}`", meanings[key]) for key, value in defaults.items())
            yield from (f"## Parameters of {name}", table(("name", "default", "meaning"), rows))


def _description(cls: type) -> str:
    return inspect.cleandoc(cls.__doc__ or "").partition("\n\nArgs:")[0]
