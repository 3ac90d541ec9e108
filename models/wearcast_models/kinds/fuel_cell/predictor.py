"""Forecasts a stack's RUL by the inverse first-order reliability method (IFORM).

The forecast uses the filter's full covariance and the process noise still to come. Ageing continues
at the rate β, times a log-normal factor for future changes of that rate: it can slow down, but
never changes sign. The reversible loss is added, and the stack fails when the sum first reaches the
limit.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.moments import covariance_root
from wearcast_models.kinds.fuel_cell.state import AGEING, RATE, REVERSIBLE, SIZE
from wearcast_models.prediction import iform


class StackForecastInputs(NamedTuple):
    """Holds what a fuel cell stack's forecast needs besides its Kalman mean and covariance.

    An estimate's `belief` carries it as the array "outlook", in this order.
    """

    end_ageing: float
    rate_wander: float
    watched_s: float
    # The standard deviation of the reversible loss in units of α, and its time constant.
    reversible_std: float
    reversible_time_s: float


@kernel
def wander_variance(ahead_s: float, watched_s: float) -> float:
    """Return the variance of a random walk's mean over the next `ahead_s` seconds.

    The walk gains unit variance whenever the time for which the stack has been watched, now
    `watched_s`, grows by a factor of e. It models the drift of the log ageing rate.
    """
    ratio = ahead_s / watched_s
    if ratio < 1e-3:
        return ratio / 3
    return (1 + 1 / ratio) ** 2 * math.log(1 + ratio) - 1 / ratio - 1.5


@helper
def _expected_max_excursion(
    reversible_std: float, rate: float, ahead_s: float, reversible_time_s: float
) -> float:
    """Return how far excursions of the reversible loss bring the first crossing forward, in α.

    A slow trend stays near the limit for many excursions, and the largest of them crosses it. The
    formula follows the expected maximum of that many normals, and falls to zero with their number.
    """
    excursion_count = (
        ahead_s
        * reversible_std
        / (reversible_std + abs(rate) * ahead_s + 1e-300)
        / reversible_time_s
    )
    return reversible_std * math.sqrt(
        2 * math.log(1 + excursion_count**2 / (4 + 2 * excursion_count))
    )


@helper
def terms_at(ahead_s: float, arguments: Any) -> Any:
    """Return the terms from which `limit_state` computes a stack's ageing `ahead_s` from now.

    `arguments` is the filter's mean, the Cholesky factor of its covariance, and the
    `StackForecastInputs`. The terms are the distance past the limit without further ageing, the
    further ageing, the standard deviation of its log rate, and that of the future reversible loss.
    The first two are each a constant followed by coefficients of standard normal variables.
    """
    mean, root, inputs = arguments
    log_rate_std = inputs.rate_wander * math.sqrt(wander_variance(ahead_s, inputs.watched_s))
    decay = math.exp(-ahead_s / inputs.reversible_time_s)
    excursion = _expected_max_excursion(
        inputs.reversible_std, mean[RATE], ahead_s, inputs.reversible_time_s
    )
    # `level` and `growth` are each a constant, then coefficients of the state vector's standard
    # normals.
    level = (
        mean[AGEING] + decay * mean[REVERSIBLE] + excursion - inputs.end_ageing,
        root[AGEING, 0] + decay * root[REVERSIBLE, 0],
        decay * root[REVERSIBLE, 1],
        decay * root[REVERSIBLE, 2],
    )
    growth = (ahead_s * mean[RATE], ahead_s * root[RATE, 0], ahead_s * root[RATE, 1])
    return level, growth, log_rate_std, inputs.reversible_std * math.sqrt(1 - decay * decay)


@helper
def limit_state(point: Floats, terms: Any) -> float:
    """Return by how much ageing plus reversible loss exceeds a stack's limit, in one outcome.

    The outcome `point` has three standard normals for the state vector, one for the future rate and
    one for the future reversible loss. `terms` comes from `terms_at`.
    """
    level, growth, log_rate_std, reversible_std = terms
    present = level[0] + level[1] * point[0] + level[2] * point[1] + level[3] * point[2]
    steady = growth[0] + growth[1] * point[0] + growth[2] * point[1]
    return float(present + steady * math.exp(log_rate_std * point[3]) + reversible_std * point[4])


@kernel
def failure_times(
    mean: Floats, covariance: Floats, inputs: StackForecastInputs, indices: Floats, horizon_s: float
) -> Floats:
    """Return the quantiles of a stack's time to failure in seconds, one per reliability index.

    `mean` and `covariance` are the Kalman filter's. Each of the increasing `indices` is the
    standard normal quantile of a wanted probability. A time beyond the horizon is infinite.
    """
    arguments = (mean, covariance_root(covariance, mean), inputs)
    return iform.failure_times(terms_at, limit_state, arguments, SIZE + 2, indices, horizon_s)


def sample_ageing(
    mean: Floats,
    covariance: Floats,
    inputs: StackForecastInputs,
    ahead_s: Floats,
    random: np.random.Generator,
) -> Floats:
    """Draw a stack's future ageing α from its Kalman estimate, as [1000 draws, time ahead]."""
    normals = random.standard_normal((3, 1000, 1))
    root = covariance_root(covariance, mean)
    rate = mean[RATE] + root[RATE, 0] * normals[0] + root[RATE, 1] * normals[1]
    log_rate_std = inputs.rate_wander * np.sqrt(
        [wander_variance(s, inputs.watched_s) for s in ahead_s]
    )
    ageing = mean[AGEING] + root[AGEING, 0] * normals[0]
    return np.asarray(ageing + rate * ahead_s * np.exp(log_rate_std * normals[2]))
