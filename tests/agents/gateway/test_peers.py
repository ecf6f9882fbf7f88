"""Requests that pass from one station to another, in plaintext and under TLS."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from support import stations
from support.backends import Scripted
from support.gateways import DETECTOR, ask, network_of, requests_in
from support.processes import free_address
from ucran.certs.authority import Authority, Holder
from ucran_agents import Task
from ucran_agents.gateway.peers import tls_context
from ucran_agents.session import AgentSession
from ucran_controller.loop.settings import Settings
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.loop.totals import Progress
from ucran_protos.addresses import Address
from ucran_protos.tls import Credentials

NOW = datetime.now(UTC)
AUTHORITY = Authority.create(NOW)


def credentials(folder, name, role="station", authority=AUTHORITY, issued=NOW):
    """A folder that trusts AUTHORITY, whoever has signed its certificate."""
    (folder := folder / f"tls-{role}-{name}-{len(list(folder.iterdir()))}").mkdir()
    _, cert, key = authority.issue(Holder(role, [name]), issued, days=1)
    for file, data in {"ca": AUTHORITY.to_pem()[0], "cert": cert, "key": key}.items():
        (folder / f"{file}.pem").write_bytes(data)
    return folder


def pair(gateways, first_tls=None, second_tls=None):
    addresses = free_address(), free_address()
    return addresses[1], *(
        gateways.start(
            f"bs{m}",
            f'peer_listen = "{addresses[m]}"\npeers.bs{1 - m} = "{addresses[1 - m]}"',
            tls=tls,
        )
        for m, tls in enumerate([first_tls, second_tls])
    )


@pytest.mark.parametrize("tls", [False, True])
def test_a_request_goes_to_its_anchor_once_and_counts_there(gateways, tmp_path, tls):
    folders = [credentials(tmp_path, name) for name in ("bs0", "bs1") if tls]
    _, first, second = pair(gateways, *folders)
    first.order(ue7="bs1")
    second.load().order(DETECTOR, ue7="bs0")  # an older decision, which must not make a loop
    answer = first.ask("/detector/a?b", b"data")
    assert (answer.served_by, answer.headers["Ucran-Anchor"]) == ("edge", "bs1")
    assert (answer.seen["path"], answer.seen["body"]) == ("/a?b", b"data".hex())
    assert "Ucran-Forwarded" not in answer.seen["headers"]
    assert second.results(1) == ["edge"]
    assert first.backend.outcomes() == []


@pytest.mark.parametrize("anchor", ["bs1", "stranger"])
def test_a_station_stands_in_for_an_anchor_that_is_down_or_unknown(gateways, anchor):
    station = gateways.start(gateway=f'peers.bs1 = "{free_address()}"')
    station.order(ue7=anchor)
    assert station.ask().headers["Ucran-Anchor"] == "bs0"
    assert station.results(1) == ["cloud"]


@pytest.mark.parametrize(("standing", "anchor"), [(False, "bs1"), (True, "bs0")])
def test_only_under_same_slot_timing_does_an_anchor_outlast_its_decision(
    gateways, standing, anchor
):
    _, first, _ = pair(gateways)
    first.backend.join(network_of(DETECTOR, standing=standing))
    first.order(ue7="bs1")
    first.order()
    assert first.ask().headers["Ucran-Anchor"] == anchor


WRONG = [
    {"name": "bs9"},
    {"role": "operator"},
    {"authority": Authority.create(NOW)},
    {"issued": NOW - timedelta(days=2)},
]


@pytest.mark.parametrize("wrong", WRONG, ids=lambda wrong: next(iter(wrong)))
def test_an_anchor_with_the_wrong_certificate_is_sent_nothing(gateways, tmp_path, wrong):
    folders = credentials(tmp_path, "bs0"), credentials(tmp_path, **{"name": "bs1"} | wrong)
    _, first, second = pair(gateways, *folders)
    first.order(ue7="bs1")
    assert first.ask().headers["Ucran-Anchor"] == "bs0"
    assert second.backend.outcomes() == []


@pytest.mark.parametrize("wrong", [*WRONG, None], ids=lambda wrong: next(iter(wrong or ["none"])))
def test_a_caller_with_the_wrong_certificate_is_refused(gateways, tmp_path, wrong):
    address, _, _ = pair(gateways, credentials(tmp_path, "bs0"), credentials(tmp_path, "bs1"))
    folder = wrong and credentials(tmp_path, **{"name": "bs0"} | wrong)
    context = folder and tls_context(Credentials.read(folder), listens=False)
    try:
        status = ask(Address.parse(address), context=context).status
    except OSError:  # the handshake failed
        status = 403
    assert status == 403
    assert not requests_in(gateways.cloud)


def test_gateways_that_got_no_request_do_not_outvote_the_one_that_did():
    loop = SlotLoop(stations.CATALOGUE, stations.CONTROL, Settings(1, 1, "any"), Progress(epoch=1))
    faults, sessions = [], []
    loop.on_fault = faults.append
    for m, task in enumerate([None, Task("s2", 8, 1), None]):
        backend = Scripted()
        backend.station = replace(backend.station, id=f"bs{m}")
        backend.is_gateway, backend.changes = True, {"tasks": task}
        sessions.append(session := AgentSession(backend))
        session.receive(loop.join(session.hello().hello))
    tick = loop.open_slot()
    for session in sessions:
        assert loop.receive(session.station.id, session.receive(tick))
    problem = loop.close_reports()
    assert not faults
    assert set(problem.tasks.bits.tolist()) == {8}
    assert problem.heard.all()
