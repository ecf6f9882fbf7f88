"""Bad credentials against a real controller: each is refused, and both ends say why."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import grpc
import pytest

from support.needs import ROOT
from support.processes import Processes, free_address, scrape, ucran, wait_for
from ucran.certs.folders import Wanted, provide
from ucran_protos.options import CHANNEL_OPTIONS
from ucran_protos.tls import Credentials
from ucran_protos.v1.operator_pb2 import GetStatusRequest
from ucran_protos.v1.operator_pb2_grpc import OperatorServiceStub

TOY = f"{ROOT}/examples/toy_station.py:ToyStation"
# Credentials -> what the controller logs, and what the client is told.
REFUSALS = {
    None: ("refused a peer with no certificate and no TLS", "it needs a certificate: give --tls"),
    "lab/stations/expired": ("refused a peer with an expired certificate", "cert.pem expired on"),
    "mixed/stations/roof": (
        "refused a peer with another CA's certificate",
        "cert.pem is from another CA",
    ),
    "other/stations/roof": ("", "the controller's certificate is from another CA"),
    "lab/controller": ("refused a peer with a server's certificate", "use a station's"),
}


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    root, now = tmp_path_factory.mktemp("certs"), datetime.now(UTC)
    long_ago = now - timedelta(30)
    for name in ("lab", "other", "mixed"):
        provide(root / name, Wanted([], ["roof", "yard"], [], [], days=99), long_ago)
    provide(root / "lab", Wanted([], ["expired"], [], [], days=1), long_ago)
    trusted = (root / "lab/controller/ca.pem").read_bytes()
    (root / "mixed/stations/roof/ca.pem").write_bytes(trusted)
    return root


@pytest.fixture(scope="module")
def controller(certs):
    address, metrics = free_address(), free_address()
    with Processes() as processes:
        process = processes.ucran(
            *("controller", "paper", "--listen", address, "--metrics", metrics, "--budget", 3),
            *("--tls", certs / "lab/controller"),
        )
        wait_for(lambda: address in process.log and scrape(metrics), "the controller")
        yield SimpleNamespace(address=address, metrics=metrics, process=process)


def client_options(controller, certs, folder):
    return ["--controller", controller.address, *(["--tls", certs / folder] if folder else [])]


def start_agent(processes, controller, certs, folder, station_id):
    options = client_options(controller, certs, folder)
    return processes.ucran("agent", "--backend", TOY, "--id", station_id, *options)


@pytest.mark.parametrize("folder", REFUSALS)
def test_a_bad_certificate_is_refused_and_the_cause_named(processes, controller, certs, folder):
    logged, told = REFUSALS[folder]
    agent = start_agent(processes, controller, certs, folder, "roof")
    wait_for(lambda: told in agent.log, f"the agent to say {told!r}")
    wait_for(lambda: logged in controller.process.log, f"the controller to log {logged!r}")
    assert told in ucran("status", *client_options(controller, certs, folder), expect=1).stderr
    assert scrape(controller.metrics)["ucran_stations_connected"] == 0
    assert agent.poll() is None
    assert "Handshake failed" not in agent.log + controller.process.log


def test_tls_without_a_certificate_is_refused(controller, certs):
    trust = grpc.ssl_channel_credentials((certs / "lab/controller/ca.pem").read_bytes())
    with (
        grpc.secure_channel(controller.address, trust, CHANNEL_OPTIONS) as channel,
        pytest.raises(grpc.RpcError, match="UNAVAILABLE"),
    ):
        OperatorServiceStub(channel).GetStatus(GetStatusRequest(), timeout=30)
    wait_for(lambda: "refused a peer with no certificate fix=" in controller.process.log)


@pytest.mark.parametrize("folder", ["lab/stations/yard", "lab/operators/admin"])
def test_nobody_can_speak_for_another_station(processes, controller, certs, folder):
    agent = start_agent(processes, controller, certs, folder, "roof")
    holder = folder.rpartition("/")[2]
    words = f"/{holder}, not for station 'roof'"
    wait_for(lambda: words in agent.log and words in controller.process.log, "both logs")
    assert scrape(controller.metrics)["ucran_stations_connected"] == 0


def test_only_an_operator_can_use_operator_calls(controller, certs):
    station = client_options(controller, certs, "lab/stations/roof")
    operator = client_options(controller, certs, "lab/operators/admin")
    assert "not for an operator" in ucran("status", *station, expect=2).stderr
    assert "not for an operator" in ucran("set", "--budget", 9, *station, expect=2).stderr
    assert "not for an operator" in controller.process.log
    settings = json.loads(ucran("set", "--v", 7, "--json", *operator).stdout)
    assert (settings["budget"], settings["v"]) == (3, 7)


def test_a_client_is_told_of_a_controller_under_another_name_or_without_tls(certs):
    credentials = certs / "lab/operators/admin"
    server = grpc.server(ThreadPoolExecutor(1))
    secure = Credentials.read(certs / "lab/controller").for_server()
    advice = {
        f"127.0.0.2:{server.add_secure_port('127.0.0.2:0', secure)}": "does not name this host",
        f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}": "does not speak TLS",
    }
    server.start()
    for address, words in advice.items():
        done = ucran("status", "--controller", address, "--tls", credentials, expect=1)
        assert words in done.stderr
    server.stop(None)


@pytest.mark.parametrize("command", ["controller", "emulator", "conformance"])
def test_plaintext_is_refused_beyond_loopback(command):
    refusal = ucran(command, "--listen", "0.0.0.0:0", expect=2, timeout=60).stderr
    assert "--tls" in refusal
    assert "--insecure" in refusal


def test_the_kit_names_a_bad_certificate(processes, certs):
    kit = SimpleNamespace(address=free_address())
    agent = start_agent(processes, kit, certs, "lab/stations/expired", "expired")
    wait_for(lambda: "waiting for the controller" in agent.log)
    flags = "--listen", kit.address, "--tls", certs / "lab/controller", "--wait", "3s", "--json"

    def detail():
        return json.loads(ucran("conformance", *flags, expect=1).stdout)["rules"][0]["detail"]

    # On a busy machine the agent may not try again within one run of the kit.
    wait_for(lambda: "an expired certificate" in detail(), "the kit to name the cause")
