"""Tells a step in the reading from a change in the temperature.

Metal cannot warm by several kelvin from one hour to the next and then stay exactly there, at every
load. A sensor that was knocked, changed or rewired can. Fans and grease also switch some parts
between levels, so a step is only suspected at first, and is confirmed by holding for days.
"""

import math
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats32
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.bearing.normal.residuals import SMOOTHING_S
from wearcast_models.kinds.bearing.watch.state import ROWS_AFTER_STEP, ROWS_BEFORE_STEP
from wearcast_models.settings import DAY_S, HOUR_S

_MIN_STEP_K = 3.3
# A step stands this far out of the part's hourly errors, and of its indicator's scatter.
_HOURLY_SIGMAS, _SCATTER_SIGMAS = 2.5, 4.0
# A day's mean shows a step only roughly, so one of this share of the least is suspected.
_SUSPECT_SHARE = 0.75
# So many hours on either side must show this share of the step, which a ramp does not.
_NEAR_ROWS, _ABRUPT_SHARE = 3, 0.5
_MIN_ROWS_BEFORE = 12
_MIN_WANDER_K = 0.5
_SEEN_SHARE = 0.6
# For so much operation, the excess over half a day must stay within this share of the step.
_HOLD_S, _HOLD_SMOOTHING_S, _HOLD_SHARE = 5 * DAY_S, 12 * HOUR_S, 0.45
# An offset leaves the reading as steady as it was. The heat of a crack comes and goes.
_ROUGHER, _ROUGH_SHARE = 1.5, 0.25


@helper
def follow(marks: Any, instants: Floats32, operated_s: float) -> None:
    """Take the newest instant."""
    for row in range(instants.size - 1):
        instants[row] = instants[row + 1]
    instants[-1] = marks.instant_k
    if marks.suspect_k:
        _test_suspect(marks, instants, operated_s)
        return
    is_early = math.isnan(instants[ROWS_BEFORE_STEP - _MIN_ROWS_BEFORE])
    least_k = _SUSPECT_SHARE * _least_k(marks)
    if is_early or abs(_jump_k(instants, ROWS_BEFORE_STEP)) < _ABRUPT_SHARE * least_k:
        return
    before_k, step_k = _step_k(instants)
    # A fault that is under way moves in fits and starts of its own.
    is_from_normal = min(before_k, before_k + step_k) < _HOLD_SHARE * abs(step_k)
    if abs(step_k) >= least_k and is_from_normal:
        marks.suspect_k = marks.suspect_recent_k = step_k
        marks.suspect_before_k, marks.suspect_s = before_k, ROWS_AFTER_STEP * HOUR_S
        marks.suspect_variance = instants[ROWS_BEFORE_STEP:].var()
        marks.suspect_time = marks.time - marks.suspect_s
        marks.jump_k = _jump_k(instants, ROWS_BEFORE_STEP)
        marks.jump_variance = np.diff(instants[ROWS_BEFORE_STEP:]).var()
        # The end of an earlier step down must not wait until it has been taken for a fault.
        if abs(marks.stepped_k + step_k) < _HOLD_SHARE * step_k:
            _confirm(marks, instants, step_k)


@helper
def _least_k(marks: Any) -> float:
    hourly_k = _HOURLY_SIGMAS * math.sqrt(marks.hourly_variance)
    return float(max(_MIN_STEP_K, hourly_k, _SCATTER_SIGMAS * marks.scatter_k))


@helper
def _jump_k(instants: Floats32, row: int) -> float:
    total_k = 0.0
    for near in range(_NEAR_ROWS):
        total_k += instants[row + near] - instants[row - 1 - near]
    return total_k / _NEAR_ROWS


@kernel
def _step_k(instants: Floats32) -> tuple[float, float]:
    """The level before `ROWS_BEFORE_STEP`, and the step there: 0 unless the change is abrupt."""
    before_k = float(np.nanmean(instants[:ROWS_BEFORE_STEP]))
    step_k = instants[ROWS_BEFORE_STEP:].mean() - before_k
    share = _jump_k(instants, ROWS_BEFORE_STEP) / step_k
    for row in range(ROWS_BEFORE_STEP + 1, ROWS_BEFORE_STEP + _NEAR_ROWS):
        if _jump_k(instants, row) / step_k > share:
            return before_k, 0.0
    return before_k, step_k if share >= _ABRUPT_SHARE else 0.0


@helper
def _test_suspect(marks: Any, instants: Floats32, operated_s: float) -> None:
    over_k = marks.instant_k - marks.suspect_before_k
    marks.suspect_s += operated_s
    share, off_k = operated_s / marks.suspect_s, over_k - marks.suspect_k
    marks.suspect_k += share * off_k
    marks.suspect_variance += share * (off_k**2 - marks.suspect_variance)
    gain = min(operated_s / _HOLD_SMOOTHING_S, 1.0)
    marks.suspect_recent_k += gain * (over_k - marks.suspect_recent_k)
    step_k = marks.suspect_k
    if abs(marks.suspect_recent_k - step_k) > _HOLD_SHARE * abs(step_k):
        marks.suspect_k = 0.0
    elif marks.suspect_s >= _HOLD_S:
        marks.suspect_k = 0.0
        # The days around it are the better measure on a part that is noisy from hour to hour.
        days_variance = 2 * max(marks.scatter_k, _MIN_WANDER_K) ** 2
        step_k += (marks.jump_k - step_k) * days_variance / (days_variance + marks.jump_variance)
        roughest_k = max(_ROUGHER * math.sqrt(marks.hourly_variance), _ROUGH_SHARE * abs(step_k))
        # The indicator rests on more readings, and may come from another model.
        is_seen = marks.own_k / step_k > _SEEN_SHARE or marks.stepped_k > 0
        if abs(step_k) >= _least_k(marks) and marks.suspect_variance < roughest_k**2 and is_seen:
            _confirm(marks, instants, step_k)


@helper
def _confirm(marks: Any, instants: Floats32, step_k: float) -> None:
    """A step down is made the new normal, so that it hides no fault. One up may be real heat."""
    stepped_k, time = marks.stepped_k + step_k, marks.suspect_time
    # A step back to the first normal is a repair, or the end of the step before.
    level_k = marks.suspect_before_k + step_k + min(marks.stepped_k, 0.0)
    is_back = min(abs(stepped_k), math.copysign(1, step_k) * level_k) < _HOLD_SHARE * abs(step_k)
    if is_back:
        stepped_k, time = 0.0, math.nan
    seen_share = -math.expm1(-marks.suspect_s / SMOOTHING_S)
    marks.own_k += seen_share * (min(marks.stepped_k, 0.0) - min(stepped_k, 0.0))
    marks.suspect_k, marks.step_confirmed_time, instants[:] = 0.0, marks.time, math.nan
    marks.stepped_k, marks.last_step_k, marks.last_step_time = stepped_k, step_k, time
