"""The three kinds of air that a gateway's users can be on: none, a real one and an emulated one."""

import asyncio
import math
import threading
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from ucran_agents.backend import Assignment, Decision, Heard, Network, Station, Tick, Unavailable
from ucran_agents.emulated.client import EmulatorClient
from ucran_agents.emulated.link import EmulatorLink
from ucran_agents.gateway.relay import ClientRequest, GatewayError, sleep_until
from ucran_agents.gateway.state import Demand
from ucran_agents.host.radio import RadioStack, cluster_fields
from ucran_model import limits
from ucran_protos.addresses import Address
from ucran_protos.curve import ClientKeys
from ucran_protos.v1 import emulator_pb2
from ucran_protos.v1 import station_pb2 as pb

_NOMINAL_GAIN, _NOMINAL_POWER_W, _NOMINAL_NOISE_W = 1e-3, 1.0, 1e-12  # an SNR of 60 dB
_TRANSMIT_WITHIN_S = 1.4  # less than EmulatorClient's patience, after which it would ask twice


class NoRadio:
    """Hears whoever has called, on a nominal channel. The other radios build on it."""

    hears_callers = True

    def join(self, network: Network) -> None:
        """A controller has accepted the station."""

    def hear(self, tick: Tick, demand: Demand) -> Heard | pb.Heard:
        """The users who are heard, with their tasks out of `demand`."""
        tasks = demand.take(None, time.monotonic())
        return Heard(
            user_ids=list(tasks),
            csi=np.full((len(tasks), 1), _NOMINAL_GAIN),
            noise_w=_NOMINAL_NOISE_W,
            powers_w=_NOMINAL_POWER_W,
            tasks=list(tasks.values()),
            # Each has a band of its own, the same at every station, so that none interferes.
            bands=[zlib.crc32(user_id.encode()) % limits.MAX_BAND for user_id in tasks],
        )

    def serve(self, slot: int, clusters: list[Assignment], ready: list[str]) -> None:
        """From now on this station is in `clusters`, and has the services `ready`."""

    async def carry(self, request: ClientRequest) -> str | None:
        """Let `request` cross the air. Returns its anchor, if the air has a say in that."""
        return None

    def close(self) -> None:
        """The agent is stopping."""


class FeedRadio(NoRadio):
    """A radio stack supplies the channels, and has carried a request by the time that it comes."""

    hears_callers = False

    def __init__(self, stack: RadioStack) -> None:
        self._stack = stack

    def join(self, network: Network) -> None:
        self._stack.join(network)

    def hear(self, tick: Tick, demand: Demand) -> Heard:
        heard = self._stack.hear()
        self._stack.feed.take_outcomes(self._stack.network.epoch)  # the gateway measures its own
        tasks = demand.take(set(heard.user_ids), time.monotonic())
        return replace(heard, tasks=list(map(tasks.get, heard.user_ids)))

    def serve(self, slot: int, clusters: list[Assignment], ready: list[str]) -> None:
        standing = list(map(cluster_fields, clusters))
        self._stack.publish("decision", slot=slot, assignments=[], standing=standing, ready=ready)

    def close(self) -> None:
        self._stack.feed.close()


class EmulatedRadio(NoRadio):
    """The emulator supplies the channels, and says how long each request is to be held back."""

    hears_callers = False
    _network: Network

    def __init__(self, station: Station, emulator: Address, keys: ClientKeys | None) -> None:
        self._station_id, self._stopping = station.id, threading.Event()
        self._slots = EmulatorClient(emulator, keys, self._stopping)
        self._link = EmulatorLink(self._slots.exchange)
        self._link.stations, self._link.standing = [station], True
        self._uploads = EmulatorClient(emulator, keys, self._stopping)
        self._uploader = ThreadPoolExecutor(1, "uploads")

    def join(self, network: Network) -> None:
        self._network = network

    def hear(self, tick: Tick, demand: Demand) -> pb.Heard:
        view = self._link.view(self._station_id, self._network.epoch, tick.slot, self._timeout_s)
        if view.down:
            raise Unavailable("an outage in the scenario", down=True)
        heard = view.heard
        tasks = demand.take(set(heard.user_ids), time.monotonic())
        for row, task in enumerate(map(tasks.get, heard.user_ids)):  # real tasks, not the world's
            heard.task_service_ids[row] = task.service_id if task else ""
            heard.task_bits[row] = task.bits if task else 0.0
            heard.task_cycles[row] = task.cycles if task else 0.0
        return heard

    def serve(self, slot: int, clusters: list[Assignment], ready: list[str]) -> None:
        decision = Decision(slot, (), (), clusters)
        self._link.serve(self._station_id, self._network.epoch, decision, self._timeout_s)

    async def carry(self, request: ClientRequest) -> str:
        transmit = emulator_pb2.Transmit(user_id=request.user_id, bits=request.bits)
        question = emulator_pb2.EmulatorRequest(transmit=transmit)
        try:
            reply = await asyncio.get_running_loop().run_in_executor(
                self._uploader, self._uploads.exchange, question, _TRANSMIT_WITHIN_S
            )
        except Unavailable as error:
            raise GatewayError(503, str(error)) from None
        if reply.refusal:
            raise GatewayError(503, reply.refusal)
        upload = reply.transmission
        request.cluster, request.handover_s = upload.station_ids[:], upload.handover_s
        if upload.uplink_s == math.inf:
            raise GatewayError(504, "its upload would not end within the timeout")
        await sleep_until(request.start_s + upload.handover_s + upload.uplink_s)
        return upload.anchor_id

    def close(self) -> None:
        self._stopping.set()
        self._uploader.shutdown()
        self._uploads.close()
        self._slots.close()

    @property
    def _timeout_s(self) -> float:
        return 0.8 * self._network.slot_s
