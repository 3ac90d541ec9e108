"""What the other turbines of a farm say of the season, and of this one's ambient sensor."""

import math
import statistics
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper
from wearcast_models.kind import SISTER_DAYS_AGO
from wearcast_models.kinds.bearing.watch.state import AMBIENT_DAY, HEALTHY, MARKS, Watch
from wearcast_models.settings import DAY_S, HOUR_S

TOLD_VALUES = 2
# So that a fault of the whole farm still shows.
_MAX_SHARE_K = 3.0
# What was heard is void after this long, as when `farm` is turned off.
_HEARD_LASTS_S = 10 * DAY_S
_MIN_DAY_S = 4 * HOUR_S
_MIN_PAIRED_DAYS = 2
# The usual gap between this ambient sensor and the others is that of so many first days.
_GAP_DAYS = 20
# Sun and site move a sound sensor by the first. From the second, it is reported.
_USUAL_ERROR_K, _WRONG_AMBIENT_K = 1.0, 3.0


@helper
def note_ambient(marks: Any, ambient_days: Floats, row: Any) -> None:
    is_lost = row.ambient_lost > 0.5
    if is_lost and math.isnan(marks.ambient_lost_time):
        marks.ambient_lost_time = row.time
    elif not is_lost and not math.isnan(marks.ambient_lost_time):
        # The sensor is back, and what stood in for it says nothing of its error.
        marks.ambient_lost_time, marks.ambient_error_k = math.nan, 0.0
        ambient_days[:] = 0.0
    day = row.time // DAY_S
    place = int(day) % ambient_days.shape[0]
    kept = ambient_days.view(AMBIENT_DAY)[place, 0]
    if kept.day != day:
        ambient_days[place] = 0.0
    kept.day = day
    kept.operated_s += row.operated_s
    kept.ambient_s += row.operated_s * row.ambient
    kept.lost_s += row.operated_s * row.ambient_lost


@helper
def share_k(marks: Any) -> float:
    if marks.time - marks.heard_time > _HEARD_LASTS_S:
        marks.sisters_k, marks.ambient_error_k, marks.ambient_is_wrong = math.nan, 0.0, 0.0
    if math.isnan(marks.sisters_k):
        return 0.0
    return float(max(min(marks.sisters_k, marks.own_k, _MAX_SHARE_K), 0.0))


def tell(watch: Watch) -> Floats:
    """The part's own excess, and the day's ambient."""
    marks = watch.marks.view(MARKS)[0]
    ambient, is_measured = _ambient_of(watch, int(marks["time"] // DAY_S))
    is_sound = is_measured and not marks["ambient_is_wrong"]
    is_usual = is_sound and marks["status"] == HEALTHY and marks["stepped_k"] <= 0
    return np.array([marks["own_k"] if is_usual else math.nan, ambient if is_sound else math.nan])


def hear(watch: Watch, day: int, medians: Floats) -> None:
    marks, told = watch.marks.view(MARKS)[0], medians.tolist()
    if excesses_k := [excess_k for excess_k, _ in told if not math.isnan(excess_k)]:
        marks["sisters_k"] = statistics.median(excesses_k)
    paired = zip(SISTER_DAYS_AGO, told, strict=True)
    gaps_k = [_ambient_of(watch, day - ago)[0] - ambient for ago, (_, ambient) in paired]
    gaps_k = [gap_k for gap_k in gaps_k if not math.isnan(gap_k)]
    if excesses_k or gaps_k:
        marks["heard_time"] = day * DAY_S
    if len(gaps_k) < _MIN_PAIRED_DAYS:
        return
    error_k = statistics.median(gaps_k) - marks["usual_gap_k"]
    is_lost = not math.isnan(marks["ambient_lost_time"])
    if marks["gap_days"] < _GAP_DAYS and not is_lost:
        marks["gap_days"] += 1
        marks["usual_gap_k"] += error_k / marks["gap_days"]
        return
    marks["ambient_error_k"] = math.copysign(max(abs(error_k) - _USUAL_ERROR_K, 0), error_k)
    limit_k = _WRONG_AMBIENT_K / (2 if marks["ambient_is_wrong"] else 1)
    marks["ambient_is_wrong"] = error_k if abs(error_k) > limit_k and not is_lost else 0.0


def _ambient_of(watch: Watch, day: int) -> tuple[float, bool]:
    """A day's mean, NaN if too little of it was seen, and whether the sensor measured it."""
    kept, operated_s, ambient_s, lost_s = watch.ambient_days[day % len(watch.ambient_days)].tolist()
    if kept != day or operated_s < _MIN_DAY_S:
        return math.nan, not lost_s
    return ambient_s / operated_s, not lost_s
