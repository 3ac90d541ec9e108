"""Static models predict a part's healthy temperature without using its own past temperature.

Their residual is therefore the excess in kelvin. Each model is linear in other temperatures and in
powers of the loads, which are rpm and power. Every input is smoothed with four time constants, so
the weights can mimic the part's thermal inertia. The models of one part share those smoothed series
and differ in the sensors that they need. The simplest only compares the part with a neighbouring
one.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.bearing.normal.residuals import MAX_STEP_S, RESIDUAL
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
from wearcast_models.stored_arrays import ArraySpec, Fields

# These range from a winding's thermal time constant to a main bearing's.
TIME_CONSTANTS_S = HOUR_S * np.array([0.3, 1.5, 6.0, 24.0])
# Indices into `TIME_CONSTANTS_S`.
LAG_90_MIN, LAG_24_H = 1, 3
# The column behind each smoothed series. The series are: coverage (1 while samples arrive, 0 in a
# gap), rpm, power, rpm squared, the root of power, power squared, and four temperatures. The first
# three are checked against the range that they had in the baseline.
SOURCE_COLUMNS = np.array(
    [TIME, RPM, POWER, RPM, POWER, POWER, AMBIENT, NACELLE, REFERENCE, BRAKE_TEMPERATURE]
)
_EXPONENTS = np.array([0, 1, 1, 2, 0.5, 2])
COVERAGE_SERIES, POWER_SERIES, RPM_SQUARED_SERIES, AMBIENT_SERIES = 0, 2, 3, 6
RANGE_CHECKED_SERIES = 3
# A bit mask of the columns that a fault of the part may heat too.
NEIGHBOUR_MASK = (1 << NACELLE) | (1 << REFERENCE) | (1 << BRAKE_TEMPERATURE)

# Temperatures are in tens of kelvin, so that one ridge penalty suits all the weights.
TEMPERATURE_SCALE_K = 10.0
_MAX_LOAD_SHARE = 1.5
# A gap is filled with an average load. If gaps mean standstill, the coverage weights learn that.
_GAP_FILL_LOAD = 0.4
# A sample covers at most this multiple of the previous step, and any more time is a gap. The step
# so adapts to a logger that slows down.
_MAX_STEP_GROWTH = 1.5
# A sample's weight falls to 0 as its extrapolation error reaches this size.
_MAX_EXTRAPOLATION_ERROR_K = 3.0
# A sample keeps its weight if it is still this hot after subtracting this many times that error.
_CLEAR_OVERHEATING_K, _CLEAR_OVERHEATING_MARGINS = 8.0, 2.0
# A baseline with little wind underestimates the heating by load, so assume at least this much.
_MIN_LOAD_HEATING_K = 6.0

# Model files store `MODEL` and `LOAD` by position, so a new field goes at the end.
# `input_mask` has a bit for each column that the model needs.
MODEL_FIELDS = Fields(
    "bearing.static_model",
    input_mask=0.0,
    scatter_k=0.0,
    intercept_k=0.0,
)
MODEL = MODEL_FIELDS.dtype
# The baseline's top load, or NaN if it had none, and the range of load in which samples count.
LOAD_FIELDS = Fields(
    "bearing.load",
    top=math.nan,
    low=-math.inf,
    high=math.inf,
)
LOAD = LOAD_FIELDS.dtype
CLOCK_FIELDS = Fields(
    "bearing.smoothing_clock",
    time=-math.inf,
    usual_step_s=MAX_STEP_S,
)
CLOCK = CLOCK_FIELDS.dtype


class StaticModels(NamedTuple):
    """These linear models predict one part's temperature from smoothed inputs, best model first."""

    # A `LOAD` for rpm, and one for power.
    loads: Annotated[Floats, ArraySpec(2, LOAD_FIELDS)]
    # The baseline's low and high end of each range-checked series: [2, series, time constant].
    ranges: Annotated[Floats, ArraySpec(2, RANGE_CHECKED_SERIES, TIME_CONSTANTS_S.size)]
    models: Annotated[Floats, ArraySpec("models", MODEL_FIELDS)]
    weights: Annotated[Floats, ArraySpec("models", SOURCE_COLUMNS.size, TIME_CONSTANTS_S.size)]


class SmoothedInputs(NamedTuple):
    """Holds the state of the low-pass filters on the inputs that predict a part's temperature."""

    series: Annotated[Floats, ArraySpec(SOURCE_COLUMNS.size, TIME_CONSTANTS_S.size)]
    clock: Annotated[Floats, ArraySpec(CLOCK_FIELDS)]


def new_smoothed_inputs() -> SmoothedInputs:
    """Return the state of the inputs' low-pass filters before any sample, as after a long gap."""
    series = np.full((SOURCE_COLUMNS.size, TIME_CONSTANTS_S.size), math.nan)
    series[: _EXPONENTS.size] = _GAP_FILL_LOAD
    series[COVERAGE_SERIES] = 0
    return SmoothedInputs(series, CLOCK_FIELDS.new())


@kernel
def smooth(samples: Rows, loads: Floats, state: SmoothedInputs) -> tuple[Floats, Floats]:
    """Low-pass filter the loads and temperatures that predict a part's own, and advance `state`.

    `loads` has a `LOAD` row for rpm and one for power, whose `top` scales them. Return the filtered
    values as [sample, series, time constant], and the duration that each sample covers. Any further
    time since the sample before is treated as a gap.
    """
    smoothed = np.empty((samples.shape[0], *state.series.shape))
    steps_s = np.empty(samples.shape[0])
    clock, series = state.clock.view(CLOCK)[0], state.series
    tops = loads.view(LOAD)
    gains, last_step_s = np.empty(TIME_CONSTANTS_S.size), math.nan
    for row in range(samples.shape[0]):
        elapsed_s, clock.time = samples[row, TIME] - clock.time, samples[row, TIME]
        step_s = min(elapsed_s, _MAX_STEP_GROWTH * clock.usual_step_s, MAX_STEP_S)
        steps_s[row] = clock.usual_step_s = step_s
        if step_s != last_step_s:
            last_step_s = step_s
            for lag in range(TIME_CONSTANTS_S.size):
                gains[lag] = -math.expm1(-step_s / TIME_CONSTANTS_S[lag])
        for index in range(SOURCE_COLUMNS.size):
            value = samples[row, SOURCE_COLUMNS[index]]
            if index == COVERAGE_SERIES:
                value, gap_fill = 1.0, 0.0
            elif index < _EXPONENTS.size:
                share = value / tops[SOURCE_COLUMNS[index] - RPM, 0].top
                if not math.isnan(share):
                    share = _power(min(max(share, 0.0), _MAX_LOAD_SHARE), _EXPONENTS[index])
                value, gap_fill = share, _GAP_FILL_LOAD
            else:
                value = gap_fill = value / TEMPERATURE_SCALE_K
            if math.isnan(value):
                # The best guess for a lost sensor is its last value smoothed over a day.
                value = gap_fill = series[index, LAG_24_H]
            elif math.isnan(series[index, LAG_24_H]):
                series[index] = value
            for lag in range(TIME_CONSTANTS_S.size):
                if elapsed_s > step_s:
                    retained = math.exp((step_s - elapsed_s) / TIME_CONSTANTS_S[lag])
                    series[index, lag] = gap_fill + retained * (series[index, lag] - gap_fill)
                series[index, lag] += gains[lag] * (value - series[index, lag])
                smoothed[row, index, lag] = series[index, lag]
        # The very first sample covers no time before it.
        if elapsed_s == math.inf:
            series[COVERAGE_SERIES] = smoothed[row, COVERAGE_SERIES] = 0.0
    return smoothed, steps_s


@helper
def _power(share: float, exponent: float) -> float:
    """Raise a load to the power 0.5, 1 or 2.

    With `**`, the last bit would depend on whether the compiler can see the exponent.
    """
    return share * share if exponent == 2 else share if exponent == 1 else math.sqrt(share)


@kernel
def sample_weights(samples: Rows, smoothed: Floats, loads: Floats) -> Floats:
    """Return how much each sample counts towards the fit of a temperature model, from 0 to 1.

    The weight is 0 outside the range of rpm, or else of power, that `loads` gives. It is low while
    the part warms up after a gap, which shows in `smoothed`, the inputs as filtered by `smooth`.
    """
    weights = np.empty(samples.shape[0])
    for row in range(samples.shape[0]):
        weights[row] = _sample_weight(samples[row], smoothed[row], loads)
    return weights


@helper
def _sample_weight(sample: Floats, series: Floats, loads: Floats) -> float:
    for column in (RPM, POWER):
        load = loads.view(LOAD)[column - RPM, 0]
        if not math.isnan(sample[column] + load.top):
            if not load.low <= sample[column] <= load.high:
                return 0.0
            break
    return float(series[COVERAGE_SERIES, LAG_90_MIN] ** 4)


@helper
def _extrapolation_error_k(series: Floats, statics: StaticModels, model: int) -> float:
    """Estimate the error that comes from loads and gaps outside the ranges of the baseline."""
    required, extrapolation_error_k = int(statics.models.view(MODEL)[model, 0].input_mask), 0.0
    for lag in range(TIME_CONSTANTS_S.size):
        load_heating_k = outside = 0.0
        for index in range(1, _EXPONENTS.size):
            load_heating_k += statics.weights[model, index, lag]
        for index in range(RANGE_CHECKED_SERIES):
            if index == COVERAGE_SERIES or required >> SOURCE_COLUMNS[index] & 1:
                low, high = statics.ranges[0, index, lag], statics.ranges[1, index, lag]
                outside = max(outside, low - series[index, lag], series[index, lag] - high)
        extrapolation_error_k += outside * max(abs(load_heating_k), _MIN_LOAD_HEATING_K)
    return extrapolation_error_k


@helper
def _expected_temperature(series: Floats, statics: StaticModels, model: int) -> float:
    expected: float = statics.models.view(MODEL)[model, 0].intercept_k
    for index in range(SOURCE_COLUMNS.size):
        for lag in range(TIME_CONSTANTS_S.size):
            if statics.weights[model, index, lag]:
                expected += statics.weights[model, index, lag] * series[index, lag]
    return expected


@kernel
def add_residuals(
    samples: Rows, smoothed: Floats, steps_s: Floats, statics: StaticModels, residuals: Floats
) -> None:
    """Predict each temperature from the other sensors, and write the excess into `residuals`.

    `smoothed` and `steps_s` come from `smooth`, and `residuals` has a `RESIDUAL` row per sample.
    The best model that has the sample's inputs is used. A row that this function filled earlier is
    skipped. A row from the one-step model keeps its excess, but its instantaneous excess is
    replaced. The best model that uses no nearby temperature, which a fault could heat too, fills
    the `no_neighbour` fields.
    """
    models, table = statics.models.view(MODEL), residuals.view(RESIDUAL)
    for row in range(samples.shape[0]):
        sample, series, residual = samples[row], smoothed[row], table[row, 0]
        if residual.lead_s == 0:  # A static model has already filled this row.
            continue
        available, is_first = 0, True
        for column in range(sample.size):
            available |= (not math.isnan(sample[column])) << column
        for index in range(models.shape[0]):
            model = models[index, 0]
            required = int(model.input_mask) | 1 << TEMPERATURE
            if available & required != required or (required & NEIGHBOUR_MASK and not is_first):
                continue
            excess_k = sample[TEMPERATURE] - _expected_temperature(series, statics, index)
            weight = _sample_weight(sample, series, statics.loads)
            extrapolation_error_k = _extrapolation_error_k(series, statics, index)
            if excess_k - _CLEAR_OVERHEATING_MARGINS * extrapolation_error_k > _CLEAR_OVERHEATING_K:
                excess_k -= extrapolation_error_k
            else:
                weight *= max(1 - (extrapolation_error_k / _MAX_EXTRAPOLATION_ERROR_K) ** 2, 0.0)
            if is_first:
                is_first = False
                residual.instant_excess_k = excess_k
                residual.instant_weight = weight
            if math.isnan(residual.excess_k):
                residual.excess_k = excess_k
                residual.weight = weight
                residual.scatter_k = model.scatter_k
                residual.step_s, residual.lead_s = steps_s[row], 0.0
                gain = statics.weights[index, AMBIENT_SERIES].sum()
                residual.ambient_gain = gain / TEMPERATURE_SCALE_K
            if not required & NEIGHBOUR_MASK:
                if weight > 0.5:
                    residual.no_neighbour_excess_k = excess_k
                    residual.no_neighbour_scatter_k = model.scatter_k
                break
