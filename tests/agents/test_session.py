import math

import numpy as np
import pytest
import structlog
from hypothesis import given, settings
from hypothesis import strategies as st
from structlog.testing import capture_logs

from support.backends import CATALOGUE, Scripted, decision, tick, welcome, welcomed
from ucran_agents import Capacity, Heard, Holdings, LoadFailure, Outcome, Station, Task, Unavailable
from ucran_agents.session import AgentSession
from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.report_checks import report_fault
from ucran_model import InputError
from ucran_protos.v1 import station_pb2 as pb


def test_a_report_carries_what_the_backend_gave():
    session, backend = welcomed()
    backend.held = {"a": 0, "b": 5}
    report = session.receive(tick(7)).report
    assert (report.epoch, report.slot) == (1, 7)
    assert report.heard.user_ids == ["u0", "u1", "u2", "bg"]
    assert report.heard.bands == [0, 0, 1, 1]
    assert report.heard.task_service_ids == ["a", "b", "a", ""]
    assert np.frombuffer(report.heard.csi, "<f4")[:4] == pytest.approx([1e-6, 0, 0, 2e-6])
    assert {each.service_id: each.remaining_bits for each in report.cache} == {"a": 0, "b": 5}


def test_nothing_is_answered_before_welcome_on_any_stream():
    session, _ = welcomed()
    session.hello()
    assert session.receive(tick(1)) is None
    session.receive(welcome())
    assert session.receive(tick(1)).HasField("report")


def test_a_later_hello_lists_what_the_station_holds():
    session, backend = welcomed()
    backend.held = {"a": 0}
    session.receive(tick(0))
    assert session.hello().hello.held_service_ids == ["a"]
    session.receive(welcome())
    session.receive(tick(1))
    session.receive(decision(1, ["b"]))
    assert session.hello().hello.held_service_ids == ["b"]


def test_older_messages_are_ignored_also_on_a_later_stream():
    session, backend = welcomed(epoch=5)
    session.receive(tick(10, epoch=5))
    session.receive(decision(10, ["a"], epoch=5))
    assert session.receive(tick(9, epoch=5)) is None
    assert session.receive(decision(9, [], epoch=5)) is None
    session.hello()
    session.receive(welcome(epoch=4, catalogue=[]))
    assert session.receive(tick(99, epoch=4)) is None
    assert session.receive(decision(99, [], epoch=4)) is None
    session.hello()
    session.receive(welcome(epoch=6))
    assert [each.service_id for each in session.receive(tick(0, epoch=6)).report.cache] == ["a"]
    assert len(backend.applied) == 1


@pytest.mark.parametrize(
    ("services", "users", "words"),
    [
        (["a", "big"], [], "storage"),
        (["a", "hungry"], [], "CPU"),
        (["nope"], [], "'nope' is not in the catalogue"),
        ([], ["u0", "u1"], "max_users"),
        ([], ["u2"], "max_users"),  # the attached background user has band 1's one place
        ([], ["bg"], "no task"),
        ([], ["stranger"], "no task"),
        ([], ["u0", "u0"], "twice"),
    ],
)
def test_a_decision_that_breaks_the_report_is_refused_whole(services, users, words):
    session, backend = welcomed()
    session.receive(tick(1))
    assert words in session.receive(decision(1, services, users)).ack.refusal
    assert backend.applied == []


def test_capacity_has_room_for_rounding_and_no_more():
    session, backend = welcomed()
    for slot, (storage_bits, fits) in enumerate([(30 * (1 - 5e-10), True), (30 - 1e-6, False)]):
        backend.held, backend.capacity.storage_bits = {}, storage_bits
        session.receive(tick(slot))
        assert (session.receive(decision(slot, ["a", "b"])).ack.refusal == "") == fits


def test_a_decision_needs_a_report_of_its_own_slot():
    session, _ = welcomed()
    session.receive(tick(1))
    assert "no Report" in session.receive(decision(2, [])).ack.refusal


def test_what_no_longer_fits_is_evicted_before_the_report_and_loading_services_first():
    session, backend = welcomed()
    backend.held, backend.capacity.storage_bits = {"a": 3, "gone": 0, "b": 0}, 25
    assert [each.service_id for each in session.receive(tick(1)).report.cache] == ["b"]
    assert list(backend.held) == ["b"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"csi": np.ones((2, 4))}, "shape (2, 4)"),
        ({"csi": np.full((4, 2), np.nan)}, "NaN or an infinity"),
        ({"csi": np.full((4, 2), 1e60)}, "NaN or an infinity"),
        ({"csi": np.full((4, 2), 1e5)}, "200 dB"),
        ({"noise_w": -95}, "noise_w"),
        ({"powers_w": math.nan}, "powers_w"),
        ({"powers_w": [1, 1]}, "powers_w"),
        ({"bands": 0.5}, "bands"),
        ({"bands": -1}, "bands must be a whole number from 0"),
        ({"noise_w": np.ones(4)}, "noise_w must be one number"),
        ({"csi": [[1], [1, 2]]}, "csi must be an array"),
        ({"user_ids": [1, 2, 3, 4]}, "each of user_ids must be a str, not 1"),
        ({"user_ids": "abcd"}, "user_ids must be a list"),
        ({"tasks": [("a", 8, 1)] * 4}, "each of tasks must be a Task"),
        ({"tasks": Task(0, 8, 1)}, "Task.service_id must be a str"),
        ({"tasks": Task("a", None, 1)}, "Task.bits must be one number"),
        ({"positions_m": np.zeros((2, 4))}, "positions_m must be (east, north) for each"),
        ({"tasks": [None]}, "tasks has 1 entries"),
        ({"tasks": [Task("nope", 1, 1)] * 4}, "'nope'"),
        ({"positions_m": np.full((4, 2), np.inf)}, "positions_m"),
    ],
)
def test_a_backend_s_mistake_is_named_and_costs_one_slot(change, words):
    session, backend = welcomed()
    backend.changes = change
    assert words in session.receive(tick(1)).absence.reason
    backend.changes = {}
    assert session.receive(tick(2)).HasField("report")


@pytest.mark.parametrize(
    ("change", "words", "left"),
    [
        ({"powers_w": [1, 1, math.nan, 1]}, "powers_w", ["u0", "u1", "bg"]),
        ({"user_ids": ["u", "u", "v", "w"]}, "twice", ["u", "v", "w"]),
        ({"user_ids": ["é" * 65, "u", "v", "w"]}, "128 bytes", ["u", "v", "w"]),
        ({"tasks": [Task("nope", 1, 1), None, None, None]}, "'nope'", ["u1", "u2", "bg"]),
    ],
)
def test_a_mistake_about_one_user_costs_that_user_alone(change, words, left):
    session, backend = welcomed()
    backend.changes = change
    with structlog.testing.capture_logs() as lines:
        report = session.receive(tick(1)).report
    assert (report.heard.user_ids, report.dropped_entries) == (left, 1)
    assert words in lines[0]["reason"]


def test_a_task_for_an_unknown_service_is_left_to_a_controller_that_can_take_it():
    session, backend = welcomed(revision=1)
    backend.changes = {"tasks": Task("nope", 1, 1)}
    assert session.receive(tick(1)).report.heard.task_service_ids == ["nope"] * 4


def test_a_hello_tells_how_long_ago_the_newest_controller_started():
    now_s = [100.0]
    session = AgentSession(Scripted(), clock=lambda: now_s[0])
    session.receive(welcome(epoch=9, uptime_s=30))
    now_s[0] += 5
    session.receive(welcome(epoch=8, uptime_s=1))
    hello = session.hello().hello
    assert (hello.newest_epoch, hello.newest_epoch_age_s) == (9, 35)


@pytest.mark.parametrize(("task", "service_id"), [(Task("a", 8, 1), "a"), (None, "")])
def test_one_task_stands_for_all_users_and_a_whole_float_for_an_int(task, service_id):
    session, backend = welcomed()
    backend.changes, backend.capacity.max_users = {"tasks": task, "bands": np.ones(4)}, 2.0
    report = session.receive(tick(1)).report
    assert report.heard.task_service_ids == [service_id] * 4
    assert (report.heard.bands, report.capacity.max_users) == ([1] * 4, 2)


def capacity(**changes):
    return Capacity(**{"storage_bits": 1, "cpu_hz": 1, "max_users": 1} | changes)


@pytest.mark.parametrize(
    ("call", "result", "words"),
    [
        ("hear", {}, "what hear() returns must be a Heard"),
        ("holdings", None, "what holdings() returns must be a Holdings"),
        ("holdings", Holdings(None, {}), "Holdings.capacity must be a Capacity"),
        ("holdings", Holdings(capacity(max_users=2.5), {}), "max_users must be a whole number"),
        ("holdings", Holdings(capacity(cpu_hz="6e9"), {}), "cpu_hz must be one number"),
        ("holdings", Holdings(capacity(), {"a"}), "remaining_bits must be a dict"),
        ("holdings", Holdings(capacity(), {"a": None}), "remaining_bits must be one number"),
        ("outcomes", None, "what outcomes() returns must be a list"),
    ],
)
def test_a_result_of_the_wrong_kind_is_named(call, result, words):
    session, backend = welcomed()
    setattr(backend, call, lambda *_: result)
    assert session.receive(tick(1)).absence.reason.startswith(words)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (Outcome(2, "u0", "edge", 0, 0), "'u0' has no open task of slot 2"),
        (Outcome(1, 0, "edge", 0, 0), "user_id must be a str"),
        (Outcome(1, "u0", "edge", None, 0), "uplink_s must be one number"),
        (Outcome(1, "u0", "EDGE", 0, 0), "result is 'EDGE'"),
        (LoadFailure(7, "why"), "service_id must be a str"),
        ("nonsense", "each of outcomes() must be an Outcome"),
    ],
)
def test_a_dropped_outcome_is_warned_of(event, words):
    session, backend = welcomed()
    session.receive(tick(1))
    session.receive(decision(1, [], ["u0"]))
    backend.events = [event]
    with capture_logs() as logs:
        assert session.receive(tick(2)).HasField("report")
    assert [(each["log_level"], words in each["reason"]) for each in logs] == [("warning", True)]


@pytest.mark.parametrize("call", ["join", "hear", "holdings", "outcomes", "apply"])
def test_a_call_that_raises_costs_one_slot(call):
    backend = Scripted()
    backend.errors = {call: ZeroDivisionError("oops \udc80")}
    session, _ = welcomed(backend)
    absence, ack = session.receive(tick(1)).absence, session.receive(decision(1, [])).ack
    assert "ZeroDivisionError: oops" in absence.reason + ack.refusal
    backend.errors = {}
    assert session.receive(tick(2)).HasField("report")
    assert session.receive(decision(2, [])).ack.refusal == ""


def test_a_backend_can_say_that_it_is_down():
    session, backend = welcomed()
    backend.errors = {"hear": Unavailable("no power", down=True)}
    assert session.receive(tick(1)).absence == pb.Absence(
        epoch=1, slot=1, reason="no power", down=True
    )


def test_only_sound_outcomes_of_this_epoch_s_anchored_tasks_go_out_and_once():
    session, backend = welcomed()
    for slot in (1, 2):
        session.receive(tick(slot))
        session.receive(decision(slot, [], ["u0"]))
    good = Outcome(1, "u0", "edge", 0.1, 0.2)
    backend.events = [
        Outcome(1, "u0", "edge", math.nan, 0),
        Outcome(1, "u1", "edge", 1, 1),
        "nonsense",
        good,
        good,
        LoadFailure("a", "disk full"),
    ]
    report = session.receive(tick(3)).report
    assert [(each.slot, each.uplink_s) for each in report.outcomes] == [(1, 0.1)]
    assert report.load_failures[0].reason == "disk full"
    session.receive(welcome(epoch=2))
    backend.events = [Outcome(2, "u0", "edge", 0.1, 0.2)]
    assert not session.receive(tick(3, epoch=2)).report.outcomes


@pytest.mark.parametrize("station", [Station("", 1), Station("s", 0), Station("s", 1, (0, np.nan))])
def test_an_unsound_station_is_refused_at_the_start(station):
    backend = Scripted()
    backend.station = station
    with pytest.raises(InputError):
        AgentSession(backend)


NUMBERS = st.sampled_from([0, 1, 15, 30, 1e-320, 1e31, -1, math.nan, math.inf])
SERVICES = st.sampled_from([*(each.id for each in CATALOGUE), "nope"])
SMALL = st.integers(0, 3)
MESSAGES = st.one_of(
    st.builds(welcome, SMALL),
    st.builds(tick, SMALL, SMALL, NUMBERS),
    st.builds(
        decision,
        SMALL,
        st.lists(SERVICES, max_size=3),
        st.lists(st.sampled_from(["u0", "u1", "u2", "bg", ""]), max_size=3),
        SMALL,
    ),
    st.just(pb.ControllerMessage()),
)
# Whole slots too, since a Decision drawn alone seldom follows its own Tick.
SLOTS = st.builds(
    lambda slot, epoch, services: [tick(slot, epoch), decision(slot, services, ["u0"], epoch)],
    SMALL,
    SMALL,
    st.lists(SERVICES, max_size=3),
)
JUNK = st.one_of(NUMBERS, st.none(), st.text(max_size=2), st.lists(NUMBERS, min_size=3, max_size=4))
MOODS = st.fixed_dictionaries(
    {},
    optional={
        "capacity": st.builds(Capacity, storage_bits=NUMBERS, cpu_hz=NUMBERS, max_users=SMALL),
        "changes": st.dictionaries(st.sampled_from(Heard.__slots__), JUNK, max_size=1),
        "held": st.dictionaries(SERVICES, NUMBERS, max_size=3),
    },
)


@settings(max_examples=150)
@given(st.lists(st.tuples(MOODS, SLOTS | st.lists(MESSAGES, max_size=2)), max_size=12))
def test_whatever_either_side_does_the_rules_hold(steps):
    session, backend = welcomed(epoch=0)
    catalogue, by_id = Catalogue(CATALOGUE), {each.id: each for each in CATALOGUE}
    newest, report = (0, 0), None
    for mood, messages in steps:
        vars(backend).update(mood)
        for message in messages:
            applied = len(backend.applied)
            answer = session.receive(message)
            if not (message.HasField("tick") or message.HasField("decision")):
                newest = max(newest, (message.welcome.epoch, 0))
                assert answer is None
                continue
            asked = message.tick if message.HasField("tick") else message.decision
            if (asked.epoch, asked.slot) < newest:
                assert answer is None
                assert len(backend.applied) == applied
                continue
            newest = (asked.epoch, asked.slot)
            body = getattr(answer, answer.WhichOneof("kind"))
            assert (body.epoch, body.slot) == newest
            assert answer.HasField("ack") == message.HasField("decision")
            if answer.HasField("report"):
                report = body
                assert report_fault(report, 2, catalogue) is None
            elif answer.HasField("absence"):
                assert ".py, line" not in body.reason  # a field is named, and no place in ucran
            elif answer.HasField("ack") and body.refusal:
                assert len(backend.applied) == applied
            elif answer.HasField("ack"):
                held = [by_id[each] for each in backend.held]
                assert (report.epoch, report.slot) == newest
                assert sum(each.size_bits for each in held) <= report.capacity.storage_bits
                assert sum(each.cpu_hz for each in held) <= report.capacity.cpu_hz
                assert len(asked.assignments) <= 2 * report.capacity.max_users
