"""What is kept of one part between hours."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from wearcast_models.arrays import Floats, Floats32, float_record, width
from wearcast_models.kind import SISTER_DAYS_AGO
from wearcast_models.kinds.bearing.watch.weather import Weather, new_weather

LEARNING, HEALTHY, DEGRADING, FAILED = range(4)
# The rule that confirmed a fault.
OVER_THRESHOLD, FAST, LASTING = range(3)

# Stored as plain floats, in this order. Durations are operating times.
MARKS = float_record(
    # The last row of features.
    "time",
    "measured",
    "expected",
    "progress",
    "load",
    "normal_scatter_k",
    # The indicator, before and after the sisters' share is taken off, and its healthy deviation.
    "own_k",
    "share_k",
    "excess_k",
    "std_k",
    "lag_s",
    # What that deviation is made of.
    "scatter_k",
    "scatter_days",
    "doubt_k",
    "hourly_variance",
    "hourly_s",
    # Of the day under way and the one before, until it is known that they were calm.
    "day_squares",
    "day_s",
    "day_peak_k",
    "former_squares",
    "former_s",
    "former_peak_k",
    "usual_peak_k",
    # The rules, and what they have gathered.
    "status",
    "rule",
    "threshold_k",
    "hazard_scale",
    "instant_k",
    "rise_k",
    "lasting_k_s",
    "to_worsen_s",
    "to_clear_s",
    "unlogged_s",
    "logged_k",
    # Running that could not be judged, and whether that has been too much.
    "unjudged_s",
    "is_blind",
    # What a recalibration made normal, and how long it has been gathered; infinite once it is.
    "offset_k",
    "settled_s",
    # A step that has yet to hold: its size and time, the level before it, and how it has held.
    "suspect_k",
    "suspect_time",
    "suspect_before_k",
    "suspect_recent_k",
    "suspect_variance",
    # Its size by the nearest hours alone, and the variance of that.
    "jump_k",
    "jump_variance",
    "suspect_s",
    # The steps that the reading has taken, in all, and the last of them.
    "stepped_k",
    "last_step_k",
    "last_step_time",
    "step_confirmed_time",
    # The sisters' excess, NaN without them, and this part's ambient against theirs.
    "sisters_k",
    "heard_time",
    "usual_gap_k",
    "gap_days",
    "ambient_error_k",
    "ambient_is_wrong",
    "ambient_lost_time",
)
AMBIENT_DAY = float_record("day", "operated_s", "ambient_s", "lost_s")
# A step is judged by so many hours. It is suspected before a fault could be confirmed.
ROWS_BEFORE_STEP, ROWS_AFTER_STEP = 48, 20


class Watch(NamedTuple):
    marks: Floats
    weather: Weather
    # The excess at the latest instants, oldest first.
    instants: Floats32
    # An `AMBIENT_DAY` for each of the last days, by the day's remainder.
    ambient_days: Floats


Marks: TypeAlias = dict[str, float]


def read_marks(watch: Watch) -> Marks:
    """A copy, which Python reads far quicker than the record."""
    return dict(zip(MARKS.names or (), watch.marks.tolist(), strict=True))


def new_watch() -> Watch:
    marks = np.zeros(1, MARKS)
    for name in ("normal_scatter_k", "sisters_k", "ambient_lost_time", "last_step_time"):
        marks[name] = math.nan
    marks["settled_s"], marks["hazard_scale"] = math.inf, 1.0
    instants = np.full(ROWS_BEFORE_STEP + ROWS_AFTER_STEP, math.nan, np.float32)
    days = np.zeros((max(SISTER_DAYS_AGO) + 1, width(AMBIENT_DAY)))
    return Watch(marks.view(float), new_weather(), instants, days)
