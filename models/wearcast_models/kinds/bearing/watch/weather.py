"""Learns the error of a part's temperature model in weather that its training data lacked.

A model that simply kept learning would mistake a slow fault for the summer. But the air changes
from hour to hour, while a fault takes weeks. So a Kalman filter splits each hour's residual in two.
One part is a level, with a slope over load, that may drift as a fault does. The other is a fixed
curve over ambient and load. The curve's slopes are learned from the contrast between day and night,
and it is 0 at the training data's median ambient. Only the curve is subtracted, so a slow change
stays in the excess.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Floats32
from wearcast_models.compiled import helper, kernel
from wearcast_models.settings import DAY_S, HOUR_S
from wearcast_models.stored_arrays import ArraySpec

# The curve is piecewise linear. Its knots are at these distances on both sides of the usual
# ambient.
_KNOTS_K = np.array([0.0, 3.0, 6.0, 10.0, 15.0, 30.0])
# The filter's state vector holds the level, its slope over load, and two for each segment of the
# curve: its slope over ambient, and the change of that slope with load.
LEVEL, LOAD_SLOPE, _CURVE = range(3)
_STATES = _CURVE + 4 * (_KNOTS_K.size - 1)
TYPICAL_LOAD = 0.4

# A thermostat that saturates changes the slope on ambient by some 0.4 K/K.
_SLOPE_PRIOR = 0.15
# The curve explains at most this much per kelvin of ambient, and in all, however certain it is.
_MAX_SLOPE, _MAX_EXPLAINED_K = 0.5, 6.0
# The level's random walk over a day is this fraction of the hourly noise.
_LEVEL_DRIFT_SHARE = 0.2
# The errors of consecutive hours are correlated, so this long counts as one independent reading.
_INDEPENDENT_S = 4 * HOUR_S
_NOISE_MEMORY_S = 20 * DAY_S
_OUTLIER_SIGMAS = 3.0
_INITIAL_NOISE_K, _MIN_NOISE_K = 2.0, 0.3


class WeatherFilter(NamedTuple):
    """This Kalman filter separates the weather's effect on a residual from a drifting level."""

    mean: Annotated[Floats, ArraySpec(_STATES)]
    covariance: Annotated[Floats32, ArraySpec(_STATES, _STATES)]
    # The variance of an hour's residual about the filter's prediction.
    noise_variance: Annotated[Floats, ArraySpec(1)]


def new_weather_filter() -> WeatherFilter:
    """Allocate the Kalman filter for the weather's effect on the excess, filled with zeros.

    Call `reset` before using it.
    """
    return WeatherFilter(np.zeros(_STATES), np.zeros((_STATES, _STATES), np.float32), np.zeros(1))


@helper
def reset(weather: WeatherFilter) -> None:
    """Set the Kalman filter for the weather's effect to its prior, discarding what it learned."""
    weather.mean[:] = weather.covariance[:] = 0.0
    weather.noise_variance[0] = _INITIAL_NOISE_K**2
    for index in range(_CURVE, _STATES):
        weather.covariance[index, index] = _SLOPE_PRIOR**2
    allow_level_jump(weather)


@kernel
def allow_level_jump(weather: WeatherFilter) -> None:
    """Add variance to the Kalman filter's estimate of the excess that weather does not explain.

    Its level and its slope over load can then jump, as they may after a sensor is adjusted.
    """
    weather.covariance[LEVEL, LEVEL] += _INITIAL_NOISE_K**2
    weather.covariance[LOAD_SLOPE, LOAD_SLOPE] += _INITIAL_NOISE_K**2


@helper
def correct_and_learn(
    weather: WeatherFilter,
    row: Any,
    ambient_anomaly_k: float,
    correction_k: float,
    is_healthy: bool,
) -> tuple[float, float]:
    """Return how much of an hour's excess the weather explains, and the variance of that estimate.

    The Kalman filter then learns from the hour's feature `row`. It learns the weather's effect only
    if the part `is_healthy`. `ambient_anomaly_k` is the ambient minus its median during learning.
    `correction_k` is added to the row's excess to correct it for sensor errors.
    """
    basis, excess_k = np.zeros(_STATES), row.excess_k + correction_k
    first = _CURVE + (2 * (_KNOTS_K.size - 1) if ambient_anomaly_k < 0 else 0)
    for segment in range(_KNOTS_K.size - 1):
        along_k = max(min(abs(ambient_anomaly_k), _KNOTS_K[segment + 1]) - _KNOTS_K[segment], 0.0)
        basis[first + 2 * segment] = along_k
        basis[first + 2 * segment + 1] = along_k * (row.load - TYPICAL_LOAD)
    explained_k, variance = _predict(weather, basis, np.empty(_STATES))
    basis[LEVEL], basis[LOAD_SLOPE] = 1.0, row.load - TYPICAL_LOAD
    if not is_healthy:
        # A fault may show most on hot days, so the curve is left out of this observation. Only the
        # level and its slope are measured.
        basis[_CURVE:], excess_k = 0.0, excess_k - explained_k
    _update(weather, basis, excess_k, row.operating_s)
    max_explained_k = min(_MAX_SLOPE * abs(ambient_anomaly_k), _MAX_EXPLAINED_K)
    return min(max(explained_k, -max_explained_k), max_explained_k), variance


@helper
def _predict(
    weather: WeatherFilter, basis: Floats, cross_covariance: Floats
) -> tuple[float, float]:
    """Return the mean and variance of the predicted excess, and fill in `cross_covariance`.

    That array receives the covariance matrix times the basis.
    """
    value = variance = 0.0
    cross_covariance[:] = 0.0
    for index in range(_STATES):
        if basis[index]:
            value += weather.mean[index] * basis[index]
            for other in range(_STATES):
                cross_covariance[other] += weather.covariance[index, other] * basis[index]
    for index in range(_STATES):
        variance += cross_covariance[index] * basis[index]
    return value, max(variance, 0.0)


@helper
def _update(weather: WeatherFilter, basis: Floats, excess_k: float, operating_s: float) -> None:
    """Apply one Kalman step with an hour's excess, and update the estimate of the noise."""
    noise_variance, cross_covariance = weather.noise_variance[0], np.empty(_STATES)
    for index in (LEVEL, LOAD_SLOPE):
        weather.covariance[index, index] += (
            _LEVEL_DRIFT_SHARE**2 * noise_variance * operating_s / DAY_S
        )
    expected_k, variance = _predict(weather, basis, cross_covariance)
    innovation_k = excess_k - expected_k
    limit_k = _OUTLIER_SIGMAS * math.sqrt(noise_variance + variance)
    if abs(innovation_k) > limit_k:
        # Attribute an outlier to a jump of the level, so that it does not bend the curve.
        jump = (abs(innovation_k) - limit_k) ** 2 * min(operating_s / _INDEPENDENT_S, 1.0)
        weather.covariance[LEVEL, LEVEL] += jump
        cross_covariance[LEVEL] += jump
        variance += jump
    variance += noise_variance * max(_INDEPENDENT_S / operating_s, 1.0)
    for index in range(_STATES):
        weather.mean[index] += cross_covariance[index] * innovation_k / variance
        for other in range(_STATES):
            weather.covariance[index, other] -= (
                cross_covariance[index] * cross_covariance[other] / variance
            )
    noise_variance += (
        (min(abs(innovation_k), limit_k) ** 2 - noise_variance) * operating_s / _NOISE_MEMORY_S
    )
    weather.noise_variance[0] = max(noise_variance, _MIN_NOISE_K**2)
