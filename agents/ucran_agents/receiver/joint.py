"""The receiver as a state machine, without sockets or a clock.

Samples and the agents' decisions go in; CSI, requests and outcomes come out. Stations are
numbered in the order of the config, and time is counted in samples.
"""

import json
import math
from collections.abc import Iterable
from typing import Annotated, Literal, NamedTuple

import numpy as np
import structlog
from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from ucran_agents.receiver.combining import LinkQuality, decode, fit_flat_channels
from ucran_agents.receiver.config import ReceiverConfig
from ucran_agents.receiver.ofdm import ReceivedFrame, Waveform
from ucran_agents.receiver.streams import SampleBuffer, parse_samples
from ucran_model import InputError
from ucran_model.arrays import Complexes
from ucran_protos.packing import pack_csi

_MAX_LAG_FRAMES = 16  # a station that is further behind the others is no longer waited for

log = structlog.get_logger()


class _PublishedService(BaseModel):
    id: str
    cpu_hz: float


class _PublishedNetwork(BaseModel):
    type: Literal["network"]
    station: str
    epoch: int
    backbone_bps: float
    timeout_s: float
    services: list[_PublishedService]


class _PublishedAssignment(BaseModel):
    user: str
    service: str | None
    stations: tuple[str, ...]
    anchor: str
    at_edge: bool


class _PublishedDecision(BaseModel):
    type: Literal["decision"]
    station: str
    epoch: int
    slot: int
    assignments: list[_PublishedAssignment]


_PUBLISHED: TypeAdapter[_PublishedNetwork | _PublishedDecision] = TypeAdapter(
    Annotated[_PublishedNetwork | _PublishedDecision, Field(discriminator="type")]
)


class _Upload(NamedTuple):
    after_sample: int  # it is measured on a frame that starts here or later
    anchor: int
    slot: int
    assignment: _PublishedAssignment


class MeasuredUplink(NamedTuple):
    slot: int
    user: str
    cluster: tuple[str, ...]
    sinr: float  # linear
    rate_bps: float
    symbol_error_rate: float


class JointReceiver:
    def __init__(self, config: ReceiverConfig) -> None:
        self.config = config
        self.outbox: list[tuple[int, list[bytes]]] = []  # for each station's feed
        self.frames_found = 0
        self._users = {user.id: index for index, user in enumerate(config.users)}
        antennas = [station.antennas for station in config.stations]
        self._antennas = np.repeat(np.eye(len(antennas), dtype=bool), antennas, axis=1)  # [M, A]
        self._waveform = Waveform(config.frame, len(config.users))
        keep = (_MAX_LAG_FRAMES + 2) * config.frame.samples
        self._buffers = [SampleBuffer(keep) for _ in antennas]
        self._frame_start = 0
        self._frame = self._waveform.receive(self._read(0))
        self._heard = np.zeros((len(config.users), len(antennas)), dtype=bool)
        self._request_due = np.zeros_like(self._heard)
        self._network: _PublishedNetwork | None = None
        self._uploads: list[_Upload] = []

    @property
    def open_slots(self) -> set[int]:
        """Those with an upload that still waits for its frame."""
        return {each.slot for each in self._uploads}

    def receive_samples(self, station: int, message: bytes) -> None:
        """Take one message of a station's stream, or raise InputError and change nothing."""
        settings, buffer = self.config.stations[station], self._buffers[station]
        first, samples = parse_samples(message, settings.antennas)
        if first < buffer.end:
            log.warning("the samples have started again", station=settings.id, sample=first)
            for each in self._buffers:
                each.restart(0)
            self._frame_start, self._uploads = 0, []
        if first > buffer.end:
            if buffer.end:
                log.warning("samples were lost", station=settings.id, count=first - buffer.end)
            buffer.restart(first)
        if len(samples):
            buffer.append(samples)

    def receive_published(self, station: int, frame: bytes) -> None:
        """Take one message of a station's agent, or raise InputError and change nothing."""
        try:
            message = _PUBLISHED.validate_json(frame)
        except ValidationError as error:
            reason = error.errors()[0]["msg"]
            raise InputError(f'{reason}; is the agent\'s feed.publish_format "json"?') from None
        if message.station != self.config.stations[station].id:
            raise InputError(f"the agent at that address is {message.station[:128]!r}")
        if isinstance(message, _PublishedNetwork):
            if self._network and self._network.epoch != message.epoch:
                self._uploads = []
            self._network = message
        elif self._network and self._network.epoch == message.epoch:
            self._request_due[:, station] = True
            now = max(buffer.end for buffer in self._buffers)
            self._uploads += [
                _Upload(now, station, message.slot, each)
                for each in message.assignments
                if each.anchor == message.station and each.user in self._users and each.service
            ]

    def step(self) -> list[MeasuredUplink]:
        """Work on the newest whole frame, if it is new. Older ones are skipped, to keep up."""
        measured = []
        if self._receive_frame():
            self._send_csi()
            due = [each for each in self._uploads if each.after_sample <= self._frame_start]
            self._uploads = [each for each in self._uploads if each not in due]
            measured = [self._finish(each) for each in due]
        self._send_requests()
        return measured

    def measure(self, user: str, cluster: Iterable[str]) -> LinkQuality:
        """Decode a user in the newest frame, over those of `cluster` whose samples come here."""
        members = np.isin([station.id for station in self.config.stations], list(cluster))
        index = self._users[user]
        antennas = members @ self._antennas
        return decode(self._frame, index, antennas, self._waveform.payloads[index])

    def rate_bps(self, sinr: float) -> float:
        return self.config.bandwidth_hz * math.log2(1 + sinr)

    def _receive_frame(self) -> bool:
        length, ends = self.config.frame.samples, [buffer.end for buffer in self._buffers]
        end = min(each for each in ends if each >= max(ends) - _MAX_LAG_FRAMES * length)
        if end < self._frame_start + 2 * length:
            return False
        offset = self._waveform.find_start(self._read(end - length))
        if offset is None:
            log.warning("found no pilots in the samples; check [frame] and the transmitters")
            self._frame_start = end - length
            self._frame = ReceivedFrame(*map(np.zeros_like, self._frame))
        else:
            self._frame_start = end - length - (-offset % length)
            self._frame = self._waveform.receive(self._read(self._frame_start))
            self.frames_found += 1
        return True

    def _read(self, start: int) -> Complexes:
        """[samples, A] one frame's length from all stations; zero for one that lacks any of it."""
        samples = np.zeros((self.config.frame.samples, self._antennas.shape[1]), complex)
        for antennas, buffer in zip(self._antennas, self._buffers, strict=True):
            if (own := buffer.read(start, start + len(samples))) is not None:
                samples[:, antennas] = own
        return samples

    def _send_csi(self) -> None:
        config, channels = self.config, self._frame.channels
        snr = (np.abs(channels) ** 2).mean(axis=0) @ self._antennas.T / self._antennas.sum(axis=1)
        self._heard = snr >= 10 ** (config.hearing_threshold_db / 10)
        if config.wideband == "joint":
            size = config.max_cluster_size
            channels = fit_flat_channels(channels, self._antennas, self._heard, size)[None]
        for (user, station), heard in np.ndenumerate(self._heard):
            # Only the SNR is known. Zeros tell the agent at once that the user is gone.
            csi = pack_csi(channels[:, user, self._antennas[station]] * heard)
            self._send(station, "csi", csi, user=config.users[user].id, power_w=1, noise_w=1)

    def _send_requests(self) -> None:
        """They follow each decision, far from a Tick, so that all agents report them together."""
        for index, station in np.argwhere(self._heard & self._request_due).tolist():
            user = self.config.users[index]
            task = {"bits": user.task_bits, "cycles": user.task_cycles}
            self._send(station, "request", None, user=user.id, service=user.service, **task)
        self._request_due &= ~self._heard

    def _finish(self, upload: _Upload) -> MeasuredUplink:
        """The uplink follows from the measured SINR. No task runs, so processing is the model's."""
        network, assignment = self._network, upload.assignment
        assert network
        user = self.config.users[self._users[assignment.user]]
        sinr, symbol_error_rate = self.measure(user.id, assignment.stations)
        rate_bps = self.rate_bps(sinr)
        result, processing_s = "cloud", user.task_bits / network.backbone_bps
        cpu_hz = {each.id: each.cpu_hz for each in network.services}.get(user.service)
        if assignment.at_edge and cpu_hz:
            result, processing_s = "edge", user.task_cycles / cpu_hz
        uplink_s = user.task_bits / rate_bps if rate_bps else math.inf
        if uplink_s >= network.timeout_s:
            result, uplink_s = "unserved", network.timeout_s
        task = {"user": user.id, "epoch": network.epoch, "slot": upload.slot}
        times = {"uplink_s": uplink_s, "processing_s": processing_s}
        self._send(upload.anchor, "outcome", None, result=result, **task, **times)
        return MeasuredUplink(
            upload.slot, user.id, assignment.stations, sinr, rate_bps, symbol_error_rate
        )

    def _send(self, station: int, kind: str, csi: bytes | None, **fields: object) -> None:
        header = json.dumps({"type": kind} | fields).encode()
        self.outbox.append((station, [header, csi] if csi else [header]))
