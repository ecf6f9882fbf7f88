"""No sequence of messages, however wrong, may crash the slot loop or bend its books."""

import contextlib
import math
import time

import numpy as np
import pytest
from google.protobuf.message import DecodeError
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from support.stations import CONTROL, SPOILERS, ack, hello, report, slot_loop
from ucran_controller import Effort
from ucran_controller.daemon.metrics import Metrics
from ucran_controller.loop.decisions import run_policy
from ucran_controller.policies.registry import ready_policy
from ucran_protos.checks import hello_fault
from ucran_protos.packing import pack_csi
from ucran_protos.v1 import station_pb2 as pb

NAMES = st.sampled_from(["a", "b", "c"])
EXTREMES = st.sampled_from([0, 5e-324, 1e-30, 1e-13, 1, 1e9, 1e30, 1.7e308, -1, math.nan, math.inf])


def finish_slot(loop, problem=None):
    """Decide with the real policy, which must cope with whatever the checks let through."""
    problem = problem or loop.close_reports()
    policy_result = run_policy(
        ready_policy("jo-cdsd", CONTROL), problem, Effort(), time.perf_counter
    )
    assert policy_result.failure is None, policy_result.reason
    return loop.dispatch(policy_result)


def close_soundly(loop):
    result = loop.close_slot()
    assert math.isfinite(result.predicted.objective)
    Metrics(loop, 1).observe_slot(result)
    return result


class Sessions(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.loop = slot_loop("a", "b")
        self.tick = self.loop.open_slot().tick
        self.problem = self.sent = None
        self.tasks, self.queue = 0, 0.0

    @rule()
    def advance(self):
        if self.problem is None:
            self.problem = self.loop.close_reports()
        elif self.sent is None:
            self.sent = finish_slot(self.loop, self.problem)
            self.tasks += self.problem.task_count
            assert self.sent.keys() <= self.loop.stations.keys()
        else:
            self.queue = max(0, self.queue + close_soundly(self.loop).cost - CONTROL.budget)
            self.tick, self.problem, self.sent = self.loop.open_slot().tick, None, None

    @rule(name=NAMES, joins=st.booleans())
    def come_or_go(self, name, joins):
        self.loop.join(hello(name)) if joins else self.loop.leave(name)

    @rule(
        name=NAMES,
        lag=st.sampled_from([0, 0, 0, 1]),
        users=st.lists(st.sampled_from("uvw"), max_size=3),
        spoiler=st.none() | st.sampled_from(sorted(SPOILERS)),
        result=st.integers(1, 3),
    )
    def send_report(self, name, lag, users, spoiler, result):
        slot = max(self.tick.slot - lag, 0)
        outcome = pb.Outcome(slot=max(slot - 1, 0), user_id="u", result=result, uplink_s=0.1)
        message = report(self.tick, users, slot=slot, outcomes=[outcome])
        if spoiler:
            SPOILERS[spoiler][0](message.report)
        self.send(name, message)

    @rule(name=NAMES, kind=st.sampled_from(["ack", "refusal", "absence", "hello", "empty"]))
    def send_other(self, name, kind):
        absence = pb.Absence(epoch=self.tick.epoch, slot=self.tick.slot, down=True)
        messages = {
            "ack": ack(self.tick),
            "refusal": ack(self.tick, "no"),
            "absence": pb.AgentMessage(absence=absence),
            "hello": pb.AgentMessage(hello=hello(name)),
            "empty": pb.AgentMessage(),
        }
        self.send(name, messages[kind])

    def send(self, name, message):
        if name in self.loop.stations:
            self.loop.receive(name, message)

    @invariant()
    def the_books_are_sound(self):
        assert self.loop.waiting_for <= self.loop.stations.keys()
        assert self.loop.progress.queue == self.queue

    def teardown(self):
        self.loop.finish()
        assert self.loop.progress.tasks + self.loop.progress.unfinished == self.tasks


TestSessions = Sessions.TestCase
TestSessions.settings = settings(max_examples=60, stateful_step_count=60)


@settings(max_examples=400)
@given(st.lists(EXTREMES, min_size=8, max_size=8), st.sets(st.integers(0, 7), max_size=3))
def test_extreme_numbers_are_refused_or_solved(numbers, changed):
    loop = slot_loop("odd", "plain")
    tick = loop.open_slot().tick
    message = report(tick, users=("other",))
    heard, capacity = message.report.heard, message.report.capacity
    for index in changed:
        if index < 3:
            (heard.powers_w, heard.task_bits, heard.task_cycles)[index][0] = numbers[index]
        elif index < 6:
            setattr(capacity, ("storage_bits", "cpu_hz", "load_bps")[index - 3], numbers[index])
        elif index == 6:
            heard.noise_w = numbers[index]
        else:
            with np.errstate(over="ignore"):
                heard.csi = pack_csi([numbers[index], 0])
    loop.receive("odd", message)
    loop.receive("plain", report(tick))
    assert "plain" in finish_slot(loop)
    close_soundly(loop)


@pytest.mark.parametrize("seed", range(3))
def test_reports_with_flipped_bytes_are_refused_or_solved(seed):
    random, used = np.random.default_rng(seed), 0
    for _ in range(400):
        loop = slot_loop("a", "b")
        tick = loop.open_slot().tick
        loop.receive("a", report(tick, users=("ue0", "ue1")))
        cache = [pb.CachedService(service_id="s2", remaining_bits=5)]
        data = np.array(list(report(tick, ("ue0", "ue2"), cache=cache).SerializeToString()))
        data[random.integers(len(data), size=2)] = random.integers(256, size=2)
        with contextlib.suppress(DecodeError):
            used += loop.receive("b", pb.AgentMessage.FromString(bytes(data.tolist())))
        assert "a" in finish_slot(loop)
        close_soundly(loop)
    assert 0 < used < 400


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"protocol_version": 9}, "protocol version 9 is unknown"),
        ({"antennas": 0}, "from 1 to 256"),
        ({"antennas": 257}, "from 1 to 256"),
        ({"instance": "x" * 129}, "128 bytes"),
        ({"position": pb.Position(east_m=math.nan)}, "finite"),
    ],
)
def test_a_bad_hello_is_explained(fields, words):
    assert words in hello_fault(hello("a", **fields))
