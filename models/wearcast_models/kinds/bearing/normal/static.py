"""Normal models that never see the part's own temperature, so that a residual is in kelvin.

Each is linear in its inputs, and in some powers of the loads, all smoothed over four time
constants; the weights then shape the part's thermal inertia. The models of one part share those
series and differ in the sensors that they need, down to a plain comparison with a neighbour.
"""

import math
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Rows, float_record
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.bearing.normal.residuals import LONGEST_STEP_S, RESIDUAL
from wearcast_models.kinds.bearing.settings import (
    AMBIENT,
    BRAKE_TEMPERATURE,
    NACELLE,
    POWER,
    REFERENCE,
    RPM,
    TEMPERATURE,
    TIME,
)
from wearcast_models.settings import HOUR_S

# From a winding's time constant to a main bearing's.
TIME_CONSTANTS_S = HOUR_S * np.array([0.3, 1.5, 6.0, 24.0])
HOURS, DAY = 1, 3
# The series: whether readings came at all, rpm and its square, power to the 0.5, 1 and 2, and
# temperatures. The first three are watched for values that the baseline did not have.
SOURCES = np.array(
    [TIME, RPM, POWER, RPM, POWER, POWER, AMBIENT, NACELLE, REFERENCE, BRAKE_TEMPERATURE]
)
_EXPONENTS = np.array([0, 1, 1, 2, 0.5, 2])
SEEN, POWER_SERIES, RPM_SQUARED_SERIES, AMBIENT_SERIES = 0, 2, 3, 6
RANGED_SERIES = 3
# The columns that a fault of the part may heat as well, as a mask.
NEIGHBOURS = (1 << NACELLE) | (1 << REFERENCE) | (1 << BRAKE_TEMPERATURE)

# Temperatures enter in tens of kelvin, so that one ridge suits all weights.
TEMPERATURE_SCALE_K = 10.0
_MAX_LOAD_SHARE = 1.5
# A gap is filled with an average load. Where gaps mean standstill, the weights of SEEN learn so.
_LOAD_IN_A_GAP = 0.4
# A step counts as seen up to this many usual steps, which so follow a logger that slows down.
_MAX_STEP_GROWTH = 1.5
# A sample is of no use once loads or gaps unlike the baseline's could be worth this much.
_MAX_DOUBT_K = 3.0
# It counts all the same if it is this hot after so many times that doubt.
_PLAINLY_HOT_K, _PLAIN_DOUBTS = 8.0, 2.0
# A calm baseline underrates what the load can do.
_MIN_HEAT_K = 6.0

MODEL = float_record("needs_mask", "scatter_k", "intercept_k")
# For rpm and for power: the top of the baseline's, NaN if it had none, and the range that counts.
LOAD = float_record("top", "low", "high")
CLOCK = float_record("time", "usual_step_s")


class Statics(NamedTuple):
    """The models of one part, the one that scatters least first."""

    loads: Floats
    # The least and the most of each ranged series: [2, series, time constant].
    ranges: Floats
    models: Floats
    # [model, series, time constant]
    weights: Floats


class Smoothed(NamedTuple):
    """Every series at one sample, as [series, time constant]."""

    series: Floats
    clock: Floats


def new_smoothed() -> Smoothed:
    series = np.full((SOURCES.size, TIME_CONSTANTS_S.size), math.nan)
    series[: _EXPONENTS.size] = _LOAD_IN_A_GAP
    series[SEEN] = 0
    return Smoothed(series, np.array([-math.inf, LONGEST_STEP_S]))


@kernel
def smooth(samples: Rows, loads: Floats, state: Smoothed) -> tuple[Floats, Floats]:
    """The series at each sample, and the time that each sample speaks for."""
    smoothed = np.empty((samples.shape[0], *state.series.shape))
    steps_s = np.empty(samples.shape[0])
    clock, series = state.clock.view(CLOCK)[0], state.series
    tops = loads.view(LOAD)
    gains, last_step_s = np.empty(TIME_CONSTANTS_S.size), math.nan
    for row in range(samples.shape[0]):
        elapsed_s, clock.time = samples[row, TIME] - clock.time, samples[row, TIME]
        step_s = min(elapsed_s, _MAX_STEP_GROWTH * clock.usual_step_s, LONGEST_STEP_S)
        steps_s[row] = clock.usual_step_s = step_s
        if step_s != last_step_s:
            last_step_s = step_s
            for lag in range(TIME_CONSTANTS_S.size):
                gains[lag] = -math.expm1(-step_s / TIME_CONSTANTS_S[lag])
        for index in range(SOURCES.size):
            value = samples[row, SOURCES[index]]
            if index == SEEN:
                value, in_gap = 1.0, 0.0
            elif index < _EXPONENTS.size:
                share = value / tops[SOURCES[index] - RPM, 0].top
                if not math.isnan(share):
                    share = _power(min(max(share, 0.0), _MAX_LOAD_SHARE), _EXPONENTS[index])
                value, in_gap = share, _LOAD_IN_A_GAP
            else:
                value = in_gap = value / TEMPERATURE_SCALE_K
            if math.isnan(value):
                # What a lost sensor last read over a day is the best guess for it.
                value = in_gap = series[index, DAY]
            elif math.isnan(series[index, DAY]):
                series[index] = value
            for lag in range(TIME_CONSTANTS_S.size):
                if elapsed_s > step_s:
                    kept = math.exp((step_s - elapsed_s) / TIME_CONSTANTS_S[lag])
                    series[index, lag] = in_gap + kept * (series[index, lag] - in_gap)
                series[index, lag] += gains[lag] * (value - series[index, lag])
                smoothed[row, index, lag] = series[index, lag]
        # The very first sample speaks for nothing before it.
        if elapsed_s == math.inf:
            series[SEEN] = smoothed[row, SEEN] = 0.0
    return smoothed, steps_s


@helper
def _power(share: float, exponent: float) -> float:
    """Left to `**`, the last bit would depend on whether the compiler sees the exponent."""
    return share * share if exponent == 2 else share if exponent == 1 else math.sqrt(share)


@kernel
def sample_weights(samples: Rows, smoothed: Floats, loads: Floats) -> Floats:
    """None outside the chosen modes, and little while the part warms up after a gap."""
    weights = np.empty(samples.shape[0])
    for row in range(samples.shape[0]):
        weights[row] = _weight(samples[row], smoothed[row], loads)
    return weights


@helper
def _weight(sample: Floats, series: Floats, loads: Floats) -> float:
    for column in (RPM, POWER):
        load = loads.view(LOAD)[column - RPM, 0]
        if not math.isnan(sample[column] + load.top):
            if not load.low <= sample[column] <= load.high:
                return 0.0
            break
    return float(series[SEEN, HOURS] ** 4)


@helper
def _doubt_k(series: Floats, statics: Statics, model: int) -> float:
    """What loads and gaps that the baseline did not have could be worth."""
    needs, doubt_k = int(statics.models.view(MODEL)[model, 0].needs_mask), 0.0
    for lag in range(TIME_CONSTANTS_S.size):
        heat_k = outside = 0.0
        for index in range(1, _EXPONENTS.size):
            heat_k += statics.weights[model, index, lag]
        for index in range(RANGED_SERIES):
            if index == SEEN or needs >> SOURCES[index] & 1:
                low, high = statics.ranges[0, index, lag], statics.ranges[1, index, lag]
                outside = max(outside, low - series[index, lag], series[index, lag] - high)
        doubt_k += outside * max(abs(heat_k), _MIN_HEAT_K)
    return doubt_k


@helper
def _expected(series: Floats, statics: Statics, model: int) -> float:
    expected: float = statics.models.view(MODEL)[model, 0].intercept_k
    for index in range(SOURCES.size):
        for lag in range(TIME_CONSTANTS_S.size):
            if statics.weights[model, index, lag]:
                expected += statics.weights[model, index, lag] * series[index, lag]
    return expected


@kernel
def add_residuals(
    samples: Rows, smoothed: Floats, steps_s: Floats, statics: Statics, residuals: Floats
) -> None:
    """Fill what the rows of `residuals` still lack, by the best model that has its inputs."""
    models, table = statics.models.view(MODEL), residuals.view(RESIDUAL)
    for row in range(samples.shape[0]):
        sample, series, found = samples[row], smoothed[row], table[row, 0]
        if found.lead_s == 0:  # A static model has had its say.
            continue
        live, is_first = 0, True
        for column in range(sample.size):
            live |= (not math.isnan(sample[column])) << column
        for index in range(models.shape[0]):
            model = models[index, 0]
            needs = int(model.needs_mask) | 1 << TEMPERATURE
            if live & needs != needs or (needs & NEIGHBOURS and not is_first):
                continue
            excess_k = sample[TEMPERATURE] - _expected(series, statics, index)
            weight, doubt_k = (
                _weight(sample, series, statics.loads),
                _doubt_k(series, statics, index),
            )
            if excess_k - _PLAIN_DOUBTS * doubt_k > _PLAINLY_HOT_K:
                excess_k -= doubt_k
            else:
                weight *= max(1 - (doubt_k / _MAX_DOUBT_K) ** 2, 0.0)
            if is_first:
                is_first, found.instant_k, found.instant_weight = False, excess_k, weight
            if math.isnan(found.excess_k):
                found.excess_k, found.weight, found.scatter_k = excess_k, weight, model.scatter_k
                found.step_s, found.lead_s = steps_s[row], 0.0
                gain = statics.weights[index, AMBIENT_SERIES].sum()
                found.ambient_gain = gain / TEMPERATURE_SCALE_K
            if not needs & NEIGHBOURS:
                if weight > 0.5:
                    found.alone_k, found.alone_scatter_k = excess_k, model.scatter_k
                break
