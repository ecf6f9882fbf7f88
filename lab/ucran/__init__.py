"""ucran from Python: scenarios, simulations, comparisons, and the parts to write a policy with.

The names in `__all__` are public and stay; the modules behind them may change. Each is imported
when it is first used, so that `ucran --help` and a station's agent stay light.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ucran import gym_registration

if TYPE_CHECKING:
    from ucran.api import compare, load, read, simulate
    from ucran.experiments.compare.comparison import Comparison
    from ucran.learning.policy import LearnedPolicy
    from ucran.results import Run, StepResult
    from ucran.simulation import Simulation
    from ucran_controller import CachePlanner, ClusterPlanner, Effort, Policy, repair
    from ucran_emulator.world.own_models import (
        DemandInput,
        DemandModel,
        MobilityInput,
        MobilityModel,
        PathLossInput,
        PathLossModel,
    )
    from ucran_model import Decision, InputError, Problem, evaluate, violation
    from ucran_model.scenario import Scenario

__all__ = [
    "CachePlanner",
    "ClusterPlanner",
    "Comparison",
    "Decision",
    "DemandInput",
    "DemandModel",
    "Effort",
    "InputError",
    "LearnedPolicy",
    "MobilityInput",
    "MobilityModel",
    "PathLossInput",
    "PathLossModel",
    "Policy",
    "Problem",
    "Run",
    "Scenario",
    "Simulation",
    "StepResult",
    "compare",
    "evaluate",
    "load",
    "read",
    "repair",
    "simulate",
    "violation",
]

# Searched in this order, which puts the lightest first.
_MODULES = (
    "ucran_model",
    "ucran_controller",
    "ucran_emulator.world.own_models",
    "ucran.api",
    "ucran.results",
    "ucran.learning.policy",
)


def __getattr__(name: str) -> Any:
    for module in map(import_module, _MODULES if name in __all__ else ()):
        if hasattr(module, name):
            globals()[name] = getattr(module, name)
            return globals()[name]
    raise AttributeError(f"module 'ucran' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


gym_registration.arrange()
