"""Tracks the ageing of a fuel cell stack with an extended Kalman filter.

The state vector is the ageing α (the relative growth of resistance), its rate β and a reversible
loss r. The voltage depends on α + r. Except over a long gap, process noise acts on α through β
alone. It is relative to β and to the time watched, so one value suits a stack that lasts a week and
one that lasts years. r decays with time. A step in voltage, such as the recovery after a stop, goes
into r and so is not taken for ageing. The variances of the sensor's noise and of r are learned
online.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters import extended_kalman
from wearcast_models.kind import UNCHANGED
from wearcast_models.kinds.fuel_cell import load, physics
from wearcast_models.kinds.fuel_cell.physics import StackCurve
from wearcast_models.kinds.fuel_cell.settings import FuelCellSettings, Noise
from wearcast_models.kinds.fuel_cell.state import (
    AGEING,
    RATE,
    REVERSIBLE,
    SCALARS,
    SIZE,
    StackTracker,
)
from wearcast_models.settings import DAY_S, HOUR_S

# The warm-up of the stack and the first excursion of r are over within this time.
LEARNING_S = 12 * HOUR_S
# Losing this fraction of the voltage is the usual definition of a stack's end of life.
_DEFAULT_VOLTAGE_LOSS = 0.1
# The prior on β is wide enough for a stack that wears out in days.
_RATE_STD = 1 / (200 * HOUR_S)
# Noise as a fraction of the voltage: that of a typical sensor, and that of one with five digits.
_INITIAL_NOISE_SHARE, _MIN_NOISE_SHARE = 0.002, 1e-5
# This window estimates the noise to 5%, and still follows its growth with age.
_NOISE_WINDOW_READINGS = 200.0
# The default variance of r weighs as much as a few excursions. A month of readings replaces it.
_REVERSIBLE_PRIOR_S, _REVERSIBLE_WINDOW_S = 3 * DAY_S, 30 * DAY_S
# The window of `sustained_loss` is longer than any glitch, and much shorter than an excursion of r.
SUSTAINED_S = 6 * HOUR_S
# Solving for `end_ageing` costs more than the rest of a reading, so it is done only this often.
_END_REFRESH_S = 60.0
# After a gap longer than a weekend, it is unknown whether the stack ran. One step adds at most a
# week to the time watched.
_LONG_GAP_S, _MAX_WATCHED_STEP_S = 3 * DAY_S, 7 * DAY_S
# In a moving average, one reading counts for at most this much time.
_MAX_READING_SPAN_S = 6 * HOUR_S
# A stack counts as stopped below this fraction of the curve's highest current.
_STOPPED_SHARE = 0.02
# Gaussian noise is this far off once in 16,000 readings, and practically never three times running.
_OUTLIER_SIGMAS, _OUTLIERS_FOR_A_STEP = 4.0, 3
# Above this variance of α + r, the curve is linearised at the reading instead of the prediction.
_MAX_LINEAR_VARIANCE = 0.02**2


class StackFilterConstants(NamedTuple):
    """Holds a fuel cell filter's process noise and end-of-life limits, for compiled code.

    The fields are those of `Noise` and `FuelCellSettings`. An unset limit is NaN.
    """

    rate_wander: float
    reversible_share: float
    reversible_time_s: float
    end_voltage: float
    max_ageing: float


class _OperatingPoint(NamedTuple):
    """Holds a stack's voltage, current and relative temperature at one reading."""

    volts: float
    current_a: float
    temperature_ratio: float


def filter_constants(settings: FuelCellSettings, noise: Noise) -> StackFilterConstants:
    """Collect the filter's constants from a monitor's settings and a model's process noise."""
    limits = settings.end_voltage or math.nan, settings.max_ageing or math.nan
    return StackFilterConstants(
        noise.rate_wander, noise.reversible_share, noise.reversible_time_s, *limits
    )


def set_steady_state_covariance(tracker: StackTracker, constants: StackFilterConstants) -> None:
    """Set a stack's Kalman covariance to the steady state that hourly readings would reach.

    Call it just after the first reading, whose load and noise those readings are assumed to have.
    """
    scalars, slope = tracker.scalars, tracker.scalars["slope"]
    intensity = (constants.rate_wander * _RATE_STD) ** 2 / constants.reversible_time_s + 1e-30
    step = (
        HOUR_S,
        intensity,
        constants.reversible_time_s,
        scalars["reversible_variance"] / slope**2,
    )
    jacobian, noise = np.zeros((2, SIZE, SIZE))
    _linearise(np.zeros(SIZE), jacobian, noise, step)
    # The solver needs β per hour: per second, the matrices span too many orders of magnitude.
    scale = np.array([1.0, HOUR_S, 1.0])
    jacobian, noise = jacobian * np.outer(scale, 1 / scale), noise * np.outer(scale, scale)
    gradient = np.array([slope, 0.0, slope])
    settled = extended_kalman.steady_state_covariance(
        jacobian, noise, gradient, scalars["noise_variance"]
    )
    tracker.covariance[:] = settled / np.outer(scale, scale)


@helper
def transition(mean: Floats, jacobian: Floats, noise: Floats, arguments: Any) -> None:
    """Advance a stack's Kalman mean one step, and fill the Jacobian and process noise in place.

    `arguments` is the step in seconds, the variance that the ageing rate gains per second, and the
    time constant and the stationary variance of the reversible loss.
    """
    step_s, intensity, reversible_time_s, r_variance = arguments
    decay = math.exp(-step_s / reversible_time_s)
    mean[AGEING] += mean[RATE] * step_s
    mean[REVERSIBLE] *= decay
    jacobian[AGEING, AGEING] = jacobian[RATE, RATE] = 1.0
    jacobian[AGEING, RATE] = step_s
    jacobian[REVERSIBLE, REVERSIBLE] = decay
    noise[AGEING, AGEING] = intensity * step_s**3 / 3
    noise[AGEING, RATE] = noise[RATE, AGEING] = intensity * step_s**2 / 2
    noise[RATE, RATE] = intensity * step_s
    noise[REVERSIBLE, REVERSIBLE] = r_variance * (1 - decay * decay)


@helper
def observe(mean: Floats, gradient: Floats, arguments: Any) -> float:
    """Return the voltage that a stack's Kalman mean predicts, and fill its gradient in place.

    `arguments` is the voltage curve, the ageing α at which to linearise it, the current, and the
    temperature ratio from `physics.relative_temperature`.
    """
    curve, tangent_at, current_a, temperature_ratio = arguments
    slope = physics.voltage_slope(curve, tangent_at, current_a, temperature_ratio)
    gradient[AGEING] = gradient[REVERSIBLE] = slope
    past_tangent: float = mean[AGEING] + mean[REVERSIBLE] - tangent_at
    return physics.voltage(curve, tangent_at, current_a, temperature_ratio) + slope * past_tangent


@kernel
def _linearise(mean: Floats, jacobian: Floats, noise: Floats, arguments: Any) -> None:
    transition(mean, jacobian, noise, arguments)


@kernel
def track_rows(
    mean: Floats,
    covariance: Floats,
    memory: Floats,
    curve: StackCurve,
    constants: StackFilterConstants,
    rows: Rows,
) -> int:
    """Kalman-filter a stack's rows of (time, voltage, current, temperature), in place.

    `mean`, `covariance` and `memory` are the arrays of a `StackTracker`. Stop after the row that
    starts the filter, and after any row that changes one of two flags: that the stack has failed,
    or that its load has long been outside the range of `curve`. Return the index of that row, or
    `UNCHANGED` if no row stopped the loop.
    """
    scalars, work = memory.view(SCALARS)[0], extended_kalman.new_workspace(SIZE)
    for index in range(rows.shape[0]):
        time, volts, current_a = rows[index, 0], rows[index, 1], rows[index, 2]
        temperature_ratio = physics.relative_temperature(curve, rows[index, 3])
        point = _OperatingPoint(volts, current_a, temperature_ratio)
        is_running = volts > 0 and current_a > _STOPPED_SHARE * curve.highest_a
        is_on_curve = curve.lowest_a <= current_a <= curve.highest_a
        step_s = 0.0 if math.isnan(scalars.time) else time - scalars.time
        span_s = min(step_s, _MAX_READING_SPAN_S)
        scalars.time = time
        has_changed = is_running and load.update_off_curve(scalars, is_on_curve, span_s)
        if scalars.readings == 0:
            if is_running and is_on_curve:
                _initialise(mean, covariance, scalars, curve, constants, point)
                return index
        else:
            slope = scalars.slope
            r_variance = scalars.reversible_variance / slope**2
            if (
                current_a <= _STOPPED_SHARE * curve.highest_a
                and scalars.since_applied_s > _LONG_GAP_S
            ):
                continue  # The stack is out of service, and does not age.
            scalars.watched_s += min(step_s, _MAX_WATCHED_STEP_S)
            watched_s = scalars.watched_s + constants.reversible_time_s
            rate_squared = mean[RATE] ** 2 + covariance[RATE, RATE]
            intensity = constants.rate_wander**2 * rate_squared / watched_s
            step = (step_s, intensity, constants.reversible_time_s, r_variance)
            extended_kalman.predict(transition, step, mean, covariance, work, SIZE)
            covariance[AGEING, AGEING] += rate_squared * _update_gap(scalars, step_s)
            if (
                is_running
                and load.update_usual_load(scalars, current_a, temperature_ratio, span_s)
                and is_on_curve
            ):
                if _apply_reading(mean, covariance, scalars, curve, work, point):
                    _learn_reversible_variance(mean, covariance, scalars, slope, span_s)
                if time >= scalars.end_refresh_time:
                    _update_end_ageing(mean[AGEING], scalars, curve, constants)
                has_changed |= _update_failure(mean, scalars, r_variance)
        if has_changed:
            return index
    return UNCHANGED


@kernel
def _initialise(
    mean: Floats,
    covariance: Floats,
    scalars: Any,
    curve: StackCurve,
    constants: StackFilterConstants,
    point: _OperatingPoint,
) -> None:
    volts, current_a, temperature_ratio = point
    mean[AGEING] = scalars.initial_ageing = physics.ageing_at(
        curve, volts, current_a, temperature_ratio
    )
    scalars.readings = 1
    scalars.usual_load_a, scalars.recent_load_a, scalars.temperature_ratio = (
        current_a,
        current_a,
        temperature_ratio,
    )
    fresh_v = physics.voltage(curve, 0.0, current_a, temperature_ratio)
    scalars.noise_variance = (_INITIAL_NOISE_SHARE * fresh_v) ** 2
    scalars.reversible_variance = scalars.downside_variance = (
        constants.reversible_share * fresh_v
    ) ** 2
    scalars.measured_v = scalars.expected_v = volts
    # The first reading may be an outlier or be taken during warm-up, so α gets a very wide prior.
    covariance[AGEING, AGEING] = 1.0
    covariance[RATE, RATE] = _RATE_STD**2
    _update_end_ageing(mean[AGEING], scalars, curve, constants)
    covariance[REVERSIBLE, REVERSIBLE] = scalars.reversible_variance / scalars.slope**2


@helper
def _update_gap(scalars: Any, step_s: float) -> float:
    """Extend the gap since the last applied reading, and return the growth of its squared excess.

    The excess is the part beyond `_LONG_GAP_S`, during which the stack may or may not have run.
    """
    before_s = max(scalars.since_applied_s - _LONG_GAP_S, 0.0)
    scalars.since_applied_s += step_s
    return float(max(scalars.since_applied_s - _LONG_GAP_S, 0.0) ** 2 - before_s**2)


@helper
def _apply_reading(
    mean: Floats,
    covariance: Floats,
    scalars: Any,
    curve: StackCurve,
    work: Any,
    point: _OperatingPoint,
) -> bool:
    """Correct the state, unless the reading is an outlier. Return whether it was applied.

    The third outlier in a row on one side is a step. The variance is then widened to admit it.
    """
    (volts, current_a, temperature_ratio), level = point, mean[AGEING] + mean[REVERSIBLE]
    level_variance = (
        covariance[AGEING, AGEING]
        + 2 * covariance[AGEING, REVERSIBLE]
        + covariance[REVERSIBLE, REVERSIBLE]
    )
    tangent_at = level
    if level_variance > _MAX_LINEAR_VARIANCE or scalars.outlier_streak != 0:
        tangent_at = physics.ageing_at(curve, volts, current_a, temperature_ratio)
    while True:
        reading = (curve, tangent_at, current_a, temperature_ratio)
        expected, state_variance = extended_kalman.predict_measurement(
            observe, reading, mean, covariance, work, SIZE
        )
        innovation, noise = volts - expected, scalars.noise_variance
        outlier_limit = _OUTLIER_SIGMAS**2 * (state_variance + noise)
        if not innovation**2 > outlier_limit:
            break
        side = math.copysign(1.0, innovation)
        scalars.outlier_streak = side + (
            scalars.outlier_streak if scalars.outlier_streak * side > 0 else 0.0
        )
        if abs(scalars.outlier_streak) < _OUTLIERS_FOR_A_STEP:
            scalars.measured_v = volts
            _learn_noise(scalars, outlier_limit, state_variance)
            return False
        # A step this early means that the first readings were wrong, so it goes into α, not r.
        stepped = AGEING if scalars.readings <= _OUTLIERS_FOR_A_STEP else REVERSIBLE
        covariance[stepped, stepped] += (tangent_at - level) ** 2
    scalars.outlier_streak = scalars.since_applied_s = 0
    scalars.readings += 1
    extended_kalman.correct(innovation, state_variance + noise, mean, covariance, work, SIZE)
    scalars.measured_v = volts
    scalars.expected_v = volts - innovation * noise / (state_variance + noise)
    _learn_noise(scalars, innovation**2, state_variance)
    return True


@helper
def _learn_noise(scalars: Any, squared_innovation: float, state_variance: float) -> None:
    """Adapt the sensor's variance so that normalised innovations tend to unit size.

    Each innovation counts in proportion to the sensor's fraction of its variance.
    """
    noise = scalars.noise_variance
    weight = noise / (state_variance + noise) / min(scalars.readings + 3, _NOISE_WINDOW_READINGS)
    noise *= 1 + weight * (squared_innovation / (state_variance + noise) - 1)
    scalars.noise_variance = max(noise, (_MIN_NOISE_SHARE * scalars.expected_v) ** 2)


@helper
def _learn_reversible_variance(
    mean: Floats, covariance: Floats, scalars: Any, slope: float, span_s: float
) -> None:
    """Update the moving averages of r and of its variances, and `initial_ageing` while learning."""
    scalars.sustained_loss += (
        span_s / (span_s + SUSTAINED_S) * (mean[REVERSIBLE] - scalars.sustained_loss)
    )
    observed = slope**2 * (mean[REVERSIBLE] ** 2 + covariance[REVERSIBLE, REVERSIBLE])
    observed = min(observed, _OUTLIER_SIGMAS**2 * scalars.reversible_variance)
    share = span_s / min(scalars.running_s + _REVERSIBLE_PRIOR_S, _REVERSIBLE_WINDOW_S)
    scalars.reversible_variance += share * (observed - scalars.reversible_variance)
    downside = min(
        2 * (slope * max(scalars.sustained_loss, 0.0)) ** 2,
        _OUTLIER_SIGMAS**2 * scalars.reversible_variance,
    )
    scalars.downside_variance += share * (downside - scalars.downside_variance)
    if scalars.watched_s < LEARNING_S:
        scalars.initial_ageing = mean[AGEING]


@kernel
def _update_end_ageing(
    ageing: float, scalars: Any, curve: StackCurve, constants: StackFilterConstants
) -> None:
    """Compute the α that ends life, and the slope ∂V/∂α, at the usual load and temperature."""
    usual_load_a, temperature_ratio = scalars.usual_load_a, scalars.temperature_ratio
    end_v, end = constants.end_voltage, constants.max_ageing
    if math.isnan(end_v) and math.isnan(end):
        # A stack that is already worn when first seen is judged against the curve.
        fresh_v = physics.voltage(
            curve, min(scalars.initial_ageing, 0.0), usual_load_a, temperature_ratio
        )
        end_v = (1 - _DEFAULT_VOLTAGE_LOSS) * fresh_v
    if not math.isnan(end_v):
        by_voltage = physics.ageing_at(curve, end_v, usual_load_a, temperature_ratio)
        end = by_voltage if math.isnan(end) else min(end, by_voltage)
    scalars.slope = physics.voltage_slope(curve, min(ageing, end), usual_load_a, temperature_ratio)
    scalars.end_ageing, scalars.end_refresh_time = end, scalars.time + _END_REFRESH_S


@helper
def _update_failure(mean: Floats, scalars: Any, r_variance: float) -> bool:
    """Set or clear `has_failed`, with hysteresis, and return whether it changed."""
    margin = scalars.end_ageing - mean[AGEING] - scalars.sustained_loss
    if scalars.has_failed:
        # A recovery alone does not bring a stack back: the trend must be clear of the limit too.
        margin = min(margin, scalars.end_ageing - mean[AGEING])
        flips = margin > 0 and margin**2 > r_variance
    else:
        flips = (
            margin <= 0 and scalars.running_s >= HOUR_S and scalars.readings > _OUTLIERS_FOR_A_STEP
        )
    if flips:
        scalars.has_failed = 1 - scalars.has_failed
    return bool(flips)
