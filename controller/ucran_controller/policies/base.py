"""What a policy is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ucran_controller.solvers.effort import Effort
from ucran_model import Decision, Problem
from ucran_model.problem import Control

if TYPE_CHECKING:
    from ucran_controller.solvers.placement.placement import Placement
    from ucran_controller.solvers.planners import CachePlanner

__all__ = ["Effort", "PlacingPolicy", "Policy"]


class Policy(ABC):
    """Decides clusters and caches, slot after slot.

    The arguments of its `__init__` are its parameters, which a user sets as `name(key=value)`.
    """

    @abstractmethod
    def decide(self, problem: Problem, effort: Effort) -> Decision:
        """Return a feasible decision. Stations and users may differ from call to call."""

    def prepare(self, control: Control) -> None:  # noqa: B027 (optional)
        """Do slow set-up before the first slot. Raise InputError to decline `control`."""

    def save(self) -> Mapping[str, NDArray[np.generic]]:
        """What was learnt and should outlive a restart, as arrays of numbers or text."""
        return {}

    def restore(self, saved: Mapping[str, NDArray[np.generic]]) -> None:  # noqa: B027 (optional)
        """Take back what `save` returned. Called after `prepare`."""


class PlacingPolicy(Policy):
    """A policy whose only memory is the demand forecast of its `placement`."""

    placement: "Placement | CachePlanner"

    def save(self) -> Mapping[str, NDArray[np.generic]]:
        return self.placement.save()

    def restore(self, saved: Mapping[str, NDArray[np.generic]]) -> None:
        self.placement.restore(saved)
