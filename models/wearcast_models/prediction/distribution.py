"""The distribution of remaining useful life, as every predictor hands it over.

Bins end at fixed probabilities rather than fixed times. Two dozen of them then resolve a
distribution of any width or skew, and the reported quantiles lie on their edges.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import kernel

EDGE_LEVELS = np.array([0, 0.002, 0.01, 0.025, *(np.arange(1, 20) / 20), 0.975, 0.99, 0.998, 1])

# With more than this share past the horizon, the mean of the rest would mislead.
_MAX_BEYOND_FOR_MOMENTS = 0.01
# Bins keep this share of their right edge as width, so that a certain failure time has a bin.
_MIN_RELATIVE_WIDTH = 1e-5
_MIN_WIDTH = 1e-6

_Fields: TypeAlias = tuple[Floats, Floats, float, float]


@dataclass(frozen=True, slots=True)
class RulDistribution:
    """`cumulative[i]` is the probability of failing by `edges[i]`; it is linear between edges."""

    edges: Floats
    cumulative: Floats
    # Of the part within the horizon.
    mean_within: float
    std_within: float

    @classmethod
    def from_samples(
        cls, times: Floats, horizon: float, weights: Floats | None = None
    ) -> "RulDistribution":
        """From simulated times to failure. Infinity stands for a trajectory that never fails."""
        if weights is None:
            times, weights = np.sort(times), np.ones(times.size)
        else:
            order = times.argsort(kind="stable")
            order = order[(weights[order] > 0) | np.isnan(times[order])]
            times, weights = times[order], weights[order]
        # NaN sorts last.
        if times.size and math.isnan(times[-1]):
            raise FloatingPointError("a simulated failure time is NaN")
        count = int(times.searchsorted(horizon, "right"))
        if not count:
            return cls.beyond(horizon)
        return cls(*_tabulate_samples(np.asarray(times, float), np.asarray(weights, float), count))

    @classmethod
    def from_cdf(cls, times: Floats, probabilities: Floats) -> "RulDistribution":
        """From the probability of failing by each of rising `times`, the last being the horizon."""
        if np.isnan(probabilities).any():
            raise FloatingPointError("a probability of failure is NaN")
        reached = np.maximum.accumulate(np.clip(probabilities, 0, 1))
        if reached[-1] < 1e-9:
            return cls.beyond(float(times[-1]))
        centres = np.concatenate((times[:1], (times[1:] + times[:-1]) / 2))
        shares = np.diff(reached, prepend=0)
        # Cut the flat ends, or the outer bins would stretch from now to the horizon.
        negligible = 1e-5 * reached[-1]
        first = max(int(np.searchsorted(reached, negligible, side="right")) - 1, 0)
        last = int(np.searchsorted(reached, reached[-1] - negligible)) + 1
        within = float(reached[-1])
        times, reached = np.array(times[first:last], float), np.array(reached[first:last], float)
        return cls(*_tabulate(times, reached, within, centres, shares))

    @classmethod
    def beyond(cls, horizon: float) -> "RulDistribution":
        """No failure within the horizon."""
        return cls(np.array([0.0, horizon]), np.zeros(2), 0.0, 0.0)

    @classmethod
    def already_failed(cls) -> "RulDistribution":
        return cls(np.array([0.0, _MIN_WIDTH]), np.array([0.0, 1.0]), 0.0, 0.0)

    @property
    def mass(self) -> Floats:
        return self.cumulative[1:] - self.cumulative[:-1]

    @property
    def beyond_horizon(self) -> float:
        return 1 - float(self.cumulative[-1])

    @property
    def mean(self) -> float | None:
        # With room for rounding, so that one trajectory in a hundred is not over by 1e-17.
        is_meaningful = self.beyond_horizon < _MAX_BEYOND_FOR_MOMENTS + 5e-13
        return self.mean_within if is_meaningful else None

    @property
    def std(self) -> float | None:
        return None if self.mean is None else self.std_within

    def quantile(self, probability: float) -> float | None:
        """Acuña's just-in-time point (eq. 4.33), or None where it lies past the horizon."""
        levels = self.cumulative.tolist()
        if probability > levels[-1]:
            return None
        return _interpolate(probability, levels, self.edges.tolist())

    def probability_within(self, window: float) -> float:
        return _interpolate(window, self.edges.tolist(), self.cumulative.tolist())

    def safe_horizon(self, confidence: float = 0.95) -> float | None:
        """A time outlived with this confidence whatever the shape, by Chebyshev's inequality."""
        if self.mean is None:
            return None
        return max(0.0, self.mean_within - self.std_within / math.sqrt(1 - confidence))


def _interpolate(at: float, knots: list[float], values: list[float]) -> float:
    """As `np.interp`, in a third of its time for one point."""
    above = bisect_right(knots, at)
    if not 0 < above < len(knots):
        return float(values[max(above - 1, 0)])
    slope = (values[above] - values[above - 1]) / (knots[above] - knots[above - 1])
    return float(slope * (at - knots[above - 1]) + values[above - 1])


@kernel
def _tabulate_samples(times: Floats, weights: Floats, count: int) -> _Fields:
    """Of rising times, whose first `count` lie within the horizon."""
    total = within = 0.0
    for weight in weights:
        total += weight
    kept, reached, shares = np.empty(count), np.empty(count), np.empty(count)
    for index in range(count):
        kept[index], shares[index] = max(times[index], 0.0), weights[index] / total
        within += shares[index]
        reached[index] = within - shares[index] / 2
    return _tabulate(kept, reached, within, kept, shares)


@kernel
def _tabulate(
    times: Floats, reached: Floats, within: float, centres: Floats, shares: Floats
) -> _Fields:
    """The bins from points of the CDF, and the moments from `shares` that lie at `centres`."""
    within, count = 1.0 if within > 1 - 1e-9 else within, 2
    while EDGE_LEVELS[count - 1] < within - 1e-9:
        count += 1
    edges, cumulative = np.empty(count), np.empty(count)
    edges[0], cumulative[0] = times[0], 0.0
    above, last_time = 0, times[0]
    for edge in range(1, count):
        level = cumulative[edge] = EDGE_LEVELS[edge] if edge < count - 1 else within
        while above < times.size and (reached[above] <= level or edge == count - 1):
            above += 1
        time = times[max(above - 1, 0)]
        if 0 < above < times.size:
            slope = (times[above] - time) / (reached[above] - reached[above - 1])
            time += slope * (level - reached[above - 1])
        width = max(time - last_time, _MIN_RELATIVE_WIDTH * time + _MIN_WIDTH)
        edges[edge], last_time = edges[edge - 1] + width, time
    mean = variance = 0.0
    for index in range(shares.size):
        mean += shares[index] * centres[index] / within
    for index in range(shares.size):
        variance += shares[index] * (centres[index] - mean) ** 2 / within
    return edges, cumulative, mean, math.sqrt(variance)
