"""The settings that may change while the controller runs, and which changes outlive a restart."""

import hashlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.solvers.capacity import capacities, needs
from ucran_model import Problem

if TYPE_CHECKING:
    from ucran_model.scenario import Scenario

_UNSET = "unset"


@dataclass(frozen=True)
class Settings:
    budget: float
    v: float | None  # None until it is derived from the first tasks
    policy: str
    v_is_derived: bool = False

    def by_name(self) -> dict[str, Any]:
        """What an operator can see and set."""
        return {"budget": self.budget, "v": self.v, "policy": self.policy}

    @classmethod
    def of(cls, scenario: "Scenario") -> "Settings":
        control = scenario.control
        return cls(control.budget, control.v, control.policy)


class Change(NamedTuple):
    replaced: float | str
    value: float | str


class StartSettings:
    """The settings that the controller was started with.

    A change made at run time holds after a restart, unless the controller is then started with
    another value for that setting: the newer wish wins.
    """

    def __init__(self, settings: Settings, catalogue: Catalogue) -> None:
        self.settings = settings
        # A derived v suits only the services and the budget that it came from.
        services = catalogue.services
        scale = repr((settings.budget, services.cost.tolist(), services.size_bits.tolist()))
        self._derived = f"derived:{hashlib.sha256(scale.encode()).hexdigest()[:16]}"
        self._values = settings.by_name() | {"v": _UNSET if settings.v is None else settings.v}

    def changes_in(self, now: Settings) -> dict[str, Change]:
        replaced = self._values | ({"v": self._derived} if now.v_is_derived else {})
        return {
            name: Change(replaced[name], value)
            for name, value in now.by_name().items()
            if value != getattr(self.settings, name)
        }

    def with_changes(self, changes: dict[str, Change]) -> Settings:
        holding: dict[str, Any] = {
            name: change.value
            for name, change in changes.items()
            if change.replaced == self._values.get(name)
        }
        if self.settings.v is None and "v" in changes and changes["v"].replaced == self._derived:
            holding |= {"v": changes["v"].value, "v_is_derived": True}
        return replace(self.settings, **holding)


# The queue comes to rest near this many slots' worth of budget, or below.
QUEUE_SLOTS = 50.0


def derive_v(problem: Problem) -> float:
    """A weight at which the queue settles within a few hundred slots, from a slot with tasks.

    The queue rests where `queue / v` is the delay that one more unit of cost would save. Savings
    diminish, so that price is at most `saving / spend`: the mean delay that caching can save, over
    the budget (or over a typical service's cost, where the budget is smaller). Then

        v = QUEUE_SLOTS * spend^2 / saving    gives    queue <= QUEUE_SLOTS * spend,

    whatever the units of cost and delay, and however many stations and users there are.
    """
    if not problem.task_count:
        return 1.0
    fits = np.any(np.all(needs(problem)[..., None] <= capacities(problem)[:, None], 0), 1)
    costs = problem.services.cost[fits] if fits.any() else problem.services.cost
    spend = max(problem.control.budget, float(np.median(costs)))
    # A few tasks may happen to gain almost nothing, and too large a `v` would break the budget.
    saving_s = float(max(problem.saving_s.mean(), problem.cloud_s.mean() / 2))
    return QUEUE_SLOTS * spend**2 / saving_s if spend and saving_s else 1.0
