"""Means over seeds, with Student's 95% intervals."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from ucran_model.arrays import Floats


class Estimate(NamedTuple):
    mean: float  # NaN if any seed has no such figure
    ci95: float | None  # half the interval's width; None for one seed

    @classmethod
    def of(cls, samples: Floats) -> "Estimate":
        return cls(float(samples.mean()), float(half_width(samples)) if len(samples) > 1 else None)

    def for_json(self) -> tuple[float | None, float | None]:
        return (None, None) if np.isnan(self.mean) else (self.mean, self.ci95)

    @property
    def excludes_zero(self) -> bool:
        return self.ci95 is not None and abs(self.mean) > self.ci95

    def text(self, sign: str = "") -> str:
        if np.isnan(self.mean):
            return "-"
        mean = f"{self.mean:{sign}.4g}"
        return mean if self.ci95 is None else f"{mean} ± {self.ci95:.2g}"


def half_width(samples: ArrayLike) -> Floats:
    """t(0.975, n - 1) * s / sqrt(n) along the first axis, of length n; 0 where n is 1."""
    values = np.asarray(samples, dtype=float)
    if (count := len(values)) < 2:
        return np.zeros(values.shape[1:])
    return np.asarray(stdtrit(count - 1, 0.975) * values.std(axis=0, ddof=1) / np.sqrt(count))
