"""The host backend's TOML file. examples/host.toml describes every key."""

import re
from pathlib import Path
from typing import Annotated, Self, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from ucran_agents.host.commands import PLACEHOLDERS
from ucran_agents.host.messages import Coordinate, MessageFormat
from ucran_model import InputError, limits, text
from ucran_model.scenario import fields as f
from ucran_model.scenario.document import Layer, build, parse_toml
from ucran_model.scenario.fields import FieldError, Section, written
from ucran_protos.addresses import Address


def _as_arguments(command: object) -> object:
    if isinstance(command, str):
        raise InputError('no shell splits it; list its words, as in ["systemctl", "start", "x"]')
    return command


def _known_placeholders(word: str) -> str:
    for found in re.findall(r"(?<![${%])\{[a-z_]+\}", word):  # ${x}, {{x}} and %{x} are others'
        if found not in PLACEHOLDERS:
            raise InputError(f"{found} is no placeholder; {text.suggestion(found, PLACEHOLDERS)}")
    return word


def _folder(name: str) -> str:
    if not name or "\0" in name:
        raise InputError('name a folder, such as "cache"')
    return name


_Address: TypeAlias = Annotated[Address, PlainValidator(lambda value: Address.parse(str(value)))]
_Command: TypeAlias = Annotated[
    list[Annotated[str, AfterValidator(_known_placeholders)]], BeforeValidator(_as_arguments)
]


class RadioSettings(Section):
    antennas: int = Field(ge=1, le=limits.MAX_ANTENNAS)
    noise_w: f.NoisePower = Field(alias="noise")
    gain_offset_db: f.Decibels = Field(0.0, alias="gain_offset")
    max_users: int | None = Field(None, ge=0, le=limits.MAX_USERS)


class FeedSettings(Section):
    listen: _Address = written("127.0.0.1:7410")
    publish: _Address = written("127.0.0.1:7411")
    publish_format: MessageFormat = "json"
    stale_after_s: f.Duration = Field(0.3, alias="stale_after")
    insecure: bool = False

    @model_validator(mode="after")
    def _private(self) -> Self:
        for key, address in (("listen", self.listen), ("publish", self.publish)):
            if not (address.is_loopback or self.insecure):
                raise FieldError(
                    key,
                    f"{address} is open to other machines, and the feed has no authentication; "
                    "add insecure = true on a network that you trust",
                )
        return self


class CacheSettings(Section):
    folder: Annotated[str, AfterValidator(_folder)]
    quota_bits: f.Bits = Field(alias="quota")
    cpu_hz: f.FrequencyOrZero = Field(alias="cpu")
    download_bps: f.DataRate = Field(1e8, alias="download_rate")


class Commands(Section):
    start: _Command = Field(default_factory=list)
    stop: _Command = Field(default_factory=list)
    timeout_s: f.Duration = Field(60.0, alias="timeout")


class HostConfig(Section):
    id: f.Id
    position_m: Annotated[list[Coordinate], Field(min_length=2, max_length=2)] | None = None
    radio: RadioSettings = written({})
    feed: FeedSettings = written({})
    cache: CacheSettings = written({})
    commands: Commands = written({})
    services: dict[str, Commands] = Field(default_factory=dict)


def parse_config(data: bytes, path: Path) -> HostConfig:
    try:
        table = parse_toml(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return build(HostConfig, [Layer(str(path), table)])
