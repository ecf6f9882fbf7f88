"""The host backend's TOML file. examples/host.toml and examples/gateway.toml describe the keys."""

import re
from pathlib import Path
from typing import Annotated, Self, TypeAlias, TypeVar
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from ucran_agents.host.commands import PLACEHOLDERS, PORT
from ucran_agents.host.messages import Coordinate, MessageFormat
from ucran_model import InputError, limits, text
from ucran_model.scenario import fields as f
from ucran_model.scenario.document import Layer, build, parse_toml
from ucran_model.scenario.fields import FieldError, Section, written
from ucran_protos.addresses import Address

_Config = TypeVar("_Config", bound=Section)


def _as_arguments(command: object) -> object:
    if isinstance(command, str):
        raise InputError('no shell splits it; list its words, as in ["systemctl", "start", "x"]')
    return command


def _with_placeholders(*known: str) -> AfterValidator:
    def check(word: str) -> str:
        for found in re.findall(r"(?<![${%])\{[a-z_]+\}", word):  # ${x}, {{x}}, %{x} are others'
            if found not in known:
                raise InputError(f"{found} is no placeholder; {text.suggestion(found, known)}")
        return word

    return AfterValidator(check)


def _base_url(url: str) -> str:
    parts = urlsplit(url := url.strip())
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise InputError(f'{url!r} is no HTTP address; write one such as "http://127.0.0.1:9000"')
    if re.search(r"[?#\s]", url) or "@" in parts.netloc:
        raise InputError("leave out any query, fragment, login and space")
    return url.rstrip("/")


def _path(path: str) -> str:
    if not re.fullmatch("/[!-~]*", path):
        raise InputError(f'{path!r} is no path; write one such as "/healthz"')
    return path


def _image(name: str) -> str:
    if not re.fullmatch(r"[a-zA-Z0-9][\w.:/@-]*", name):
        raise InputError(f'{name!r} is no image; write one such as "detector:1"')
    return name


def _folder(name: str) -> str:
    if not name or "\0" in name:
        raise InputError('name a folder, such as "cache"')
    return name


HostPort: TypeAlias = Annotated[Address, PlainValidator(lambda value: Address.parse(str(value)))]
_Command: TypeAlias = Annotated[
    list[Annotated[str, _with_placeholders(*PLACEHOLDERS)]], BeforeValidator(_as_arguments)
]
_ServerCommand: TypeAlias = Annotated[
    list[Annotated[str, _with_placeholders(*PLACEHOLDERS, PORT)]], BeforeValidator(_as_arguments)
]


class RadioSettings(Section):
    antennas: int = Field(ge=1, le=limits.MAX_ANTENNAS)
    noise_w: f.NoisePower = Field(0.0, alias="noise")
    gain_offset_db: f.Decibels = Field(0.0, alias="gain_offset")
    max_users: int | None = Field(None, ge=0, le=limits.MAX_USERS)
    emulator: HostPort | None = None  # stands in for the radio stack and its feed

    @model_validator(mode="after")
    def _knows_its_noise(self) -> Self:
        if not (self.noise_w or self.emulator):
            raise FieldError("noise", 'missing; add it, as in noise = "-95 dBm"')
        return self


class FeedSettings(Section):
    listen: HostPort = written("127.0.0.1:7410")
    publish: HostPort = written("127.0.0.1:7411")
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


class GatewaySettings(Section):
    listen: HostPort = written("127.0.0.1:7412")
    peer_listen: HostPort | None = None
    peers: dict[f.Id, HostPort] = Field(default_factory=dict)
    max_request_bits: f.Bits = written("10 MB", "max_request")
    max_requests: int = Field(256, ge=1, le=100_000)
    timeout_s: f.Duration = Field(60.0, alias="timeout")
    backhaul_bps: f.DataRate | None = Field(None, alias="backhaul")
    insecure: bool = False

    @model_validator(mode="after")
    def _private(self) -> Self:
        if not (self.listen.is_loopback or self.insecure):
            raise FieldError(
                "listen",
                f"{self.listen} is open to other machines, and clients are not authenticated; "
                "add insecure = true on a network that you trust",
            )
        return self


class CacheSettings(Section):
    folder: Annotated[str, AfterValidator(_folder)]
    quota_bits: f.Bits = Field(alias="quota")
    cpu_hz: f.FrequencyOrZero = Field(alias="cpu")
    download_bps: f.DataRate = Field(1e8, alias="download_rate")
    core_hz: f.Frequency = Field(3e9, alias="core")


class Commands(Section):
    start: _Command = Field(default_factory=list)
    stop: _Command = Field(default_factory=list)
    timeout_s: f.Duration = Field(60.0, alias="timeout")


class ServiceCommands(Commands):
    """`run` and `image` stay up, and are supervised. `start` and `stop` return."""

    run: _ServerCommand = Field(default_factory=list)
    image: Annotated[str, AfterValidator(_image)] | None = None
    folder: Annotated[str, AfterValidator(_folder)] = "."  # in which `run` runs
    port: int | None = Field(None, ge=1, lt=2**16)  # inside the container
    health: Annotated[str, AfterValidator(_path)] | None = None
    cloud: Annotated[str, AfterValidator(_base_url)] | None = None
    concurrency: int = Field(1, ge=1, le=100_000)
    task_cycles: f.Cycles = 0.0  # until some have been measured

    @property
    def is_supervised(self) -> bool:
        return bool(self.run or self.image)

    @model_validator(mode="after")
    def _one_way_to_start(self) -> Self:
        if self.is_supervised and (self.start or self.stop):
            key = "start" if self.start else "stop"
            raise FieldError(key, "the agent itself starts and stops a run or an image; remove it")
        if self.health and not self.is_supervised:
            raise FieldError("health", "only a run or an image is checked; add one")
        if self.port and not self.image:
            raise FieldError("port", f"it is for an image; a run is told its port as {PORT}")
        return self


class HostConfig(Section):
    id: f.Id
    position_m: Annotated[list[Coordinate], Field(min_length=2, max_length=2)] | None = None
    radio: RadioSettings | None = None
    gateway: GatewaySettings | None = None
    feed: FeedSettings = written({})
    cache: CacheSettings = written({})
    commands: Commands = written({})
    services: dict[str, ServiceCommands] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _has_users(self) -> Self:
        if not (self.radio or self.gateway):
            raise FieldError("radio", "missing; a station needs a [radio], a [gateway] or both")
        if self.radio and self.radio.emulator and not self.gateway:
            raise FieldError("radio.emulator", "it carries a gateway's requests; add [gateway]")
        for name, service in self.services.items():
            if self.gateway and not (service.is_supervised or service.cloud):
                advice = "the gateway has nowhere to send its requests; add run, image or cloud"
                raise FieldError(f"services.{name}", advice)
        return self

    def runnable_service_ids(self) -> list[str] | None:
        """None where any service may do, since the catalogue can name a file for it."""
        supervised = [name for name, each in self.services.items() if each.is_supervised]
        if self.gateway:
            return supervised
        return list(self.services) if supervised and not self.commands.start else None


def parse_config(data: bytes, path: Path) -> HostConfig:
    return parse_file(HostConfig, data, path)


def parse_file(kind: type[_Config], data: bytes, path: Path) -> _Config:
    try:
        table = parse_toml(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return build(kind, [Layer(str(path), table)])
