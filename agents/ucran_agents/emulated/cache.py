"""The cache model: a service is absent, loading or ready."""

from collections.abc import Sequence

from ucran_agents.backend import Service

_ROUNDING = 1e-9  # of a slot's worth; so that ten tenths of a service load in ten slots


class Cache:
    """Loads services one after another, in the order in which they were first asked for."""

    def __init__(self) -> None:
        self.remaining_bits: dict[str, float] = {}

    def hold(self, services: Sequence[Service], *, instant: bool) -> None:
        """Evict all but `services`, and queue those that are missing."""
        wanted = {each.id: 0.0 if instant else each.size_bits for each in services}
        kept = {each: bits for each, bits in self.remaining_bits.items() if each in wanted}
        self.remaining_bits = kept | wanted | kept  # the order and the progress of `kept` stay

    def load(self, bits: float) -> None:
        slack_bits = bits * _ROUNDING
        for service_id, left_bits in self.remaining_bits.items():
            if left_bits > bits + slack_bits:
                self.remaining_bits[service_id] = left_bits - bits
                return
            self.remaining_bits[service_id] = 0.0
            bits = max(bits - left_bits, 0.0)

    def ready(self) -> set[str]:
        return {service_id for service_id, bits in self.remaining_bits.items() if bits == 0}
