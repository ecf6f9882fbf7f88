"""What the radio stack has said lately. Time is passed in, as seconds since 1970."""

from collections import deque
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np
import structlog

from ucran_agents.backend import Heard, Outcome, Task
from ucran_agents.host.messages import (
    CsiMessage,
    OutcomeMessage,
    RequestMessage,
    parse_gains,
    parse_message,
)
from ucran_model import InputError, limits
from ucran_model.arrays import Complexes

_MAX_WAITING = 16  # requests of one user
_MAX_OUTCOMES = 50_000
_BUSY = "the user asks more often than once a slot"
_UNHEARD = "the user has sent no CSI within feed.stale_after"

log = structlog.get_logger()


class _Channel(NamedTuple):
    time_s: float
    message: CsiMessage
    gains: Complexes  # [antennas], calibrated


class Inbox:
    """Keeps each user's newest CSI for up to `stale_after_s`, and its requests until their turn."""

    def __init__(self, antennas: int, noise_w: float, gain_db: float, stale_after_s: float) -> None:
        self._antennas, self._noise_w, self._stale_after_s = antennas, noise_w, stale_after_s
        self._amplitude = 10 ** (gain_db / 20)
        self._patience_s = stale_after_s  # of a request that a Tick has passed over
        self._channels: dict[str, _Channel] = {}
        self._requests: dict[str, deque[tuple[float, Task]]] = {}
        self._outcomes: list[OutcomeMessage] = []

    def join(self, slot_s: float, now_s: float) -> None:
        """A controller has come, whose slots take `slot_s`."""
        self._patience_s = slot_s + self._stale_after_s
        for user in list(self._requests):
            self._drop_old_requests(user, now_s, "no controller was connected")

    def receive(self, frames: Sequence[bytes], now_s: float) -> None:
        """Take one message, or raise InputError and change nothing."""
        message, csi = parse_message(frames)
        if isinstance(message, OutcomeMessage):
            limits.require_at_most(len(self._outcomes) + 1, _MAX_OUTCOMES, "waiting outcomes")
            self._outcomes.append(message)
            return
        time_s = now_s if message.time_s is None else message.time_s
        if self._is_stale(time_s, now_s):
            raise InputError(f"the message is stale: its time_s is {now_s - time_s:.3g} s ago")
        if isinstance(message, CsiMessage):
            self._receive_csi(message, csi, time_s)
        else:
            self._receive_request(message, time_s)

    def take_heard(self, catalogue: Container[str], now_s: float) -> Heard:
        """The users with fresh CSI, each with the oldest of its requests, which is used up."""
        self.drop_stale_csi(now_s)
        messages = [channel.message for channel in self._channels.values()]
        positions_m = [each.position_m for each in messages if each.position_m]
        tasks = [self._take_task(each.user, catalogue) for each in messages]
        # Only now, so that each request meets a Tick however long that takes to come.
        for user in list(self._requests):
            self._drop_old_requests(user, now_s, _BUSY if user in self._channels else _UNHEARD)
        return Heard(
            user_ids=list(self._channels),
            csi=[channel.gains for channel in self._channels.values()],
            noise_w=self._noise_w,
            powers_w=[each.power_w for each in messages],
            tasks=tasks,
            bands=[each.band for each in messages],
            attached=[each.attached for each in messages],
            positions_m=positions_m if len(positions_m) == len(messages) else None,
        )

    def take_outcomes(self, epoch: int) -> list[Outcome]:
        outcomes = [
            Outcome(each.slot, each.user, each.result, each.uplink_s, each.processing_s)
            for each in self._outcomes
            if each.epoch == epoch
        ]
        if count := len(self._outcomes) - len(outcomes):
            log.warning("dropped outcomes", count=count, reason=f"their epoch is not {epoch}")
        self._outcomes.clear()
        return outcomes

    def drop_stale_csi(self, now_s: float) -> None:
        for user, channel in list(self._channels.items()):
            if self._is_stale(channel.time_s, now_s):
                del self._channels[user]

    def _drop_old_requests(self, user: str, now_s: float, reason: str) -> None:
        waiting = self._requests[user]
        while waiting and abs(now_s - waiting[0][0]) > self._patience_s:
            _, task = waiting.popleft()
            log.warning("dropped a request", user=user, service=task.service_id, reason=reason)
        if not waiting:
            del self._requests[user]

    def _is_stale(self, time_s: float, now_s: float) -> bool:
        return abs(now_s - time_s) > self._stale_after_s  # a time ahead means a wrong clock

    def _receive_csi(self, message: CsiMessage, frame: bytes, time_s: float) -> None:
        amplitude, setting = self._amplitude, "set radio.gain_offset"
        if message.noise_w:  # the SNR is measured, and needs no calibration
            amplitude, setting = (self._noise_w / message.noise_w) ** 0.5, "check its noise_w"
        gains = parse_gains(frame, self._antennas) * amplitude
        strongest = float(np.abs(gains).max())
        if strongest > 1 or strongest**2 * message.power_w > limits.MAX_SNR * self._noise_w / 2:
            raise InputError(f"a gain of {strongest:.3g} is no channel's; {setting}")
        if (known := self._channels.get(message.user)) and known.time_s > time_s:
            return
        if strongest == 0:
            self._channels.pop(message.user, None)
            return
        limits.require_at_most(len(self._channels) + (not known), limits.MAX_USERS, "users")
        self._channels[message.user] = _Channel(time_s, message, gains)

    def _receive_request(self, message: RequestMessage, time_s: float) -> None:
        waiting = self._requests.get(message.user, deque())
        limits.require_at_most(len(waiting) + 1, _MAX_WAITING, "waiting requests of one user")
        users = len(self._requests) + (message.user not in self._requests)
        limits.require_at_most(users, limits.MAX_USERS, "users")
        waiting.append((time_s, Task(message.service, message.bits, message.cycles)))
        self._requests[message.user] = waiting

    def _take_task(self, user: str, catalogue: Container[str]) -> Task | None:
        while waiting := self._requests.get(user):
            _, task = waiting.popleft()
            if task.service_id in catalogue:
                return task
            log.warning("a request names no service of the catalogue", service=task.service_id)
        return None
