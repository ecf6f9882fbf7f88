"""A gateway's requests count once each, whatever is lost on the way."""

import copy
from dataclasses import replace

import numpy as np

from support.backends import Scripted
from support.stations import CATALOGUE, CONTROL
from ucran_agents import Outcome, Task
from ucran_agents.session import AgentSession
from ucran_controller.loop.decisions import Failure, fall_back
from ucran_controller.loop.settings import Settings
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.loop.totals import Progress


class Gateway(Scripted):
    is_gateway = True
    runnable_service_ids = ("s2",)

    def __init__(self):
        super().__init__()
        self.changes = {"tasks": Task("s1", 8, 1)}


def start(session, progress):
    progress.epoch += 1
    loop = SlotLoop(CATALOGUE, CONTROL, Settings(1, 1, "any"), progress)
    session.receive(loop.join(session.hello().hello))
    return loop


def test_lost_messages_and_crashes_neither_drop_nor_repeat_a_request():
    generator, backend = np.random.default_rng(0), Gateway()
    session, saved, requests = AgentSession(backend), Progress(), 0
    loop = start(session, copy.deepcopy(saved))
    for slot in range(300):
        mishap = generator.choice(["", "", "report", "decision", "crash"]) if slot < 295 else ""
        count = generator.integers(4) * (slot < 295)
        backend.events += [Outcome(slot, "u0", "edge", 0, 0.01, task=Task("s2", 8, 1))] * count
        requests += count
        report = session.receive(loop.open_slot())
        if mishap != "report":
            assert loop.receive("bs0", report)
        problem = loop.close_reports()
        for message in loop.dispatch(fall_back(problem, Failure.ERROR, "")).values():
            assert problem.runnable.tolist() == [[False, True, False]]
            if mishap != "decision":
                assert loop.receive("bs0", session.receive(message))
        if mishap == "crash":
            loop = start(session, copy.deepcopy(saved))
        else:
            loop.close_slot()
            saved = copy.deepcopy(loop.progress)
    assert not report.report.outcomes
    loop.finish()
    summary = loop.summary()
    assert (summary.tasks, summary.hit_ratio, summary.unfinished) == (requests, 1, 0)


def test_v_is_not_derived_from_users_who_have_yet_to_ask():
    backend, control = Gateway(), replace(CONTROL, timing="standing")
    session = AgentSession(backend)
    loop = SlotLoop(CATALOGUE, control, Settings(1, None, "any"), Progress(epoch=1))
    session.receive(loop.join(session.hello().hello))
    for task in (None, Task("s2", 1e6, 1)):
        backend.changes = {"tasks": task}
        assert loop.receive("bs0", session.receive(loop.open_slot()))
        loop.dispatch(fall_back(loop.close_reports(), Failure.ERROR, ""))
        loop.close_slot()
        assert (loop.settings.v is None) == (task is None)
    assert loop.settings.v > 1
