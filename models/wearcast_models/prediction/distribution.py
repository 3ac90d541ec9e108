"""Defines the distribution of remaining useful life (RUL) that every predictor returns.

Bins end at fixed probabilities rather than fixed times. Two dozen of them then resolve a
distribution of any width or skew, and the reported quantiles lie on their edges.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import kernel

EDGE_LEVELS = np.array([0, 0.002, 0.01, 0.025, *(np.arange(1, 20) / 20), 0.975, 0.99, 0.998, 1])

# With more than this fraction past the horizon, the mean of the rest would mislead.
_MAX_BEYOND_FOR_MOMENTS = 0.01
# A bin is at least this fraction of its right edge wide, so that a certain failure time has a bin.
_MIN_RELATIVE_WIDTH = 1e-5
_MIN_WIDTH = 1e-6

type _Fields = tuple[Floats, Floats, float, float]


@dataclass(frozen=True, slots=True)
class RulDistribution:
    """Holds the probability distribution of an asset's remaining useful life, up to a horizon.

    `cumulative[i]` is the probability of failing by time `edges[i]`, and the CDF is linear between
    edges. The last value is below 1 if the asset may outlive the horizon. Times count from the
    forecast, in seconds or cycles.
    """

    edges: Floats
    cumulative: Floats
    # The moments given that the failure comes within the horizon.
    mean_within: float
    std_within: float

    @classmethod
    def from_samples(
        cls, times: Floats, horizon: float, weights: Floats | None = None
    ) -> RulDistribution:
        """Build the distribution from sampled times to failure, which may be weighted.

        Times past `horizon` count only as outliving it, so infinity can stand for a trajectory that
        never fails. NaN raises `FloatingPointError`.
        """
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
    def from_cdf(cls, times: Floats, probabilities: Floats) -> RulDistribution:
        """Build the distribution from the probability of failing by each of the increasing `times`.

        The last time is the horizon. A NaN probability raises `FloatingPointError`.
        """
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
    def beyond(cls, horizon: float) -> RulDistribution:
        """Return the distribution of an asset that will not fail within the horizon."""
        return cls(np.array([0.0, horizon]), np.zeros(2), 0.0, 0.0)

    @classmethod
    def already_failed(cls) -> RulDistribution:
        """Return the distribution of an asset that has no life left."""
        return cls(np.array([0.0, _MIN_WIDTH]), np.array([0.0, 1.0]), 0.0, 0.0)

    @property
    def mass(self) -> Floats:
        """Return the probability of failing between each pair of adjacent times in `edges`."""
        return self.cumulative[1:] - self.cumulative[:-1]

    @property
    def beyond_horizon(self) -> float:
        """Return the probability that the asset outlives the forecast's horizon."""
        return 1 - float(self.cumulative[-1])

    @property
    def mean(self) -> float | None:
        """Return the mean remaining life, or None if over 1% lies past the horizon."""
        # The tolerance stops exactly one trajectory in a hundred from exceeding the limit by
        # rounding.
        is_meaningful = self.beyond_horizon < _MAX_BEYOND_FOR_MOMENTS + 5e-13
        return self.mean_within if is_meaningful else None

    @property
    def std(self) -> float | None:
        """Return the RUL's standard deviation, or None if over 1% lies past the horizon."""
        return None if self.mean is None else self.std_within

    def quantile(self, probability: float) -> float | None:
        """Return the time by which failure has this probability, or None if past the horizon.

        Acuña (2016, eq. 4.33) calls this the just-in-time point.
        """
        levels = self.cumulative.tolist()
        if probability > levels[-1]:
            return None
        return _interpolate(probability, levels, self.edges.tolist())

    def probability_within(self, window: float) -> float:
        """Return the probability of failing within the next `window` seconds or cycles.

        For a window that ends past the horizon, this is the probability of failing by the horizon.
        """
        return _interpolate(window, self.edges.tolist(), self.cumulative.tolist())

    def safe_horizon(self, confidence: float = 0.95) -> float | None:
        """Return a time that the asset outlives with this confidence, by Chebyshev's inequality.

        The bound holds for a distribution of any shape. It is None if over 1% of the probability
        lies past the horizon.
        """
        if self.mean is None:
            return None
        return max(0.0, self.mean_within - self.std_within / math.sqrt(1 - confidence))


def _interpolate(at: float, knots: list[float], values: list[float]) -> float:
    """Interpolate one point as `np.interp` does, in a third of its time."""
    above = bisect_right(knots, at)
    if not 0 < above < len(knots):
        return float(values[max(above - 1, 0)])
    slope = (values[above] - values[above - 1]) / (knots[above] - knots[above - 1])
    return float(slope * (at - knots[above - 1]) + values[above - 1])


@kernel
def _tabulate_samples(times: Floats, weights: Floats, count: int) -> _Fields:
    """Return the distribution's fields from sorted times, the first `count` within the horizon."""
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
    """Return the distribution's fields, given the CDF's values `reached` at `times`.

    `within` is the probability within the horizon. The moments come from the probabilities `shares`
    at the times `centres`.
    """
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
