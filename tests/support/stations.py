"""Hand-made protocol messages, for playing stations against a controller."""

import numpy as np

from ucran_controller.loop.catalogue import Catalogue
from ucran_controller.loop.settings import Settings
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.loop.totals import Progress
from ucran_model.problem import Control
from ucran_protos.packing import pack_csi
from ucran_protos.v1 import station_pb2 as pb

CATALOGUE = Catalogue(
    pb.Service(id=f"s{k}", size_bits=1e9, cpu_hz=1e9, cost=0.25 * k) for k in (1, 2, 3)
)
CONTROL = Control(
    clustering="shared",
    receiver="mmse",
    max_cluster_size=2,
    v=5,
    budget=0.5,
    bandwidth_hz=1e7,
    backbone_bps=1e7,
    timeout_s=1,
)


def slot_loop(*station_ids, v=CONTROL.v):
    loop = SlotLoop(CATALOGUE, CONTROL, Settings(CONTROL.budget, v, "jo-cdsd"), Progress(epoch=7))
    for station_id in station_ids:
        loop.join(hello(station_id))
    return loop


def hello(station_id, **fields):
    return pb.Hello(**{"protocol_version": 1, "station_id": station_id, "antennas": 2} | fields)


def report(tick, users=("ue0",), gain=1e-5, **fields):
    """A sound report in which every user has a task for s1."""
    count = len(users)
    heard = pb.Heard(
        user_ids=users,
        bands=[0] * count,
        powers_w=[0.2] * count,
        csi=pack_csi(gain * np.exp(1j * np.arange(2 * count) ** 2)),
        noise_w=1e-13,
        task_service_ids=["s1"] * count,
        task_bits=[1e6] * count,
        task_cycles=[1e7] * count,
    )
    capacity = pb.Capacity(storage_bits=2e9, cpu_hz=2e9, max_users=2)
    fields = {"epoch": tick.epoch, "slot": tick.slot, "heard": heard, "capacity": capacity} | fields
    return pb.AgentMessage(report=pb.Report(**fields))


def ack(decision, refusal=""):
    return pb.AgentMessage(ack=pb.Ack(epoch=decision.epoch, slot=decision.slot, refusal=refusal))


def _column(name, *values):
    def spoil(message):
        getattr(message.heard, name)[:] = values

    return spoil


def _field(part, name, value):
    return lambda message: setattr(getattr(message, part) if part else message, name, value)


def _overfill(message):
    message.cache.extend(pb.CachedService(service_id=name) for name in ("s1", "s2", "s3"))


# The faults of a report as a whole. Each of the others costs one entry.
WHOLE = {"short csi", "no noise", "two bands", "half a position", "too many users", "overfull"}
WHOLE |= {"negative storage", "nan load rate", "no capacity", "future slot", "old epoch"}
# name -> (what spoils a report of one user, the kind of fault, words of the reason)
SPOILERS = {
    "nan csi": (_field("heard", "csi", pack_csi([np.nan, 0])), "bad_number", "csi has a NaN"),
    "infinite csi": (_field("heard", "csi", pack_csi([0, np.inf])), "bad_number", "csi has a NaN"),
    "csi in dB": (_field("heard", "csi", pack_csi([3e38, 0])), "bad_number", "200 dB"),
    "short csi": (_field("heard", "csi", b"123"), "wrong_length", "need 16"),
    "no noise": (_field("heard", "noise_w", 0), "bad_number", "noise_w"),
    "nan power": (_column("powers_w", np.nan), "bad_number", "powers_w"),
    "negative bits": (_column("task_bits", -1), "bad_number", "task_bits"),
    "infinite cycles": (_column("task_cycles", np.inf), "bad_number", "task_cycles"),
    "two bands": (_column("bands", 0, 1), "wrong_length", "heard.bands"),
    "half a position": (_column("positions_m", 1), "wrong_length", "positions_m"),
    "nan position": (_column("positions_m", 1, np.nan), "bad_number", "positions_m"),
    "empty id": (_column("user_ids", ""), "bad_id", "user_ids"),
    "long id": (_column("user_ids", "é" * 65), "bad_id", "128 bytes"),
    "too many users": (_column("user_ids", *"u" * 10_001), "over_limit", "10,000"),
    "unknown service": (_column("task_service_ids", "x\n"), "unknown_service", "'x\\n'"),
    "negative storage": (_field("capacity", "storage_bits", -1), "bad_number", "storage_bits"),
    "nan load rate": (_field("capacity", "load_bps", np.nan), "bad_number", "load_bps"),
    "no capacity": (lambda message: message.ClearField("capacity"), "malformed", "is missing"),
    "overfull": (_overfill, "over_capacity", "more than capacity"),
    "unknown in cache": (lambda message: message.cache.add(), "unknown_service", "cache names"),
    "outcome without result": (lambda message: message.outcomes.add(), "malformed", "result"),
    "future slot": (_field("", "slot", 2**64 - 1), "wrong_slot", "no tick"),
    "old epoch": (_field("", "epoch", 1), "wrong_slot", "epoch 1,"),
}
