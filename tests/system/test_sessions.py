"""A real controller, faced with stations that misbehave."""

import contextlib
import urllib.error

import grpc
import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from support.deployment import Controller, PlayedStation, Stream
from support.processes import Processes, fetch, scrape, wait_for
from support.stations import SPOILERS, ack, hello, report
from ucran_protos.options import CHANNEL_OPTIONS
from ucran_protos.v1 import station_pb2 as pb


@pytest.fixture(scope="module")
def bystander():
    """A controller with one sound station."""
    with Processes() as processes:
        controller = Controller(processes, "paper", "--stations=1", "--slot=50ms").start()
        with contextlib.closing(PlayedStation(controller.listen, "good")) as good:
            controller.run_on()
            yield controller, good


@pytest.fixture
def controller(bystander):
    """Whatever a test does, the sound station must go on getting decisions."""
    controller, good = bystander
    yield controller
    so_far = len(good.decisions)
    wait_for(lambda: len(good.decisions) > so_far + 2, "more decisions for the sound station")
    assert good.rejections == []
    assert "Traceback" not in controller.process.log


@pytest.fixture
def connect(controller):
    with contextlib.ExitStack() as stack:
        yield lambda kind, *arguments, **hello: stack.enter_context(
            contextlib.closing(kind(controller.listen, *arguments, **hello))
        )


def test_each_kind_of_bad_report_is_explained_and_counted_but_hardly_logged(controller, connect):
    station = connect(PlayedStation, "bad")
    for spoil, kind, words in SPOILERS.values():

        def answer(tick, spoil=spoil):
            station.answer = station.sound_report  # or a repeat might pass for the next case
            (message := station.sound_report(tick)).report.heard.user_ids[0] = "its own"
            spoil(message.report)
            return message

        metric = f"reports_rejected_total{{reason={kind}}}"
        before, station.rejections, station.answer = controller.metric(metric), [], answer
        wait_for(lambda words=words: any(words in each for each in station.rejections), words)
        assert controller.metric(metric) == before + 1
    station.decisions.clear()
    wait_for(lambda: station.decisions, "the mended station to be taken back")
    logged = controller.process.log.count("message rejected: bad_number")
    assert 0 < logged < controller.metric("reports_rejected_total{reason=bad_number}")


@pytest.mark.parametrize(
    ("data", "kind", "words"),
    [
        (b"\xff\xff", "malformed", "not an AgentMessage"),
        (bytes(2**24 + 1), "over_limit", "16,777"),
        (bytes(2**26), "over_limit", "67,108"),
    ],
    ids=["garbage", "oversized", "far oversized"],
)
def test_bytes_that_are_no_message_are_refused(controller, connect, data, kind, words):
    stream, metric = connect(Stream, hello(words)), f"reports_rejected_total{{reason={kind}}}"
    before = controller.metric(metric)
    stream.send(data)
    assert words in stream.next("rejection").reason
    assert controller.metric(metric) == before + 1


def test_a_huge_message_ends_the_stream_before_it_is_read(connect):
    stream = connect(Stream, hello("huge"))
    stream.send(bytes(2**28 + 1))
    code, details = stream.ending()
    assert (code, "larger than max" in details) == (StatusCode.RESOURCE_EXHAUSTED, True)


def test_a_flood_is_cut_off(controller, connect):
    stream = connect(Stream, hello("flood"))
    for _ in range(2000):
        stream.send(ack(pb.Decision()))
    code, details = stream.ending()
    assert (code, "floods" in details) == (StatusCode.RESOURCE_EXHAUSTED, True)
    assert controller.metric("session_errors_total{reason=flood}") == 1


def test_an_agent_that_never_reads_is_left_out_and_then_loses_its_id(controller, connect):
    stalled = "session_errors_total{reason=stalled}"
    before, late = controller.metric(stalled), controller.metric("reports_late_total")
    stuck = connect(Stream, hello("stuck"))
    controller.wait_for_metric(stalled, before + 1)
    assert controller.metric("reports_late_total") > late
    assert stuck.ending()[0] == StatusCode.DEADLINE_EXCEEDED
    successor = connect(PlayedStation, "stuck")
    wait_for(lambda: successor.decisions, "a decision for the successor")


@pytest.mark.parametrize(
    ("first", "code", "words"),
    [
        (hello("good"), StatusCode.ALREADY_EXISTS, "another live agent"),
        (hello("new", protocol_version=2), StatusCode.FAILED_PRECONDITION, "version 2 is unknown"),
        (hello("x" * 129), StatusCode.INVALID_ARGUMENT, "128 bytes"),
        (ack(pb.Decision()), StatusCode.INVALID_ARGUMENT, "must be a Hello"),
    ],
    ids=["taken id", "version", "long id", "no hello"],
)
def test_a_bad_opening_is_refused_by_name(connect, first, code, words):
    ending = connect(Stream, first).ending()
    assert (ending[0], words in ending[1]) == (code, True)


def test_the_same_process_replaces_its_own_stream_at_once(connect):
    old = connect(Stream, hello("twice", instance="one"))
    old.next("welcome")
    new = connect(PlayedStation, "twice", instance="one")
    assert old.ending() == (StatusCode.UNAVAILABLE, "the agent opened a newer stream")
    wait_for(lambda: new.decisions, "a decision on the new stream")


def test_an_odd_id_stays_text_and_its_series_go_when_it_leaves(controller, connect):
    odd = 'a"} 1\nucran_forged{x="\\\x1b[2J'
    station, series = connect(PlayedStation, odd), f"station_reporting{{station={odd}}}"
    controller.wait_for_metric(series, 1)
    assert not any(name.startswith("ucran_forged") for name in scrape(controller.metrics))
    assert odd in [each["station_id"] for each in controller.status()["stations"]]
    assert "\x1b" not in controller.process.log
    station.close()
    wait_for(lambda: controller.metric(series) == -1, "the station's series to go")


def test_reflection_describes_the_services(controller):
    with grpc.insecure_channel(controller.listen, CHANNEL_OPTIONS) as channel:
        database = ProtoReflectionDescriptorDatabase(channel)
        assert {"ucran.v1.StationService", "ucran.v1.OperatorService"} < {*database.get_services()}
        described = database.FindFileContainingSymbol("ucran.v1.StationService")
        assert [method.name for method in described.service[0].method] == ["Session"]


def test_a_crowd_too_large_to_evaluate_in_a_slot_does_not_hold_up_the_next(processes):
    flags = "--stations=1", "--slot=200ms", "--policy=cellular"
    controller = Controller(processes, "paper", *flags).start()
    crowd, seats = [f"u{n}" for n in range(9000)], pb.Capacity(max_users=9000)
    with contextlib.closing(PlayedStation(controller.listen, "crowded")) as station:
        station.answer = lambda tick: report(tick, crowd, capacity=seats)
        wait_for(lambda: any(len(each.assignments) > 1 for each in station.decisions), "the crowd")
        station.answer = station.sound_report
        controller.run_on()
        assert controller.metric("predicted_task_delay_seconds_count") < 9000


def test_in_lockstep_a_refused_answer_is_not_waited_for(processes):
    controller = Controller(processes, "paper", "--stations=1", "--slot=0").start()
    with contextlib.closing(PlayedStation(controller.listen, "bad")) as station:
        for answer in (lambda tick: report(tick, slot=tick.slot + 5), lambda tick: b"\xff"):
            so_far, station.answer = len(station.rejections), answer
            wait_for(lambda so_far=so_far: len(station.rejections) > so_far + 2, "more slots")
        assert controller.metric("session_errors_total{reason=stalled}") == 0


def test_health_follows_the_slots(processes):
    controller = Controller(processes, "paper", "--stations=1", "--slot=20ms").start()

    def health():
        request = health_pb2.HealthCheckRequest()
        with grpc.insecure_channel(controller.listen, CHANNEL_OPTIONS) as channel:
            answer = health_pb2_grpc.HealthStub(channel).Check(request, wait_for_ready=True)
        try:
            page = fetch(f"http://{controller.metrics}/healthz")
        except urllib.error.HTTPError as error:
            page = error.code
        return answer.ServingStatus.Name(answer.status), page

    assert health() == ("NOT_SERVING", 503)
    with contextlib.closing(PlayedStation(controller.listen, "only")):
        wait_for(lambda: health() == ("SERVING", "ok\n"), "health")
    wait_for(lambda: health() == ("NOT_SERVING", 503), "health to fail once the slots stop")
