"""`ucran/Network-v0`: a simulation as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from ucran.learning.encoding import Controlled, Encoding, Observation
from ucran.scenarios import ScenarioChoice, load_scenario
from ucran.simulation import Simulation, require_count, warn_on_stderr
from ucran_controller import Effort


class NetworkEnv(gymnasium.Env[Observation, NDArray[np.float32]]):
    """One step is one slot. The agent controls caches, clusters or both, and `jo-cdsd` the rest.

    The reward is the drift plus penalty that `jo-cdsd` minimises, negated and in seconds:

        -(sum of the delays of the tasks that ended) / users - queue / v * (cost - budget)

    Args:
        scenario: A name, a path or a loaded scenario. The seed of `reset` is the world's.
        control: "caches", "clusters" or "both".
        slots: The length of an episode, after which it is truncated.
    """

    def __init__(
        self, scenario: ScenarioChoice = "campus", control: Controlled = "caches", slots: int = 200
    ) -> None:
        warn_on_stderr()
        self._scenario, self._control = load_scenario(scenario), control
        self._slots = require_count("slots", slots, least=1)
        self._encoding = encoding = Encoding(self._scenario, control)
        self._users = max(encoding.shapes["snr"][0], 1)
        self.observation_space = spaces.Dict(  # type: ignore[assignment]
            {name: spaces.Box(0, 1, shape, np.float32) for name, shape in encoding.shapes.items()}
        )
        self.action_space = spaces.Box(-1, 1, (encoding.action_size,), np.float32)
        self._simulation: Simulation | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start with empty caches, in the world of `seed` or else in one that is drawn."""
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**32, 2**53)) if seed is None else seed
        scenario = self._scenario.model_copy(update={"seed": seed})
        self._simulation = Simulation(scenario, slots=self._slots, tables=False)
        self._encoding = Encoding(scenario, self._control)
        self._encoding.prepare(scenario.to_control())
        self._observation = self._encoding.observe(self._simulation.problem)
        return self._observation, {}

    def step(
        self, action: NDArray[np.float32]
    ) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """`info` has the slot's `cost`, `queue`, `tasks` and `total_delay_s`.

        At the end of an episode it also has the run's `summary`.
        """
        if (simulation := self._simulation) is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        problem = simulation.problem
        result = simulation.step(self._encoding.decide(problem, action, Effort()))
        control, delays_s = problem.control, result.delays_s
        drift_s = problem.queue * (result.cost - control.budget) / control.v if control.v else 0.0
        info: dict[str, Any] = {"cost": result.cost, "queue": result.queue}
        info |= {"tasks": len(delays_s), "total_delay_s": float(sum(delays_s))}
        if truncated := result.slot + 1 == self._slots:
            # There is no next slot, so the last observation stands in for it.
            info["summary"], self._simulation = simulation.summary, None
            self._observation = {name: each.copy() for name, each in self._observation.items()}
        else:
            self._observation = self._encoding.observe(simulation.problem)
        reward = -info["total_delay_s"] / self._users - drift_s
        return self._observation, reward, False, truncated, info
