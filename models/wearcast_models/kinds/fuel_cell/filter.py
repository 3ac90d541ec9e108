"""Tracks ageing α, its rate β and a reversible loss r, from a voltage that depends on α + r.

Process noise acts on α through β alone. It is relative to β and to the time watched, so one value
suits a stack that lasts a week and one that lasts years. r fades with time; a step in voltage,
such as the recovery after a stop, goes into r and so is not taken for ageing. The sensor's noise
and the size of r are learned as the readings come.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Rows, float_record
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters import extended_kalman
from wearcast_models.kind import UNCHANGED
from wearcast_models.kinds.fuel_cell import physics
from wearcast_models.kinds.fuel_cell.physics import StackCurve
from wearcast_models.kinds.fuel_cell.settings import FuelCellSettings, Noise
from wearcast_models.settings import DAY_S, HOUR_S

AGEING, RATE, REVERSIBLE = range(3)
SIZE = 3

MEMORY = float_record(
    # Silence is the time since the last reading that was applied, and `readings` counts those.
    *("time", "watched_s", "silent_s", "readings", "running_s", "recent_load_a"),
    # The usual load, the temperature there, the ageing that ends life there, and when to renew it.
    *("load_a", "warmth", "end_ageing", "end_due"),
    # α + r as first seen; the sensor's noise in V²; ∂V/∂α at the usual load; r's variance in V².
    *("first_level", "noise_variance", "slope", "swing_variance"),
    # r, averaged over hours; and readings in a row that were far off to one side, with its sign.
    *("sustained", "surprises"),
    # Time run at loads that the curve does not cover, less time run on it.
    *("off_curve_s", "is_off_curve", "has_failed", "measured_v", "expected_v"),
    # The variance in V² that the sustained loss would have if it swung both ways as it does towards
    # failure. Recoveries make up much of r, and they fail no stack.
    "dip_variance",
)

# Warming up and the first swing are over by then.
LEARNING_S = 12 * HOUR_S
# A daily peak off the curve is repaid, tenfold as fast, before it adds up to this.
OFF_CURVE_PATIENCE_S, _OFF_CURVE_REPAYMENT = DAY_S, 10
# The usual definition of a stack's end of life.
_DEFAULT_VOLTAGE_LOSS = 0.1
# Wide enough for a stack that is spent in days.
_RATE_STD = 1 / (200 * HOUR_S)
# Shares of the voltage: a usual sensor's noise, and that of one with five digits.
_FIRST_NOISE_SHARE, _MIN_NOISE_SHARE = 0.002, 1e-5
# The noise is then known to 5%, and still follows its growth with age.
_NOISE_MEMORY_READINGS = 200.0
# The default size of swings counts for a few of them, and a month holds enough to replace it.
_SWING_PRIOR_S, _SWING_MEMORY_S = 3 * DAY_S, 30 * DAY_S
# Applied twice, which makes a week.
_LOAD_MEMORY_S = 3.5 * DAY_S
# Longer than any glitch, and well under a swing.
SUSTAINED_S = 6 * HOUR_S
# Solving for the limit costs more than the rest of a reading.
_END_REFRESH_S = 60.0
# Longer than a weekend, after which nobody knows whether the stack ran.
_LONG_SILENCE_S, _LONGEST_WATCHED_STEP_S = 3 * DAY_S, 7 * DAY_S
# No reading stands for longer than this in an average.
_LONGEST_READING_S = 6 * HOUR_S
# Below these shares of the curve's range and of the usual load, voltage says little of ageing.
_STOPPED_SHARE, _IDLE_SHARE = 0.02, 0.25
# Idling counts a little, or a stack that is turned down for good would never be read again.
_IDLE_WEIGHT = 0.02
# Noise is this far off once in 16,000 readings, and practically never three times running.
_SURPRISE_SIGMAS, _SURPRISES_IN_A_STEP = 4.0, 3
# With α + r less certain than this, the tangent is taken at the reading, not at the prediction.
_LINEAR_VARIANCE = 0.02**2


class Constants(NamedTuple):
    """The `Noise`, and the two limits of life, NaN where unset."""

    wander: float
    swing_share: float
    swing_time_s: float
    end_voltage: float
    max_ageing: float


class _OperatingPoint(NamedTuple):
    volts: float
    current_a: float
    warmth: float


@dataclass(slots=True)
class Tracker:
    mean: Floats
    covariance: Floats
    memory: Floats

    def __post_init__(self) -> None:
        if self.memory.nbytes < MEMORY.itemsize:
            # As the first release stored it.
            self.memory = np.append(self.memory, 0.0)
            self.known["dip_variance"] = self.known["swing_variance"]

    @property
    def known(self) -> Any:
        """The memory, by name."""
        return self.memory.view(MEMORY)[0]


def new_tracker() -> Tracker:
    tracker = Tracker(np.zeros(SIZE), np.zeros((SIZE, SIZE)), np.zeros(1, MEMORY).view(float))
    tracker.known["time"] = math.nan
    return tracker


def free_level(tracker: Tracker) -> None:
    """Let the next readings set α anew. Its rate, and all that was learned of the noise, stay."""
    tracker.covariance[AGEING, :] = tracker.covariance[:, AGEING] = 0.0
    tracker.covariance[AGEING, AGEING] = 1.0


def filter_constants(settings: FuelCellSettings, noise: Noise) -> Constants:
    limits = settings.end_voltage or math.nan, settings.max_ageing or math.nan
    return Constants(noise.rate_wander, noise.reversible_share, noise.reversible_time_s, *limits)


def settle_covariance(tracker: Tracker, constants: Constants) -> None:
    """Put the covariance at the Riccati steady state, for hourly readings like the first."""
    known, slope = tracker.known, tracker.known["slope"]
    intensity = (constants.wander * _RATE_STD) ** 2 / constants.swing_time_s + 1e-30
    step = (HOUR_S, intensity, constants.swing_time_s, known["swing_variance"] / slope**2)
    jacobian, noise = np.zeros((2, SIZE, SIZE))
    _linearise(np.zeros(SIZE), jacobian, noise, step)
    # The solver needs β per hour: per second, the matrices span too many orders of magnitude.
    scale = np.array([1.0, HOUR_S, 1.0])
    jacobian, noise = jacobian * np.outer(scale, 1 / scale), noise * np.outer(scale, scale)
    gradient = np.array([slope, 0.0, slope])
    settled = extended_kalman.steady_state_covariance(
        jacobian, noise, gradient, known["noise_variance"]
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
    stored: Floats,
    curve: StackCurve,
    constants: Constants,
    rows: Rows,
) -> int:
    """Stop after the first reading applied, and after any that changes what is to be reported."""
    memory, work = stored.view(MEMORY)[0], extended_kalman.new_workspace(SIZE)
    for index in range(rows.shape[0]):
        time, volts, current_a = rows[index, 0], rows[index, 1], rows[index, 2]
        warmth = physics.relative_temperature(curve, rows[index, 3])
        point = _OperatingPoint(volts, current_a, warmth)
        is_running = volts > 0 and current_a > _STOPPED_SHARE * curve.highest_a
        is_on_curve = curve.lowest_a <= current_a <= curve.highest_a
        step_s = 0.0 if math.isnan(memory.time) else time - memory.time
        span_s = min(step_s, _LONGEST_READING_S)
        memory.time = time
        has_changed = is_running and _note_range(memory, is_on_curve, span_s)
        if memory.readings == 0:
            if is_running and is_on_curve:
                _start(mean, covariance, memory, curve, constants, point)
                return index
        else:
            slope = memory.slope
            swing_variance = memory.swing_variance / slope**2
            if current_a <= _STOPPED_SHARE * curve.highest_a and memory.silent_s > _LONG_SILENCE_S:
                continue  # It is laid up, and does not age.
            memory.watched_s += min(step_s, _LONGEST_WATCHED_STEP_S)
            watched_s = memory.watched_s + constants.swing_time_s
            rate_squared = mean[RATE] ** 2 + covariance[RATE, RATE]
            intensity = constants.wander**2 * rate_squared / watched_s
            step = (step_s, intensity, constants.swing_time_s, swing_variance)
            extended_kalman.predict(transition, step, mean, covariance, work, SIZE)
            covariance[AGEING, AGEING] += rate_squared * _note_silence(memory, step_s)
            if is_running and _note_load(memory, current_a, warmth, span_s) and is_on_curve:
                if _apply(mean, covariance, memory, curve, work, point):
                    _learn_swings(mean, covariance, memory, slope, span_s)
                if time >= memory.end_due:
                    _place_end(mean[AGEING], memory, curve, constants)
                has_changed |= _judge(mean, memory, swing_variance)
        if has_changed:
            return index
    return UNCHANGED


@kernel
def _start(
    mean: Floats,
    covariance: Floats,
    memory: Any,
    curve: StackCurve,
    constants: Constants,
    point: _OperatingPoint,
) -> None:
    volts, current_a, warmth = point
    mean[AGEING] = memory.first_level = physics.ageing_at(curve, volts, current_a, warmth)
    memory.readings = 1
    memory.load_a, memory.recent_load_a, memory.warmth = current_a, current_a, warmth
    fresh_v = physics.voltage(curve, 0.0, current_a, warmth)
    memory.noise_variance = (_FIRST_NOISE_SHARE * fresh_v) ** 2
    memory.swing_variance = memory.dip_variance = (constants.swing_share * fresh_v) ** 2
    memory.measured_v = memory.expected_v = volts
    # A first reading may be wild or taken while warming up, so α is left almost free.
    covariance[AGEING, AGEING] = 1.0
    covariance[RATE, RATE] = _RATE_STD**2
    _place_end(mean[AGEING], memory, curve, constants)
    covariance[REVERSIBLE, REVERSIBLE] = memory.swing_variance / memory.slope**2


@helper
def _note_silence(memory: Any, step_s: float) -> float:
    """Growth in the square of the time for which nobody knows whether the stack ran."""
    before_s = max(memory.silent_s - _LONG_SILENCE_S, 0.0)
    memory.silent_s += step_s
    return float(max(memory.silent_s - _LONG_SILENCE_S, 0.0) ** 2 - before_s**2)


@helper
def _note_range(memory: Any, is_on_curve: bool, span_s: float) -> bool:
    debt_s = memory.off_curve_s + (-_OFF_CURVE_REPAYMENT * span_s if is_on_curve else span_s)
    memory.off_curve_s = min(max(debt_s, 0.0), OFF_CURVE_PATIENCE_S)
    flips = debt_s <= 0 if memory.is_off_curve else debt_s >= OFF_CURVE_PATIENCE_S
    if flips:
        memory.is_off_curve = 1 - memory.is_off_curve
    return bool(flips)


@helper
def _note_load(memory: Any, current_a: float, warmth: float, span_s: float) -> bool:
    """Update the usual load, and say whether this reading is under enough load to be used."""
    is_loaded = current_a > _IDLE_SHARE * memory.recent_load_a
    span_s *= 1.0 if is_loaded else _IDLE_WEIGHT
    memory.running_s += span_s
    share = span_s / (min(memory.running_s, _LOAD_MEMORY_S) + 1e-9)
    memory.recent_load_a += share * (current_a - memory.recent_load_a)
    # Averaged twice, or a daily cycle would move the limit by more than weeks of ageing do.
    second_share = span_s / (min((memory.running_s + 3 * span_s) / 4, _LOAD_MEMORY_S) + 1e-9)
    memory.load_a += second_share * (memory.recent_load_a - memory.load_a)
    memory.warmth += share * (warmth - memory.warmth)
    return bool(is_loaded)


@helper
def _apply(
    mean: Floats,
    covariance: Floats,
    memory: Any,
    curve: StackCurve,
    work: Any,
    point: _OperatingPoint,
) -> bool:
    """Correct the state, unless the reading is a lone outlier. Return whether it was applied."""
    (volts, current_a, warmth), level = point, mean[AGEING] + mean[REVERSIBLE]
    level_variance = (
        covariance[AGEING, AGEING]
        + 2 * covariance[AGEING, REVERSIBLE]
        + covariance[REVERSIBLE, REVERSIBLE]
    )
    tangent_at = level
    if level_variance > _LINEAR_VARIANCE or memory.surprises != 0:
        tangent_at = physics.ageing_at(curve, volts, current_a, warmth)
    while True:
        reading = (curve, tangent_at, current_a, warmth)
        expected, spread = extended_kalman.compare(observe, reading, mean, covariance, work, SIZE)
        innovation, noise = volts - expected, memory.noise_variance
        most = _SURPRISE_SIGMAS**2 * (spread + noise)
        if not innovation**2 > most:
            break
        side = math.copysign(1.0, innovation)
        memory.surprises = side + (memory.surprises if memory.surprises * side > 0 else 0.0)
        if abs(memory.surprises) < _SURPRISES_IN_A_STEP:
            memory.measured_v = volts
            _learn_noise(memory, most, spread)
            return False
        # So early, it is the first readings that were wrong.
        stepped = AGEING if memory.readings <= _SURPRISES_IN_A_STEP else REVERSIBLE
        covariance[stepped, stepped] += (tangent_at - level) ** 2
    memory.surprises = memory.silent_s = 0
    memory.readings += 1
    extended_kalman.correct(innovation, spread + noise, mean, covariance, work, SIZE)
    memory.measured_v = volts
    memory.expected_v = volts - innovation * noise / (spread + noise)
    _learn_noise(memory, innovation**2, spread)
    return True


@helper
def _learn_noise(memory: Any, squared_innovation: float, spread: float) -> None:
    """Scale the noise towards innovations of unit size, as far as they are the sensor's."""
    noise = memory.noise_variance
    weight = noise / (spread + noise) / min(memory.readings + 3, _NOISE_MEMORY_READINGS)
    noise *= 1 + weight * (squared_innovation / (spread + noise) - 1)
    memory.noise_variance = max(noise, (_MIN_NOISE_SHARE * memory.expected_v) ** 2)


@helper
def _learn_swings(
    mean: Floats, covariance: Floats, memory: Any, slope: float, span_s: float
) -> None:
    memory.sustained += span_s / (span_s + SUSTAINED_S) * (mean[REVERSIBLE] - memory.sustained)
    seen = slope**2 * (mean[REVERSIBLE] ** 2 + covariance[REVERSIBLE, REVERSIBLE])
    seen = min(seen, _SURPRISE_SIGMAS**2 * memory.swing_variance)
    share = span_s / min(memory.running_s + _SWING_PRIOR_S, _SWING_MEMORY_S)
    memory.swing_variance += share * (seen - memory.swing_variance)
    dip = min(
        2 * (slope * max(memory.sustained, 0.0)) ** 2, _SURPRISE_SIGMAS**2 * memory.swing_variance
    )
    memory.dip_variance += share * (dip - memory.dip_variance)
    if memory.watched_s < LEARNING_S:
        memory.first_level = mean[AGEING]


@kernel
def _place_end(ageing: float, memory: Any, curve: StackCurve, constants: Constants) -> None:
    load_a, warmth = memory.load_a, memory.warmth
    end_v, end = constants.end_voltage, constants.max_ageing
    if math.isnan(end_v) and math.isnan(end):
        # A stack that is already worn when first seen is judged against the curve.
        fresh_v = physics.voltage(curve, min(memory.first_level, 0.0), load_a, warmth)
        end_v = (1 - _DEFAULT_VOLTAGE_LOSS) * fresh_v
    if not math.isnan(end_v):
        by_voltage = physics.ageing_at(curve, end_v, load_a, warmth)
        end = by_voltage if math.isnan(end) else min(end, by_voltage)
    memory.slope = physics.voltage_slope(curve, min(ageing, end), load_a, warmth)
    memory.end_ageing, memory.end_due = end, memory.time + _END_REFRESH_S


@helper
def _judge(mean: Floats, memory: Any, swing_variance: float) -> bool:
    """Set or clear the failure, and return whether that changed."""
    margin = memory.end_ageing - mean[AGEING] - memory.sustained
    if memory.has_failed:
        # A recovery alone does not bring a stack back: the trend must be clear of the limit too.
        margin = min(margin, memory.end_ageing - mean[AGEING])
        flips = margin > 0 and margin**2 > swing_variance
    else:
        flips = (
            margin <= 0 and memory.running_s >= HOUR_S and memory.readings > _SURPRISES_IN_A_STEP
        )
    if flips:
        memory.has_failed = 1 - memory.has_failed
    return bool(flips)
