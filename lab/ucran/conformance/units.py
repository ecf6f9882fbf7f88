"""Whether a Report's numbers could be in SI units.

Each range is far wider than real equipment needs, and still excludes the usual slips: dBm or mW
for W, GHz for Hz, GB for bits, ms for s, a power gain or raw samples for an amplitude gain.
"""

from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter

import numpy as np

from ucran_protos.packing import unpack_csi
from ucran_protos.v1 import station_pb2 as pb

# The least and the most that each field of a Report may be, and its unit.
PLAUSIBLE = {
    "capacity.storage_bits": (1e5, 1e19, "bits"),
    "capacity.cpu_hz": (1e6, 1e18, "Hz"),
    "capacity.load_bps": (1e4, 1e15, "bit/s"),
    "capacity.backhaul_bps": (1e4, 1e15, "bit/s"),
    "heard.noise_w": (1e-22, 1e-5, "W"),
    "heard.powers_w": (1e-9, 10, "W, not dBm or mW"),
    "heard.task_bits": (64, 1e13, "bits"),
    "heard.task_cycles": (1e3, 1e18, "cycles"),
}
BEST_SNR_DB = (-30, 130)  # of the strongest user at one antenna


def unit_faults(reports: Sequence[pb.Report], antennas: int, timeout_s: float) -> Iterator[str]:
    """What looks wrong in `reports`, whose shapes are sound."""
    for report in reports:
        for name, plausible in PLAUSIBLE.items():
            yield from _outside(name, np.ravel(attrgetter(name)(report)), *plausible)
        waits_s = {
            f"outcomes.{name}": [getattr(outcome, name) for outcome in report.outcomes]
            for name in ("handover_s", "uplink_s", "queue_s")
        }
        waits_s["heard.upload_backlogs_s"] = report.heard.upload_backlogs_s[:]
        waits_s["cache.backlog_s"] = [entry.backlog_s for entry in report.cache]
        waits_s["backhaul_backlog_s"] = [report.backhaul_backlog_s]
        for name, values in waits_s.items():
            yield from _outside(name, values, 0, timeout_s, "s, up to timeout_s")
    if hearing := [report.heard for report in reports if report.heard.user_ids]:
        yield from _channel_faults(hearing, antennas)


def _outside(
    name: str, values: Iterable[float], least: float, most: float, unit: str
) -> Iterator[str]:
    for value in values:
        if value and not least <= value <= most:  # 0 is the same in every unit
            yield f"{name} is {value:g}, outside {least:g} to {most:g}; give it in {unit}"


def _channel_faults(hearing: Sequence[pb.Heard], antennas: int) -> Iterator[str]:
    """SNR = power_w * |h|^2 / noise_w, per user and antenna."""
    best_gain = best_snr = 0.0
    for heard in hearing:
        gains = np.abs(unpack_csi(heard.csi, antennas).astype(complex)).max(axis=1)
        best_gain = max(best_gain, gains.max())
        best_snr = max(best_snr, (gains**2 * heard.powers_w[:]).max() / heard.noise_w)
    if best_gain > 1:
        yield f"heard.csi has |h| = {best_gain:.3g}, but no channel amplifies; calibrate it"
    snr_db = 10 * np.log10(best_snr) if best_snr else -np.inf
    if not BEST_SNR_DB[0] <= snr_db <= BEST_SNR_DB[1]:
        yield (
            f"the strongest user's SNR is {snr_db:.0f} dB, outside {BEST_SNR_DB[0]} to "
            f"{BEST_SNR_DB[1]}; heard.csi holds amplitude gains, as little-endian float32"
        )
