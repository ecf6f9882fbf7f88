"""How Algorithms 1 and 2 converge, against listing every cluster (the paper's Figure 2)."""

import math
from functools import cache
from itertools import combinations
from typing import NamedTuple

from ucran.cli.logs import configure_logging
from ucran.scenarios import load_scenario
from ucran.simulation import simulate
from ucran_controller import Effort
from ucran_controller.policies.paper.benders import BOUNDS_TOLERANCE, Benders
from ucran_controller.policies.paper.master import Master
from ucran_controller.policies.paper.primal import Primal
from ucran_controller.policies.shared.solver import eligible_stations
from ucran_model import Problem


class RoundRecord(NamedTuple):
    upper: float
    sampled: float  # the least F that Gibbs sampling found: the paper's lower bound
    least: float  # the least F that there is
    improvements: list[tuple[int, float]]

    @property
    def steps_to_optimum(self) -> float:
        """Infinite if the sampler never got there."""
        near = (step for step, value in self.improvements if value <= self.least + BOUNDS_TOLERANCE)
        return next(near, math.inf)


def measure(seed: int, slots: int) -> list[list[RoundRecord]]:
    """The rounds of each slot of `paper` in which some cluster can hold the service."""
    configure_logging("worker", default_level="error")
    problems: list[Problem] = []
    scenario = load_scenario("paper", {"seed": seed})
    simulate(scenario, slots, on_slot=lambda result: problems.append(result.problem))
    primal_for = cache(Primal)
    runs = [
        [
            RoundRecord(
                each.upper, each.sample.value, _least(each.master), each.sample.improvements
            )
            for each in Benders(problem, primal_for, Effort()).rounds(1.0)
        ]
        for problem in problems
        if len(eligible_stations(problem))
    ]
    return [rounds for rounds in runs if rounds[-1].least < math.inf]


def _least(master: Master) -> float:
    bits = [1 << station for station in master.idle.tolist()]
    sizes = range(1, master.max_size + 1)
    return min(master.value(sum(chosen)) for size in sizes for chosen in combinations(bits, size))
