"""Learns what the normal model gets wrong in weather that its baseline did not have.

A model that simply learned on would take a slow fault for the summer. But the air changes from
hour to hour, and a fault takes weeks. So a Kalman filter splits each hour's residual in two: a
level, with a slope over load, that may wander as a fault does; and a fixed curve over ambient and
load. The curve is known by its slopes, from day against night, and is pinned to 0 at the
baseline's usual ambient. Whatever is merely slow goes to the level, and is not explained away.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Floats32
from wearcast_models.compiled import helper, kernel
from wearcast_models.settings import DAY_S, HOUR_S

# The curve is straight between these distances from the usual ambient, on either side.
_KNOTS_K = np.array([0.0, 3.0, 6.0, 10.0, 15.0, 30.0])
LEVEL, LOAD_SLOPE, _CURVE = range(3)
_STATES = _CURVE + 4 * (_KNOTS_K.size - 1)
TYPICAL_LOAD = 0.4

# A thermostat that saturates changes the slope on ambient by some 0.4 K/K.
_SLOPE_PRIOR = 0.15
# However sure the curve is, it explains no more than this.
_MAX_SLOPE, _MAX_EXPLAINED_K = 0.5, 6.0
# In a day, the level wanders by this share of an hour's noise.
_LEVEL_DRIFT_SHARE = 0.2
# The errors of neighbouring hours are alike, so this long makes one independent reading.
_INDEPENDENT_S = 4 * HOUR_S
_NOISE_MEMORY_S = 20 * DAY_S
_OUTLIER_SIGMAS = 3.0
_INITIAL_NOISE_K, _MIN_NOISE_K = 2.0, 0.3


class WeatherFilter(NamedTuple):
    mean: Floats
    covariance: Floats32
    # The variance of an hour's residual about the filter's prediction.
    noise_variance: Floats


def new_weather_filter() -> WeatherFilter:
    return WeatherFilter(np.zeros(_STATES), np.zeros((_STATES, _STATES), np.float32), np.zeros(1))


@helper
def reset(weather: WeatherFilter) -> None:
    weather.mean[:] = weather.covariance[:] = 0.0
    weather.noise_variance[0] = _INITIAL_NOISE_K**2
    for state in range(_CURVE, _STATES):
        weather.covariance[state, state] = _SLOPE_PRIOR**2
    allow_level_jump(weather)


@kernel
def allow_level_jump(weather: WeatherFilter) -> None:
    """The level may have jumped."""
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
    """The kelvin that weather explains of this hour, and their variance. Then learn from it.

    `warmer_k` is ambient less the usual, and `shift_k` corrects the row's excess for its sensors.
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
        # A fault may well show most on hot days, so only the level and its slope go on learning.
        basis[_CURVE:], excess_k = 0.0, excess_k - explained_k
    _update(weather, basis, excess_k, row.operating_s)
    max_explained_k = min(_MAX_SLOPE * abs(ambient_anomaly_k), _MAX_EXPLAINED_K)
    return min(max(explained_k, -max_explained_k), max_explained_k), variance


@helper
def _predict(
    weather: WeatherFilter, basis: Floats, cross_covariance: Floats
) -> tuple[float, float]:
    """Also fill `spread` with the covariance times the basis."""
    value = variance = 0.0
    cross_covariance[:] = 0.0
    for state in range(_STATES):
        if basis[state]:
            value += weather.mean[state] * basis[state]
            for other in range(_STATES):
                cross_covariance[other] += weather.covariance[state, other] * basis[state]
    for state in range(_STATES):
        variance += cross_covariance[state] * basis[state]
    return value, max(variance, 0.0)


@helper
def _update(weather: WeatherFilter, basis: Floats, excess_k: float, operating_s: float) -> None:
    noise_variance, cross_covariance = weather.noise_variance[0], np.empty(_STATES)
    for state in (LEVEL, LOAD_SLOPE):
        weather.covariance[state, state] += (
            _LEVEL_DRIFT_SHARE**2 * noise_variance * operating_s / DAY_S
        )
    expected_k, variance = _predict(weather, basis, cross_covariance)
    innovation_k = excess_k - expected_k
    limit_k = _OUTLIER_SIGMAS * math.sqrt(noise_variance + variance)
    if abs(innovation_k) > limit_k:
        # A jump belongs to the level, and must not bend the curve.
        jump = (abs(innovation_k) - limit_k) ** 2 * min(operating_s / _INDEPENDENT_S, 1.0)
        weather.covariance[LEVEL, LEVEL] += jump
        cross_covariance[LEVEL] += jump
        variance += jump
    variance += noise_variance * max(_INDEPENDENT_S / operating_s, 1.0)
    for state in range(_STATES):
        weather.mean[state] += cross_covariance[state] * innovation_k / variance
        for other in range(_STATES):
            weather.covariance[state, other] -= (
                cross_covariance[state] * cross_covariance[other] / variance
            )
    noise_variance += (
        (min(abs(innovation_k), limit_k) ** 2 - noise_variance) * operating_s / _NOISE_MEMORY_S
    )
    weather.noise_variance[0] = max(noise_variance, _MIN_NOISE_K**2)
