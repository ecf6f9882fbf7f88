"""The feed's messages: JSON with CSI in a second frame, or a GNU Radio PDU in one frame."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from ucran_agents.host import pmt
from ucran_agents.host.wideband import reduce_wideband
from ucran_model import InputError, limits
from ucran_model.arrays import Complexes
from ucran_model.scenario.fields import Amount, Id
from ucran_protos.packing import CSI_DTYPE, pack_csi, unpack_csi

_MAX_JSON_BYTES = 2**14
# A PMT starts with a control character. Those that JSON allows as white space prove nothing.
_PMT_START = re.compile(rb"\s*+[\x00-\x1f]")
# What stock blocks add to a PDU's dictionary of their own accord.
_GNU_RADIO_KEY = re.compile(
    r"(rx|tx|ofdm_sync)_\w+|(packet|frame|pdu)_(len|num)|(burst|system|wall_clock)_time|time_type"
)

MessageFormat: TypeAlias = Literal["json", "pdu"]
Coordinate: TypeAlias = Annotated[float, Field(ge=-1e9, le=1e9)]


class _Message(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False, frozen=True)

    user: Id


class CsiMessage(_Message):
    type: Literal["csi"]
    power_w: Amount
    noise_w: Annotated[float, Field(ge=1e-30, le=1e30)] | None = None  # on the scale of this CSI
    band: Annotated[int, Field(ge=0, le=limits.MAX_BAND)] = 0
    attached: bool = False
    position_m: tuple[Coordinate, Coordinate] | None = None
    time_s: float | None = None  # since 1970; by default, that of its arrival


class RequestMessage(_Message):
    type: Literal["request"]
    service: Id
    bits: Amount
    cycles: Amount
    time_s: float | None = None


class OutcomeMessage(_Message):
    type: Literal["outcome"]
    epoch: Annotated[int, Field(ge=0)]
    slot: Annotated[int, Field(ge=0, lt=2**64)]
    result: Literal["edge", "cloud", "unserved"]
    uplink_s: Amount
    processing_s: Amount


Message: TypeAlias = CsiMessage | RequestMessage | OutcomeMessage
_MESSAGE: TypeAdapter[Message] = TypeAdapter(Annotated[Message, Field(discriminator="type")])


def parse_message(frames: Sequence[bytes]) -> tuple[Message, bytes]:
    """The message, and its CSI as little-endian complex64, which is empty if it has none."""
    try:
        if frames and _PMT_START.match(frames[0]):
            return _parse_pdu(frames)
        return _parse_json(frames)
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"])) or "the header"
        raise InputError(f"{field}: {first['msg']}") from None


def pack_message(message: Mapping[str, object], message_format: MessageFormat) -> bytes:
    """One frame. As a PDU, the message is its dictionary, and its vector is empty."""
    if message_format == "pdu":
        return pmt.serialise(pmt.Pair(message, np.empty(0, np.uint8)))
    return json.dumps(message).encode()


def _parse_json(frames: Sequence[bytes]) -> tuple[Message, bytes]:
    if not frames or len(frames[0]) > _MAX_JSON_BYTES:
        raise InputError(f"the first frame must be JSON of at most {_MAX_JSON_BYTES} bytes")
    message = _MESSAGE.validate_json(frames[0].rstrip(b"\0"))  # C senders often count the NUL
    if len(frames) != (expected := 2 if message.type == "csi" else 1):
        raise InputError(f"a {message.type} message has {expected} frame(s), not {len(frames)}")
    return message, b"".join(frames[1:])


def _parse_pdu(frames: Sequence[bytes]) -> tuple[Message, bytes]:
    pdu = pmt.deserialise(frames[0])
    if len(frames) > 1:
        raise InputError(f"a PDU has 1 frame, not {len(frames)}")
    header, vector = pdu if isinstance(pdu, pmt.Pair) else (pdu, None)
    if not isinstance(header, dict):
        raise InputError("the PMT must be a PDU whose dictionary has `type`, `user` and the rest")
    fields = {key: value for key, value in header.items() if not _GNU_RADIO_KEY.fullmatch(key)}
    if isinstance(position_m := fields.get("position_m"), np.ndarray):
        fields["position_m"] = tuple(position_m[:3].tolist())  # a third is enough to refuse it
    for key, value in fields.items():
        if isinstance(value, np.ndarray):
            raise InputError(f"{key[:40]}: a vector belongs after the PDU's dictionary")
    message = _MESSAGE.validate_python(fields)
    if message.type != "csi":
        return message, b""
    if not isinstance(vector, np.ndarray) or vector.dtype.kind != "c":
        raise InputError("a csi PDU needs a complex vector after its dictionary")
    with np.errstate(over="ignore", invalid="ignore"):  # parse_gains drops what is not finite
        return message, pack_csi(vector)


def parse_gains(frame: bytes, antennas: int) -> Complexes:
    """[antennas] gains from a frame of [subcarriers, antennas]; zero if nothing was heard."""
    row_bytes = antennas * CSI_DTYPE.itemsize
    if not frame or len(frame) % row_bytes:
        raise InputError(
            f"the CSI has {len(frame)} bytes; {antennas} antennas need {row_bytes} a subcarrier"
        )
    csi = unpack_csi(frame, antennas)
    csi = csi[np.isfinite(csi).all(axis=1)]  # first: comparing a signalling NaN would warn
    csi = csi[csi.any(axis=1)]  # guard bands
    return reduce_wideband(csi.astype(complex)) if len(csi) else np.zeros(antennas, dtype=complex)
