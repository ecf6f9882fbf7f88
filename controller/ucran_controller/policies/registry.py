"""Finding a policy by name: built in, installed, or in a user's file."""

from importlib import import_module
from importlib.metadata import entry_points

from ucran_controller.policies import BUILT_IN
from ucran_controller.policies.base import Policy
from ucran_model import Control, InputError
from ucran_model.plugins import describe, load_class
from ucran_model.text import suggestion

DEFAULT_POLICY = "jo-cdsd"
ENTRY_POINT_GROUP = "ucran.policies"


def policy_names() -> list[str]:
    """The policies that can be named without a file."""
    return [*BUILT_IN, *sorted(entry_points(group=ENTRY_POINT_GROUP).names - BUILT_IN.keys())]


def class_reference(name: str) -> str:
    """`FILE.py:Class` or `package.module:Class` for a policy that is not built in."""
    installed = entry_points(group=ENTRY_POINT_GROUP)
    if name in installed.names:
        return f"{installed[name].module}:{installed[name].attr}"
    if ":" not in name and not name.endswith(".py"):
        raise InputError(f"unknown policy {name!r}; {suggestion(name, policy_names())}")
    return name


def load_policy(name: str) -> Policy:
    """Make the policy `name`, or the one in `FILE.py:Class`."""
    if name in BUILT_IN:
        module, attribute = BUILT_IN[name].split(":")
        built_in: Policy = getattr(import_module(f"{__package__}.{module}"), attribute)()
        return built_in
    policy_class = load_class(class_reference(name), Policy)
    try:
        policy: Policy = policy_class()
    except Exception as error:
        why = describe(error)
        raise InputError(f"{name} could not be made without arguments: {why}") from error
    return policy


def ready_policy(name: str, control: Control) -> Policy:
    """Load and prepare the policy `name`, or raise InputError."""
    policy = load_policy(name)
    try:
        policy.prepare(control)
    except InputError:
        raise
    except Exception as error:  # a user's code
        raise InputError(f"the policy {name} failed to prepare: {describe(error)}") from error
    return policy
