"""Condenses any number of readings into a few dozen points, and measures their noise.

Spikes are left out, and the rest is averaged until the unit has aged by 2% or the value has clearly
moved. When the table of points is full, two neighbours are merged. The work and the state are
thus the same for a reading a second as for a reading a week.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Rows, float_record
from wearcast_models.compiled import helper, kernel

MAX_POINTS = 40
# Columns of the table of points. The first two are means over `COUNT` readings.
AGE, VALUE, COUNT = range(3)

# All that is remembered of single readings. Times but the first are ages.
GAUGE = float_record(
    *("birth_time", "now", "measured", "readings", "instants", "points"),
    # The last reading that was believed, and what came of it.
    *("last_age", "last_value", "is_point_new", "forecast_age"),
    *("first_value", "former_age", "former_value"),
    # To tell spikes by, and how many in a row were held back.
    *("usual_change", "usual_step", "held", "noise_variance", "noise_samples"),
    # Sums for the point being made, and when the one before was closed.
    *("open_ages", "open_values", "open_count", "closed_age"),
)

# With these, a life makes a few hundred points, and forecasts are no more than 2% stale.
_POINT_SHARE_OF_AGE = _POINT_SHARE_OF_SPAN = 0.02
# A crossing is reported at once, yet noise about the threshold makes no flood of points.
_SHARE_OF_AGE_AT_THRESHOLD = 0.001
# Standard errors by which a mean, and one reading, must have moved for it to be no noise.
_MEAN_SIGMAS, _READING_SIGMAS = 4, 6
# The floor is for rounded readings, whose usual change is zero.
_SPIKE_IN_USUAL_CHANGES, _MIN_SPIKE_SHARE_OF_SPAN = 6.0, 0.01
# A second odd reading is only doubted if waiting costs less than this share of the age.
_MAX_DOUBT_SHARE_OF_AGE = 0.05
# Wear does not leap this far past the threshold, and a check-up's partial cycles do. Such a leap
# is doubted for so many readings, within this share of the age.
FAR_WEAR, FAR_READINGS, _MAX_FAR_DOUBT_SHARE_OF_AGE = 1.5, 5, 0.2
# A run-in is over within so many readings. It started with under this share of the way that is
# left after it, and it gained this many times what the next reading changes by.
_MAX_RUN_IN_READINGS, _RUN_IN_SHARE, _RUN_IN_OVER_CHANGE = 10, 0.6, 20
# In readings. The usual change must keep up with a knee, and the noise need not.
_CHANGE_MEMORY, _NOISE_MEMORY = 10, 200
_MEDIAN_OF_SQUARED_NORMAL = 0.455


class Aim(NamedTuple):
    threshold: float
    # 1 for a value that rises with wear, -1 for one that falls, and 0 where that is unknown.
    sign: float = 0.0
    forecast_share_of_age: float = math.inf


def new_gauge() -> Floats:
    gauge = np.zeros(1, GAUGE)
    gauge["birth_time"] = gauge["measured"] = math.nan
    return gauge.view(float)


def new_points() -> Floats:
    return np.zeros((MAX_POINTS, 3))


def noise_variance(gauge: Any, guess: float, guess_weight: float) -> float:
    """Of one reading. The guess counts for as much as `guess_weight` readings."""
    samples = gauge["noise_samples"]
    share = (guess_weight / (guess_weight + samples)) ** 2
    return float(share * guess + (1 - share) * gauge["noise_variance"])


@kernel
def absorb(rows: Rows, start: int, gauge_array: Floats, points: Floats, aim: Aim) -> int:
    """Take rows up to one that makes a point or a forecast due. Return its index, or -1."""
    threshold, _, forecast_share_of_age = aim
    gauge = gauge_array.view(GAUGE)[0]
    gauge.is_point_new = 0
    for index in range(start, rows.shape[0]):
        time, value = rows[index, 0], rows[index, 1]
        if _ends_run_in(gauge, time, value, aim):
            gauge_array.fill(0.0)
        gauge.measured = value
        if gauge.readings == 0:
            if math.isnan(value):
                continue
            gauge.birth_time, gauge.first_value = time, value
        age = gauge.now = time - gauge.birth_time
        span = abs(threshold - gauge.first_value)
        if not math.isnan(value) and not _is_spike(gauge, age, value, threshold):
            _accept(gauge, points, age, value, span)
            if _is_point_due(gauge, points, threshold, span):
                close_point(gauge, points)
        is_due = age > gauge.forecast_age * (1 + forecast_share_of_age)
        if is_due:
            gauge.forecast_age = age
        if is_due or gauge.is_point_new:
            return index
    return -1


@helper
def _ends_run_in(gauge: Any, time: float, value: float, aim: Aim) -> bool:
    """Whether the first readings were far worse than two steady ones that follow them.

    So they are in a cell's formation cycles, and they say nothing of its life or its direction.
    """
    if not 0 < gauge.readings <= _MAX_RUN_IN_READINGS or time - gauge.birth_time <= gauge.now:
        return False
    sign = aim.sign or math.copysign(1.0, aim.threshold - value)
    left, left_at_first = sign * (aim.threshold - value), sign * (aim.threshold - gauge.first_value)
    # With no direction given, only a leap well over the threshold tells this from a quick failure.
    is_clear = aim.sign or left_at_first > 0 or (gauge.held and left > -left_at_first / 10)
    is_steady = left - left_at_first > _RUN_IN_OVER_CHANGE * abs(value - gauge.measured)
    return bool(is_clear and is_steady and left > 0 and left_at_first < _RUN_IN_SHARE * left)


@helper
def _is_spike(gauge: Any, age: float, value: float, threshold: float) -> bool:
    step, span = age - gauge.last_age, abs(threshold - gauge.first_value)
    steps = max(step / gauge.usual_step, 1.0) if gauge.usual_step > 0 else 1.0
    usual = _SPIKE_IN_USUAL_CHANGES * gauge.usual_change * steps / (1 + gauge.held)
    is_odd = abs(value - gauge.last_value) > usual + _MIN_SPIKE_SHARE_OF_SPAN * span
    patience = 2 if step < _MAX_DOUBT_SHARE_OF_AGE * age else 1
    wear = (value - gauge.first_value) / (threshold - gauge.first_value)
    if wear > FAR_WEAR and step < _MAX_FAR_DOUBT_SHARE_OF_AGE * age:
        patience = FAR_READINGS
    is_leap = wear > 1 and 2 * abs(value - gauge.last_value) > abs(value - gauge.first_value)
    may_end_run_in = is_leap and gauge.readings <= _MAX_RUN_IN_READINGS
    is_held = (may_end_run_in or (is_odd and gauge.readings >= 3)) and gauge.held < patience
    gauge.held = gauge.held + 1 if is_held else 0
    return bool(is_held)


@helper
def _accept(gauge: Any, points: Floats, age: float, value: float, span: float) -> None:
    step, change = age - gauge.last_age, abs(value - gauge.last_value)
    if gauge.readings == 2 and gauge.usual_change > max(30 * change, 0.5 * span):
        # Loggers often open with a zero, which would turn the direction of wear around.
        points[0, VALUE] = gauge.first_value = gauge.former_value = gauge.last_value
        gauge.usual_change = change
    if gauge.readings >= 1:
        gain = 1 / min(gauge.readings, _CHANGE_MEMORY)
        gauge.usual_change += gain * (change - gauge.usual_change)
        gauge.usual_step += gain * (step - gauge.usual_step)
    if gauge.readings >= 2:
        _measure_noise(gauge, age, value, span)
    gauge.instants += step > 0
    gauge.readings += 1
    gauge.former_age, gauge.former_value = gauge.last_age, gauge.last_value
    gauge.last_age, gauge.last_value = age, value
    gauge.open_ages += age
    gauge.open_values += value
    gauge.open_count += 1


@helper
def _chord_weight(before: float, middle: float, after: float) -> float:
    return (after - middle) / (after - before) if after > before else 0.5


@helper
def _measure_noise(gauge: Any, age: float, value: float, span: float) -> None:
    """By how far a reading lies off the line through its neighbours, which no trend affects."""
    weight = _chord_weight(gauge.former_age, gauge.last_age, age)
    offset = weight * gauge.former_value + (1 - weight) * value - gauge.last_value
    square = offset**2 / (1 + weight**2 + (1 - weight) ** 2)
    if gauge.noise_samples >= 5:
        square = min(square, 16 * gauge.noise_variance + (_MIN_SPIKE_SHARE_OF_SPAN * span) ** 2)
    gauge.noise_samples += 1
    gain = 1 / min(gauge.noise_samples, _NOISE_MEMORY)
    gauge.noise_variance += gain * (square - gauge.noise_variance)


@helper
def _is_point_due(gauge: Any, points: Floats, threshold: float, span: float) -> bool:
    age = gauge.last_age
    waited = age - gauge.closed_age
    if gauge.readings <= 3 or waited > _POINT_SHARE_OF_AGE * age:
        return True
    former = points[int(gauge.points) - 1, VALUE]
    mean, value = gauge.open_values / gauge.open_count, gauge.last_value
    noise = math.sqrt(gauge.noise_variance)
    least_move = _POINT_SHARE_OF_SPAN * max(span, abs(former - gauge.first_value))
    if abs(mean - former) > least_move + _MEAN_SIGMAS * noise / math.sqrt(gauge.open_count):
        return True
    if abs(value - former) > least_move + _READING_SIGMAS * noise:
        return True
    has_crossed = (value - threshold) * (former - threshold) <= 0 and former != threshold
    return bool(has_crossed and waited > _SHARE_OF_AGE_AT_THRESHOLD * age)


@kernel
def close_point(gauge: Any, points: Floats) -> None:
    """Make a point of the readings taken since the last one, if there are any."""
    count, last = gauge.open_count, int(gauge.points)
    if count == 0:
        return
    if last == MAX_POINTS:
        _merge_closest(points)
        last -= 1
    points[last, AGE] = max(gauge.open_ages / count, gauge.closed_age)
    points[last, VALUE] = gauge.open_values / count
    points[last, COUNT] = count
    gauge.points, gauge.is_point_new, gauge.closed_age = last + 1, 1, gauge.last_age
    gauge.open_ages = gauge.open_values = gauge.open_count = 0


@helper
def _merge_closest(points: Floats) -> None:
    """Recent points are kept closer together, since curves bend most towards the end."""
    newest = points[MAX_POINTS - 1, AGE]
    chosen, least = 0, math.inf
    for first in range(MAX_POINTS - 2):
        extent = points[first + 2, AGE] - points[max(first - 1, 0), AGE]
        cost = extent * (2.0 if first == 0 else 1.0) / (1.5 * newest - points[first, AGE])
        if cost < least:
            chosen, least = first, cost
    count = points[chosen, COUNT] + points[chosen + 1, COUNT]
    share = points[chosen + 1, COUNT] / count
    for column in (AGE, VALUE):
        points[chosen, column] += share * (points[chosen + 1, column] - points[chosen, column])
    points[chosen, COUNT] = count
    for row in range(chosen + 1, MAX_POINTS - 1):
        for column in range(3):
            points[row, column] = points[row + 1, column]


@kernel
def excess_squares(points: Floats, reading_variance: float) -> Floats:
    """For each inner point, an estimate of its variance beyond that of a mean of its readings.

    Their median is the noise that averaging does not remove, such as a daily swing.
    """
    squares = np.empty(points.shape[0] - 2)
    for first in range(squares.size):
        before, middle, after = points[first], points[first + 1], points[first + 2]
        weight = _chord_weight(before[AGE], middle[AGE], after[AGE])
        offset = weight * before[VALUE] + (1 - weight) * after[VALUE] - middle[VALUE]
        averaged = weight**2 / before[COUNT] + (1 - weight) ** 2 / after[COUNT] + 1 / middle[COUNT]
        excess = offset**2 / _MEDIAN_OF_SQUARED_NORMAL - 2 * reading_variance * averaged
        squares[first] = excess / (1 + weight**2 + (1 - weight) ** 2)
    return squares
