"""One user's tasks in a recording: what the stations knew as each arose, and how it ended."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ucran_controller.loop.accounting import STAGES
from ucran_protos.packing import unpack_csi
from ucran_protos.v1 import station_pb2 as pb
from ucran_protos.v1.recording_pb2 import RecordedEpoch, RecordedSlot, RecordedTask


class UserView(NamedTuple):
    """What one slot's reports and decision say of the user."""

    time_s: float | None
    service_id: str  # of its task; empty if it has none
    snr: dict[str, float]  # by station that hears it, summed over the antennas
    cluster: tuple[str, ...]  # as decided in this slot
    anchor_id: str
    copies: dict[str, dict[str, tuple[float, float]]]  # station, service: bits to load, backlog
    upload_backlog_s: float
    by_gateway: bool  # a gateway hears it, so its reported task only describes demand
    setup: RecordedEpoch


def view_of(row: RecordedSlot, setup: RecordedEpoch, user_id: str) -> UserView:
    service_id, snr, backlog_s, given = "", {}, 0.0, pb.Assignment()
    for station in row.stations:
        heard, sent = station.report.heard, station.decision
        if user_id in (user_ids := heard.user_ids[:]):
            at = user_ids.index(user_id)
            gains = unpack_csi(heard.csi, station.hello.antennas)[at].astype(complex)
            received_w = heard.powers_w[at] * float(np.vdot(gains, gains).real)
            snr[station.hello.station_id] = received_w / heard.noise_w
            service_id = service_id or heard.task_service_ids[at]
            backlog_s = max([backlog_s, *heard.upload_backlogs_s[at : at + 1]])
        clusters = sent.standing if setup.standing or station.hello.gateway else sent.assignments
        given = next((each for each in clusters if each.user_id == user_id), given)
    copies = {
        station.hello.station_id: {
            each.service_id: (each.remaining_bits, each.backlog_s) for each in station.report.cache
        }
        for station in row.stations
        if station.hello.station_id in snr
    }
    return UserView(
        time_s=row.time_s or None,
        service_id=service_id,
        snr=snr,
        cluster=tuple(given.station_ids),
        anchor_id=given.anchor_id,
        copies=copies,
        upload_backlog_s=backlog_s,
        by_gateway=any(each.hello.gateway for each in row.stations if each.hello.station_id in snr),
        setup=setup,
    )


@dataclass(frozen=True)
class ExplainedTask:
    epoch: int
    slot: int
    time_s: float | None
    service_id: str
    outcome: str  # "edge", "cloud", "unserved", "lost" or "unfinished"
    why: str  # it did not run at the edge
    cluster: tuple[str, ...]
    anchor_id: str
    snr_db: float | None  # of the cluster's stations together, before interference
    upload_backlog_s: float  # of the user's earlier uploads
    delay_s: float | None
    stages_s: dict[str, float]


def explain_task(epoch: int, slot: int, view: UserView, end: RecordedTask | None) -> ExplainedTask:
    """`end` is None for a task whose outcome is not in the recording."""
    known = end or RecordedTask(outcome="unfinished", reason="the recording has no outcome for it")
    # Release 0.1 recorded neither of these with the task.
    cluster, anchor_id = tuple(known.cluster) or view.cluster, known.anchor_id or view.anchor_id
    service_id = known.service_id or view.service_id
    stages_s = {stage: getattr(end, f"{stage}_s") for stage in STAGES} if end else {}
    snr = sum(view.snr.get(name, 0.0) for name in cluster)
    in_cloud = known.outcome == "cloud"
    return ExplainedTask(
        epoch=epoch,
        slot=slot,
        time_s=view.time_s,
        service_id=service_id,
        outcome=known.outcome,
        why=_why_cloud(view, service_id, cluster, anchor_id) if in_cloud else known.reason,
        cluster=cluster,
        anchor_id=anchor_id,
        snr_db=10 * math.log10(snr) if snr else None,
        upload_backlog_s=view.upload_backlog_s,
        delay_s=math.fsum(stages_s.values()) if end else None,
        stages_s=stages_s,
    )


def _why_cloud(view: UserView, service_id: str, cluster: tuple[str, ...], anchor_id: str) -> str:
    """Going by the caches that were reported in the slot in which the task arose."""
    if all(each.id != service_id for each in view.setup.catalogue):
        return f"{service_id} was not in the catalogue"
    if anchor_id not in view.copies:
        return f"{anchor_id} forwarded it, and gave no report of the user in that slot"
    copies = {name: held[service_id] for name, held in view.copies.items() if service_id in held}
    if anchor_id in copies:
        remaining_bits, backlog_s = copies[anchor_id]
        if remaining_bits:
            return f"{anchor_id} was still loading {service_id}"
        if backlog_s:
            return f"tasks were waiting for {service_id} at {anchor_id}"
        return f"{anchor_id} had {service_id}, but the cloud was sooner or the copy was evicted"
    if ready := [name for name in cluster if name in copies and not copies[name][0]]:
        return f"{ready[0]} had {service_id}, but {anchor_id} was the anchor"
    return f"no station of its cluster had {service_id} ready"
