"""Faults that a scenario sets for its M stations."""

from collections.abc import Sequence

import numpy as np

from ucran_emulator.world.randomness import RandomStream
from ucran_model import InputError, text
from ucran_model.arrays import Bools, Floats
from ucran_model.scenario import Scenario


def station_index(name: str, station_ids: Sequence[str], field: str) -> int:
    if name not in station_ids:
        raise InputError(f"{field}: unknown station {name!r}; {text.suggestion(name, station_ids)}")
    return station_ids.index(name)


class Faults:
    def __init__(self, scenario: Scenario, station_ids: Sequence[str]) -> None:
        self._count = len(station_ids)
        self._faults = []
        for index, fault in enumerate(scenario.faults):
            field = f"{scenario.name}: faults[{index}].stations"
            named = np.full(self._count, fault.stations is None)
            named[[station_index(name, station_ids, field) for name in fault.stations or ()]] = True
            self._faults.append((fault, named, RandomStream(scenario.seed, f"fault {index}")))

    def at(self, slot: int) -> tuple[Bools, Bools, Floats]:
        """[M] each: which stations are down, whose report is lost, and each report's delay."""
        down, lost = np.zeros((2, self._count), dtype=bool)
        delay_s = np.zeros(self._count)
        for fault, named, stream in self._faults:
            if fault.covers(slot):
                struck = named & (stream.at(slot).random(self._count) < fault.probability)
                if fault.kind == "outage":
                    down |= struck
                elif fault.kind == "lost-reports":
                    lost |= struck
                else:
                    delay_s += struck * (fault.delay_s or 0.0)
        return down, lost, delay_s
