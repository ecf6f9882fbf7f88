"""The catalogue of services, listed one by one or generated."""

from collections import Counter
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import Field, model_validator

from ucran_model import limits
from ucran_model.scenario.fields import (
    Amount,
    Bits,
    BitsRange,
    CyclesRange,
    FieldError,
    Frequency,
    FrequencyRange,
    Id,
    Many,
    Section,
    written,
)

# Multiples of an irrational number fill a range evenly, and the same on every machine.
_SIZE_STEP = (5**0.5 - 1) / 2
_CPU_STEP = 2**0.5 - 1


@dataclass(frozen=True)
class ServiceSpec:
    """One service of the catalogue. `url` and `sha256` are empty where it has no file to fetch."""

    id: str
    size_bits: float
    cpu_hz: float
    cost: float
    url: str = ""
    sha256: str = ""


class ListedService(Section):
    """One service. What is left out comes from `[services]` and `[demand]`."""

    id: Id
    """Its name in requests and decisions."""
    size_bits: Bits | None = Field(None, alias="size")
    """The storage that a copy takes."""
    cpu_hz: Frequency | None = Field(None, alias="cpu")
    """The CPU rate that a copy reserves."""
    cost: Amount | None = None
    """Per slot, at each station that holds or loads it."""
    task_bits: BitsRange | None = Field(None, alias="task_data")
    """What each of its tasks uploads."""
    task_cycles: CyclesRange | None = None
    """The work of each of its tasks."""
    url: str = Field("", max_length=2048)
    """Where a real station fetches it."""
    sha256: str = ""
    """The digest that the fetched file must have."""

    @model_validator(mode="after")
    def _whole_digest(self) -> Self:
        digest = self.sha256.lower()
        if digest and (len(digest) != 64 or digest.strip("0123456789abcdef")):
            raise FieldError("sha256", "write the 64 hexadecimal digits that sha256sum prints")
        return self


class ServiceSettings(Section):
    """The catalogue. Generated services fill the ranges evenly, and the seed plays no part."""

    count: int = Field(10, ge=1, le=limits.MAX_SERVICES)
    """How many to generate. They are called `s1`, `s2` and so on."""
    size_bits: BitsRange = written("1 Gbit", "size")
    """The storage that a copy takes."""
    cpu_hz: FrequencyRange = written("1 GHz", "cpu")
    """The CPU rate that a copy reserves."""
    cost_per_gbit: Annotated[float, Field(ge=0, le=1e15)] = 1.0
    """Per slot, at each station that holds or loads the service."""
    listed: Many[ListedService] = Field((), alias="list", max_length=limits.MAX_SERVICES)
    """Services one by one, in place of `count`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.listed and "count" in self.model_fields_set and self.count != len(self.listed):
            raise FieldError("count", f"the list has {len(self.listed)} services; remove count")
        for name, times in Counter(service.id for service in self.listed).items():
            if times > 1:
                raise FieldError("list", f"duplicate id {name!r}; give each service its own")
        return self

    def entries(self) -> tuple[ListedService, ...]:
        return self.listed or tuple(
            ListedService.model_validate({"id": f"s{k + 1}"}) for k in range(self.count)
        )

    def catalogue(self) -> tuple[ServiceSpec, ...]:
        return tuple(self._spec(k, entry) for k, entry in enumerate(self.entries()))

    def _spec(self, position: int, entry: ListedService) -> ServiceSpec:
        size_bits = entry.size_bits
        if size_bits is None:
            size_bits = float(round(self.size_bits.at((0.5 + position * _SIZE_STEP) % 1)))
        return ServiceSpec(
            entry.id,
            size_bits,
            cpu_hz=entry.cpu_hz or float(round(self.cpu_hz.at((0.5 + position * _CPU_STEP) % 1))),
            cost=self.cost_per_gbit * size_bits / 1e9 if entry.cost is None else entry.cost,
            url=entry.url,
            sha256=entry.sha256.lower(),
        )
