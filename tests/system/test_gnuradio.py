"""Against the real GNU Radio. benchmarks/gnuradio_loop.py is the long form of the loop's tests."""

import contextlib
import os
import subprocess

import numpy as np
import pytest

from support import needs
from support.gnuradio import FREE_PORTS, decoded, errors_db, mean_kbps, run_example
from support.processes import Processes, scrape, ucran, wait_for
from ucran.gnuradio.flowgraph import Flowgraph, find_gnuradio
from ucran.gnuradio.testbed import FreePorts, copy_example
from ucran_agents.host import pmt
from ucran_agents.host.messages import pack_message

EXAMPLES = needs.ROOT / "examples" / "gnuradio"
DECISION = {
    "type": "decision",
    "epoch": 1_800_000_000_000,
    "slot": -3,
    "assignments": [{"user": "üe", "stations": ["a", "b"], "at_edge": True, "share": 0.1}],
    "ready": [],
}
# Reads our PDU, and answers with every kind of value that a PMT can hold.
PMT_PEER = f"""
import sys, numpy as np, pmt
pdu = pmt.deserialize_str(sys.stdin.buffer.read())
assert pmt.is_pdu(pdu) and pmt.to_python(pmt.car(pdu)) == {DECISION!a}, pdu
kinds = "u1 i1 u2 i2 u4 i4 f4 f8 c8 c16".split()
values = [None, False, "\\xe9", -2**40, 0.1, 1 - 2j, (1, [2]), {{"a": {{"b": 1}}}}]
values = pmt.to_pmt(values + [np.array([1, 100], kind) for kind in kinds])
sys.stdout.buffer.write(pmt.serialize_str(pmt.cons(pmt.from_uint64(2**63), values)))
"""


@pytest.fixture
def python():
    needs.program("grcc")
    return find_gnuradio()[0]


def test_gnu_radio_and_the_feed_read_each_other_s_pmts(python):
    answer = subprocess.check_output([*python, "-c", PMT_PEER], input=pack_message(DECISION, "pdu"))
    number, values = pmt.deserialise(answer)
    assert number == 2**63
    assert values[:8] == (None, False, "é", -(2**40), 0.1, 1 - 2j, (1, (2,)), {"a": {"b": 1}})
    assert [each.tolist() for each in values[8:]] == [[1, 100]] * 10


@pytest.mark.usefixtures("python")
def test_stock_blocks_send_csi_and_requests_and_receive_decisions(tmp_path):
    with FreePorts() as ports, Processes() as processes:
        grpc, metrics, listen, publish = (str(ports.take()) for _ in range(4))
        feed = f'[feed]\nlisten = "{listen}"\npublish = "{publish}"\nstale_after = "5 s"'
        config = tmp_path / "host.toml"
        config.write_text((EXAMPLES / "host.toml").read_text().replace("[feed]", feed))
        flags = ["--policy=cellular", f"--listen={grpc}", f"--metrics={metrics}"]
        processes.ucran("controller", EXAMPLES / "scenario.toml", *flags)
        flags = ["--backend=host", f"--config={config}", f"--controller={grpc}"]
        agent = processes.ucran("agent", *flags)
        flowgraph = Flowgraph(EXAMPLES / "feed.grc", {"listen": listen, "publish": publish})
        with contextlib.closing(flowgraph):
            assignment = ["(user . ue0)", "(service . detector)", "(stations . #(bs0))"]
            wait_for(lambda: all(each in flowgraph.output() for each in assignment), "a decision")
        assert scrape(metrics)["ucran_slots_total"] > 0
        assert "dropped a message" not in agent.log


def run_until_decoded(*flags, parts):
    """A busy machine misses slots, so they are made longer until enough tasks get through."""
    for slot_ms in (400, 1000, 2500):
        run = run_example(f"--slot={slot_ms}ms", *flags, sample_rate="38.4 kHz")
        if all(len(decoded(run[part])) >= tasks for part, tasks in parts.items()):
            return run
    return pytest.fail(f"too few tasks were decoded: {run}")


@pytest.mark.timeout(600)
@pytest.mark.usefixtures("python")
def test_control_takes_effect_on_the_samples():
    run = run_until_decoded("--slots=12", "--block=bs1", parts={"clear": 16, "blocked": 16})
    cellular = run_until_decoded("--slots=4", "--policy=cellular", parts={"clear": 8})
    clear, settled = decoded(run["clear"]), decoded(run["blocked"])[-8:]
    for uplinks in (clear, settled, cellular["clear"]):
        assert np.median(np.abs(errors_db(uplinks))) < 2
    assert mean_kbps(clear) > 1.5 * mean_kbps(decoded(cellular["clear"]))

    assert any("bs1" in each["cluster"] for each in clear)
    assert not any("bs1" in each["cluster"] for each in settled)
    moved = [each for each in settled if each["rate_bps"] != each["unmoved_rate_bps"]]
    assert mean_kbps(moved) > 1.3 * mean_kbps(moved, "unmoved_rate_bps")
    assert mean_kbps(settled) > 0.6 * mean_kbps(clear)
    assert run["tasks"] >= len(clear)  # the measured outcomes have reached the controller


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--block=bs7"], "no station is 'bs7'"),
        (["--set=control.receiver=zf"], 'must be "mmse"'),
        (["--init"], "uplink.grc exists already"),
        ([], "grcc is not on the PATH"),
    ],
)
def test_what_cannot_run_is_refused_with_its_cause(flags, words, tmp_path):
    copy_example(tmp_path)
    env = os.environ | {"PATH": str(tmp_path)}
    assert words in ucran("gnuradio", tmp_path, *FREE_PORTS, *flags, expect=2, env=env).stderr
