"""Telling the user when this machine cannot hold the slot, and which length it could."""

import threading
import time
from collections.abc import Callable
from itertools import count

from ucran.scenarios import policy_in
from ucran.simulation import Simulation, play
from ucran.summaries import duration_text
from ucran_model import InputError
from ucran_model.scenario import Scenario

_TRIAL_SLOTS = 12
_TRIAL_S = 3.0  # fewer slots are tried if they take longer
_MARGIN = 3.0  # reports are due at half the slot, and slots differ
_STREAM_S = 0.002  # what one stream's messages add to a slot


def holding_slot_s(work_s: float, streams: int, failed_s: float) -> float:
    """A round slot length that holds `work_s` of work, and is well above one that `failed_s`."""
    least_s = max(_MARGIN * (work_s + _STREAM_S * streams), 1.5 * failed_s)
    lengths_s = (float(f"{m}e{power}") for power in count(-3) for m in (1, 2, 3, 5))
    return next(length_s for length_s in lengths_s if length_s >= least_s)


class OverloadAdvice:
    """Times a few simulated slots on the side, since slots that are cut short show no length."""

    def __init__(self, scenario: Scenario, streams: int, tell: Callable[[str], None]) -> None:
        self._scenario, self._streams, self._tell = scenario, streams, tell
        self._thread = threading.Thread(target=self._measure, daemon=True)
        self.slot_s: float | None = None

    def start(self) -> None:
        if self._thread.ident is None:
            self._thread.start()

    def wait(self, timeout_s: float = 60) -> None:
        self.start()
        self._thread.join(timeout_s)

    def _measure(self) -> None:
        scenario, ends_s = self._scenario, list[float]()
        try:
            simulation = Simulation(scenario, slots=_TRIAL_SLOTS, tables=False)
            for _ in play(simulation, policy_in(scenario, None)):
                ends_s.append(time.monotonic())
                if len(ends_s) > 2 and ends_s[-1] - ends_s[0] > _TRIAL_S:
                    break
        except InputError:
            return  # the run itself tells of it
        work_s = (ends_s[-1] - ends_s[0]) / (len(ends_s) - 1)  # the first slot sets things up
        self.slot_s = holding_slot_s(work_s, self._streams, scenario.control.slot_s)
        given = duration_text(scenario.control.slot_s)
        self._tell(
            f"warning: this machine does not hold slots of {given}, "
            f"so the figures are affected; try --slot {self.slot_s:g}s, or --slot 0 for lockstep"
        )
