"""A whole deployment in one process: the daemons' own state machines, wired in memory."""

import time
from collections.abc import Callable, Mapping

import structlog

from ucran_agents.emulated import emulated_sessions
from ucran_agents.session import AgentSession
from ucran_controller import Effort, Policy
from ucran_controller.loop.accounting import EndedTask
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.decisions import PolicyResult, run_policy
from ucran_controller.loop.settings import Settings, StartSettings
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.loop.state import SlotResult
from ucran_controller.loop.totals import Progress, Summary
from ucran_controller.policies.registry import ready_policy
from ucran_controller.storage.journal import Journal
from ucran_controller.storage.recording import Recorder
from ucran_emulator.service import Emulator
from ucran_emulator.world import World
from ucran_model import Problem
from ucran_model.scenario import Scenario
from ucran_protos.v1 import station_pb2 as pb


class LockstepDriver:
    """Passes messages between a slot loop and agents, as the daemon's sockets would."""

    def __init__(self, loop: SlotLoop) -> None:
        self.loop = loop
        self._agents: dict[str, AgentSession] = {}
        self._problem: Problem | None = None

    def connect(self, agents: Mapping[str, AgentSession]) -> None:
        """Between slots, make `agents` the stations that take part."""
        before, self._agents = self._agents, dict(agents)
        for name in before.keys() - agents.keys():
            self.loop.leave(name)
        new = {name: agent for name, agent in agents.items() if before.get(name) is not agent}
        self._deliver({name: self.loop.join(agent.hello().hello) for name, agent in new.items()})

    def problem(self) -> Problem:
        """The problem of the next slot, which the first call opens."""
        if self._problem is None:
            self._deliver(dict.fromkeys(self._agents, self.loop.open_slot()))
            self._problem = self.loop.close_reports()
        return self._problem

    def decide(self, policy: Policy) -> PolicyResult:
        return run_policy(policy, self.problem(), Effort(), time.perf_counter)

    def step(self, policy_result: PolicyResult) -> SlotResult:
        self.problem()
        self._problem = None
        self._deliver(self.loop.dispatch(policy_result))
        return self.loop.close_slot()

    def finish(self) -> list[EndedTask]:
        """One more tick brings the outcomes of the last tasks."""
        if self._problem is None:
            self._deliver(dict.fromkeys(self._agents, self.loop.open_slot(last=True)))
        return self.loop.finish()

    def _deliver(self, messages: Mapping[str, pb.ControllerMessage]) -> None:
        for station_id, message in messages.items():
            if answer := self._agents[station_id].receive(message):
                self.loop.receive(station_id, answer)


class Simulation:
    """A scenario's world, stations and controller, run one slot at a time."""

    def __init__(self, scenario: Scenario, recorder: Recorder | None = None) -> None:
        world, settings, catalogue = World(scenario), Settings.of(scenario), Catalogue.of(scenario)
        progress = Progress(epoch=time.time_ns() // 1_000_000)
        self.loop = SlotLoop(catalogue, scenario.to_control(), settings, progress, lockstep=True)
        self._journal = Journal(self.loop, StartSettings(settings, catalogue), recorder=recorder)
        self.emulator = Emulator(world)
        sessions = emulated_sessions(self.emulator.handle, len(world.station_ids))
        self._driver = LockstepDriver(self.loop)
        self._driver.connect({session.station.id: session for session in sessions})
        self._journal.begin()

    def step(self, policy: Policy) -> SlotResult:
        result = self._driver.step(self._driver.decide(policy))
        self._journal.add_slot(result, self.loop.settings.policy)
        return result

    def finish(self) -> Summary:
        self._journal.end(self._driver.finish())
        return self.loop.summary()


def unheard_text(count: int, asked: int) -> str:
    return (
        f"{count:,} of {asked:,} tasks reached the controller in no report, and are in no figure; "
        "their users were out of range, or only silent stations heard them"
    )


def _warn_of_unheard(count: int, asked: int) -> None:
    if count:
        structlog.get_logger().warning(unheard_text(count, asked))


def simulate(
    scenario: Scenario,
    slots: int,
    *,
    policy: Policy | None = None,
    on_slot: Callable[[SlotResult], None] = lambda result: None,
    recorder: Recorder | None = None,
    on_unheard: Callable[[int, int], None] = _warn_of_unheard,
) -> Summary:
    """Run `slots` slots under `policy`, or else the scenario's.

    `on_unheard` gets the number of tasks that the controller never saw, and that of all tasks.
    """
    simulation = Simulation(scenario, recorder)
    if policy is None:
        policy = ready_policy(scenario.control.policy, simulation.loop.control)
    else:
        policy.prepare(simulation.loop.control)
    for _ in range(slots):
        on_slot(simulation.step(policy))
    summary, asked = simulation.finish(), simulation.emulator.tasks_asked
    on_unheard(asked - summary.tasks - summary.unfinished, asked)
    return summary
