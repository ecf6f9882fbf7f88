"""A load generator: it sends the world's tasks as HTTP requests, and times them as a client."""

import asyncio
import contextlib
import itertools
import math
import threading
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import quote

import aiohttp
import numpy as np
from yarl import URL

from ucran_agents import Unavailable
from ucran_agents.emulated.client import EmulatorClient
from ucran_agents.gateway.relay import SERVED_BY, USER
from ucran_emulator.world import World
from ucran_emulator.world.air import Air, total_power
from ucran_protos.addresses import Address
from ucran_protos.v1 import emulator_pb2 as pb

_PHASE = 0.1  # of a slot after its start, by when the emulator has every user's uplink
_SLACK_SLOTS = 3
_ASK_WITHIN_S = 1.0


class TimedRequest(NamedTuple):
    slot: int  # counted from the first that was sent
    served_by: str  # "edge", "cloud" or "failed"
    delay_s: float


class LoadGenerator:
    """Follows the emulator's slots, and goes on by its own clock while they stand still."""

    def __init__(self, world: World, emulator: Address, gateways: Sequence[Address]) -> None:
        """`gateways` are in the order of the world's stations."""
        self.requests: list[TimedRequest] = []
        self.first_slot: int | None = None  # of the world
        self.stopping = threading.Event()
        self._world, self._gateways = world, gateways
        self._service_ids = [each.id for each in world.scenario.catalogue()]
        self._emulator = EmulatorClient(emulator, None, self.stopping)
        self._next_slot = -_SLACK_SLOTS - 1
        self._admitted: set[str] = set()  # the users whom the emulator has heard

    async def run(self, slots: int | None) -> None:
        """Send the tasks of `slots` slots, or until `stopping` is set, and await their answers."""
        control = self._world.scenario.control
        session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            timeout=aiohttp.ClientTimeout(total=control.timeout_s + 5),
        )
        with contextlib.closing(self._emulator):
            await self._await_gateways()
            async with session, asyncio.TaskGroup() as group:
                for count in itertools.count() if slots is None else range(slots):
                    if (air := await asyncio.to_thread(self._next_air)) is None:
                        break
                    for row in self._senders(air):
                        group.create_task(self._send(session, count, air, row))

    async def _await_gateways(self) -> None:
        for address in self._gateways:
            while not self.stopping.is_set():
                try:
                    (await asyncio.open_connection(*address))[1].close()
                    break
                except OSError:
                    await asyncio.sleep(0.05)

    def _next_air(self) -> Air | None:
        """Wait for the next slot, and return it. None if the generator is to stop."""
        slot_s = self._world.scenario.control.slot_s
        while not (reply := self._ask(pb.EmulatorRequest(clock=pb.Clock()))).HasField("clock"):
            if self.stopping.wait(slot_s / 4):
                return None
        asked_s, age = time.monotonic(), reply.clock.age_s / slot_s
        slot = reply.clock.slot + math.ceil(age)
        if abs(slot - self._next_slot) <= _SLACK_SLOTS:  # a hiccup neither drops nor repeats one
            slot = self._next_slot
        air, ahead, self._next_slot = (
            self._world.at(slot).dense(),
            slot - reply.clock.slot,
            slot + 1,
        )
        if self.stopping.wait(asked_s + (ahead + _PHASE - age) * slot_s - time.monotonic()):
            return None
        self.first_slot = slot if self.first_slot is None else self.first_slot
        for user_id in set(air.user_ids) - self._admitted:
            empty = pb.EmulatorRequest(transmit=pb.Transmit(user_id=user_id))
            if self._ask(empty).HasField("transmission"):
                self._admitted.add(user_id)
        return air

    def _ask(self, request: pb.EmulatorRequest) -> pb.EmulatorReply:
        try:
            return self._emulator.exchange(request, _ASK_WITHIN_S)
        except Unavailable:
            return pb.EmulatorReply()

    def _senders(self, air: Air) -> list[int]:
        """As in a simulation, a task that no station hears is in no figure."""
        heard = np.flatnonzero((air.service >= 0) & air.heard.any(axis=1)).tolist()
        return [row for row in heard if air.user_ids[row] in self._admitted]

    async def _send(self, session: aiohttp.ClientSession, slot: int, air: Air, row: int) -> None:
        gateway = self._gateways[int(total_power(air.estimate[row]).argmax())]
        service = quote(self._service_ids[air.service[row]], safe="")
        url = URL(f"http://{gateway}/{service}/?cycles={air.cycles[row]:.0f}", encoded=True)
        upload, headers = bytes(round(air.bits[row] / 8)), {USER: air.user_ids[row]}
        start_s, served_by = time.monotonic(), "failed"
        with contextlib.suppress(aiohttp.ClientError, TimeoutError):
            async with session.post(url, data=upload, headers=headers) as answer:
                await answer.read()
                served_by = answer.headers.get(SERVED_BY, "failed") if answer.ok else "failed"
        self.requests.append(TimedRequest(slot, served_by, time.monotonic() - start_s))


def client_figures(
    requests: Sequence[TimedRequest], warmup_slots: int, timeout_s: float
) -> dict[str, Any]:
    """Counts of all `requests`, and delays after the warm-up. A failure is charged the timeout."""
    counts = Counter(each.served_by for each in requests)
    delays_s = [
        max(each.delay_s, timeout_s) if each.served_by == "failed" else each.delay_s
        for each in requests
        if each.slot >= warmup_slots
    ]
    return {name: counts[name] for name in ("edge", "cloud", "failed")} | {
        "mean_delay_s": float(np.mean(delays_s)) if delays_s else None,
        "p95_delay_s": float(np.percentile(delays_s, 95)) if delays_s else None,
    }
