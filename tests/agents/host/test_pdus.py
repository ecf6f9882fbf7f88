"""PDUs on the feed. tests/system/test_gnuradio.py checks the bytes against GNU Radio itself."""

import contextlib
import json
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ucran_agents import wire
from ucran_agents.host.inbox import Inbox
from ucran_agents.host.pmt import Pair, deserialise, serialise
from ucran_model import InputError
from ucran_protos.checks import check_heard

NOW_S = 1000.0
GAINS = np.array([1e-2, 2e-2j], np.complex64)
CSI = {"type": "csi", "user": "u", "power_w": 0.2}
REQUEST = {"type": "request", "user": "u", "service": "a", "bits": 8, "cycles": 1.5}
NO_VECTOR = np.empty(0, np.uint8)


def pdu(header, vector=GAINS):
    return serialise(Pair(header, vector))


def heard_after(*messages):
    inbox = Inbox(antennas=2, noise_w=1e-13, gain_db=-80, stale_after_s=0.3)
    for frames in messages:
        inbox.receive(frames if isinstance(frames, list) else [frames], NOW_S)
    return inbox.take_heard({"a"}, NOW_S)


@pytest.mark.parametrize("link", ["09", "07"], ids=["since 3.9", "before 3.9"])
def test_a_pdu_written_byte_by_byte_is_read(link):
    entries = [b"\x04type\x02\x00\x03csi", b"\x04user\x02\x00\x01u", b"\x07power_w\x03\0\0\0\x02"]
    header = b"".join(bytes.fromhex(f"{link} 07 02 00") + entry for entry in entries)
    vector = bytes.fromhex("0a 0a 00000002 01 00") + struct.pack(">4f", 0.5, 0, 0, -0.25)
    heard = heard_after(b"\x07" + header + b"\x06" + vector)
    assert (heard.user_ids, heard.powers_w) == (["u"], [2])
    assert heard.csi[0] == pytest.approx([0.5e-4, -0.25e-4j])


@pytest.mark.parametrize("position_m", [(3, 4.5), np.array([3, 4.5], np.float32)])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_pdu_means_what_the_same_json_means(dtype, position_m):
    gains = np.array([[1, 2j], [0, 0], [1j, -2]]) / 128
    header = CSI | {"band": 3, "attached": True, "time_s": NOW_S - 0.1}
    as_json = heard_after(
        [json.dumps(header | {"position_m": [3, 4.5]}).encode(), gains.astype("<c8").tobytes()],
        b"\t\r\n" + json.dumps(REQUEST).encode(),  # these are also the codes of PMT types
    )
    as_pdus = heard_after(
        pdu(header | {"position_m": position_m}, gains.astype(dtype)), pdu(REQUEST, NO_VECTOR)
    )
    assert as_json.tasks[0].cycles == 1.5
    assert wire.pack_heard(as_pdus, antennas=2) == wire.pack_heard(as_json, antennas=2)


@pytest.mark.parametrize("frame", [serialise(REQUEST), pdu(REQUEST, None)])
def test_a_message_without_csi_needs_no_vector(frame):
    assert heard_after(pdu(CSI), frame).tasks[0].bits == 8


def test_the_keys_that_stock_blocks_add_are_ignored():
    added = {"pdu_num": 7, "rx_time": (3, 0.5), "packet_len": 2, "ofdm_sync_chan_taps": GAINS}
    assert heard_after(pdu(CSI | added)).user_ids == ["u"]


def test_csi_with_its_own_noise_keeps_its_snr_whatever_the_calibration():
    heard = heard_after(pdu(CSI | {"noise_w": 0.004}, np.array([2, 1j], np.complex64)))
    assert 0.2 * abs(heard.csi[0]) ** 2 / heard.noise_w == pytest.approx([200, 50])


@pytest.mark.parametrize(
    ("frames", "words"),
    [
        (pdu(CSI)[:-3], "cut short by 3 byte"),
        (pdu(CSI) + b"\0", "1 more byte"),
        ([pdu(CSI), b""], "1 frame, not 2"),
        (b"\x07" * 100_000, "nested more than 16 deep"),
        (b"\x08\0\0\0\x01" * 100_000, "nested more than 16 deep"),
        (b"\x09\x07\x02\0\x01k" * 100_000, "nested more than 16 deep"),
        (b"\x09\x07\x02\0\x01k\x06" * 100_000, "more than 4,096 values"),
        (b"\x08\xff\xff\xff\xff" + b"\x06" * 100_000, "more than 4,096 values"),
        (b"\x07\x06\x0a\x0a\xff\xff\xff\xff\x01\x00", "cut short"),
        (b"\x07\x06\x0a\x0c\0\0\0\0\x01\x00", "vector of the unknown type 0x0c"),
        (b"\x07\x1f", "unknown type 0x1f"),
        (b"\x02\0\x01\xff", "not UTF-8"),
        (b"\x09\x07\x03\0\0\0\x01\x06\x06", r"not \(symbol, value\)"),
        (serialise("csi"), "must be a PDU"),
        (serialise(GAINS), "must be a PDU"),
        (pdu({}), "must be a PDU whose dictionary has `type`"),
        (serialise(CSI), "needs a complex vector"),
        (pdu(CSI, np.ones(4, np.float32)), "needs a complex vector"),
        (pdu(CSI, GAINS[:1]), "2 antennas"),
        (pdu(CSI | {"bnad": 1}), "bnad"),
        (pdu(CSI | {"user": 7}), "user"),
        (pdu(CSI | {"noise_w": 0}), "noise_w"),
        (pdu(CSI | {"noise_w": 1e-30}), "check its noise_w"),
        (pdu(CSI | {"type": GAINS}), "type: a vector"),
        (pdu(CSI | {"position_m": np.ones(9)}), "position_m"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_pdu_is_dropped_with_its_cause(frames, words):
    with pytest.raises(InputError, match=words):
        heard_after(frames)


SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(allow_nan=False),
    st.text(),
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner).map(tuple) | st.dictionaries(st.text(), inner, min_size=1),
    max_leaves=8,
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(VALUES)
def test_what_is_written_is_read_back(value):
    assert deserialise(serialise(value)) == value


def test_no_damage_to_a_pdu_crashes_the_feed_or_spoils_the_report():
    whole = pdu(CSI | {"position_m": (1.0, 2), "noise_w": 1.0, "band": 1}, GAINS.astype(complex))
    for at in range(len(whole)):
        for byte in (*range(15), 0x7F, 0xFF):
            with contextlib.suppress(InputError):
                heard = heard_after(whole[:at] + bytes([byte]) + whole[at + 1 :])
                check_heard(wire.pack_heard(heard, antennas=2), 2, {"": -1})
        with pytest.raises(InputError):
            heard_after(whole[:at])
