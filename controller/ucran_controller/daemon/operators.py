"""The OperatorService: looking at a running controller, and retuning it."""

import asyncio
from dataclasses import replace
from typing import Any, TypeAlias

import grpc
import structlog

from ucran_controller.daemon.access import Access
from ucran_controller.daemon.active_policy import ActivePolicy, prepare_policy
from ucran_controller.daemon.pacer import Pacer
from ucran_controller.daemon.reload import Reloader
from ucran_controller.daemon.sessions import Sessions
from ucran_controller.loop.history import in_natural_order
from ucran_controller.loop.slot_loop import SlotLoop
from ucran_controller.policies.registry import distrust
from ucran_controller.storage.journal import Journal
from ucran_model import InputError
from ucran_model.limits import MAX_QUANTITY
from ucran_model.text import suggestion
from ucran_protos.v1 import operator_pb2 as pb
from ucran_protos.v1.operator_pb2_grpc import OperatorServiceServicer
from ucran_protos.v1.station_pb2 import CachedService

log = structlog.get_logger()

_Context: TypeAlias = "grpc.aio.ServicerContext[Any, Any]"

SERVICE_NAME = pb.DESCRIPTOR.services_by_name["OperatorService"].full_name


class Operators(OperatorServiceServicer):
    def __init__(
        self,
        loop: SlotLoop,
        pacer: Pacer,
        active: ActivePolicy,
        journal: Journal,
        access: Access,
        sessions: Sessions,
        reloader: Reloader,
    ) -> None:
        self._loop, self._pacer, self._active = loop, pacer, active
        self._journal, self._access = journal, access
        self._sessions, self._reloader = sessions, reloader

    async def GetStatus(
        self, request: pb.GetStatusRequest, context: _Context
    ) -> pb.GetStatusResponse:
        await self._admit(context)
        loop, last = self._loop, self._pacer.last
        status = pb.GetStatusResponse(
            epoch=loop.progress.epoch,
            slots=loop.progress.slots,
            queue=loop.progress.queue,
            cost=last.cost if last else 0,
            settings=pb.Settings(**loop.settings.by_name()),
            assignments=last.dispatch.assignments if last else (),
            expected_stations=self._pacer.pace.expected_stations,
            catalogue=loop.catalogue.messages,
            gone=self._sessions.gone.values(),
            trouble=self._pacer.trouble,
            drained_ids=loop.progress.drained_ids,
        )
        for station_id in in_natural_order(loop.stations):
            station = loop.stations[station_id]
            is_drained = station_id in loop.progress.drained_ids
            status.stations.add(
                station_id=station_id,
                antennas=station.hello.antennas,
                reporting=last is not None and station_id in last.problem.stations.ids,
                drain_awaits=loop.drain_awaits(station_id, last) if is_drained else "",
                capacity=station.capacity,
                cache=[
                    CachedService(service_id=name, remaining_bits=bits)
                    for name, bits in station.cache.items()
                ],
            )
        return status

    async def UpdateSettings(
        self, request: pb.UpdateSettingsRequest, context: _Context
    ) -> pb.UpdateSettingsResponse:
        await self._admit(context)
        wanted = {field.name: value for field, value in request.settings.ListFields()}
        async with self._reloader.changing:
            try:
                self._check(wanted)
                if wanted.get("policy", self._loop.settings.policy) != self._loop.settings.policy:
                    prepared = await prepare_policy(wanted["policy"], self._loop.control)
                    self._active.install(wanted["policy"], *prepared)
            except InputError as error:
                await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error)[:1000])
            now = self._loop.settings
            derived = now.v_is_derived and "v" not in wanted
            self._loop.settings = now = replace(now, **wanted, v_is_derived=derived)
            saved = self._journal.save_state()
        log.info("settings changed", peer=context.peer(), **wanted)
        return pb.UpdateSettingsResponse(settings=pb.Settings(**now.by_name()), unsaved=not saved)

    async def Reload(self, request: pb.ReloadRequest, context: _Context) -> pb.ReloadResponse:
        await self._admit(context)
        try:
            # A caller that hangs up must not leave a reload half done.
            changes = await asyncio.shield(self._reloader.reload())
        except InputError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error)[:1000])
        return pb.ReloadResponse(changes=changes)

    async def Drain(self, request: pb.DrainRequest, context: _Context) -> pb.DrainResponse:
        await self._admit(context)
        loop, name = self._loop, request.station_id[:200]
        known = dict.fromkeys([*loop.stations, *self._sessions.gone, *loop.progress.drained_ids])
        if name not in known:
            reason = f"unknown station {name!r}; {suggestion(name, known)}"
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, reason[:1000])
        loop.drain(name, request.undo)
        self._journal.save_state()
        log.info("station taken back" if request.undo else "station drained", station=name)
        return pb.DrainResponse()

    def _check(self, wanted: dict[str, Any]) -> None:
        if not 0 <= wanted.get("budget", 0) <= MAX_QUANTITY:
            raise InputError(f"budget is {wanted['budget']}; it must be finite and not negative")
        if not 0 < wanted.get("v", 1) <= MAX_QUANTITY:
            raise InputError(f"v is {wanted['v']}; it must be finite and above 0")
        if (name := wanted.get("policy")) is not None:
            started_with = self._journal.start.settings.policy
            too_long = len(name) > len(started_with) + 200
            if why := "it is too long" if too_long else distrust(name, started_with):
                raise InputError(f"policy {name[:200]!r} cannot be set; {why}")

    async def _admit(self, context: _Context) -> None:
        if reason := self._access.refuses_operator(context):
            log.warning("operator call refused", peer=context.peer(), why=reason)
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, reason)
