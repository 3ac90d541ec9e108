"""The fault indicator, and how far it may stray on a healthy part."""

import math
from typing import Any

from wearcast_models.arrays import Floats, Floats32
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.bearing.normal.residuals import SMOOTHING_S
from wearcast_models.kinds.bearing.watch import sisters, steps, weather
from wearcast_models.kinds.bearing.watch.state import HEALTHY, LEARNING, MARKS, Watch
from wearcast_models.settings import DAY_S

# After a recalibration, the mean of this much operation is the new normal.
_SETTLING_S = 3 * DAY_S

# A part whose temperature is hard to predict from hour to hour also wanders over weeks.
_SCATTER_PER_HOURLY = 0.45
# So does one that the load heats much: fans and grease change that heat by a share of it.
_SCATTER_PER_SWING = 0.06
_FIRST_HOURLY_K, _FIRST_HOURLY_S, _HOURLY_MEMORY_S = 2.0, DAY_S, 40 * DAY_S
_PEAK_KEPT_A_DAY = 0.999
# A steady rise stood at these shares of its level in the hours before. A short flare did not.
_RISE_SHARES = (1.0, 0.85, 0.7, 0.55, 0.35)
_OUTLIER_SIGMAS = 3.0
# A coarse model errs by this much when it has half of the baseline, and by more before.
_COARSE_DOUBT_K, _MAX_COARSE_DOUBT_K = 0.8, 3.5
# What the weather curve cannot learn from day against night, per kelvin from the usual ambient.
_SEASON_DOUBT, _SEASON_DOUBT_WITH_SISTERS = 0.07, 0.04
# How wrong the ambient that stands in for a lost sensor is: at once, each day more, and at most.
_HELD_DOUBT_K, _HELD_DOUBT_K_PER_DAY, _MAX_HELD_DOUBT_K = 2.0, 0.04, 4.0
# A model without ambient still errs with the season.
_MIN_AMBIENT_GAIN = 0.4
# The sisters' word on an ambient sensor is days old.
_DOUBT_PER_CORRECTION = 0.2

# The scatter is learned from how a day lies off the line between those this far on either side.
# A steady rise adds nothing to that, so a fault cannot raise its own threshold.
_SPAN_DAYS = 5
_LEARNED_LATE_DAYS = 7
# The baseline's scatter counts for this many days, and no more than the second are remembered.
_BASELINE_DAYS, _MAX_DAYS = 20.0, 120.0
# For a Gaussian; times 1.3, since wander over months is more than that over days.
_SCATTER_PER_DEVIATION = 1.3 * math.sqrt(math.pi / 2 / 1.5)


@helper
def update(watch: Watch, row: Any) -> None:
    """Take an hour in which the part ran."""
    marks = watch.marks.view(MARKS)[0]
    if row.normal_scatter_k != marks.normal_scatter_k:
        _begin_with_normal(watch, row)
    sisters.note_ambient(marks, watch.ambient_days, row)
    is_calm = marks.status <= HEALTHY and not (
        row.ambient_lost or marks.ambient_is_wrong or marks.suspect_k
    )
    warmer_k = row.ambient - marks.ambient_error_k - row.usual_ambient
    shift_k = row.ambient_gain * marks.ambient_error_k - marks.offset_k - min(marks.stepped_k, 0)
    weather_k, variance = weather.explain(watch.weather, row, warmer_k, shift_k, is_calm)
    shift_k -= weather_k
    marks.expected, marks.load = row.expected - shift_k, row.load
    if marks.settled_s < math.inf:
        shift_k -= _settle(marks, row.excess_k + shift_k, row.operated_s)
    gain = min(row.operated_s / (SMOOTHING_S + 0.5 * row.operated_s), 1.0)
    marks.own_k += gain * (row.excess_k + shift_k - marks.own_k)
    marks.lag_s += gain * (max(SMOOTHING_S - row.lead_s, 0.0) - marks.lag_s)
    marks.doubt_k += gain * (_doubt_k(marks, row, warmer_k, variance) - marks.doubt_k)
    marks.instant_k = row.instant_k + shift_k
    if not math.isnan(marks.instant_k) and marks.settled_s == math.inf:
        steps.follow(marks, watch.instants, row.operated_s)
        marks.rise_k = _rise_k(watch.instants)
    marks.share_k = sisters.share_k(marks)
    marks.excess_k = marks.own_k - marks.share_k
    scatter_k = max(marks.scatter_k, _SCATTER_PER_HOURLY * math.sqrt(marks.hourly_variance))
    scatter_k = max(scatter_k, _SCATTER_PER_SWING * row.swing_k)
    coarse_k = max(_COARSE_DOUBT_K, scatter_k) * math.sqrt(1 / marks.progress - 1)
    coarse_k = min(coarse_k, _MAX_COARSE_DOUBT_K)
    marks.std_k = math.sqrt(scatter_k**2 + marks.doubt_k**2 + coarse_k**2)


@helper
def _begin_with_normal(watch: Watch, row: Any) -> None:
    marks = watch.marks.view(MARKS)[0]
    if math.isnan(marks.normal_scatter_k):
        marks.hourly_variance, marks.hourly_s = _FIRST_HOURLY_K**2, _FIRST_HOURLY_S
    marks.normal_scatter_k = marks.scatter_k = row.normal_scatter_k
    marks.scatter_days, marks.offset_k, marks.stepped_k = _BASELINE_DAYS, 0.0, 0.0
    watch.instants[:], marks.suspect_k = math.nan, 0.0
    weather.forget(watch.weather)


@helper
def _settle(marks: Any, excess_k: float, operated_s: float) -> float:
    marks.settled_s += operated_s
    moved_k: float = excess_k * operated_s / marks.settled_s
    marks.offset_k += moved_k
    if marks.settled_s >= _SETTLING_S:
        marks.settled_s = math.inf
    return moved_k


@helper
def _doubt_k(marks: Any, row: Any, warmer_k: float, weather_variance: float) -> float:
    """What this hour's model and weather add to the scatter of the best model."""
    has_sisters = not math.isnan(marks.sisters_k)
    season_k = warmer_k * (_SEASON_DOUBT_WITH_SISTERS if has_sisters else _SEASON_DOUBT)
    ambient_k = _DOUBT_PER_CORRECTION * abs(marks.ambient_error_k)
    if not math.isnan(marks.ambient_lost_time):
        days = 0.0 if has_sisters else (row.time - marks.ambient_lost_time) / DAY_S
        ambient_k = min(_HELD_DOUBT_K + _HELD_DOUBT_K_PER_DAY * days, _MAX_HELD_DOUBT_K)
    ambient_k *= max(row.ambient_gain, _MIN_AMBIENT_GAIN)
    fallback = max(row.scatter_k**2 - row.normal_scatter_k**2, 0.0)
    return math.sqrt(weather_variance + season_k**2 + ambient_k**2 + fallback)


@helper
def _rise_k(instants: Floats32) -> float:
    """The excess now, as far as the last hours bear it out."""
    rise_k = math.inf
    for back, share in enumerate(_RISE_SHARES):
        earlier_k = instants[-1 - back]
        rise_k = 0.0 if math.isnan(earlier_k) else min(rise_k, earlier_k / share)
    return rise_k


@helper
def learn_hours(marks: Any, operated_s: float) -> None:
    """How far single hours stray, and how high they flare, on a healthy part.

    A day counts once a calm one has followed it, so that a rise cannot raise its own threshold.
    """
    if math.isnan(marks.instant_k):
        return
    marks.day_peak_k = max(marks.day_peak_k, marks.rise_k - max(marks.own_k, 0.0))
    square = min((marks.instant_k - marks.own_k) ** 2, _OUTLIER_SIGMAS**2 * marks.hourly_variance)
    marks.day_squares += operated_s * square
    marks.day_s += operated_s
    if marks.day_s < DAY_S:
        return
    if marks.excess_k < marks.threshold_k and not marks.suspect_k:
        marks.usual_peak_k = max(_PEAK_KEPT_A_DAY * marks.usual_peak_k, marks.former_peak_k)
        marks.hourly_s = min(marks.hourly_s + marks.former_s, _HOURLY_MEMORY_S)
        surplus = marks.former_squares - marks.former_s * marks.hourly_variance
        marks.hourly_variance += surplus / marks.hourly_s
    marks.former_squares, marks.former_s = marks.day_squares, marks.day_s
    marks.former_peak_k = marks.day_peak_k
    marks.day_squares = marks.day_s = marks.day_peak_k = 0.0


@kernel
def learn_scatter(marks_array: Floats, history: Floats) -> None:
    """From a day of the history that is old enough to be known for calm."""
    marks = marks_array.view(MARKS)[0]
    middle = len(history) - 1 - _LEARNED_LATE_DAYS - _SPAN_DAYS
    if middle < _SPAN_DAYS or marks.status == LEARNING or marks.excess_k > marks.threshold_k:
        return
    line_k = (history[middle - _SPAN_DAYS, 1] + history[middle + _SPAN_DAYS, 1]) / 2
    scatter_k = _SCATTER_PER_DEVIATION * abs(history[middle, 1] - line_k)
    marks.scatter_days = min(marks.scatter_days + 1, _MAX_DAYS)
    scatter_k = min(scatter_k, _OUTLIER_SIGMAS * marks.std_k)
    marks.scatter_k += (scatter_k - marks.scatter_k) / marks.scatter_days


def recalibrate(watch: Watch) -> None:
    marks = watch.marks.view(MARKS)[0]
    for name in ("own_k", "excess_k", "share_k", "stepped_k", "suspect_k", "rise_k", "settled_s"):
        marks[name] = 0
    for name in ("usual_gap_k", "gap_days", "ambient_error_k", "ambient_is_wrong", "lasting_k_s"):
        marks[name] = 0
    marks["status"], marks["last_step_time"] = HEALTHY, math.nan
    watch.instants[:], watch.ambient_days[:] = math.nan, 0
    weather.free_level(watch.weather)
