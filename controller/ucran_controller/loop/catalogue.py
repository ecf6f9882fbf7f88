"""The services on offer, as the protocol sends them and as policies read them."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from ucran_model.arrays import Ints
from ucran_model.problem import Services
from ucran_protos.checks import UNKNOWN_SERVICE
from ucran_protos.v1 import station_pb2 as pb

if TYPE_CHECKING:
    from ucran_model.scenario import Scenario

NO_TASK = -1


class Catalogue:
    def __init__(self, services: Iterable[pb.Service]) -> None:
        self.messages = tuple(services)
        self.by_id = {service.id: service for service in self.messages}
        self.services = Services(
            tuple(self.by_id),
            size_bits=np.array([service.size_bits for service in self.messages]),
            cpu_hz=np.array([service.cpu_hz for service in self.messages]),
            cost=np.array([service.cost for service in self.messages]),
        )
        self.index = {name: index for index, name in enumerate(self.by_id)} | {"": NO_TASK}
        self._numbers: tuple[tuple[str, ...], Ints] = (), np.array([NO_TASK])

    def numbers(self, service_ids: tuple[str, ...]) -> Ints:
        """This catalogue's index of each of `service_ids`, and at the end NO_TASK."""
        if self._numbers[0] != service_ids:
            found = [self.index.get(name, UNKNOWN_SERVICE) for name in service_ids]
            self._numbers = service_ids, np.array([*found, NO_TASK])
        return self._numbers[1]

    @classmethod
    def of(cls, scenario: "Scenario") -> "Catalogue":
        return cls(pb.Service(**asdict(service)) for service in scenario.catalogue())
