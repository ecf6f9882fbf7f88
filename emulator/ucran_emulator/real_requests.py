"""An emulator whose air carries real requests, of any size and at any time.

The scenario's users go on sending, and so interfere as they do in a simulation. Their uploads reach
no server: each only shows the cluster, the anchor and the rate that its user has. A real request
meets those of the last slot that has ended, so requests go on when the controller's slots stop.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ucran_emulator.service import Emulator
from ucran_emulator.uploads import UploadQueues
from ucran_emulator.world import World
from ucran_model import limits
from ucran_model.scenario import Scenario
from ucran_protos.v1 import emulator_pb2 as pb

_STEP_S = 1e-6  # UploadQueues counts time in slots, and requests come at any time


class _Uplink(NamedTuple):
    station_ids: list[str]
    anchor_id: str
    s_per_bit: float


def without_waits(scenario: Scenario) -> Scenario:
    """A scenario with the same world, in which an uplink's delay is bits / rate alone."""
    network = scenario.network.model_copy(update={"handover_s": 0.0})
    stations = scenario.stations.model_copy(update={"queueing": False})
    return scenario.model_copy(update={"network": network, "stations": stations})


class RealRequestEmulator(Emulator):
    def __init__(self, world: World, scenario: Scenario) -> None:
        """`world` is that of `without_waits(scenario)`."""
        super().__init__(world)
        self._station_ids = np.array(world.station_ids)
        self._real_queues = UploadQueues(replace(scenario.to_control(), slot_s=_STEP_S), True)
        self._uplinks: dict[str, _Uplink] = {}  # by user; the one heard longest ago first
        self._clock: tuple[int, float] | None = None  # the last slot that has ended, and when

    def handle(self, request: pb.EmulatorRequest, now_s: float = 0.0) -> pb.EmulatorReply:
        if request.HasField("transmit"):
            return self._transmit(request, now_s)
        if request.HasField("clock"):
            slot, ended_s = self._clock or (0, now_s)
            clock = pb.Clock(slot=slot, age_s=now_s - ended_s) if self._clock else None
            return pb.EmulatorReply(id=request.id, clock=clock)
        reply = super().handle(request, now_s)
        for view in reply.views:
            self._learn(view, now_s)
            backlogs_s = self._real_queues.backlogs_s(int(now_s / _STEP_S), view.heard.user_ids)
            if backlogs_s is not None:
                view.heard.upload_backlogs_s[:] = backlogs_s.tolist()
        return reply

    def _learn(self, view: pb.StationView, now_s: float) -> None:
        for upload in view.uploads:
            if upload.bits:
                self._uplinks.pop(upload.user_id, None)
                rate = upload.uplink_s / upload.bits
                self._uplinks[upload.user_id] = _Uplink(
                    upload.station_ids[:], view.station_id, rate
                )
            if not self._clock or self._clock[0] != upload.slot:
                self._clock = upload.slot, now_s
        while len(self._uplinks) > 2 * limits.MAX_USERS:
            del self._uplinks[next(iter(self._uplinks))]
        view.ClearField("uploads")

    def _transmit(self, request: pb.EmulatorRequest, now_s: float) -> pb.EmulatorReply:
        user_id, bits = request.transmit.user_id, request.transmit.bits
        if (uplink := self._uplinks.get(user_id)) is None:
            others = ", ".join(list(self._uplinks)[:3])
            advice = f"they have heard {others}" if others else "the first slots have yet to run"
            refusal = f"no station has heard the user {user_id[:40]!r} in the emulator; {advice}"
            return pb.EmulatorReply(id=request.id, refusal=refusal)
        cluster = np.isin(self._station_ids, uplink.station_ids)[None]
        upload_s = np.array([bits * uplink.s_per_bit if bits > 0 else 0.0])
        waits_s = self._real_queues.send(int(now_s / _STEP_S), [user_id], cluster, upload_s)
        transmission = pb.Transmission(
            handover_s=waits_s[0][0],
            uplink_s=waits_s[1][0],
            station_ids=uplink.station_ids,
            anchor_id=uplink.anchor_id,
        )
        return pb.EmulatorReply(id=request.id, transmission=transmission)
