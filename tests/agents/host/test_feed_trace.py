"""The example that stands in for a radio stack."""

import json
import runpy
import sys

import numpy as np
import zmq

from support.needs import ROOT

EXAMPLE = ROOT / "examples/feed_trace.py"
NETWORK = {"timeout_s": 49.0, "backbone_bps": 2e7, "services": [{"id": "a", "cpu_hz": 1e9}]}


def test_an_upload_that_passes_the_timeout_is_unserved():
    outcome = runpy.run_path(EXAMPLE)["computed_outcome"]
    assignment = {"at_edge": True, "service": "a"}
    results = [outcome(NETWORK, assignment, snr)["result"] for snr in (0, 1e-4, 1)]
    assert results == ["unserved", "unserved", "edge"]


def test_a_long_slot_gets_fresh_csi_and_one_request_a_user(tmp_path, processes):
    np.savez(tmp_path / "trace.npz", csi=np.ones((2, 1, 1, 2), complex))
    with (
        zmq.Context() as context,
        context.socket(zmq.PULL) as feed,
        context.socket(zmq.XPUB) as out,
    ):
        feed.rcvtimeo = out.rcvtimeo = 90_000
        ports = [f"127.0.0.1:{each.bind_to_random_port('tcp://127.0.0.1')}" for each in (feed, out)]
        flags = "--feed", ports[0], "--decisions", ports[1]
        feeder = processes.start(sys.executable, EXAMPLE, tmp_path / "trace.npz", *flags)
        out.recv()
        feed.recv_multipart()
        out.send_json({"type": "network"} | NETWORK)
        out.send_json({"type": "decision", "assignments": []})
        kinds = (json.loads(feed.recv_multipart()[0])["type"] for _ in range(1000))
        assert "request" in kinds
        assert [next(kinds) for _ in range(3)] == ["csi"] * 3
    assert "outcomes are computed" in feeder.log
