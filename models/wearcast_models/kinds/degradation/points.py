"""Condenses any number of readings into a few dozen points, and measures their noise.

Spikes are left out, and the rest is averaged until the unit has aged by 2% or the value has clearly
moved. When the table of points is full, two neighbours are merged. The work and the state are
thus the same for a reading a second as for a reading a week.
"""

import math

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.compiled import helper, kernel

MOST_POINTS = 40
# Columns of the table of points. The first two are means over `COUNT` readings.
AGE, VALUE, COUNT = range(3)

# Fields of a gauge, which holds all that is remembered of single readings. Times are ages.
(
    BIRTH_TIME,
    NOW,
    MEASURED,
    READINGS,
    INSTANTS,
    POINTS,
    LAST_AGE,
    LAST_VALUE,
    IS_POINT_NEW,
    FORECAST_AGE,
    _FIRST_VALUE,
    _FORMER_AGE,
    _FORMER_VALUE,
    _USUAL_CHANGE,
    _USUAL_STEP,
    _HELD,
    _NOISE_VARIANCE,
    _NOISE_SAMPLES,
    _OPEN_AGES,
    _OPEN_VALUES,
    _OPEN_COUNT,
    _CLOSED_AGE,
) = range(22)
_FIELDS = 22

_POINT_SHARE_OF_AGE = 0.02
_POINT_SHARE_OF_SPAN = 0.02
_SHARE_OF_AGE_AT_THRESHOLD = 0.001
_SPIKE_IN_USUAL_CHANGES = 6.0
_LEAST_SPIKE_SHARE_OF_SPAN = 0.01
# A second odd reading is only doubted if waiting costs less than this share of the age.
_MOST_DOUBT_SHARE_OF_AGE = 0.05
_CHANGE_MEMORY = 10
_NOISE_MEMORY = 200
_MEDIAN_OF_SQUARED_NORMAL = 0.455


def new_gauge() -> Floats:
    gauge = np.zeros(_FIELDS)
    gauge[[BIRTH_TIME, MEASURED]] = math.nan
    return gauge


def new_points() -> Floats:
    return np.zeros((MOST_POINTS, 3))


def noise_variance(gauge: Floats, guess: float, guess_weight: float) -> float:
    """Of one reading. The guess counts for as much as `guess_weight` readings."""
    samples = gauge[_NOISE_SAMPLES]
    share = (guess_weight / (guess_weight + samples)) ** 2
    return float(share * guess + (1 - share) * gauge[_NOISE_VARIANCE])


@kernel
def absorb(
    rows: Rows,
    start: int,
    gauge: Floats,
    points: Floats,
    threshold: float,
    forecast_share_of_age: float,
) -> int:
    """Take rows up to one that makes a point or a forecast due. Return its index, or -1."""
    gauge[IS_POINT_NEW] = 0
    for index in range(start, rows.shape[0]):
        time, value = rows[index, 0], rows[index, 1]
        gauge[MEASURED] = value
        if gauge[READINGS] == 0:
            if math.isnan(value):
                continue
            gauge[BIRTH_TIME], gauge[_FIRST_VALUE] = time, value
        age = gauge[NOW] = time - gauge[BIRTH_TIME]
        span = abs(threshold - gauge[_FIRST_VALUE])
        if not math.isnan(value) and not _is_spike(gauge, age, value, span):
            _accept(gauge, points, age, value, span)
            if _is_point_due(gauge, points, threshold, span):
                close_point(gauge, points)
        is_due = age > gauge[FORECAST_AGE] * (1 + forecast_share_of_age)
        if is_due:
            gauge[FORECAST_AGE] = age
        if is_due or gauge[IS_POINT_NEW]:
            return index
    return -1


@helper
def _is_spike(gauge: Floats, age: float, value: float, span: float) -> bool:
    step = age - gauge[LAST_AGE]
    steps = max(step / gauge[_USUAL_STEP], 1.0) if gauge[_USUAL_STEP] > 0 else 1.0
    usual = _SPIKE_IN_USUAL_CHANGES * gauge[_USUAL_CHANGE] * steps / (1 + gauge[_HELD])
    is_odd = abs(value - gauge[LAST_VALUE]) > usual + _LEAST_SPIKE_SHARE_OF_SPAN * span
    patience = 2 if step < _MOST_DOUBT_SHARE_OF_AGE * age else 1
    is_held = is_odd and gauge[READINGS] >= 3 and gauge[_HELD] < patience
    gauge[_HELD] = gauge[_HELD] + 1 if is_held else 0
    return bool(is_held)


@helper
def _accept(gauge: Floats, points: Floats, age: float, value: float, span: float) -> None:
    step, change = age - gauge[LAST_AGE], abs(value - gauge[LAST_VALUE])
    if gauge[READINGS] == 2 and gauge[_USUAL_CHANGE] > max(30 * change, 0.5 * span):
        # Loggers often open with a zero, which would turn the direction of wear around.
        points[0, VALUE] = gauge[_FIRST_VALUE] = gauge[_FORMER_VALUE] = gauge[LAST_VALUE]
        gauge[_USUAL_CHANGE] = change
    if gauge[READINGS] >= 1:
        gain = 1 / min(gauge[READINGS], _CHANGE_MEMORY)
        gauge[_USUAL_CHANGE] += gain * (change - gauge[_USUAL_CHANGE])
        gauge[_USUAL_STEP] += gain * (step - gauge[_USUAL_STEP])
    if gauge[READINGS] >= 2:
        _measure_noise(gauge, age, value, span)
    gauge[INSTANTS] += step > 0
    gauge[READINGS] += 1
    gauge[_FORMER_AGE], gauge[_FORMER_VALUE] = gauge[LAST_AGE], gauge[LAST_VALUE]
    gauge[LAST_AGE], gauge[LAST_VALUE] = age, value
    gauge[_OPEN_AGES] += age
    gauge[_OPEN_VALUES] += value
    gauge[_OPEN_COUNT] += 1


@helper
def _chord_weight(before: float, middle: float, after: float) -> float:
    return (after - middle) / (after - before) if after > before else 0.5


@helper
def _measure_noise(gauge: Floats, age: float, value: float, span: float) -> None:
    """By how far a reading lies off the line through its neighbours, which no trend affects."""
    weight = _chord_weight(gauge[_FORMER_AGE], gauge[LAST_AGE], age)
    offset = weight * gauge[_FORMER_VALUE] + (1 - weight) * value - gauge[LAST_VALUE]
    square = offset**2 / (1 + weight**2 + (1 - weight) ** 2)
    if gauge[_NOISE_SAMPLES] >= 5:
        square = min(square, 16 * gauge[_NOISE_VARIANCE] + (_LEAST_SPIKE_SHARE_OF_SPAN * span) ** 2)
    gauge[_NOISE_SAMPLES] += 1
    gain = 1 / min(gauge[_NOISE_SAMPLES], _NOISE_MEMORY)
    gauge[_NOISE_VARIANCE] += gain * (square - gauge[_NOISE_VARIANCE])


@helper
def _is_point_due(gauge: Floats, points: Floats, threshold: float, span: float) -> bool:
    age = gauge[LAST_AGE]
    waited = age - gauge[_CLOSED_AGE]
    if gauge[READINGS] <= 3 or waited > _POINT_SHARE_OF_AGE * age:
        return True
    former = points[int(gauge[POINTS]) - 1, VALUE]
    mean, value = gauge[_OPEN_VALUES] / gauge[_OPEN_COUNT], gauge[LAST_VALUE]
    noise = math.sqrt(gauge[_NOISE_VARIANCE])
    least_move = _POINT_SHARE_OF_SPAN * max(span, abs(former - gauge[_FIRST_VALUE]))
    if abs(mean - former) > least_move + 4 * noise / math.sqrt(gauge[_OPEN_COUNT]):
        return True
    if abs(value - former) > least_move + 6 * noise:
        return True
    has_crossed = (value - threshold) * (former - threshold) <= 0 and former != threshold
    return bool(has_crossed and waited > _SHARE_OF_AGE_AT_THRESHOLD * age)


@kernel
def close_point(gauge: Floats, points: Floats) -> None:
    """Make a point of the readings taken since the last one, if there are any."""
    count, last = gauge[_OPEN_COUNT], int(gauge[POINTS])
    if count == 0:
        return
    if last == MOST_POINTS:
        _merge_closest(points)
        last -= 1
    points[last, AGE] = max(gauge[_OPEN_AGES] / count, gauge[_CLOSED_AGE])
    points[last, VALUE] = gauge[_OPEN_VALUES] / count
    points[last, COUNT] = count
    gauge[POINTS], gauge[IS_POINT_NEW], gauge[_CLOSED_AGE] = last + 1, 1, gauge[LAST_AGE]
    gauge[_OPEN_AGES] = gauge[_OPEN_VALUES] = gauge[_OPEN_COUNT] = 0


@helper
def _merge_closest(points: Floats) -> None:
    """Recent points are kept closer together, since curves bend most towards the end."""
    newest = points[MOST_POINTS - 1, AGE]
    chosen, least = 0, math.inf
    for first in range(MOST_POINTS - 2):
        extent = points[first + 2, AGE] - points[max(first - 1, 0), AGE]
        cost = extent * (2.0 if first == 0 else 1.0) / (1.5 * newest - points[first, AGE])
        if cost < least:
            chosen, least = first, cost
    count = points[chosen, COUNT] + points[chosen + 1, COUNT]
    share = points[chosen + 1, COUNT] / count
    for column in (AGE, VALUE):
        points[chosen, column] += share * (points[chosen + 1, column] - points[chosen, column])
    points[chosen, COUNT] = count
    for row in range(chosen + 1, MOST_POINTS - 1):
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
