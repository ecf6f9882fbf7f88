"""A whole deployment in one process: the daemons' own state machines, wired in memory."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from numbers import Integral
from pathlib import Path
from typing import Any

import structlog

from ucran.logs import configure_logging
from ucran.results import EpochLog, Run, SlotRow, StepResult
from ucran.scenarios import ScenarioChoice, load_scenario, policy_in
from ucran_agents import Unavailable
from ucran_agents.emulated.link import EmulatorLink
from ucran_agents.emulated.pool import StationPool
from ucran_agents.emulated.station import StationModel
from ucran_agents.session import AgentSession
from ucran_controller import Effort, Policy
from ucran_controller.loop.accounting import EndedTask
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.decisions import PolicyResult, run_policy
from ucran_controller.loop.settings import Settings, StartSettings
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.loop.state import SlotResult
from ucran_controller.loop.totals import Progress, Summary
from ucran_controller.policies.registry import PolicyChoice, ready_policy
from ucran_controller.storage.journal import Journal
from ucran_controller.storage.recording import Keep, Recorder, open_recorder
from ucran_emulator.service import Emulator
from ucran_emulator.world import World
from ucran_model import Decision, InputError, Problem
from ucran_model.plugins import label
from ucran_model.scenario import Scenario
from ucran_protos.pools import Clusters, PooledView, PoolOrder, ReportedLinks
from ucran_protos.v1 import station_pb2 as pb
from ucran_protos.v1.emulator_pb2 import EmulatorRequest, Lease

_OWN_DECISIONS = "own decisions"  # in place of a policy's name


class LockstepDriver:
    """Passes messages between a slot loop and agents, as the daemon's sockets would."""

    def __init__(self, loop: SlotLoop) -> None:
        self.loop = loop
        self._agents: dict[str, AgentSession] = {}
        self._pool: StationPool | None = None
        self._is_open = False
        self._problem: Problem | None = None

    def connect_pool(self, pool: StationPool) -> None:
        for hello in pool.hellos():
            self.loop.join(hello, pooled=True)
        self._pool = pool
        pool.receive(self.loop.welcome())

    def connect(self, agents: Mapping[str, AgentSession]) -> None:
        """Between slots, make `agents` the stations that take part."""
        before, self._agents = self._agents, dict(agents)
        for name in before.keys() - agents.keys():
            self.loop.leave(name)
        new = {name: agent for name, agent in agents.items() if before.get(name) is not agent}
        self._deliver({name: self.loop.join(agent.hello().hello) for name, agent in new.items()})

    def collect_reports(self, last: bool = False) -> None:
        """Open the next slot, unless that is done. Its reports bring earlier tasks' outcomes."""
        if not self._is_open:
            self._is_open = True
            self._deliver(dict.fromkeys(self.loop.stations, self.loop.open_slot(last)))

    def problem(self) -> Problem:
        if self._problem is None:
            self.collect_reports()
            self._problem = self.loop.close_reports()
        return self._problem

    def decide(self, policy: Policy) -> PolicyResult:
        return run_policy(policy, self.problem(), Effort(), time.perf_counter)

    def step(self, policy_result: PolicyResult) -> SlotResult:
        self.problem()
        self._is_open, self._problem = False, None
        self._deliver(self.loop.dispatch(policy_result))
        return self.loop.close_slot()

    def finish(self) -> list[EndedTask]:
        self.collect_reports(last=True)
        return self.loop.finish()

    def _deliver(self, messages: Mapping[str, PoolOrder]) -> None:
        if self._pool:
            if messages and (answers := self._pool.receive(next(iter(messages.values())))):
                self.loop.receive_pool(answers)
            return
        for station_id, message in messages.items():
            assert isinstance(message, pb.ControllerMessage)
            if answer := self._agents[station_id].receive(message):
                self.loop.receive(station_id, answer)


class _LocalAir:
    """An emulator in this process, for a pool of all its stations. A refusal ends the run."""

    def __init__(self, emulator: Emulator, station_ids: tuple[str, ...]) -> None:
        self._emulator, self._station_ids = emulator, station_ids
        self.fault = ""

    def listen_all(
        self, epoch: int, slot: int, standing: bool, timeout_s: float
    ) -> tuple[list[PooledView], ReportedLinks | None]:
        try:
            return self._emulator.listen_all("", epoch, slot, self._station_ids, standing)
        except InputError as error:
            self.fault = str(error)
            raise Unavailable(self.fault) from None

    def serve_all(
        self, epoch: int, slot: int, station_ids: list[str], clusters: Clusters, timeout_s: float
    ) -> None:
        self._emulator.serve_all("", epoch, slot, station_ids, clusters)


class Simulation:
    """A scenario's world, stations and controller, run one slot at a time.

    Args:
        scenario: A name, a path or a loaded scenario.
        seed: The world's seed, in place of the scenario's.
        slots: The length of the run, if it is known. The last step then waits for the tasks that
            are still in queues, which would otherwise count as unfinished.
        warmup: How many slots at the start are left out of the summary and the tables.
        tables: Whether to keep a row for each task and slot. Without them memory stays flat.
        recorder: Where ucran's own functions record the run.
    """

    def __init__(
        self,
        scenario: ScenarioChoice = "campus",
        *,
        seed: int | None = None,
        slots: int | None = None,
        warmup: int = 0,
        tables: bool = True,
        recorder: Recorder | None = None,
    ) -> None:
        if not isinstance(scenario, Scenario):  # whoever loaded one has seen to the logs
            warn_on_stderr()
        scenario = load_scenario(scenario, None if seed is None else {"seed": seed})
        self._slots = None if slots is None else require_count("slots", slots, least=1)
        self._warmup = require_warmup(warmup, slots)
        world, settings, catalogue = World(scenario), Settings.of(scenario), Catalogue.of(scenario)
        progress = Progress(epoch=time.time_ns() // 1_000_000, warmup_slots=self._warmup)
        self._loop = SlotLoop(catalogue, scenario.to_control(), settings, progress, lockstep=True)
        self._journal = Journal(self._loop, StartSettings(settings, catalogue), recorder=recorder)
        self._emulator = Emulator(world, self._warmup)
        self._air = _LocalAir(self._emulator, world.station_ids)
        lease = EmulatorRequest(lease=Lease(count=len(world.station_ids)))
        stations = map(StationModel, EmulatorLink.leased(self._emulator.handle(lease)))
        self._driver = LockstepDriver(self._loop)
        self._driver.connect_pool(StationPool(list(stations), self._air, "simulation"))
        self._journal.begin()
        self._log = EpochLog() if tables else None
        self._policy: tuple[PolicyChoice, Policy, str] | None = None  # as given, made, and named
        self._given_out = 0  # how many of the next slot's ended tasks the last step returned
        self._run: Run | None = None

    @property
    def problem(self) -> Problem:
        """All that a policy may know about the slot that is next to be decided."""
        if self._run:
            raise InputError("this simulation has finished; make a new one to go on")
        problem = self._driver.problem()
        self._require_sound_world()
        return problem

    @property
    def summary(self) -> dict[str, Any]:
        """The keys of `ucran simulate --json`, so far. `unheard` is known once it has finished."""
        return self._run.summary if self._run else dict(vars(self._loop.summary()))

    def step(self, decision: Decision | PolicyChoice) -> StepResult:
        """Carry out one slot.

        Args:
            decision: A feasible decision for `problem`, or a policy to ask for one. A name or
                class is made into a policy once, and kept while the same is given.

        Returns:
            The slot's cost and queue, and the tasks that have ended.

        Raises:
            InputError: If the decision breaks a rule. The slot then stays open for another.
        """
        result = self._advance(decision)
        is_last = self._loop.progress.slots == self._slots
        self._driver.collect_reports(last=is_last)
        ended = [*result.ended[self._given_out :], *self._loop.newly_ended]
        self._given_out = len(self._loop.newly_ended)
        if is_last:
            self.finish()
        failure = result.policy_result.reason if result.policy_result.failure else ""
        return StepResult(result.problem.slot, result.cost, result.queue, failure, ended)

    def finish(self) -> Run:
        """End the run, if its last step has not. Returns its summary and tables."""
        if self._run is None:
            self._journal.end(ended := self._driver.finish())
            self._keep(ended)
            summary = vars(self._loop.summary())
            unheard = self._emulator.tasks_asked - summary["tasks"] - summary["unfinished"]
            self._run = Run(summary | {"unheard": unheard}, {0: self._log or EpochLog()})
        return self._run

    def _advance(self, decision: Decision | PolicyChoice) -> SlotResult:
        problem, name = self.problem, _OWN_DECISIONS
        if isinstance(decision, Decision):
            policy_result = self._driver.decide(_Decided(decision))
            if policy_result.failure:
                raise InputError(f"{policy_result.reason}; ucran.repair makes a decision feasible")
        else:
            if self._policy is None or not _is_same_choice(self._policy[0], decision):
                self._policy = decision, ready_policy(decision, self._loop.control), label(decision)
            policy_result, name = self._driver.decide(self._policy[1]), self._policy[2]
        result = self._driver.step(policy_result)
        self._journal.add_slot(result, name)
        self._keep(result.ended)
        if self._log and problem.slot >= self._warmup:
            facts = problem.control.budget, problem.control.v, result.cost, result.queue
            failure, stations = str(policy_result.failure or ""), len(problem.stations.ids)
            row = SlotRow(problem.slot, name, *facts, result.solve_s, failure, stations)
            self._log.slots.append(row)
        return result

    def _keep(self, ended: list[EndedTask]) -> None:
        if self._log:
            self._log.tasks += [task for task in ended if task.slot >= self._warmup]

    def _require_sound_world(self) -> None:
        """Stations would merely report nothing if a user's own model failed."""
        if self._air.fault:
            raise InputError(self._air.fault)


class _Decided(Policy):
    def __init__(self, decision: Decision) -> None:
        self._decision = decision

    def decide(self, problem: Problem, effort: Effort) -> Decision:
        return self._decision


def _is_same_choice(one: PolicyChoice, other: PolicyChoice) -> bool:
    return one is other or (isinstance(one, str) and one == other)


def play(simulation: Simulation, policy: PolicyChoice) -> Iterator[SlotResult]:
    """Run all the slots of `simulation` under `policy`, and give each as the loop saw it."""
    for _ in range(simulation._slots or 0):
        yield simulation._advance(policy)


def delay_counts(simulation: Simulation) -> dict[int, int]:
    """The histogram behind the summary's percentiles."""
    return simulation._loop.progress.delays


def simulate(
    scenario: Scenario,
    slots: int,
    *,
    policy: PolicyChoice | None = None,
    warmup: int = 0,
    on_slot: Callable[[SlotResult], None] = lambda result: None,
    recorder: Recorder | None = None,
) -> Summary:
    """As `ucran.simulate`, but it keeps no tables, and shows each slot to `on_slot`."""
    simulation = Simulation(scenario, slots=slots, warmup=warmup, tables=False, recorder=recorder)
    for result in play(simulation, policy_in(scenario, policy)):
        on_slot(result)
    warn_of_unheard(summary := simulation.finish().summary)
    return Summary(**summary)


def recording_to(
    path: str | os.PathLike[str] | None, limit_bytes: float = 1e9, keep: Keep = "first"
) -> AbstractContextManager[Recorder | None]:
    return nullcontext() if path is None else open_recorder(Path(path), limit_bytes, keep)


def require_count(name: str, value: object, least: int = 0) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} is {value!r:.100}; give a whole number of at least {least}")
    return int(value)


def require_warmup(warmup: int, slots: int | None) -> int:
    warmup = require_count("warmup", warmup)
    if slots is not None and warmup >= slots:
        raise InputError(f"a warm-up of {warmup:,} slots leaves none of the {slots:,}; run more")
    return warmup


def warn_on_stderr() -> None:
    """Left to itself, structlog would print every line on a notebook's standard output."""
    if not structlog.is_configured():
        configure_logging("ucran", default_level="warning")


def unheard_text(count: int, asked: int) -> str:
    return (
        f"{count:,} of {asked:,} tasks reached the controller in no report, and are in no mean; "
        "their users were out of range, or only silent stations heard them"
    )


def warn_of_unheard(summary: Mapping[str, Any]) -> None:
    if count := summary["unheard"]:
        asked = count + summary["tasks"] + summary["unfinished"]
        structlog.get_logger().warning(unheard_text(count, asked))
