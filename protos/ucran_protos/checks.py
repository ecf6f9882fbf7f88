"""The rules of station.proto. An agent checks what it sends, and the controller what it gets."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucran_model import InputError, limits
from ucran_protos import PROTOCOL_VERSION
from ucran_protos.packing import CSI_DTYPE, pack_csi, unpack_csi
from ucran_protos.v1 import station_pb2 as pb

UNKNOWN_SERVICE = -2  # among the services of HeardColumns
_REQUIRED_COLUMNS = ("bands", "powers_w", "task_service_ids", "task_bits", "task_cycles")
_OPTIONAL_COLUMNS = ("attached", "upload_backlogs_s")
_RESULTS = (pb.TASK_RESULT_EDGE, pb.TASK_RESULT_CLOUD, pb.TASK_RESULT_UNSERVED)
SMALLEST_RATE = 1 / limits.MAX_QUANTITY
_SMALLEST_FLOAT32 = float(np.finfo(np.float32).tiny)  # a smaller square may have become 0


class FaultKind(StrEnum):
    """The values of the metrics' `reason` label."""

    MALFORMED = "malformed"
    BAD_NUMBER = "bad_number"
    WRONG_LENGTH = "wrong_length"
    BAD_ID = "bad_id"
    UNKNOWN_SERVICE = "unknown_service"
    OVER_CAPACITY = "over_capacity"
    WRONG_SLOT = "wrong_slot"
    DISAGREEMENT = "disagreement"
    OVER_LIMIT = "over_limit"


class BadMessageError(Exception):
    def __init__(self, kind: FaultKind, reason: str) -> None:
        super().__init__(reason)
        self.kind = kind


class HeardColumns(NamedTuple):
    """A checked `Heard`, with one entry per user in each list."""

    user_ids: list[str]
    bands: list[int]
    powers_w: list[float]
    services: list[int]  # as `service_index` numbers them
    bits: list[float]
    cycles: list[float]
    attached: list[bool]
    upload_backlogs_s: list[float]
    csi: NDArray[np.complex64]  # [users, antennas]


def hello_fault(hello: pb.Hello) -> str | None:
    """What is wrong with `hello`, or None."""
    if hello.protocol_version != PROTOCOL_VERSION:
        return (
            f"protocol version {hello.protocol_version} is unknown; "
            f"this controller speaks version {PROTOCOL_VERSION}"
        )
    try:
        limits.checked_id(hello.station_id)
    except InputError as error:
        return f"station_id: {error}"
    if len(hello.instance.encode()) > limits.MAX_ID_BYTES:
        return f"instance is over the limit of {limits.MAX_ID_BYTES} bytes"
    if hello.gateway and not hello.instance:
        return "a gateway needs an instance, under which its outcomes are numbered"
    if not 1 <= hello.antennas <= limits.MAX_ANTENNAS:
        return f"antennas is {hello.antennas}; it must be from 1 to {limits.MAX_ANTENNAS}"
    if not math.isfinite(hello.position.east_m + hello.position.north_m):
        return "position must be finite"
    if len(hello.runnable.ids) > limits.MAX_SERVICES:
        return f"runnable is over the limit of {limits.MAX_SERVICES:,} services"
    return None


def check_capacity(capacity: pb.Capacity) -> None:
    require_amounts("capacity.storage_bits", [capacity.storage_bits])
    require_amounts("capacity.cpu_hz", [capacity.cpu_hz])
    if capacity.load_bps:
        require_amounts("capacity.load_bps", [capacity.load_bps], least=SMALLEST_RATE)
    if capacity.backhaul_bps:
        require_amounts("capacity.backhaul_bps", [capacity.backhaul_bps], least=SMALLEST_RATE)


def check_outcome(outcome: pb.Outcome) -> None:
    if outcome.result not in _RESULTS:
        raise BadMessageError(FaultKind.MALFORMED, "outcomes.result is not set, or unknown")
    stages_s = outcome.handover_s, outcome.uplink_s, outcome.queue_s, outcome.processing_s
    require_amounts("an outcome's delay", stages_s)
    require_at_most("an outcome's station_ids", outcome.station_ids, limits.MAX_STATIONS)
    if outcome.sequence:
        require_amounts("an outcome's size", [outcome.bits, outcome.cycles])
        check_user_ids([outcome.user_id], "an outcome's user_id")


def check_heard(heard: pb.Heard, antennas: int, service_index: Mapping[str, int]) -> HeardColumns:
    """Raises for any fault. `service_index` numbers the catalogue's ids, and "" for no task."""
    columns = _columns(heard, antennas, service_index)
    if UNKNOWN_SERVICE in columns.services:
        name = heard.task_service_ids[columns.services.index(UNKNOWN_SERVICE)]
        raise unknown_service("heard.task_service_ids", name)
    _check_users(heard, columns)
    return columns


def drop_bad_users(
    heard: pb.Heard, antennas: int, service_index: Mapping[str, int], keep_unknown: bool = True
) -> tuple[HeardColumns, list[BadMessageError]]:
    """Take the users who break a rule out of `heard`. Gives the rest, and each one's fault.

    It raises for a fault that is not one user's. A task whose service is not in `service_index`
    stays, as UNKNOWN_SERVICE, if `keep_unknown`.
    """
    columns = _columns(heard, antennas, service_index)
    if keep_unknown or UNKNOWN_SERVICE not in columns.services:
        with contextlib.suppress(BadMessageError):
            _check_users(heard, columns)
            return columns, []
    errors, kept = [], dict[str, int]()
    for row, user_id in enumerate(columns.user_ids):
        alone = _only(heard, columns, [row])
        try:
            if user_id in kept:
                raise BadMessageError(FaultKind.BAD_ID, "heard.user_ids lists a user twice")
            if keep_unknown:
                _check_users(alone, _columns(alone, antennas, service_index))
            else:
                check_heard(alone, antennas, service_index)
            kept[user_id] = row
        except BadMessageError as error:
            errors.append(BadMessageError(error.kind, f"user {user_id[:40]!r}: {error}"))
    heard.CopyFrom(_only(heard, columns, list(kept.values())))
    return _columns(heard, antennas, service_index), errors


def _only(heard: pb.Heard, columns: HeardColumns, rows: list[int]) -> pb.Heard:
    """`heard` with none but the users in `rows`."""
    part = pb.Heard(noise_w=heard.noise_w, estimation_error=heard.estimation_error)
    part.csi = pack_csi(columns.csi[rows])
    for name in ("user_ids", *_REQUIRED_COLUMNS, *_OPTIONAL_COLUMNS):
        if column := getattr(heard, name):
            getattr(part, name).extend([column[row] for row in rows])
    for row in rows:
        part.positions_m.extend(heard.positions_m[2 * row : 2 * row + 2])
    return part


def _columns(heard: pb.Heard, antennas: int, service_index: Mapping[str, int]) -> HeardColumns:
    """Unpack `heard`, checking only what holds for all of its users together."""
    require_at_most("heard.user_ids", heard.user_ids, limits.MAX_USERS)
    users, csi = len(heard.user_ids), heard.csi
    _require_lengths(heard, users)
    if len(csi) != (expected := users * antennas * CSI_DTYPE.itemsize):
        raise BadMessageError(
            FaultKind.WRONG_LENGTH,
            f"heard.csi has {len(csi)} bytes, but {users} users at {antennas} antennas "
            f"need {expected}",
        )
    if users:
        require_amounts("heard.noise_w", [heard.noise_w], least=SMALLEST_RATE)
        require_amounts("heard.estimation_error", [heard.estimation_error])
    return HeardColumns(
        user_ids=heard.user_ids[:],
        bands=heard.bands[:],
        powers_w=heard.powers_w[:],
        services=[service_index.get(name, UNKNOWN_SERVICE) for name in heard.task_service_ids[:]],
        bits=heard.task_bits[:],
        cycles=heard.task_cycles[:],
        attached=heard.attached[:] or [False] * users,
        upload_backlogs_s=heard.upload_backlogs_s[:] or [0.0] * users,
        csi=unpack_csi(csi, antennas),
    )


def _check_users(heard: pb.Heard, columns: HeardColumns) -> None:
    if columns.user_ids:
        check_user_ids(columns.user_ids)
        _check_numbers(heard, columns)


def _require_lengths(heard: pb.Heard, users: int) -> None:
    lengths = dict.fromkeys(_REQUIRED_COLUMNS, users)
    lengths |= {name: users for name in _OPTIONAL_COLUMNS if getattr(heard, name)}
    if heard.positions_m:
        lengths["positions_m"] = 2 * users
    for name, expected in lengths.items():
        if (length := len(getattr(heard, name))) != expected:
            raise BadMessageError(
                FaultKind.WRONG_LENGTH,
                f"heard.{name} has {length} entries, but {users} users need {expected}",
            )


def check_user_ids(user_ids: list[str], name: str = "heard.user_ids") -> None:
    if len(set(user_ids)) < len(user_ids):
        raise BadMessageError(FaultKind.BAD_ID, "heard.user_ids lists a user twice")
    if not all(user_ids) or _longest_bytes(user_ids) > limits.MAX_ID_BYTES:
        reason = f"{name} must each have 1 to {limits.MAX_ID_BYTES} bytes"
        raise BadMessageError(FaultKind.BAD_ID, reason)


def _longest_bytes(ids: list[str]) -> int:
    return max(map(len, ids if "".join(ids).isascii() else map(str.encode, ids)))


def _check_numbers(heard: pb.Heard, columns: HeardColumns) -> None:
    require_amounts("heard.bands", columns.bands, most=limits.MAX_BAND)
    require_amounts("heard.powers_w", columns.powers_w)
    require_amounts("heard.task_bits", columns.bits)
    require_amounts("heard.task_cycles", columns.cycles)
    require_amounts("heard.upload_backlogs_s", columns.upload_backlogs_s)
    if not math.isfinite(sum(heard.positions_m[:])):
        raise BadMessageError(FaultKind.BAD_NUMBER, "heard.positions_m has a NaN or an infinity")
    # One sum bounds every link, and settles nearly every report.
    total = float(np.vdot(columns.csi, columns.csi).real) + _SMALLEST_FLOAT32
    if total * max(columns.powers_w) <= limits.MAX_SNR * heard.noise_w / 2:
        return
    if not np.isfinite(columns.csi.view(np.float32)).all():
        raise BadMessageError(FaultKind.BAD_NUMBER, "heard.csi has a NaN or an infinity")
    received_w = np.abs(columns.csi.astype(complex).T) ** 2 * columns.powers_w
    if received_w.max() > limits.MAX_SNR * heard.noise_w:
        reason = "heard.csi gives an SNR above 200 dB; gains are linear amplitudes, noise is in W"
        raise BadMessageError(FaultKind.BAD_NUMBER, reason)


def require_amounts(
    name: str, values: Sequence[float], least: float = 0, most: float = limits.MAX_QUANTITY
) -> None:
    # min may step over a NaN; the sum does not, and it bounds each value too.
    if min(values) >= least and sum(values) <= most:
        return
    for value in values:
        if not least <= value <= most:
            reason = f"{name} is {value!r}; it must be from {least:g} to {most:g}"
            raise BadMessageError(FaultKind.BAD_NUMBER, reason)


def require_at_most(name: str, entries: Sequence[object], limit: int) -> None:
    if len(entries) > limit:
        reason = f"{name} has {len(entries):,} entries, over the limit of {limit:,}"
        raise BadMessageError(FaultKind.OVER_LIMIT, reason)


def unknown_service(where: str, name: str) -> BadMessageError:
    reason = f"{where} names the service {name[: limits.MAX_ID_BYTES]!r}, not in the catalogue"
    return BadMessageError(FaultKind.UNKNOWN_SERVICE, reason)
