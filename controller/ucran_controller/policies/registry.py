"""Finding a policy: built in, installed, or in a user's file, with or without parameters.

A policy's text is `name` or `name(key=value, ...)`. State, recordings and labels all keep that.
"""

from collections.abc import Mapping
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any, TypeAlias

from ucran_controller.policies import BUILT_IN
from ucran_controller.policies.base import Policy
from ucran_model import Control, InputError, plugins
from ucran_model.text import suggestion

DEFAULT_POLICY = "jo-cdsd"
ENTRY_POINT_GROUP = "ucran.policies"

PolicyChoice: TypeAlias = str | type[Policy] | Policy


def policy_names() -> list[str]:
    """The policies that can be named without a file."""
    return [*BUILT_IN, *sorted(entry_points(group=ENTRY_POINT_GROUP).names - BUILT_IN.keys())]


def class_reference(text: str) -> str:
    """`FILE.py:Class` or `package.module:Class`. Nothing is imported."""
    name = plugins.split_call(text)[0]
    if name in BUILT_IN:
        return f"{__package__}.{BUILT_IN[name]}"
    installed = entry_points(group=ENTRY_POINT_GROUP)
    if name in installed.names:
        return f"{installed[name].module}:{installed[name].attr}"
    if ":" not in name and not name.endswith(".py"):
        raise InputError(f"unknown policy {name!r}; {suggestion(name, policy_names())}")
    return name


def policy_class(choice: PolicyChoice) -> type[Policy]:
    if not isinstance(choice, str):
        kind = choice if isinstance(choice, type) else type(choice)
        if not issubclass(kind, Policy):
            raise InputError(f"{choice!r:.100} is no Policy, nor the name or class of one")
        return kind
    if plugins.split_call(choice)[0] not in BUILT_IN:
        return plugins.load_class(class_reference(choice), Policy)
    module, attribute = class_reference(choice).split(":")
    built_in: type[Policy] = getattr(import_module(module), attribute)
    return built_in


def load_policy(choice: PolicyChoice) -> Policy:
    """Make the policy that a text or class stands for. An instance stands for itself."""
    if isinstance(choice, Policy):
        return choice
    name, parameters = plugins.split_call(plugins.label(choice))
    policy: Policy = plugins.construct(policy_class(choice), parameters, name)
    return policy


def ready_policy(choice: PolicyChoice, control: Control) -> Policy:
    """Load and prepare a policy, or raise InputError."""
    policy = load_policy(choice)
    try:
        policy.prepare(control)
    except InputError:
        raise
    except Exception as error:  # a user's code
        name, why = plugins.label(choice), plugins.describe(error)
        raise InputError(f"the policy {name} failed to prepare: {why}") from error
    return policy


def with_parameters(choice: PolicyChoice, parameters: Mapping[str, Any]) -> PolicyChoice:
    """`choice` with some parameters changed."""
    if isinstance(choice, str):
        name, own = plugins.split_call(choice)
        return plugins.join_call(name, {**own, **parameters})
    if not parameters:
        return choice
    kind = policy_class(choice)
    others = [] if choice is kind else plugins.parameters_of(kind).keys() - parameters.keys()
    if lost := sorted(key for key in others if not hasattr(choice, key)):
        raise InputError(
            f"to change a parameter of {kind.__name__}, pass the class, or have it keep "
            f"{lost[0]!r} as an attribute of that name"
        )
    own = {key: getattr(choice, key) for key in others}
    policy: Policy = plugins.construct(kind, {**own, **parameters}, kind.__name__)
    return policy


def distrust(text: str, trusted: str | None) -> str | None:
    """Why a policy that a caller or a recording names may not be made, or None if it may.

    Loading a file on their word would let them run code here. So they may name only a policy that
    needs no file, or the `trusted` one, and give it only numbers, since a text could be a path.
    """
    name, parameters = plugins.split_call(text)
    trusted_name, trusted_parameters = plugins.split_call(trusted or DEFAULT_POLICY)
    if name not in (allowed := dict.fromkeys([*policy_names(), trusted_name])):
        return suggestion(name[:200], allowed)
    known = trusted_parameters.items() if name == trusted_name else {}.items()
    for key, value in parameters.items():
        if not isinstance(value, int | float) and (key, value) not in known:
            return f"its parameter {key[:100]} is not a number"
    return None
