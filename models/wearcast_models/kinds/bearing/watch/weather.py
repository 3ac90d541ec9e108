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
USUAL_LOAD = 0.4

# A thermostat that saturates changes the slope on ambient by some 0.4 K/K.
_SLOPE_PRIOR = 0.15
# However sure the curve is, it explains no more than this.
_MAX_SLOPE, _MAX_EXPLAINED_K = 0.5, 6.0
# In a day, the level wanders by this share of an hour's noise.
_WANDER_SHARE = 0.2
# The errors of neighbouring hours are alike, so this long makes one independent reading.
_INDEPENDENT_S = 4 * HOUR_S
_NOISE_MEMORY_S = 20 * DAY_S
_OUTLIER_SIGMAS = 3.0
_FIRST_NOISE_K, _MIN_NOISE_K = 2.0, 0.3


class Weather(NamedTuple):
    mean: Floats
    covariance: Floats32
    # The variance of an hour's residual about the filter's prediction.
    noise: Floats


def new_weather() -> Weather:
    return Weather(np.zeros(_STATES), np.zeros((_STATES, _STATES), np.float32), np.zeros(1))


@helper
def forget(weather: Weather) -> None:
    weather.mean[:] = weather.covariance[:] = 0.0
    weather.noise[0] = _FIRST_NOISE_K**2
    for state in range(_CURVE, _STATES):
        weather.covariance[state, state] = _SLOPE_PRIOR**2
    free_level(weather)


@kernel
def free_level(weather: Weather) -> None:
    """The level may have jumped."""
    weather.covariance[LEVEL, LEVEL] += _FIRST_NOISE_K**2
    weather.covariance[LOAD_SLOPE, LOAD_SLOPE] += _FIRST_NOISE_K**2


@helper
def explain(
    weather: Weather, row: Any, warmer_k: float, shift_k: float, is_calm: bool
) -> tuple[float, float]:
    """The kelvin that weather explains of this hour, and their variance. Then learn from it.

    `warmer_k` is ambient less the usual, and `shift_k` corrects the row's excess for its sensors.
    """
    basis, excess_k = np.zeros(_STATES), row.excess_k + shift_k
    first = _CURVE + (2 * (_KNOTS_K.size - 1) if warmer_k < 0 else 0)
    for piece in range(_KNOTS_K.size - 1):
        along_k = max(min(abs(warmer_k), _KNOTS_K[piece + 1]) - _KNOTS_K[piece], 0.0)
        basis[first + 2 * piece] = along_k
        basis[first + 2 * piece + 1] = along_k * (row.load - USUAL_LOAD)
    explained_k, variance = _predict(weather, basis, np.empty(_STATES))
    basis[LEVEL], basis[LOAD_SLOPE] = 1.0, row.load - USUAL_LOAD
    if not is_calm:
        # A fault may well show most on hot days, so only the level and its slope go on learning.
        basis[_CURVE:], excess_k = 0.0, excess_k - explained_k
    _update(weather, basis, excess_k, row.operated_s)
    most_k = min(_MAX_SLOPE * abs(warmer_k), _MAX_EXPLAINED_K)
    return min(max(explained_k, -most_k), most_k), variance


@helper
def _predict(weather: Weather, basis: Floats, spread: Floats) -> tuple[float, float]:
    """Also fill `spread` with the covariance times the basis."""
    value = variance = 0.0
    spread[:] = 0.0
    for state in range(_STATES):
        if basis[state]:
            value += weather.mean[state] * basis[state]
            for other in range(_STATES):
                spread[other] += weather.covariance[state, other] * basis[state]
    for state in range(_STATES):
        variance += spread[state] * basis[state]
    return value, max(variance, 0.0)


@helper
def _update(weather: Weather, basis: Floats, excess_k: float, operated_s: float) -> None:
    noise, spread = weather.noise[0], np.empty(_STATES)
    for state in (LEVEL, LOAD_SLOPE):
        weather.covariance[state, state] += _WANDER_SHARE**2 * noise * operated_s / DAY_S
    expected_k, variance = _predict(weather, basis, spread)
    surprise_k = excess_k - expected_k
    limit_k = _OUTLIER_SIGMAS * math.sqrt(noise + variance)
    if abs(surprise_k) > limit_k:
        # A jump belongs to the level, and must not bend the curve.
        jump = (abs(surprise_k) - limit_k) ** 2 * min(operated_s / _INDEPENDENT_S, 1.0)
        weather.covariance[LEVEL, LEVEL] += jump
        spread[LEVEL] += jump
        variance += jump
    variance += noise * max(_INDEPENDENT_S / operated_s, 1.0)
    for state in range(_STATES):
        weather.mean[state] += spread[state] * surprise_k / variance
        for other in range(_STATES):
            weather.covariance[state, other] -= spread[state] * spread[other] / variance
    noise += (min(abs(surprise_k), limit_k) ** 2 - noise) * operated_s / _NOISE_MEMORY_S
    weather.noise[0] = max(noise, _MIN_NOISE_K**2)
