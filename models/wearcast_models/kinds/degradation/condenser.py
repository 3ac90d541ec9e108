"""The condenser averages any number of readings into a few dozen points, and measures their noise.

Spikes are dropped. The other readings are accepted into an open point, which is closed when the
unit has aged by 2% or the value has clearly moved. When the table of points is full, two neighbours
are merged. The filter's work and state are thus the same for a reading a second as for a reading a
week. The span is the distance from the first value to the threshold.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.compiled import helper, kernel
from wearcast_models.stored_arrays import Fields

MAX_POINTS = 40
# These are the columns of the table of points. Age and value are means over `COUNT` readings.
AGE, VALUE, COUNT = range(3)

# This numpy record is all that is kept of single readings. An age is the ticks since `first_time`.
# `current_age` and `raw_value` describe the latest row, even if it was a spike or NaN. The counts
# are of accepted readings, of the times that age advanced between them, and of points.
READING_STATS_FIELDS = Fields(
    "degradation.reading_stats",
    first_time=math.nan,
    current_age=0.0,
    raw_value=math.nan,
    reading_count=0.0,
    step_count=0.0,
    point_count=0.0,
    # The last accepted reading; whether the latest call closed a point; and the age at which a
    # forecast last fell due.
    last_age=0.0,
    last_value=0.0,
    is_point_new=0.0,
    forecast_age=0.0,
    # The first accepted value, and the accepted reading before the last.
    first_value=0.0,
    previous_age=0.0,
    previous_value=0.0,
    # The running means that spikes are judged by; the number of spikes in a row; and the noise.
    mean_change=0.0,
    mean_step=0.0,
    spike_count=0.0,
    noise_variance=0.0,
    noise_samples=0.0,
    # Sums over the readings of the open point, and the age at which the last point was closed.
    open_age_sum=0.0,
    open_value_sum=0.0,
    open_count=0.0,
    closed_age=0.0,
)
READING_STATS, _NEW_STATS = READING_STATS_FIELDS.dtype, READING_STATS_FIELDS.defaults

# A point is closed when the age or the value has moved by this fraction. A life then makes a few
# hundred points, and forecasts are no more than 2% stale.
_POINT_SHARE_OF_AGE = _POINT_SHARE_OF_SPAN = 0.02
# A threshold crossing closes a point once this fraction of the age has passed since the last one.
# The crossing is thus reported promptly, but noise around the threshold makes no flood of points.
_SHARE_OF_AGE_AT_THRESHOLD = 0.001
# The open mean, or one reading, must pass that fraction of the span by this many standard errors.
_MEAN_SIGMAS, _READING_SIGMAS = 4, 6
# A spike jumps by this many mean changes plus this fraction of the span. The second term is for
# rounded readings, whose mean change can be zero.
_SPIKE_IN_MEAN_CHANGES, _MIN_SPIKE_SHARE_OF_SPAN = 6.0, 0.01
# A second outlier in a row is dropped only if waiting costs less than this fraction of the age.
_MAX_SPIKE_WAIT_SHARE_OF_AGE = 0.05
# Real wear does not jump this far past the threshold, but the partial cycles of a battery's
# check-up do. Up to this many such readings in a row are dropped, while the last accepted one is
# within this fraction of the age.
IMPLAUSIBLE_WEAR, MAX_IMPLAUSIBLE_READINGS, _MAX_IMPLAUSIBLE_WAIT_SHARE_OF_AGE = 1.5, 5, 0.2
# The margin is the distance left to the threshold. A run-in (a few bad first readings, such as a
# cell's formation cycles) ends within this many readings, and starts with under this fraction of
# the margin that is left after it. The margin that it recovers is over this many times the change
# between the two readings that follow it.
_MAX_RUN_IN_READINGS, _MAX_RUN_IN_MARGIN_SHARE, _MIN_RUN_IN_RECOVERY = 10, 0.6, 20
# The running means cover about this many readings. The mean change must keep up with a knee, but
# the noise need not.
_CHANGE_MEMORY, _NOISE_MEMORY = 10, 200
_MEDIAN_OF_SQUARED_NORMAL = 0.455


class CondenserOptions(NamedTuple):
    """Holds the threshold, direction and forecast interval used when averaging readings."""

    threshold: float
    # 1 for a value that rises with wear, -1 for one that falls, and 0 where that is unknown.
    sign: float = 0.0
    # A forecast falls due whenever the age has grown by this fraction. Infinity turns that off.
    forecast_share_of_age: float = math.inf


def new_points() -> Floats:
    """Return an empty table of points, each of which will be the mean of a run of readings.

    It has `MAX_POINTS` rows. Its columns are the mean `AGE`, the mean `VALUE`, and the `COUNT` of
    readings.
    """
    return np.zeros((MAX_POINTS, 3))


def noise_variance(stats: Any, prior_variance: float, prior_readings: float) -> float:
    """Return the noise variance of one reading, as a blend of the measured one and a prior.

    `stats` is the asset's `READING_STATS` numpy record. After n samples of the noise, the prior's
    weight is (`prior_readings` / (`prior_readings` + n))².
    """
    samples = stats["noise_samples"]
    share = (prior_readings / (prior_readings + samples)) ** 2
    return float(share * prior_variance + (1 - share) * stats["noise_variance"])


@kernel
def add_readings(
    rows: Rows, start: int, stats_array: Floats, points: Floats, options: CondenserOptions
) -> int:
    """Average (time, value) rows from `start` on, until a mean is stored or a forecast is due.

    Return the index of the row that stopped it, or -1 if none did. Spikes and NaN are left out of
    the means. Two arrays are updated in place: `stats_array`, the running statistics laid out as
    `READING_STATS`, and `points`, the table of means.
    """
    threshold, _, forecast_share_of_age = options
    stats = stats_array.view(READING_STATS)[0]
    stats.is_point_new = 0
    for index in range(start, rows.shape[0]):
        time, value = rows[index, 0], rows[index, 1]
        if _ends_run_in(stats, time, value, options):
            stats_array[:] = _NEW_STATS
        stats.raw_value = value
        if stats.reading_count == 0:
            if math.isnan(value):
                continue
            stats.first_time, stats.first_value = time, value
        age = stats.current_age = time - stats.first_time
        span = abs(threshold - stats.first_value)
        if not math.isnan(value) and not _is_spike(stats, age, value, threshold):
            _accept(stats, points, age, value, span)
            if _is_point_due(stats, points, threshold, span):
                close_point(stats, points)
        is_due = age > stats.forecast_age * (1 + forecast_share_of_age)
        if is_due:
            stats.forecast_age = age
        if is_due or stats.is_point_new:
            return index
    return -1


@helper
def _ends_run_in(stats: Any, time: float, value: float, options: CondenserOptions) -> bool:
    """Return whether the first readings were far worse than two steady ones that follow them.

    Such a run-in, like a cell's formation cycles, says nothing of the unit's life or its direction.
    """
    if (
        not 0 < stats.reading_count <= _MAX_RUN_IN_READINGS
        or time - stats.first_time <= stats.current_age
    ):
        return False
    sign = options.sign or math.copysign(1.0, options.threshold - value)
    margin = sign * (options.threshold - value)
    first_margin = sign * (options.threshold - stats.first_value)
    # With no direction given, only a jump well over the threshold rules out a quick failure.
    is_clear = (
        options.sign or first_margin > 0 or (stats.spike_count and margin > -first_margin / 10)
    )
    is_steady = margin - first_margin > _MIN_RUN_IN_RECOVERY * abs(value - stats.raw_value)
    return bool(
        is_clear and is_steady and margin > 0 and first_margin < _MAX_RUN_IN_MARGIN_SHARE * margin
    )


@helper
def _is_spike(stats: Any, age: float, value: float, threshold: float) -> bool:
    """Return whether to drop a reading as a spike, and update the count of spikes in a row."""
    step, span = age - stats.last_age, abs(threshold - stats.first_value)
    steps = max(step / stats.mean_step, 1.0) if stats.mean_step > 0 else 1.0
    allowed_change = _SPIKE_IN_MEAN_CHANGES * stats.mean_change * steps / (1 + stats.spike_count)
    is_outlier = abs(value - stats.last_value) > allowed_change + _MIN_SPIKE_SHARE_OF_SPAN * span
    max_spikes = 2 if step < _MAX_SPIKE_WAIT_SHARE_OF_AGE * age else 1
    wear = (value - stats.first_value) / (threshold - stats.first_value)
    if wear > IMPLAUSIBLE_WEAR and step < _MAX_IMPLAUSIBLE_WAIT_SHARE_OF_AGE * age:
        max_spikes = MAX_IMPLAUSIBLE_READINGS
    is_jump = wear > 1 and 2 * abs(value - stats.last_value) > abs(value - stats.first_value)
    may_end_run_in = is_jump and stats.reading_count <= _MAX_RUN_IN_READINGS
    is_suspect = may_end_run_in or (is_outlier and stats.reading_count >= 3)
    is_spike = is_suspect and stats.spike_count < max_spikes
    stats.spike_count = stats.spike_count + 1 if is_spike else 0
    return bool(is_spike)


@helper
def _accept(stats: Any, points: Floats, age: float, value: float, span: float) -> None:
    """Add a reading to the open point and to the running statistics."""
    step, change = age - stats.last_age, abs(value - stats.last_value)
    if stats.reading_count == 2 and stats.mean_change > max(30 * change, 0.5 * span):
        # Loggers often start with a zero, which would reverse the direction of wear. Replace it.
        points[0, VALUE] = stats.first_value = stats.previous_value = stats.last_value
        stats.mean_change = change
    if stats.reading_count >= 1:
        gain = 1 / min(stats.reading_count, _CHANGE_MEMORY)
        stats.mean_change += gain * (change - stats.mean_change)
        stats.mean_step += gain * (step - stats.mean_step)
    if stats.reading_count >= 2:
        _update_noise(stats, age, value, span)
    stats.step_count += step > 0
    stats.reading_count += 1
    stats.previous_age, stats.previous_value = stats.last_age, stats.last_value
    stats.last_age, stats.last_value = age, value
    stats.open_age_sum += age
    stats.open_value_sum += value
    stats.open_count += 1


@helper
def _chord_weight(before: float, middle: float, after: float) -> float:
    """Return the weight of the earlier neighbour in a linear interpolation at `middle`."""
    return (after - middle) / (after - before) if after > before else 0.5


@helper
def _update_noise(stats: Any, age: float, value: float, span: float) -> None:
    """Update the noise variance from the last reading's distance to its neighbours' line.

    A linear trend does not affect that distance.
    """
    weight = _chord_weight(stats.previous_age, stats.last_age, age)
    offset = weight * stats.previous_value + (1 - weight) * value - stats.last_value
    square = offset**2 / (1 + weight**2 + (1 - weight) ** 2)
    if stats.noise_samples >= 5:
        square = min(square, 16 * stats.noise_variance + (_MIN_SPIKE_SHARE_OF_SPAN * span) ** 2)
    stats.noise_samples += 1
    gain = 1 / min(stats.noise_samples, _NOISE_MEMORY)
    stats.noise_variance += gain * (square - stats.noise_variance)


@helper
def _is_point_due(stats: Any, points: Floats, threshold: float, span: float) -> bool:
    age = stats.last_age
    waited = age - stats.closed_age
    if stats.reading_count <= 3 or waited > _POINT_SHARE_OF_AGE * age:
        return True
    last_point = points[int(stats.point_count) - 1, VALUE]
    mean, value = stats.open_value_sum / stats.open_count, stats.last_value
    noise = math.sqrt(stats.noise_variance)
    min_move = _POINT_SHARE_OF_SPAN * max(span, abs(last_point - stats.first_value))
    if abs(mean - last_point) > min_move + _MEAN_SIGMAS * noise / math.sqrt(stats.open_count):
        return True
    if abs(value - last_point) > min_move + _READING_SIGMAS * noise:
        return True
    has_crossed = (value - threshold) * (last_point - threshold) <= 0 and last_point != threshold
    return bool(has_crossed and waited > _SHARE_OF_AGE_AT_THRESHOLD * age)


@kernel
def close_point(stats: Any, points: Floats) -> None:
    """Append the mean of the readings not yet averaged to the table `points`, if there are any.

    `stats`, a `READING_STATS` numpy record, holds their sums, which are reset. If the table is
    full, two neighbouring rows are merged first.
    """
    count, last = stats.open_count, int(stats.point_count)
    if count == 0:
        return
    if last == MAX_POINTS:
        _merge_closest(points)
        last -= 1
    points[last, AGE] = max(stats.open_age_sum / count, stats.closed_age)
    points[last, VALUE] = stats.open_value_sum / count
    points[last, COUNT] = count
    stats.point_count, stats.is_point_new, stats.closed_age = last + 1, 1, stats.last_age
    stats.open_age_sum = stats.open_value_sum = stats.open_count = 0


@helper
def _merge_closest(points: Floats) -> None:
    """Merge two close neighbours in a full table, to free its last row.

    Recent points are kept closer together, since curves bend most towards the end.
    """
    newest = points[MAX_POINTS - 1, AGE]
    chosen, min_cost = 0, math.inf
    for first in range(MAX_POINTS - 2):
        extent = points[first + 2, AGE] - points[max(first - 1, 0), AGE]
        cost = extent * (2.0 if first == 0 else 1.0) / (1.5 * newest - points[first, AGE])
        if cost < min_cost:
            chosen, min_cost = first, cost
    count = points[chosen, COUNT] + points[chosen + 1, COUNT]
    share = points[chosen + 1, COUNT] / count
    for column in (AGE, VALUE):
        points[chosen, column] += share * (points[chosen + 1, column] - points[chosen, column])
    points[chosen, COUNT] = count
    for row in range(chosen + 1, MAX_POINTS - 1):
        for column in range(3):
            points[row, column] = points[row + 1, column]


@kernel
def unaveraged_variances(points: Floats, reading_variance: float) -> Floats:
    """Estimate how much more each mean of readings scatters than independent noise explains.

    `points` is the table of means, and `reading_variance` is one reading's noise. Return a variance
    for each row but the first and last. The median of these is the noise that averaging does not
    remove, such as a daily swing.
    """
    excesses = np.empty(points.shape[0] - 2)
    for first in range(excesses.size):
        before, middle, after = points[first], points[first + 1], points[first + 2]
        weight = _chord_weight(before[AGE], middle[AGE], after[AGE])
        offset = weight * before[VALUE] + (1 - weight) * after[VALUE] - middle[VALUE]
        averaged = weight**2 / before[COUNT] + (1 - weight) ** 2 / after[COUNT] + 1 / middle[COUNT]
        excess = offset**2 / _MEDIAN_OF_SQUARED_NORMAL - 2 * reading_variance * averaged
        excesses[first] = excess / (1 + weight**2 + (1 - weight) ** 2)
    return excesses
