"""The kit against agents with one flaw each, over real gRPC."""

import asyncio
import contextlib
import dataclasses
import json
import socket

import pytest

from support.flawed_agent import FlawedAgent
from support.gateways import Gateways, ask
from support.processes import free_address, ucran, wait_for
from ucran.conformance import orders
from ucran.conformance.listener import Listener
from ucran.conformance.run import Setup, record
from ucran.conformance.transcript import Rule
from ucran.conformance.verdicts import judge
from ucran_protos.addresses import Address
from ucran_protos.v1 import station_pb2 as pb

FLAWS = {
    "speaks version 2": "handshake",
    "speaks before Welcome": "handshake",
    "skips Hello": "handshake",
    "sends short CSI": "shapes",
    "sends NaN": "shapes",
    "lacks a column": "shapes",
    "reports slot 0": "shapes",
    "gives power in dBm": "units",
    "gives power gains": "units",
    "gives raw samples": "units",
    "gives tasks in Mbit": "units",
    "is late": "deadlines",
    "never acks": "acks",
    "acks slot 0": "acks",
    "refuses everything": "acks",
    "ignores the services": "cache",
    "repeats outcomes": "outcomes",
    "reports no outcomes": "outcomes",
    "does not check storage": "capacity",
    "does not check cpu": "capacity",
    "does not check users": "capacity",
    "checks each service alone": "capacity",
    "applies what it refuses": "capacity",
    "does not check unknown": "unknown-service",
    "obeys any epoch": "old-epoch",
    "goes by slots alone": "old-epoch",
    "forgets the epoch when alone": "old-epoch",
    "never returns": "reconnect",
    "stops at OK": "reconnect",
    "empties its cache when alone": "reconnect",
    "hangs up on the unknown": "unknown-messages",
    "lacks a backlog": "shapes",
    "gives backlogs in ms": "units",
    "gives the backhaul in Mbit/s": "units",
    "ignores a repeated Tick": "repeated-tick",
    "repeats outcomes for a repeated Tick": "repeated-tick",
    "does not check report": "no-report",
    "drops outcomes when alone": "unsent-outcomes",
    "keeps outcomes for a new epoch": "unsent-outcomes",
    "ignores a second Welcome": "second-welcome",
    "keeps a retired service": "second-welcome",
    "drops tasks at a second Welcome": "second-welcome",
    "does not act on standing": "standing",
    "refuses unheard standing users": "standing",
    "gateway sends once": "numbered-outcomes",
    "gateway skips numbers": "numbered-outcomes",
    "gateway forgets in a new epoch": "numbered-outcomes",
}
# A flaw may leave nothing to judge another rule by.
HIDDEN = {
    "skips Hello": set(Rule) - {"handshake", "standing", "numbered-outcomes"},
    "lacks a backlog": {"units"},
    "never acks": {"no-report"},
    "reports no outcomes": {"unsent-outcomes"},
    "never returns": {"unsent-outcomes"},
    "stops at OK": {"unsent-outcomes"},
    "sends short CSI": {"units"},
    "sends NaN": {"units"},
    "lacks a column": {"units"},
}


async def examine(flaw):
    address = free_address()
    agent = asyncio.create_task(FlawedAgent(flaw).run(address))
    wait_s = 5 if flaw in ("reports no outcomes", "idle gateway") else 60  # those use all of it
    setup = Setup([], knows_services=False, deadline_s=2, wait_s=wait_s)
    transcript = await record(Listener(Address.parse(address), None), setup)
    agent.cancel()
    return transcript


@pytest.fixture(scope="module")
def transcripts():
    """All agents at once, since a run is mostly waiting."""

    async def examine_all():
        flaws = [None, "has long tasks", "hears nobody", "is always absent", *FLAWS]
        flaws += ["standing", "gateway", "idle gateway"]
        return dict(zip(flaws, await asyncio.gather(*map(examine, flaws)), strict=True))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ucran.conformance.run._SCRIPT_S", 60)  # for a busy machine
        return asyncio.run(examine_all())


def not_passed(transcript):
    return {each.rule: each.verdict for each in judge(transcript) if each.verdict != "pass"}


def test_a_sound_agent_passes_every_rule(transcripts):
    assert not_passed(transcripts[None]) == {}


@pytest.mark.parametrize(("kind", "rule"), [("standing",) * 2, ("gateway", "numbered-outcomes")])
def test_only_an_agent_that_claims_more_is_asked_for_more(transcripts, kind, rule):
    assert not_passed(transcripts[kind]) == {}
    assert rule in {each.rule for each in judge(transcripts[kind])}
    assert rule not in {each.rule for each in judge(transcripts[None])}


def test_the_kit_waits_for_a_first_outcome(transcripts):
    assert not_passed(transcripts["has long tasks"]) == {}
    assert len(transcripts["has long tasks"].steps) > len(transcripts[None].steps)


def test_missing_outcomes_do_not_pass_even_if_nobody_waited(transcripts):
    hurried = dataclasses.replace(transcripts["reports no outcomes"], outcome_awaited_s=None)
    assert not_passed(hurried) == {"outcomes": "untested", "unsent-outcomes": "untested"}


def test_every_rule_has_a_flawed_agent():
    assert set(FLAWS.values()) == set(Rule)


@pytest.mark.parametrize(("flaw", "rule"), FLAWS.items())
def test_a_flawed_agent_fails_exactly_its_rule(transcripts, flaw, rule):
    hidden = dict.fromkeys(HIDDEN.get(flaw, ()), "untested")
    assert not_passed(transcripts[flaw]) == {rule: "fail", **hidden}, judge(transcripts[flaw])
    assert all(each.fix for each in judge(transcripts[flaw]) if each.rule == rule)


def test_rules_that_were_never_put_to_the_test_do_not_pass(transcripts):
    assert not_passed(transcripts["hears nobody"]) == {"shapes": "untested", "units": "untested"}
    assert not_passed(transcripts["idle gateway"]) == {"numbered-outcomes": "untested"}
    absent = {each.rule: each for each in judge(transcripts["is always absent"])}
    assert absent["capacity"].verdict == "untested"
    assert "radio off" in absent["shapes"].detail
    assert "Absence" in absent["shapes"].fix


def test_a_named_scenario_must_list_the_services_of_tasks(transcripts):
    strict = dataclasses.replace(transcripts[None], knows_services=True)
    assert not_passed(strict) == {"shapes": "fail", "units": "untested"}


@pytest.mark.parametrize("storage_bits", [0, 1, 1e5, 2**33, 3e9, 8e15])
def test_an_order_passes_any_capacity_by_little(storage_bits):
    sizes = {each.id: each.size_bits for each in orders.services("")}
    report = pb.Report(capacity=pb.Capacity(storage_bits=storage_bits))
    total = sum(sizes[name] for name in orders.too_much_storage("bs", report).service_ids)
    assert storage_bits * (1 + 1e-9) < total <= storage_bits * 1.01 + 1024


def test_with_no_agent_it_ends_by_itself_and_fails():
    done = ucran("conformance", "--listen", "127.0.0.1:0", "--wait", "100ms", "--json", expect=1)
    result = json.loads(done.stdout)
    assert result["passed"] is False
    assert [each["verdict"] for each in result["rules"]] == ["fail"] + 15 * ["untested"]
    assert "no agent" in result["rules"][0]["detail"]


GATEWAY = """
id = "bs0"
cache = {{ folder = "cache", quota = "100 MB", cpu = "6 GHz" }}
gateway.listen = "{}"
services.detector.cloud = "{}"
"""


def test_a_real_gateway_passes_while_it_gets_requests(processes, tmp_path):
    address, port = free_address(), free_address()
    cloud_url = processes.enter_context(Gateways(tmp_path)).cloud_url
    (tmp_path / "host.toml").write_text(GATEWAY.format(port, cloud_url))
    config = "--backend=host", f"--config={tmp_path / 'host.toml'}"
    agent = processes.ucran("agent", *config, "--controller", address)
    (tmp_path / "site.toml").write_text('control.budget = 1\n[[services.list]]\nid = "detector"\n')
    flags = f"--scenario={tmp_path / 'site.toml'}", "--deadline=2s", "--wait=90s"
    kit = processes.ucran("conformance", "--listen", address, *flags)

    def has_ended():
        with contextlib.suppress(ConnectionError):
            ask(Address.parse(port))
        return kit.poll() is not None

    wait_for(has_ended, "the kit", timeout_s=120)
    assert kit.returncode == 0, kit.log + agent.log
    assert "numbered-outcomes" in kit.log


def test_a_taken_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert address in ucran("conformance", "--listen", address, expect=2).stderr
