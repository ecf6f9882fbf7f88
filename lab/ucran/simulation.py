"""A whole deployment in one process: the daemons' own state machines, wired in memory."""

import time
from collections.abc import Callable, Mapping

import structlog

from ucran_agents.emulated import emulated_sessions
from ucran_controller import Effort, Policy
from ucran_controller.loop.accounting import Progress, Summary
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.decisions import run_policy
from ucran_controller.loop.settings import Settings, StartSettings
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.loop.state import SlotResult
from ucran_controller.policies.registry import ready_policy
from ucran_controller.storage.journal import Journal
from ucran_controller.storage.recording import Recorder
from ucran_emulator.service import Emulator
from ucran_emulator.world import World
from ucran_model.scenario import Scenario
from ucran_protos.v1 import station_pb2 as pb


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
    on_slot: Callable[[SlotResult], None] | None = None,
    recorder: Recorder | None = None,
    on_unheard: Callable[[int, int], None] = _warn_of_unheard,
) -> Summary:
    """Run `slots` slots in lockstep, under `policy` or else the scenario's.

    `on_unheard` gets the number of tasks that the controller never saw, and that of all tasks.
    """
    world, control, settings = World(scenario), scenario.to_control(), Settings.of(scenario)
    if policy is None:
        policy = ready_policy(settings.policy, control)
    else:
        policy.prepare(control)
    catalogue = Catalogue.of(scenario)
    loop = SlotLoop(
        catalogue, control, settings, Progress(epoch=time.time_ns() // 1_000_000), lockstep=True
    )
    journal = Journal(loop, StartSettings(settings, catalogue), recorder=recorder)
    emulator = Emulator(world)
    sessions = emulated_sessions(emulator.handle, len(world.station_ids))
    agents = {session.station.id: session for session in sessions}

    def deliver(messages: Mapping[str, pb.ControllerMessage]) -> None:
        for station_id, message in messages.items():
            if answer := agents[station_id].receive(message):
                loop.receive(station_id, answer)

    deliver({name: loop.join(agent.hello().hello) for name, agent in agents.items()})
    journal.begin()
    for _ in range(slots):
        deliver(dict.fromkeys(agents, loop.open_slot()))
        deliver(
            loop.dispatch(run_policy(policy, loop.close_reports(), Effort(), time.perf_counter))
        )
        result = loop.close_slot()
        journal.add_slot(result, settings.policy)
        if on_slot:
            on_slot(result)
    deliver(dict.fromkeys(agents, loop.open_slot()))
    journal.end(loop.finish())
    summary = loop.summary()
    on_unheard(emulator.tasks_asked - summary.tasks - summary.unfinished, emulator.tasks_asked)
    return summary
