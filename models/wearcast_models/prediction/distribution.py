"""The distribution of remaining useful life, as every predictor hands it over.

Bins end at fixed probabilities rather than fixed times. Two dozen of them then resolve a
distribution of any width or skew, and the reported quantiles lie on their edges.
"""

import math
from dataclasses import dataclass

import numpy as np

from wearcast_models.arrays import Floats

EDGE_LEVELS = np.array([0, 0.002, 0.01, 0.025, *(np.arange(1, 20) / 20), 0.975, 0.99, 0.998, 1])

# With more than this share past the horizon, the mean of the rest would mislead.
_MOST_BEYOND_FOR_MOMENTS = 0.01
# Bins keep this share of their right edge as width, so that a certain failure time has a bin.
_LEAST_RELATIVE_WIDTH = 1e-5
_LEAST_WIDTH = 1e-6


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
            times = np.sort(times)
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
        if weights is None:
            shares = np.full(count, 1 / times.size)
        else:
            shares = weights[:count] / weights.sum()
        times, reached = np.maximum(times[:count], 0), shares.cumsum()
        return cls._tabulate(times, reached - shares / 2, reached[-1], times, shares)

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
        return cls._tabulate(times[first:last], reached[first:last], reached[-1], centres, shares)

    @classmethod
    def beyond(cls, horizon: float) -> "RulDistribution":
        """No failure within the horizon."""
        return cls(np.array([0.0, horizon]), np.zeros(2), 0.0, 0.0)

    @classmethod
    def already_failed(cls) -> "RulDistribution":
        return cls(np.array([0.0, _LEAST_WIDTH]), np.array([0.0, 1.0]), 0.0, 0.0)

    @classmethod
    def _tabulate(
        cls, times: Floats, reached: Floats, within: float, centres: Floats, shares: Floats
    ) -> "RulDistribution":
        within = 1.0 if within > 1 - 1e-9 else float(within)
        cumulative = EDGE_LEVELS[: max(int(EDGE_LEVELS.searchsorted(within - 1e-9)), 1) + 1].copy()
        cumulative[-1] = within
        edges = np.interp(cumulative, reached, times)
        edges[0], edges[-1] = times[0], times[-1]
        widths = np.maximum(
            edges[1:] - edges[:-1], _LEAST_RELATIVE_WIDTH * edges[1:] + _LEAST_WIDTH
        )
        edges[1:] = edges[0] + widths.cumsum()
        mean = float((shares * centres).sum()) / within
        variance = float((shares * (centres - mean) ** 2).sum()) / within
        return cls(edges, cumulative, mean, math.sqrt(variance))

    @property
    def mass(self) -> Floats:
        return self.cumulative[1:] - self.cumulative[:-1]

    @property
    def beyond_horizon(self) -> float:
        return 1 - float(self.cumulative[-1])

    @property
    def mean(self) -> float | None:
        # Rounded as in a record, so that one trajectory in a hundred is not over by 1e-17.
        is_telling = round(self.beyond_horizon, 12) <= _MOST_BEYOND_FOR_MOMENTS
        return self.mean_within if is_telling else None

    @property
    def std(self) -> float | None:
        return None if self.mean is None else self.std_within

    def quantile(self, probability: float) -> float | None:
        """Acuña's just-in-time point (eq. 4.33), or None where it lies past the horizon."""
        if probability > self.cumulative[-1]:
            return None
        return float(np.interp(probability, self.cumulative, self.edges))

    def probability_within(self, window: float) -> float:
        return float(np.interp(window, self.edges, self.cumulative))

    def safe_horizon(self, confidence: float = 0.95) -> float | None:
        """A time outlived with this confidence whatever the shape, by Chebyshev's inequality."""
        if self.mean is None:
            return None
        return max(0.0, self.mean_within - self.std_within / math.sqrt(1 - confidence))
