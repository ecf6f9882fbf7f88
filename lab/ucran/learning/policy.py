"""A trained agent as a policy, for `simulate`, `compare` and the live controller."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ucran.learning.encoding import Controlled, Encoding
from ucran.scenarios import ScenarioChoice, load_scenario
from ucran_controller import Effort, Policy
from ucran_model import Control, Decision, Problem


class LearnedPolicy(Policy):
    """Shows an agent what `ucran/Network-v0` would, and carries out its actions in the same way.

    Args:
        agent: A function from an observation to an action, or a model with the `predict` of
            Stable-Baselines3, which is asked for its deterministic action.
        scenario: The scenario that it was trained on, which fixes the spaces. A live network
            needs the same services. Stations and users beyond its numbers are hidden from the
            agent: such a station holds nothing, and such a user gets its strongest station.
        control: "caches", "clusters" or "both", as in training.
    """

    def __init__(
        self, agent: Any, scenario: ScenarioChoice = "campus", control: Controlled = "caches"
    ) -> None:
        self.agent, self.control = agent, control
        self._encoding = Encoding(load_scenario(scenario), control)

    def prepare(self, control: Control) -> None:
        self._encoding.prepare(control)

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        observation = self._encoding.observe(problem)
        if hasattr(self.agent, "predict"):
            action = self.agent.predict(observation, deterministic=True)[0]
        else:
            action = self.agent(observation)
        return self._encoding.decide(problem, action, effort)

    def save(self) -> Mapping[str, NDArray[np.generic]]:
        return self._encoding.caches.save() if self.control == "clusters" else {}

    def restore(self, saved: Mapping[str, NDArray[np.generic]]) -> None:
        if self.control == "clusters":
            self._encoding.caches.restore(saved)
