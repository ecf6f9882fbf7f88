"""The two sources of stations, users and channels: models, or a CSI trace."""

from typing import Protocol

import numpy as np
import structlog

from ucran_emulator.files.csi import CsiTrace
from ucran_emulator.world.air import Gains
from ucran_emulator.world.layout import lay_out, numbered
from ucran_emulator.world.own_models import OwnMobility
from ucran_emulator.world.propagation import ModelledChannels
from ucran_model import InputError, limits
from ucran_model.arrays import Bools, Floats, Ints
from ucran_model.scenario import Scenario

_PLAUSIBLE_SNR_DB = (-30, 65)  # of the median link
_TYPICAL_SNR_DB = 10

log = structlog.get_logger()


class Scene(Protocol):
    """M stations and U users, the background users last."""

    station_ids: tuple[str, ...]
    station_xy_m: Floats | None
    antennas: Ints
    user_ids: tuple[str, ...]  # without the background users
    background_count: int
    nearest: Ints | None = None  # [U, C] in a sparse world: the stations of the last channels

    def at(self, slot: int) -> tuple[Gains, Floats | None, Bools]:
        """Channels [U, M, A], positions [U, 2], and who is present [U]."""

    def positions_m(self, slot: int) -> Floats | None:
        """[U, 2] the positions alone."""


class ModelledScene(Scene):
    def __init__(self, scenario: Scenario) -> None:
        layout = lay_out(scenario)
        self.station_ids, self.station_xy_m = layout.station_ids, layout.station_xy_m
        self.antennas = np.resize(scenario.stations.antennas, len(self.station_ids))
        self.user_ids, self.background_count = layout.user_ids, scenario.background.count
        users = len(self.user_ids) + self.background_count
        name, entries = scenario.name, users * len(self.antennas) * int(self.antennas.max())
        try:
            limits.require_at_most(users, limits.MAX_USERS, "users, background included,")
            what = "channel entries (users x stations x antennas)"
            limits.require_at_most(entries, limits.MAX_CHANNEL_ENTRIES, what)
        except InputError as error:
            raise InputError(f"{name}: {error}; lower the counts") from None
        self._mobility, self._slot_s = layout.mobility, scenario.control.slot_s
        if scenario.users.mobility_model is not None:
            self._mobility = OwnMobility(scenario, layout.mobility, len(self.user_ids))
        self._channels = ModelledChannels(scenario, layout.station_xy_m, self.antennas, users)

    def at(self, slot: int) -> tuple[Gains, Floats | None, Bools]:
        where = self._mobility.at(slot * self._slot_s)
        gains = self._channels.at(slot, where)
        self.nearest = self._channels.nearest
        return gains, where.xy_m, where.present

    def positions_m(self, slot: int) -> Floats | None:
        return self._mobility.at(slot * self._slot_s).xy_m


class RecordedScene(Scene):
    """Every user of the trace has tasks. There are no others, since they would have no channel."""

    def __init__(self, scenario: Scenario, trace: CsiTrace) -> None:
        _, users, stations, antennas = trace.gains.shape
        self.station_ids, self.station_xy_m = numbered("bs", stations), trace.station_xy_m
        self.antennas = np.full(stations, antennas)
        self.user_ids, self.background_count = numbered("ue", users), 0
        self._trace, self._everyone = trace, np.ones(users, dtype=bool)
        self._scale = np.float32(10 ** (scenario.channel.gain_offset_db / 20))
        _check_levels(scenario, trace)

    def at(self, slot: int) -> tuple[Gains, Floats | None, Bools]:
        gains = self._trace.gains[slot % len(self._trace.gains)]
        return gains * self._scale, self.positions_m(slot), self._everyone

    def positions_m(self, slot: int) -> Floats | None:
        xy_m = self._trace.user_xy_m
        return None if xy_m is None else xy_m[slot % len(self._trace.gains)]


def _check_levels(scenario: Scenario, trace: CsiTrace) -> None:
    offset_db = scenario.channel.gain_offset_db
    snr_db = offset_db + 10 * np.log10(max(scenario.users.power_w) / min(scenario.stations.noise_w))
    median_db = trace.median_gain_db + snr_db
    fix = f"channel.gain_offset={round(offset_db + _TYPICAL_SNR_DB - median_db, -1):.0f}dB"
    if trace.peak_gain_db + snr_db > 10 * np.log10(limits.MAX_SNR) - 20:
        raise InputError(
            f"{trace.path}: the SNR reaches {trace.peak_gain_db + snr_db:.0f} dB, but gains must "
            f"be linear amplitudes; for an uncalibrated recording, use --set {fix}"
        )
    if not _PLAUSIBLE_SNR_DB[0] <= median_db <= _PLAUSIBLE_SNR_DB[1]:
        log.warning(
            "the CSI trace looks uncalibrated",
            file=trace.path,
            median_snr_db=round(median_db),
            fix=f"--set {fix}",
        )
