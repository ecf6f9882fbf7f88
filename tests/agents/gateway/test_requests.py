"""What a client of one gateway gets, and what the controller is told of it."""

import gzip
import http.client
import re
import socket
from contextlib import closing

import pytest
import zmq

from support.gateways import DETECTOR, HEALTH, RUN, network_of, requests_in
from support.needs import ROOT
from support.processes import free_address, wait_for
from ucran_agents import Task, Tick
from ucran_agents.gateway.estimates import CloudTime, backlog_s
from ucran_agents.gateway.state import Demand
from ucran_agents.host.config import parse_config
from ucran_model import InputError

USER = {"Ucran-User": "ue7"}


def test_a_request_and_its_answer_pass_unchanged_to_the_cloud_and_then_to_the_copy(gateways):
    station, body = gateways.start(), gzip.compress(bytes(range(256)) * 999)
    headers = USER | {"Content-Encoding": "gzip", "Connection": "X-Hop", "X-Hop": "1"}
    for place in ("cloud", "edge"):
        answer = station.ask("/detector/a%2Fb//c?q=%20&r=/../", body, headers, "PUT")
        seen = answer.seen
        assert (answer.status, answer.served_by) == (200, place)
        assert (seen["method"], seen["path"]) == ("PUT", "/a%2Fb//c?q=%20&r=/../")
        assert bytes.fromhex(seen["body"]) == body
        sent = {"Ucran-User", "Content-Encoding", "Accept-Encoding", "Content-Length", "Host"}
        assert set(seen["headers"]) == sent
        assert answer.headers.get_all("Set-Cookie") == ["a=1", "b=2"]
        assert station.ask("/detector/status?302").headers["Location"] == "/moved"
        assert station.ask("/detector", None, method="GET").seen["path"] == "/"
        station.load()
    assert station.results(6) == ["cloud"] * 3 + ["edge"] * 3
    assert len(requests_in(gateways.cloud)) == len(requests_in(station.home)) == 3
    assert station.outcomes(6)[0].task.bits == 8 * len(body)


def test_an_answer_streams_back_before_it_is_whole(gateways):
    station = gateways.start().load()
    with closing(http.client.HTTPConnection(*station.backend.address, timeout=60)) as connection:
        connection.request("POST", "/detector/stream", iter([b"a", b"b"]), USER)
        answer = connection.getresponse()
        assert answer.readline() == b"first\n"
        (station.home / "release").touch()
        assert answer.read() == b"last\n"
    assert station.results(1) == ["edge"]


def test_a_server_s_error_is_passed_on_and_is_no_hit(gateways):
    station = gateways.start().load()
    assert [station.ask(f"/detector/status?{code}").status for code in (404, 500)] == [404, 500]
    assert station.results(2) == ["edge", "unserved"]
    assert station.outcomes(2)[1].reason == "the edge answered 500"


def test_work_is_learned_and_a_slot_s_requests_are_summed(gateways):
    station = gateways.start().load()
    for _ in range(3):
        station.ask("/detector/sleep?0.02", bytes(1000))
    station.backend.hear(Tick(1, 1))
    outcomes = station.outcomes(3)
    for each in outcomes:
        assert 0.02 <= each.task.cycles / DETECTOR.cpu_hz <= each.processing_s
    station.ask(body=bytes(1000))
    heard = station.backend.hear(Tick(2, 1))
    mean_cycles = sum(each.task.cycles for each in outcomes) / 3
    assert heard.user_ids == ["ue7"]
    assert heard.tasks == [Task("detector", pytest.approx(8000), pytest.approx(mean_cycles))]
    assert not station.backend.hear(Tick(3, 1)).user_ids


def test_without_a_radio_a_slow_cloud_shows_in_the_demand(gateways):
    station = gateways.start()
    station.ask("/detector/sleep?0.05", headers={"Ucran-User": "first"})
    station.ask()
    assert station.backend.hear(Tick(1, 1)).tasks[-1].bits / 2e7 >= 0.05
    assert station.outcomes(2)[1].task.bits == 8


def test_demand_for_a_retired_service_is_in_no_report(gateways):
    station = gateways.start()
    station.ask()
    station.backend.join(network_of())
    assert station.ask().served_by == "cloud"
    assert not station.backend.hear(Tick(1, 1)).user_ids


def test_a_user_s_services_take_turns_and_old_demand_is_forgotten():
    demand = Demand()
    for service in "abaaab":
        demand.add("u", Task(service, 1, 10), now_s=0)
    demand.add("unheard", Task("a", 1, 1), now_s=0)
    assert demand.take({"u"}, 0.1) == {"u": Task("a", 4, 40)}
    assert demand.take({"u"}, 0.2) == {"u": Task("b", 1, 10)}
    assert demand.take({"u"}, 0.3) == {"u": Task("b", 1, 10)}
    assert demand.take(None, 1.1) == {}


def test_estimates_agree_with_their_formulas():
    cloud = CloudTime()
    for bits in (1e6, 2e6, 4e6):
        cloud.add(bits, 0.05 + bits / 2e7)
    assert cloud.predict_s(8e6) == pytest.approx(0.45)
    assert backlog_s([0.01], waiting=0, concurrency=2, mean_s=0.05) == 0
    assert backlog_s([0.01], waiting=2, concurrency=1, mean_s=0.05) == pytest.approx(0.14)


def test_a_busy_copy_reports_its_backlog_and_the_cloud_takes_what_it_ends_sooner(gateways):
    station = gateways.start(service=RUN + 'task_cycles = "100 Gcycles"').load()
    held = gateways.later(station.ask, "/detector/hold")
    wait_for(lambda: requests_in(station.home))
    assert 0 < station.backend.holdings().backlogs_s["detector"] < 100
    assert station.ask().served_by == "cloud"
    (station.home / "release").touch()
    assert held.result().served_by == "edge"


def test_a_request_does_not_stay_behind_one_that_overruns(gateways):
    station = gateways.start().load()
    gateways.later(station.ask, "/detector/hold")
    wait_for(lambda: requests_in(station.home))
    assert station.ask(body=bytes(250_000)).served_by == "cloud"  # a tenth of a second there


def test_cloud_requests_take_turns_on_a_limited_backhaul(gateways):
    station = gateways.start(gateway='backhaul = "1 kbit/s"')
    station.ask(body=bytes(125_000))
    assert 900 < station.backend.holdings().backhaul_backlog_s < 1000


@pytest.mark.parametrize(
    ("path", "headers", "status", "words"),
    [
        ("/detecter/", USER, 404, "did you mean 'detector'"),
        ("/", USER, 404, "no service here"),
        ("/detector/", {}, 400, "name the user"),
        ("/detector/", {"Ucran-User": "u" * 129}, 400, "128"),
        ("/detector/", {"Ucran-User": b"\xff"}, 400, "Ucran-User"),
        ("/detector/%2e%2e/other", USER, 400, "must not climb"),
        ("{cloud}/detector/", USER, 400, "no proxy"),
        ("/detector/", USER | {"Ucran-Forwarded": "{}"}, 403, "only for stations"),
        ("/detector/", USER | {"Content-Length": "1001"}, 413, "1,000 B"),
    ],
)
def test_a_malformed_request_gets_a_clear_error_and_goes_nowhere(
    gateways, path, headers, status, words
):
    station = gateways.start(gateway='max_request = "1 kB"')
    answer = station.ask(path.format(cloud=gateways.cloud_url), headers=headers)
    assert (answer.status, answer.headers["Ucran-Error"]) == (status, "true")
    assert words in answer.body.decode()
    assert not requests_in(gateways.cloud)
    assert station.backend.outcomes() == []


def test_nothing_in_a_request_chooses_its_server(gateways):
    station = gateways.start(cloud=f"{gateways.cloud_url}/base/")
    other = free_address()
    answer = station.ask(f"/detector/@{other}/", headers=USER | {"Host": other})
    assert answer.seen["path"] == f"/base/@{other}/"
    assert f"http://{answer.seen['headers']['Host']}" == gateways.cloud_url
    assert station.ask(other, None, method="CONNECT").status == 400


def test_a_chunked_body_is_held_to_the_limit_and_a_client_may_ask_before_sending(gateways):
    station = gateways.start(gateway='max_request = "1 kB"')
    head = "POST /detector/ HTTP/1.1\r\nHost: x\r\nUcran-User: u\r\nTransfer-Encoding: chunked\r\n"
    with socket.create_connection(station.backend.address, 60) as client:
        client.sendall(f"{head}Expect: 100-continue\r\n\r\n".encode())
        assert client.recv(999) == b"HTTP/1.1 100 Continue\r\n\r\n"
        client.sendall(b"3e9\r\n" + bytes(1001) + b"\r\n")
        assert client.recv(999).startswith(b"HTTP/1.1 413")


def test_a_request_over_a_limit_fails_clearly_and_counts_as_unserved(gateways):
    crowded = gateways.start("crowded", "max_requests = 1")
    gateways.later(crowded.ask, "/detector/hold")
    wait_for(lambda: requests_in(gateways.cloud))
    answer = crowded.ask()
    assert (answer.status, answer.headers["Retry-After"]) == (503, "1")
    hasty = gateways.start("hasty", 'timeout = "200 ms"')
    assert hasty.ask("/detector/hold").status == 504
    assert hasty.ask(headers=USER | {"Content-Length": "2"}).status == 408
    cut_off = gateways.start("cut-off", cloud=f"http://{free_address()}")
    assert cut_off.ask().status == 502
    cloudless = gateways.start("cloudless", cloud="")
    assert cloudless.ask().status == 503
    assert hasty.results(2) == ["unserved"] * 2
    assert crowded.results(1) == cut_off.results(1) == cloudless.results(1) == ["unserved"]


def test_with_a_radio_stack_the_channel_is_the_feed_s_and_the_task_the_gateway_s(gateways):
    feed = free_address()
    radio = f"""
        [radio]
        antennas = 1
        noise = "-95 dBm"
        [feed]
        listen = "{feed}"
        publish = "127.0.0.1:0"
        stale_after = "60 s"
    """
    station = gateways.start(service=RUN + HEALTH + radio)
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.connect(f"tcp://{feed}")
        socket.send_multipart([b'{"type":"csi","user":"ue7","power_w":0.2}', b"\0\0\x80\x30" * 2])
        wait_for(lambda: station.backend.hear(Tick(1, 1)).tasks == [None])
    station.ask(body=bytes(100))
    heard = station.backend.hear(Tick(2, 1))
    assert (heard.tasks, heard.powers_w) == ([Task("detector", 800, 0)], [0.2])


@pytest.mark.parametrize(
    ("gateway", "service", "words"),
    [
        ('listen = "0.0.0.0:7412"', RUN, "gateway.listen: .* is open to other machines"),
        ('peers.bs1 = "bs1.example:7413"', RUN, "gateway.peers.bs1: .* in plaintext"),
        ("", RUN + 'start = ["true"]', "services.detector.start: the agent itself"),
        ("", 'run = "python detector.py"', "services.detector.run: no shell"),
        ("", 'run = ["x", "{prot}"]', "did you mean '{port}'"),
        ("", 'image = "--privileged"', "is no image"),
        ("", RUN + 'health = "healthz"', "is no path"),
        ("", 'cloud = "127.0.0.1:9000"', "is no HTTP address"),
        ("", "", "services.detector: the gateway has nowhere"),
    ],
)
def test_a_mistake_in_the_config_is_named(gateways, gateway, service, words):
    with pytest.raises(InputError, match=words):
        gateways.start(gateway=gateway, service=service, cloud="")


def test_a_port_in_use_is_named_and_leaves_nothing_locked(gateways):
    taken = gateways.start().backend.address
    with pytest.raises(InputError, match=f"cannot listen on {taken}: Address already in use"):
        gateways.start("bs1", f'listen = "{taken}"')
    assert gateways.start("bs1", service="").backend.runnable_service_ids == []


def test_the_example_s_commented_values_are_the_defaults():
    example = (ROOT / "examples/gateway.toml").read_text()
    spelt_out, count = re.subn(r"(?m)^# (\w+ =)", r"\1", example)
    assert count == 10
    assert parse_config(spelt_out.encode(), ROOT) == parse_config(example.encode(), ROOT)
