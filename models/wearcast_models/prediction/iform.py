"""Computes quantiles of remaining life by the inverse first-order reliability method (IFORM).

A limit state g(u, y) is the damage beyond the failure level at a time y ahead, where u holds all
that is uncertain as independent standard normals. The p-quantile of life is the first y at which g
is zero at the design point, or most probable point. That point lies at distance Φ⁻¹(p), the
reliability index, from the origin, against the gradient of g. The result is exact where g is linear
in u. Elsewhere the mean curvature of g across the gradient is added, which removes the leading
error.

The method follows Bressel, Hilairet, Hissel and Ould Bouamama, "Fuel cell remaining useful life
prediction and uncertainty quantification under an automotive profile", eqs. 15 to 23.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import inlined
from wearcast_models.prediction.distribution import EDGE_LEVELS, RulDistribution

# The limit state comes in two parts, so that what depends on time alone is worked out once.
# (time ahead, arguments): returns the terms.
TermsAt = Callable[[float, Any], Any]
# (u, terms): negative while the asset works.
LimitState = Callable[[Floats, Any], float]

_NORMAL = NormalDist()
_LEVELS = np.array([1e-4, *EDGE_LEVELS[1:-1], 1 - 1e-4])
RELIABILITY_INDICES = np.array([_NORMAL.inv_cdf(level) for level in _LEVELS])

_DIFFERENCE_STEP = 0.05
_MAX_ITERATIONS = 20
_POINT_TOLERANCE = 1e-2
_TIME_TOLERANCE = 1e-4
_SEARCH_FACTOR = 1.4
_MIN_SHARE_OF_HORIZON = 1e-7


@inlined
def failure_times(
    terms_at: TermsAt,
    limit_state: LimitState,
    arguments: Any,
    size: int,
    indices: Floats,
    horizon: float,
) -> Floats:
    """Return quantiles of the time to failure, by the inverse first-order reliability method.

    `limit_state(u, terms_at(time, arguments))` is the damage beyond the failure level at a time
    ahead, where `u` holds `size` independent standard normal variables. `indices` holds the
    standard normal quantile of each wanted probability, in increasing order. The result has a time
    for each, which is infinite if it lies past the horizon.
    """
    times = np.full(indices.size, math.inf)
    point, direction = np.zeros(size), np.zeros(size)
    early = 0.0
    for level in range(indices.size):
        # Step forward to the first crossing, since g may fall again later, then close in on it.
        time, late, early_value, late_value = early, math.inf, math.nan, math.nan
        while True:
            terms = terms_at(time, arguments)
            value = _limit_state_at_design_point(
                limit_state, terms, point, direction, indices[level]
            )
            if value >= 0:
                late, late_value = time, value
            else:
                early, early_value = time, value
            if late < math.inf:
                width = late - early
                if width <= _TIME_TOLERANCE * late + _MIN_SHARE_OF_HORIZON**2 * horizon:
                    times[level] = late
                    break
                share = early_value / (early_value - late_value)
                time = early + width * min(max(share, 0.02), 0.98)
            elif early < horizon and not math.isnan(value):
                shortest = _MIN_SHARE_OF_HORIZON * horizon
                time = min(max(early * _SEARCH_FACTOR, shortest), horizon)
            else:
                break
        if late == math.inf:
            break
    return times


def to_distribution(times: Floats, horizon: float) -> RulDistribution:
    """Build a RUL distribution from the quantiles of the time to failure from `failure_times`.

    `times` must hold one for each of `RELIABILITY_INDICES`. A time of 0 means that the asset has
    already failed. That probability, up to one half, is removed, and the rest is scaled up.
    """
    count = int(np.isfinite(times).sum())
    if not count:
        return RulDistribution.beyond(horizon)
    times, reached = times[:count], _LEVELS[:count].copy()
    if count == _LEVELS.size:
        reached[-1] = 1.0
    failed_count = int((times == 0).sum())
    if failed_count == count:
        return RulDistribution.from_cdf(np.zeros(2), np.array([0.0, reached[-1]]))
    if not failed_count:
        return RulDistribution.from_cdf(times, reached)
    # Survival so far rules out at most half of the mass. If failure is more likely than not, no
    # reading shows that the asset still works.
    ruled_out = min(reached[failed_count - 1], 0.5)
    conditioned = (reached[failed_count - 1 :] - ruled_out) / (1 - ruled_out)
    return RulDistribution.from_cdf(times[failed_count - 1 :], conditioned)


@inlined
def _limit_state_at_design_point(
    limit_state: LimitState, terms: Any, point: Floats, direction: Floats, index: float
) -> float:
    """Return the limit state at the design point, corrected for curvature.

    The search starts from `direction`, and leaves its result there for the next call.
    """
    size = point.size
    centre = curvature = 0.0
    for _ in range(_MAX_ITERATIONS):
        # The curvature across the gradient is that along all axes, less that along the gradient.
        curvature = length = moved = 0.0
        for side in (-1.0, 1.0, 0.0):
            for axis in range(size):
                point[axis] = (index + side * _DIFFERENCE_STEP) * direction[axis]
            centre = limit_state(point, terms)
            curvature -= centre if side else -2 * centre
        for axis in range(size):
            middle = point[axis]
            point[axis] = middle + _DIFFERENCE_STEP
            above = limit_state(point, terms)
            point[axis] = middle - _DIFFERENCE_STEP
            below = limit_state(point, terms)
            point[axis] = middle
            curvature += above - 2 * centre + below
            direction[axis] = above - below
            length += (above - below) ** 2
        # A high quantile of life is a low quantile of damage.
        scale = -1 / math.sqrt(length) if length > 0 else 0.0
        for axis in range(size):
            direction[axis] *= scale
            moved = max(moved, abs(index * direction[axis] - point[axis]))
        if moved < _POINT_TOLERANCE:
            break
    return centre + 0.5 * curvature / _DIFFERENCE_STEP**2
