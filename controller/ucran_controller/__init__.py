"""The controller: policies, the slot loop and the daemon around it.

The names in `__all__` are public and stay; the modules behind them may change.
"""

from typing import TYPE_CHECKING

from ucran_controller.policies.base import Effort, Policy
from ucran_controller.solvers.repair import repair

if TYPE_CHECKING:
    from ucran_controller.solvers.planners import CachePlanner, ClusterPlanner

__all__ = ["CachePlanner", "ClusterPlanner", "Effort", "Policy", "repair"]


def __getattr__(name: str) -> object:
    """Import the planners on first use, since that loads Numba and compiles kernels."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ucran_controller.solvers import planners

    return getattr(planners, name)
