"""Stands in for a radio stack: plays one station of a CSI trace into the host backend.

    ucran agent --backend host --config examples/host.toml
    python examples/feed_trace.py TRACE.npz

It needs only NumPy and pyzmq. The CSI is the trace's. Requests are drawn at random and reach no
service. Their outcomes are computed from this station's signal-to-noise ratio, and not measured.
"""

import argparse
import contextlib
import itertools
import json
import math
import sys
import time

import numpy as np
import zmq

POWER_W, BANDWIDTH_HZ, BITS, CYCLES = 0.2, 1e7, 2e6, 2e7
LONGEST_PAUSE_MS = 150  # so that the CSI stays fresh while no decision comes


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("trace", help="an .npz file whose array `csi` is [slot, user, station, antenna]")
    add("--station", type=int, default=0, help="which of the trace's stations to play")
    add("--feed", default="127.0.0.1:7410", help="the agent's feed.listen")
    add("--decisions", default="127.0.0.1:7411", help="the agent's feed.publish")
    add("--prefix", default="trace-ue", help="users' ids are this and a number")
    add("--first-band", type=int, default=0, help="users take this band and the next in turn")
    add("--noise-w", type=float, default=3.2e-5, help="noise power on the trace's own scale")
    add("--service", action="append", help="ask for these only, not for the whole catalogue")
    arguments = parser.parse_args()
    try:
        return arguments, np.load(arguments.trace)["csi"][:, :, arguments.station]
    except (OSError, EOFError, ValueError, LookupError) as error:
        parser.error(f"{arguments.trace}: {error}")


def send(feed, message, *frames):
    with contextlib.suppress(zmq.Again):  # a radio must never wait for the agent
        feed.send_multipart([json.dumps(message).encode(), *frames], zmq.NOBLOCK)


def computed_outcome(network, assignment, snr):
    rate_bps = BANDWIDTH_HZ * math.log2(1 + snr)
    result, processing_s = "cloud", BITS / network["backbone_bps"]
    if rate_bps * (timeout_s := network["timeout_s"]) <= BITS:
        return {"result": "unserved", "uplink_s": timeout_s, "processing_s": processing_s}
    if assignment["at_edge"]:
        cpu_hz = {service["id"]: service["cpu_hz"] for service in network["services"]}
        result, processing_s = "edge", CYCLES / cpu_hz[assignment["service"]]
    return {"result": result, "uplink_s": BITS / rate_bps, "processing_s": processing_s}


def send_outcomes(feed, network, decision, snr):
    for each in decision["assignments"]:
        if each["anchor"] == decision["station"]:
            task = {"epoch": decision["epoch"], "slot": decision["slot"], "user": each["user"]}
            ended = computed_outcome(network, each, snr.get(each["user"], 0))
            send(feed, {"type": "outcome"} | task | ended)


def send_csi(feed, users, csi, first_band):
    for index, (user, gains) in enumerate(zip(users, csi, strict=True)):
        heading = {"type": "csi", "user": user, "time_s": time.time()}
        channel = {"power_w": POWER_W, "band": first_band + index % 2}
        send(feed, heading | channel, gains.astype("<c8").tobytes())


def play(arguments, trace, feed, decisions):
    """Each decision begins the trace's next slot, with one request a user."""
    random, network, snr = np.random.default_rng(0), None, {}
    users = [f"{arguments.prefix}{index}" for index in range(trace.shape[1])]
    for csi in itertools.cycle(trace):
        send_csi(feed, users, csi, arguments.first_band)
        for user, gains in zip(users, csi, strict=True):
            if np.isfinite(gains).all():
                snr[user] = POWER_W * float(np.sum(np.abs(gains) ** 2)) / arguments.noise_w
            if network:
                services = arguments.service or [each["id"] for each in network["services"]]
                task = {"service": str(random.choice(services)), "bits": BITS, "cycles": CYCLES}
                send(feed, {"type": "request", "user": user} | task)

        while True:
            if not decisions.poll(LONGEST_PAUSE_MS):
                send_csi(feed, users, csi, arguments.first_band)
            elif (message := decisions.recv_json())["type"] == "network":
                network = message
            elif network:
                send_outcomes(feed, network, message, snr)
                break


def main():
    arguments, trace = parse_arguments()
    print("outcomes are computed from the SNR, not measured; no task is run", file=sys.stderr)
    context = zmq.Context()
    context.setsockopt(zmq.LINGER, 0)
    feed, decisions = context.socket(zmq.PUSH), context.socket(zmq.SUB)
    feed.setsockopt(zmq.IMMEDIATE, 1)  # queue nothing for an agent that is not there
    feed.connect(f"tcp://{arguments.feed}")
    decisions.subscribe(b"")
    decisions.connect(f"tcp://{arguments.decisions}")
    with contextlib.suppress(KeyboardInterrupt):
        play(arguments, trace, feed, decisions)


if __name__ == "__main__":
    main()
