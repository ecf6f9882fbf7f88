"""A host station with a gateway, as the controller sees it."""

import asyncio
import contextlib
import threading
from collections.abc import Coroutine
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from ucran_agents.backend import (
    Backend,
    Decision,
    Heard,
    Holdings,
    LoadFailure,
    Network,
    Outcome,
    Station,
    Tick,
    Unavailable,
)
from ucran_agents.gateway.peers import check_protection
from ucran_agents.gateway.radios import EmulatedRadio, FeedRadio, NoRadio
from ucran_agents.gateway.server import GatewayServer
from ucran_agents.host.config import HostConfig
from ucran_agents.host.installer import Installer
from ucran_agents.host.loader import Loader
from ucran_agents.host.radio import RadioStack
from ucran_agents.host.station import station_of
from ucran_protos.curve import ClientKeys
from ucran_protos.tls import Credentials
from ucran_protos.v1 import station_pb2 as pb

_Result = TypeVar("_Result")


class GatewayStation(Backend):
    """Serves requests on a thread of its own, so that none waits for the controller."""

    is_gateway = acts_on_standing = True

    def __init__(self, config: HostConfig, home: Path, tls: Path | None = None) -> None:
        """Commands run in the folder `home`. `tls` is the folder of the station's credentials."""
        assert config.gateway
        credentials = Credentials.read(tls) if tls else None
        check_protection(config.gateway, credentials)
        self.station, capacity = station_of(config)
        self.runnable_service_ids = config.runnable_service_ids()
        backhaul_bps = config.gateway.backhaul_bps or 0.0
        self._capacity = replace(capacity, backhaul_bps=backhaul_bps, queueing=True)
        self._is_standing = False

        async def new_server() -> GatewayServer:
            return GatewayServer(config, self._radio, self._loader.ready_copy, credentials)

        with contextlib.ExitStack() as stack:
            self._radio = _radio_of(config, self.station, tls)
            stack.callback(self._radio.close)
            self._loader = Loader(Installer(config, home.absolute()))
            stack.callback(self._loader.close)
            self._loop = stack.enter_context(contextlib.closing(asyncio.new_event_loop()))
            thread = threading.Thread(target=self._loop.run_forever, name="gateway", daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(self._loop.call_soon_threadsafe, self._loop.stop)
            self._server = self._await(new_server())
            stack.callback(lambda: self._await(self._server.close()))
            self.address = self._await(self._server.open())
            self._closing = stack.pop_all()

    def join(self, network: Network) -> None:
        self._is_standing = network.standing
        self._loader.follow(network.catalogue, self._capacity)
        self._server.join(network)
        self._radio.join(network)

    def hear(self, tick: Tick) -> Heard | pb.Heard:
        self._server.slot = tick.slot
        try:
            return self._radio.hear(tick, self._server.demand)
        except Unavailable as error:
            if error.down:
                self._loader.hold([])
            raise

    def holdings(self) -> Holdings:
        return Holdings(self._capacity, self._loader.report(), *self._server.anchor.backlogs_s())

    def outcomes(self) -> list[Outcome | LoadFailure]:
        return [*self._server.ended.take(), *self._loader.take_failures()]

    def apply(self, decision: Decision) -> None:
        standing = self._server.standing
        standing.update(decision.standing, is_whole=self._is_standing)
        ready = self._loader.ready_ids()
        self._radio.serve(decision.slot, standing.with_member(self.station.id), ready)
        self._loader.hold(decision.services)

    def close(self) -> None:
        self._closing.close()

    def _await(self, work: Coroutine[None, None, _Result]) -> _Result:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()


def _radio_of(config: HostConfig, station: Station, tls: Path | None) -> NoRadio:
    if config.radio is None:
        return NoRadio()
    if config.radio.emulator:
        return EmulatedRadio(station, config.radio.emulator, ClientKeys.read(tls) if tls else None)
    return FeedRadio(RadioStack(config.id, config.radio, config.feed))
