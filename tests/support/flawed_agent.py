"""An agent that shares no code with the SDK, and keeps the protocol but for one named flaw."""

import asyncio
import contextlib
import struct
from collections import Counter

import grpc

from ucran_protos.options import CHANNEL_OPTIONS
from ucran_protos.v1 import station_pb2 as pb
from ucran_protos.v1.station_pb2_grpc import StationServiceStub

STORAGE_BITS, CPU_HZ, MAX_USERS = 3e9, 5e9, 2
USERS = ["u0", "u1", "u2"]


class FlawedAgent:
    def __init__(self, flaw=None):
        self.flaw = flaw
        self.newest, self.epoch = (0, 0), 0
        self.catalogue, self.held, self.outcomes = {}, [], []
        self.ticks, self.reported, self.last_outcomes = 0, None, []
        self.is_gateway = "gateway" in (flaw or "")
        self.acts_on_standing = "standing" in (flaw or "")
        self.standing, self.sequence = [], 0

    async def run(self, address):
        async with grpc.aio.insecure_channel(address, CHANNEL_OPTIONS) as channel:
            while True:
                ended_well = False
                with contextlib.suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
                    await self.stream(StationServiceStub(channel).Session(wait_for_ready=True))
                    ended_well = True
                if self.flaw == "never returns" or (self.flaw == "stops at OK" and ended_well):
                    return
                if self.flaw == "empties its cache when alone":
                    self.held = []
                if self.flaw == "forgets the epoch when alone":
                    self.newest = (0, 0)
                if self.flaw == "drops outcomes when alone":
                    self.outcomes = []

    async def stream(self, call):
        version = 2 if self.flaw == "speaks version 2" else 1
        hello = pb.Hello(protocol_version=version, station_id="flawed", antennas=1)
        hello.gateway, hello.standing, hello.instance = self.is_gateway, self.acts_on_standing, "i"
        welcomes = 0
        if self.flaw != "skips Hello":
            await call.write(pb.AgentMessage(hello=hello))
        if self.flaw in ("speaks before Welcome", "skips Hello"):
            await call.write(pb.AgentMessage(absence=pb.Absence()))
        async for message in call:
            kind = message.WhichOneof("kind")
            if kind == "welcome":
                welcomes += 1
                if welcomes > 1 and self.flaw == "drops tasks at a second Welcome":
                    self.outcomes = []
                if welcomes == 1 or self.flaw != "ignores a second Welcome":
                    self.join(message.welcome)
            elif kind == "tick" and self.is_current(message.tick):
                is_repeat = self.reported == (message.tick.epoch, message.tick.slot)
                if is_repeat and self.flaw == "repeats outcomes for a repeated Tick":
                    self.outcomes = self.last_outcomes
                if not (is_repeat and self.flaw == "ignores a repeated Tick"):
                    await call.write(await self.answer(message.tick))
            elif kind == "decision" and self.is_current(message.decision):
                ack = self.apply(message.decision)
                if self.flaw != "never acks":
                    await call.write(pb.AgentMessage(ack=ack))
            elif kind is None and self.flaw == "hangs up on the unknown":
                call.cancel()
                return

    def join(self, welcome):
        self.catalogue = {service.id: service for service in welcome.catalogue}
        if self.flaw != "keeps a retired service":
            self.held = [name for name in self.held if name in self.catalogue]
        if welcome.epoch > self.epoch:
            self.epoch = welcome.epoch
            keeps = self.is_gateway and self.flaw != "gateway forgets in a new epoch"
            if not (keeps or self.flaw == "keeps outcomes for a new epoch"):
                self.outcomes = []

    def is_current(self, message):
        stamp = (0 if self.flaw == "goes by slots alone" else message.epoch, message.slot)
        self.newest = max(self.newest, stamp)
        return stamp == self.newest or self.flaw == "obeys any epoch"

    async def answer(self, tick):
        self.ticks += 1
        if self.flaw == "is late" and self.ticks <= 2:
            await asyncio.sleep(tick.report_within_s + 0.1)
        if self.flaw == "is always absent":
            absence = pb.Absence(epoch=tick.epoch, slot=tick.slot, reason="radio off")
            return pb.AgentMessage(absence=absence)
        if self.flaw != "does not act on standing":
            self.outcomes += [cloud_outcome(tick.slot, user_id) for user_id in self.standing]
        if self.is_gateway and self.flaw != "idle gateway":
            self.sequence += 2 if self.flaw == "gateway skips numbers" else 1
            self.outcomes.append(cloud_outcome(tick.slot, "u0", sequence=self.sequence))
        report = self.report(tick)
        self.reported, self.last_outcomes = (tick.epoch, tick.slot), self.outcomes
        if self.flaw == "has long tasks" and self.ticks < 18:  # outlasts the kit's other steps
            report.ClearField("outcomes")
        elif self.flaw == "gateway sends once" or not (
            self.is_gateway or self.flaw == "repeats outcomes"
        ):
            self.outcomes = []
        if damage := REPORT_FLAWS.get(self.flaw):
            damage(report)
        return pb.AgentMessage(report=report)

    def report(self, tick):
        heard = pb.Heard(
            user_ids=USERS,
            bands=[0] * 3,
            powers_w=[0.2] * 3,
            csi=_gains(1e-5),
            noise_w=3e-13,
            task_service_ids=["a service of its own"] * 3,
            task_bits=[1e6] * 3,
            task_cycles=[1e7] * 3,
        )
        return pb.Report(
            epoch=tick.epoch,
            slot=tick.slot,
            capacity=pb.Capacity(storage_bits=STORAGE_BITS, cpu_hz=CPU_HZ, max_users=MAX_USERS),
            heard=heard,
            cache=[pb.CachedService(service_id=name) for name in self.held],
            outcomes=self.outcomes,
        )

    def apply(self, decision):
        refusal = self.refusal(decision)
        if not refusal or (
            self.flaw == "applies what it refuses" and refusal not in ("unknown", "report")
        ):
            known = [name for name in decision.service_ids if name in self.catalogue]
            if self.flaw != "ignores the services":
                self.held = known
        if not refusal:
            self.outcomes += [
                cloud_outcome(decision.slot, each.user_id) for each in decision.assignments
            ]
            if self.acts_on_standing:
                self.standing = [
                    each.user_id for each in decision.standing if each.user_id in USERS
                ]
        if self.is_gateway:
            self.outcomes = [
                each for each in self.outcomes if each.sequence > decision.counted_sequence
            ]
        slot = 0 if self.flaw == "acks slot 0" else decision.slot
        return pb.Ack(epoch=decision.epoch, slot=slot, refusal=refusal)

    def refusal(self, decision):
        services = [self.catalogue[n] for n in decision.service_ids if n in self.catalogue]
        total = max if self.flaw == "checks each service alone" else sum
        faults = Counter(
            unknown=len(services) < len(decision.service_ids),
            storage=total([0, *(each.size_bits for each in services)]) > STORAGE_BITS,
            cpu=total([0, *(each.cpu_hz for each in services)]) > CPU_HZ,
            users=len(decision.assignments) > MAX_USERS,
            report=self.reported != (decision.epoch, decision.slot),
            unheard=self.flaw == "refuses unheard standing users"
            and any(each.user_id not in USERS for each in decision.standing),
            whim=self.flaw == "refuses everything",
        )
        return next((name for name in +faults if self.flaw != f"does not check {name}"), "")


def cloud_outcome(slot, user_id, **more):
    return pb.Outcome(slot=slot, user_id=user_id, result=pb.TASK_RESULT_CLOUD, **more)


def _gains(amplitude):
    return struct.pack("<2f", amplitude, 0) * len(USERS)


def _set(part, name, value):
    def damage(report):
        message = getattr(report, part) if part else report
        message.ClearField(name)
        message.MergeFrom(type(message)(**{name: value}))

    return damage


REPORT_FLAWS = {
    "sends short CSI": _set("heard", "csi", _gains(1e-5)[:-8]),
    "sends NaN": _set("heard", "csi", _gains(float("nan"))),
    "lacks a column": _set("heard", "task_bits", []),
    "reports slot 0": _set(None, "slot", 0),
    "gives power in dBm": _set("heard", "powers_w", [23] * 3),
    "gives power gains": _set("heard", "csi", _gains(1e-10)),
    "gives raw samples": _set("heard", "csi", _gains(900)),
    "gives tasks in Mbit": _set("heard", "task_bits", [2] * 3),
    "lacks a backlog": _set("heard", "upload_backlogs_s", [0.1] * 2),
    "gives backlogs in ms": _set("heard", "upload_backlogs_s", [250] * 3),
    "gives the backhaul in Mbit/s": _set("capacity", "backhaul_bps", 100),
    "reports no outcomes": lambda report: report.ClearField("outcomes"),
    "hears nobody": lambda report: report.ClearField("heard"),
}
