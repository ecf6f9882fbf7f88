"""A real request meets the air as the simulated task of the same slot does."""

import pytest

from ucran.scenarios import load_scenario
from ucran_emulator.real_requests import RealRequestEmulator, without_waits
from ucran_emulator.service import Emulator
from ucran_emulator.world import World
from ucran_protos.v1 import emulator_pb2 as pb

SCENARIO = load_scenario("busy-campus", {"stations.count": 3, "network.bandwidth": "1 MHz"})


def transmit(emulator, user_id, bits, now_s):
    request = pb.EmulatorRequest(transmit=pb.Transmit(user_id=user_id, bits=bits))
    return emulator.handle(request, now_s)


def test_handovers_and_upload_queues_are_those_of_the_simulation():
    world, compared = World(SCENARIO), []
    simulated, real = Emulator(world), RealRequestEmulator(World(without_waits(SCENARIO)), SCENARIO)
    assert "first slots" in transmit(real, "ue0", 8, 0).refusal
    for slot in range(30):
        listen = pb.Listen(epoch=1, slot=slot, station_ids=world.station_ids, standing=True)
        request, now_s = pb.EmulatorRequest(agent="a", listen=listen), slot / 10
        real.handle(request, now_s)
        for view in simulated.handle(request).views:
            for upload in view.uploads:
                got = transmit(real, upload.user_id, upload.bits, now_s).transmission
                assert (got.anchor_id, got.station_ids) == (view.station_id, upload.station_ids)
                assert got.handover_s == upload.handover_s
                assert got.uplink_s == pytest.approx(upload.uplink_s, abs=1e-4)
                compared.append(got)
    assert any(each.handover_s for each in compared)
    assert any(each.uplink_s > 1 for each in compared)
    clock = real.handle(pb.EmulatorRequest(clock=pb.Clock()), now_s + 30).clock
    assert (clock.slot, clock.age_s) == (28, pytest.approx(30))
    assert "no station has heard the user 'eve'" in transmit(real, "eve", 8, now_s).refusal
