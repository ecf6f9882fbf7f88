"""`ucran certs`, checked with OpenSSL through the standard library."""

import contextlib
import json
import re
import ssl
from datetime import UTC, datetime, timedelta

import pytest
import zmq.auth

from support.processes import ucran
from ucran.certs.folders import Wanted, provide
from ucran_model import InputError
from ucran_protos.tls import Credentials, identity_uri

ODD_IDS = ["../up", "/abs", "..", ".", "a/b", "a_b", "a\\b", "-x", " ", "\n", "ü" * 64, "%2F"]


def make(root, now=None, hosts=(), stations=(), operators=(), emulated=()):
    wanted = Wanted(hosts, stations, operators, emulated, days=30)
    return provide(root, wanted, now or datetime.now(UTC))


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def handshake(server_folder, client_folder, host):
    """The client's certificate as the server sees it, after a strict handshake in memory."""

    def end(protocol, folder, incoming, outgoing, **options):
        context = ssl.SSLContext(protocol)
        context.verify_mode, context.verify_flags = ssl.CERT_REQUIRED, ssl.VERIFY_X509_STRICT
        context.load_verify_locations(folder / "ca.pem")
        context.load_cert_chain(folder / "cert.pem", folder / "key.pem")
        return context.wrap_bio(incoming, outgoing, **options)

    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    server = end(ssl.PROTOCOL_TLS_SERVER, server_folder, up, down, server_side=True)
    client = end(ssl.PROTOCOL_TLS_CLIENT, client_folder, down, up, server_hostname=host)
    for side in (client, server, client, server):
        with contextlib.suppress(ssl.SSLWantReadError):
            side.do_handshake()
    return server.getpeercert()


def test_the_command_makes_what_it_lists_and_keeps_keys_private(tmp_path):
    done = ucran("certs", tmp_path, "--station", "roof", "--emulated", "paper", "--json")
    made = [row["path"] for row in json.loads(done.stdout)["folders"] if row["new"]]
    names = ["authority", "controller", "operators/admin", "stations/roof", "emulated", "emulator"]
    assert made == [str(tmp_path / name) for name in names]
    secrets = [p for p, data in contents(tmp_path).items() if re.search(b"PRIVATE|secret-k", data)]
    assert [path.stat().st_mode & 0o777 for path in secrets] == [0o600] * 7
    assert len(Credentials.read(tmp_path / "emulated").uris()) == 10


@pytest.mark.parametrize("host", ["lab.example", "192.0.2.7", "localhost", "127.0.0.1", "::1"])
def test_a_station_added_later_is_trusted_under_each_host_name(tmp_path, host):
    make(tmp_path, hosts=["Lab.Example", "192.0.2.7"])
    before = contents(tmp_path)
    make(tmp_path, stations=["roof"])
    seen = handshake(tmp_path / "controller", tmp_path / "stations/roof", host)
    assert seen["subjectAltName"] == (("URI", "ucran://station/roof"),)
    assert before.items() < contents(tmp_path).items()


def test_only_the_controller_can_serve_and_only_under_its_names(tmp_path):
    make(tmp_path, stations=["localhost"])
    station, operator = tmp_path / "stations/localhost", tmp_path / "operators/admin"
    with pytest.raises(ssl.SSLCertVerificationError):
        handshake(station, operator, "localhost")
    with pytest.raises(ssl.SSLCertVerificationError, match="Hostname mismatch"):
        handshake(tmp_path / "controller", operator, "lab.example")
    with pytest.raises(InputError, match="no controller's certificate"):
        Credentials.read(station).for_server()


def test_a_second_run_changes_nothing(tmp_path):
    make(tmp_path, stations=["a"], emulated=["bs0"])
    before = contents(tmp_path)
    assert not any(each.is_new for each in make(tmp_path, stations=["a"], emulated=["bs0"]))
    assert contents(tmp_path) == before


def test_odd_ids_get_folders_of_their_own_inside(tmp_path):
    folders = [each.path for each in make(tmp_path / "certs", stations=ODD_IDS)][-len(ODD_IDS) :]
    assert sorted(folders) == sorted((tmp_path / "certs/stations").iterdir())
    assert [path.name for path in tmp_path.iterdir()] == ["certs"]
    for name, folder in zip(ODD_IDS, folders, strict=True):
        assert Credentials.read(folder).uris() == [identity_uri("station", name)]


def test_the_emulator_and_its_agents_hold_each_others_keys(tmp_path):
    make(tmp_path, emulated=["bs0", "bs1"])
    emulator, agents = (
        zmq.auth.load_certificate(tmp_path / name / "curve.key_secret")
        for name in ("emulator", "emulated")
    )
    assert list(zmq.auth.load_certificates(tmp_path / "emulator/clients")) == [agents[0]]
    assert zmq.auth.load_certificate(tmp_path / "emulated/emulator.key") == (emulator[0], None)


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"hosts": ["new.example"]}, "does not name new.example.*move it away"),
        ({"stations": ["old"], "now": datetime.now(UTC) + timedelta(99)}, "expired"),
        ({"stations": [""]}, "must not be empty"),
        ({"stations": ["x" * 129]}, "128 bytes"),
        ({"hosts": ["http://lab:7400"]}, "no host name"),
        ({"emulated": [f"{k:0128}" for k in range(1000)]}, "use shorter ids"),
    ],
)
def test_a_refusal_comes_before_anything_is_written(tmp_path, asked, words):
    make(tmp_path, stations=["old"])
    before = contents(tmp_path)
    with pytest.raises(InputError, match=words):
        make(tmp_path, operators=["new"], **asked)
    assert contents(tmp_path) == before


def test_a_lost_authority_is_not_replaced_in_silence(tmp_path):
    make(tmp_path / "certs")
    (tmp_path / "certs/authority").rename(tmp_path / "safe")
    with pytest.raises(InputError, match="authority is missing"):
        make(tmp_path / "certs", stations=["a"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_that_went_through_an_editor_read_the_same(tmp_path, encoding):
    make(tmp_path)
    folder = tmp_path / "controller"
    expected = Credentials.read(folder)
    for path in folder.iterdir():
        path.write_bytes(path.read_text().replace("\n", " \r\n  ").encode(encoding))
    assert Credentials.read(folder) == expected


@pytest.mark.parametrize("name", ["ca.pem", "cert.pem", "key.pem"])
def test_a_damaged_or_missing_file_is_named(tmp_path, name):
    make(tmp_path)
    path = tmp_path / "controller" / name
    for damage in (lambda: path.write_bytes(path.read_bytes()[:99]), path.unlink):
        damage()
        with pytest.raises(InputError, match=name):
            Credentials.read(path.parent)


def test_another_holders_key_is_named(tmp_path):
    make(tmp_path)
    (tmp_path / "operators/admin/key.pem").replace(tmp_path / "controller/key.pem")
    with pytest.raises(InputError, match=r"not the key of cert\.pem"):
        Credentials.read(tmp_path / "controller")
