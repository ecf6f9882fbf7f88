"""What a gateway learns from the times that it measures. No clock is read here."""

from dataclasses import dataclass

_WINDOW = 30  # requests


@dataclass
class RunningMean:
    """A plain mean at first, and an exponential one later. `value` starts as a guess."""

    value: float = 0.0
    samples: int = 0

    def add(self, sample: float) -> None:
        self.samples = min(self.samples + 1, _WINDOW)
        self.value += (sample - self.value) / self.samples


class CloudTime:
    """How long one service's cloud takes: a straight line in the request's size.

    time = mean time + slope * (bits - mean bits), by least squares over recent requests. The slope
    is held between a time that does not depend on the size, and one in proportion to it.
    """

    def __init__(self) -> None:
        self._bits, self._time_s = RunningMean(), RunningMean()
        self._square, self._product = RunningMean(), RunningMean()

    def add(self, bits: float, time_s: float) -> None:
        self._bits.add(bits)
        self._time_s.add(time_s)
        self._square.add(bits * bits)
        self._product.add(bits * time_s)

    def predict_s(self, bits: float) -> float:
        """0 until a request has been measured."""
        mean_bits, mean_s = self._bits.value, self._time_s.value
        variance = self._square.value - mean_bits**2
        if variance <= 1e-6 * mean_bits**2 or not mean_bits:
            return mean_s
        slope = (self._product.value - mean_bits * mean_s) / variance
        return mean_s + min(max(slope, 0.0), mean_s / mean_bits) * (bits - mean_bits)


def backlog_s(elapsed_s: list[float], waiting: int, concurrency: int, mean_s: float) -> float:
    """A new request's wait for a copy whose running requests have taken `elapsed_s` so far.

    One that is overdue is expected to overrun by as much again.
    """
    if len(elapsed_s) + waiting < concurrency:
        return 0.0
    first_free_s = min((abs(mean_s - each) for each in elapsed_s), default=0.0)
    return first_free_s + waiting * mean_s / concurrency
