"""The receiver's TOML file. examples/gnuradio/receiver.toml describes every key."""

from collections import Counter
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from ucran_agents.host.config import HostPort, parse_file
from ucran_model.scenario import fields as f
from ucran_model.scenario.fields import FieldError, Section, written

# The work of a frame grows with the number of possible clusters and the square of the antennas.
_MAX_STATIONS, _MAX_ANTENNAS, _MAX_USERS = 8, 8, 16


class FrameSettings(Section):
    fft_size: int = Field(64, ge=16, le=1024)
    cyclic_prefix: int = Field(16, ge=4)
    subcarriers: int = Field(52, ge=12, multiple_of=2)
    pilot_symbols: int = Field(16, ge=2, le=64)
    data_symbols: int = Field(32, ge=8, le=256)

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.subcarriers >= self.fft_size:
            raise FieldError("subcarriers", f"it must be below fft_size, which is {self.fft_size}")
        if self.cyclic_prefix > self.fft_size // 2:
            raise FieldError("cyclic_prefix", "it must be at most half of fft_size")
        return self

    @property
    def samples(self) -> int:
        return (self.pilot_symbols + self.data_symbols) * (self.fft_size + self.cyclic_prefix)


class StreamSettings(Section):
    id: f.Id
    antennas: int = Field(ge=1, le=_MAX_ANTENNAS)
    samples: HostPort
    listen: HostPort
    publish: HostPort


class TransmitterSettings(Section):
    id: f.Id
    service: f.Id
    task_bits: f.Bits = Field(alias="task_data")
    task_cycles: f.Cycles


class ReceiverConfig(Section):
    sample_rate_hz: f.Frequency = Field(alias="sample_rate")
    hearing_threshold_db: f.Decibels = Field(-5.0, alias="hearing_threshold")
    wideband: Literal["joint", "per-station"] = "joint"
    max_cluster_size: int = Field(3, ge=1)
    frame: FrameSettings = written({})
    stations: list[StreamSettings] = Field(min_length=1, max_length=_MAX_STATIONS)
    users: list[TransmitterSettings] = Field(min_length=1, max_length=_MAX_USERS)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        addresses = [str(at) for s in self.stations for at in (s.samples, s.listen, s.publish)]
        for key, names in (
            ("users", [user.id for user in self.users]),
            ("stations", [station.id for station in self.stations]),
            ("stations", addresses),
        ):
            name, count = Counter(names).most_common(1)[0]
            if count > 1:
                raise FieldError(key, f"{name!r} is used {count} times")
        if self.frame.pilot_symbols <= len(self.users):
            raise FieldError(
                "frame.pilot_symbols",
                f"{len(self.users)} users need at least {len(self.users) + 1}: "
                "one each, and one to measure the noise",
            )
        return self

    @property
    def bandwidth_hz(self) -> float:
        """A user's data symbols per second: the band, less guards, prefixes and pilots."""
        frame = self.frame
        return frame.subcarriers * frame.data_symbols * self.sample_rate_hz / frame.samples


def parse_receiver_config(data: bytes, path: Path) -> ReceiverConfig:
    return parse_file(ReceiverConfig, data, path)
