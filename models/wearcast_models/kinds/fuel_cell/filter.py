"""Tracks ageing α, its rate β and a reversible loss r, from a voltage that depends on α + r.

Process noise acts on α through β alone. It is relative to β and to the time watched, so one value
suits a stack that lasts a week and one that lasts years. r fades with time; a step in voltage,
such as the recovery after a stop, goes into r and so is not taken for ageing. The sensor's noise
and the size of r are learned as the readings come.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters import extended_kalman
from wearcast_models.kind import UNCHANGED
from wearcast_models.kinds.fuel_cell import physics
from wearcast_models.kinds.fuel_cell.physics import HIGHEST, LOWEST, StackCurve
from wearcast_models.kinds.fuel_cell.settings import FuelCellSettings, Noise
from wearcast_models.settings import DAY_S, HOUR_S

AGEING, RATE, REVERSIBLE = range(3)
SIZE = 3

# The places in `Tracker.memory`.
(
    TIME,
    WATCHED_S,
    SILENT_S,  # Since the last reading that was applied.
    READINGS,  # How many were applied.
    RUNNING_S,
    RECENT_LOAD_A,
    LOAD_A,  # The usual load, the temperature there, and the ageing that ends life there.
    WARMTH,
    END_AGEING,
    END_DUE,
    FIRST_LEVEL,  # α + r as first seen.
    NOISE_VARIANCE,  # In V².
    SLOPE,  # ∂V/∂α at the usual load.
    SWING_VARIANCE,  # Of r, in V² at the usual load.
    SUSTAINED,  # r, averaged over hours.
    SURPRISES,  # Readings in a row that were far off to one side, with that side's sign.
    OFF_CURVE_S,  # Time run at loads that the curve does not cover, less time run on it.
    IS_OFF_CURVE,
    HAS_FAILED,
    MEASURED_V,
    EXPECTED_V,
) = range(21)

# The places in the constants.
WANDER, SWING_SHARE, SWING_TIME, END_VOLTAGE, MAX_AGEING = range(5)

LEARNING_S = 12 * HOUR_S
OFF_CURVE_PATIENCE_S = DAY_S
_DEFAULT_VOLTAGE_LOSS = 0.1
# Wide enough for a stack that is spent in days.
_RATE_STD = 1 / (200 * HOUR_S)
_FIRST_NOISE_SHARE = 0.002
_LEAST_NOISE_SHARE = 1e-5
_NOISE_MEMORY_READINGS = 200.0
_SWING_PRIOR_S = 3 * DAY_S
_SWING_MEMORY_S = 30 * DAY_S
_LOAD_MEMORY_S = 3.5 * DAY_S
SUSTAINED_S = 6 * HOUR_S
_END_REFRESH_S = 60.0
_LONG_SILENCE_S = 3 * DAY_S
_LONGEST_WATCHED_STEP_S = 7 * DAY_S
# No reading stands for longer than this in an average.
_LONGEST_READING_S = 6 * HOUR_S
# Below these shares of the curve's range and of the usual load, voltage says little of ageing.
_STOPPED_SHARE = 0.02
_IDLE_SHARE = 0.25
_SURPRISE_SIGMAS = 4.0
_SURPRISES_IN_A_STEP = 3
# With α + r less certain than this, the tangent is taken at the reading, not at the prediction.
_LINEAR_VARIANCE = 0.02**2


@dataclass(slots=True)
class Tracker:
    mean: Floats
    covariance: Floats
    memory: Floats


def new_tracker() -> Tracker:
    memory = np.zeros(EXPECTED_V + 1)
    memory[TIME] = math.nan
    return Tracker(np.zeros(SIZE), np.zeros((SIZE, SIZE)), memory)


def filter_constants(settings: FuelCellSettings, noise: Noise) -> Floats:
    limits = [settings.end_voltage or math.nan, settings.max_ageing or math.nan]
    return np.array([noise.rate_wander, noise.reversible_share, noise.reversible_time_s, *limits])


def settle_covariance(tracker: Tracker, constants: Floats) -> None:
    """Put the covariance at the Riccati steady state, for hourly readings like the first."""
    memory, work = tracker.memory, [np.zeros((SIZE, SIZE)) for _ in range(2)]
    slope = memory[SLOPE]
    intensity = (constants[WANDER] * _RATE_STD) ** 2 / constants[SWING_TIME] + 1e-30
    step = (HOUR_S, intensity, constants[SWING_TIME], memory[SWING_VARIANCE] / slope**2)
    _linearise(np.zeros(SIZE), work[0], work[1], step)
    # The solver needs β per hour: per second, the matrices span too many orders of magnitude.
    scale = np.array([1.0, HOUR_S, 1.0])
    jacobian, noise = work[0] * np.outer(scale, 1 / scale), work[1] * np.outer(scale, scale)
    gradient = np.array([slope, 0.0, slope])
    settled = extended_kalman.steady_state_covariance(
        jacobian, noise, gradient, memory[NOISE_VARIANCE]
    )
    tracker.covariance[:] = settled / np.outer(scale, scale)


@helper
def transition(mean: Floats, jacobian: Floats, noise: Floats, arguments: Any) -> None:
    step_s, intensity, swing_time_s, swing_variance = arguments
    kept = math.exp(-step_s / swing_time_s)
    mean[AGEING] += mean[RATE] * step_s
    mean[REVERSIBLE] *= kept
    jacobian[AGEING, AGEING] = jacobian[RATE, RATE] = 1.0
    jacobian[AGEING, RATE] = step_s
    jacobian[REVERSIBLE, REVERSIBLE] = kept
    noise[AGEING, AGEING] = intensity * step_s**3 / 3
    noise[AGEING, RATE] = noise[RATE, AGEING] = intensity * step_s**2 / 2
    noise[RATE, RATE] = intensity * step_s
    noise[REVERSIBLE, REVERSIBLE] = swing_variance * (1 - kept * kept)


@helper
def observe(mean: Floats, gradient: Floats, arguments: Any) -> float:
    curve, tangent_at, current_a, warmth = arguments
    slope = physics.voltage_slope(curve, tangent_at, current_a, warmth)
    gradient[AGEING] = gradient[REVERSIBLE] = slope
    beyond: float = mean[AGEING] + mean[REVERSIBLE] - tangent_at
    return physics.voltage(curve, tangent_at, current_a, warmth) + slope * beyond


@kernel
def _linearise(mean: Floats, jacobian: Floats, noise: Floats, arguments: Any) -> None:
    transition(mean, jacobian, noise, arguments)


@kernel
def track_rows(
    mean: Floats,
    covariance: Floats,
    memory: Floats,
    curve: StackCurve,
    constants: Floats,
    rows: Rows,
) -> int:
    """Stop after the first reading applied, and after any that changes what is to be reported."""
    work = extended_kalman.new_workspace(SIZE)
    for index in range(rows.shape[0]):
        time, volts, current_a = rows[index, 0], rows[index, 1], rows[index, 2]
        warmth = physics.relative_temperature(curve, rows[index, 3])
        is_running = volts > 0 and current_a > _STOPPED_SHARE * curve[HIGHEST]
        is_on_curve = curve[LOWEST] <= current_a <= curve[HIGHEST]
        step_s = 0.0 if math.isnan(memory[TIME]) else time - memory[TIME]
        span_s = min(step_s, _LONGEST_READING_S)
        memory[TIME] = time
        has_changed = is_running and _note_range(memory, is_on_curve, span_s)
        if memory[READINGS] == 0:
            if is_running and is_on_curve:
                _start(mean, covariance, memory, curve, constants, volts, current_a, warmth)
                return index
        else:
            slope = memory[SLOPE]
            swing_variance = memory[SWING_VARIANCE] / slope**2
            if current_a <= _STOPPED_SHARE * curve[HIGHEST] and memory[SILENT_S] > _LONG_SILENCE_S:
                continue  # It is laid up, and does not age.
            memory[WATCHED_S] += min(step_s, _LONGEST_WATCHED_STEP_S)
            watched_s = memory[WATCHED_S] + constants[SWING_TIME]
            rate_squared = mean[RATE] ** 2 + covariance[RATE, RATE]
            intensity = constants[WANDER] ** 2 * rate_squared / watched_s
            step = (step_s, intensity, constants[SWING_TIME], swing_variance)
            extended_kalman.predict(transition, step, mean, covariance, work, SIZE)
            covariance[AGEING, AGEING] += rate_squared * _note_silence(memory, step_s)
            if is_running and _note_load(memory, current_a, warmth, span_s) and is_on_curve:
                if _apply(mean, covariance, memory, curve, work, volts, current_a, warmth):
                    _learn_swings(mean, covariance, memory, slope, span_s)
                if time >= memory[END_DUE]:
                    _place_end(mean[AGEING], memory, curve, constants)
                has_changed |= _judge(mean, memory, swing_variance)
        if has_changed:
            return index
    return UNCHANGED


@kernel
def _start(
    mean: Floats,
    covariance: Floats,
    memory: Floats,
    curve: StackCurve,
    constants: Floats,
    volts: float,
    current_a: float,
    warmth: float,
) -> None:
    mean[AGEING] = memory[FIRST_LEVEL] = physics.ageing_at(curve, volts, current_a, warmth)
    memory[READINGS] = 1
    memory[LOAD_A], memory[RECENT_LOAD_A], memory[WARMTH] = current_a, current_a, warmth
    fresh_v = physics.voltage(curve, 0.0, current_a, warmth)
    memory[NOISE_VARIANCE] = (_FIRST_NOISE_SHARE * fresh_v) ** 2
    memory[SWING_VARIANCE] = (constants[SWING_SHARE] * fresh_v) ** 2
    memory[MEASURED_V] = memory[EXPECTED_V] = volts
    # A first reading may be wild or taken while warming up, so α is left almost free.
    covariance[AGEING, AGEING] = 1.0
    covariance[RATE, RATE] = _RATE_STD**2
    _place_end(mean[AGEING], memory, curve, constants)
    covariance[REVERSIBLE, REVERSIBLE] = memory[SWING_VARIANCE] / memory[SLOPE] ** 2


@helper
def _note_silence(memory: Floats, step_s: float) -> float:
    """Growth in the square of the time for which nobody knows whether the stack ran."""
    before_s = max(memory[SILENT_S] - _LONG_SILENCE_S, 0.0)
    memory[SILENT_S] += step_s
    return float(max(memory[SILENT_S] - _LONG_SILENCE_S, 0.0) ** 2 - before_s**2)


@helper
def _note_range(memory: Floats, is_on_curve: bool, span_s: float) -> bool:
    debt_s = memory[OFF_CURVE_S] + (-10 * span_s if is_on_curve else span_s)
    memory[OFF_CURVE_S] = min(max(debt_s, 0.0), OFF_CURVE_PATIENCE_S)
    flips = debt_s <= 0 if memory[IS_OFF_CURVE] else debt_s >= OFF_CURVE_PATIENCE_S
    if flips:
        memory[IS_OFF_CURVE] = 1 - memory[IS_OFF_CURVE]
    return bool(flips)


@helper
def _note_load(memory: Floats, current_a: float, warmth: float, span_s: float) -> bool:
    """Update the usual load, and say whether this reading is under enough load to be used."""
    is_loaded = current_a > _IDLE_SHARE * memory[RECENT_LOAD_A]
    # Idling counts a little, or a stack that is turned down for good would never be read again.
    span_s *= 1.0 if is_loaded else 0.02
    memory[RUNNING_S] += span_s
    share = span_s / (min(memory[RUNNING_S], _LOAD_MEMORY_S) + 1e-9)
    memory[RECENT_LOAD_A] += share * (current_a - memory[RECENT_LOAD_A])
    # Averaged twice, or a daily cycle would move the limit by more than weeks of ageing do.
    second_share = span_s / (min((memory[RUNNING_S] + 3 * span_s) / 4, _LOAD_MEMORY_S) + 1e-9)
    memory[LOAD_A] += second_share * (memory[RECENT_LOAD_A] - memory[LOAD_A])
    memory[WARMTH] += share * (warmth - memory[WARMTH])
    return bool(is_loaded)


@helper
def _apply(
    mean: Floats,
    covariance: Floats,
    memory: Floats,
    curve: StackCurve,
    work: Any,
    volts: float,
    current_a: float,
    warmth: float,
) -> bool:
    """Correct the state, unless the reading is a lone outlier. Return whether it was applied."""
    level = mean[AGEING] + mean[REVERSIBLE]
    level_variance = (
        covariance[AGEING, AGEING]
        + 2 * covariance[AGEING, REVERSIBLE]
        + covariance[REVERSIBLE, REVERSIBLE]
    )
    tangent_at = level
    if level_variance > _LINEAR_VARIANCE or memory[SURPRISES] != 0:
        tangent_at = physics.ageing_at(curve, volts, current_a, warmth)
    while True:
        reading = (curve, tangent_at, current_a, warmth)
        expected, spread = extended_kalman.compare(observe, reading, mean, covariance, work, SIZE)
        innovation, noise = volts - expected, memory[NOISE_VARIANCE]
        most = _SURPRISE_SIGMAS**2 * (spread + noise)
        if not innovation**2 > most:
            break
        side = math.copysign(1.0, innovation)
        memory[SURPRISES] = side + (memory[SURPRISES] if memory[SURPRISES] * side > 0 else 0.0)
        if abs(memory[SURPRISES]) < _SURPRISES_IN_A_STEP:
            memory[MEASURED_V] = volts
            _learn_noise(memory, most, spread)
            return False
        # So early, it is the first readings that were wrong.
        stepped = AGEING if memory[READINGS] <= _SURPRISES_IN_A_STEP else REVERSIBLE
        covariance[stepped, stepped] += (tangent_at - level) ** 2
    memory[SURPRISES] = memory[SILENT_S] = 0
    memory[READINGS] += 1
    extended_kalman.correct(innovation, spread + noise, mean, covariance, work, SIZE)
    memory[MEASURED_V] = volts
    memory[EXPECTED_V] = volts - innovation * noise / (spread + noise)
    _learn_noise(memory, innovation**2, spread)
    return True


@helper
def _learn_noise(memory: Floats, squared_innovation: float, spread: float) -> None:
    """Scale the noise towards innovations of unit size, as far as they are the sensor's."""
    noise = memory[NOISE_VARIANCE]
    weight = noise / (spread + noise) / min(memory[READINGS] + 3, _NOISE_MEMORY_READINGS)
    noise *= 1 + weight * (squared_innovation / (spread + noise) - 1)
    memory[NOISE_VARIANCE] = max(noise, (_LEAST_NOISE_SHARE * memory[EXPECTED_V]) ** 2)


@helper
def _learn_swings(
    mean: Floats, covariance: Floats, memory: Floats, slope: float, span_s: float
) -> None:
    memory[SUSTAINED] += span_s / (span_s + SUSTAINED_S) * (mean[REVERSIBLE] - memory[SUSTAINED])
    seen = slope**2 * (mean[REVERSIBLE] ** 2 + covariance[REVERSIBLE, REVERSIBLE])
    seen = min(seen, _SURPRISE_SIGMAS**2 * memory[SWING_VARIANCE])
    share = span_s / min(memory[RUNNING_S] + _SWING_PRIOR_S, _SWING_MEMORY_S)
    memory[SWING_VARIANCE] += share * (seen - memory[SWING_VARIANCE])
    if memory[WATCHED_S] < LEARNING_S:
        memory[FIRST_LEVEL] = mean[AGEING]


@kernel
def _place_end(ageing: float, memory: Floats, curve: StackCurve, constants: Floats) -> None:
    load_a, warmth = memory[LOAD_A], memory[WARMTH]
    end_v, end = constants[END_VOLTAGE], constants[MAX_AGEING]
    if math.isnan(end_v) and math.isnan(end):
        # A stack that is already worn when first seen is judged against the curve.
        fresh_v = physics.voltage(curve, min(memory[FIRST_LEVEL], 0.0), load_a, warmth)
        end_v = (1 - _DEFAULT_VOLTAGE_LOSS) * fresh_v
    if not math.isnan(end_v):
        by_voltage = physics.ageing_at(curve, end_v, load_a, warmth)
        end = by_voltage if math.isnan(end) else min(end, by_voltage)
    memory[SLOPE] = physics.voltage_slope(curve, min(ageing, end), load_a, warmth)
    memory[END_AGEING], memory[END_DUE] = end, memory[TIME] + _END_REFRESH_S


@helper
def _judge(mean: Floats, memory: Floats, swing_variance: float) -> bool:
    """Set or clear the failure, and return whether that changed."""
    margin = memory[END_AGEING] - mean[AGEING] - memory[SUSTAINED]
    if memory[HAS_FAILED]:
        # A recovery alone does not bring a stack back: the trend must be clear of the limit too.
        margin = min(margin, memory[END_AGEING] - mean[AGEING])
        flips = margin > 0 and margin**2 > swing_variance
    else:
        flips = (
            margin <= 0 and memory[RUNNING_S] >= HOUR_S and memory[READINGS] > _SURPRISES_IN_A_STEP
        )
    if flips:
        memory[HAS_FAILED] = 1 - memory[HAS_FAILED]
    return bool(flips)
