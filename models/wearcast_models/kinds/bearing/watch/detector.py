"""What is kept of one part between hours."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from wearcast_models.arrays import Floats, Floats32, float_record, width
from wearcast_models.kind import SISTER_DAYS_AGO
from wearcast_models.kinds.bearing.watch.weather import WeatherFilter, new_weather_filter

LEARNING, HEALTHY, DEGRADING, FAILED = range(4)
# The rule that confirmed a fault.
THRESHOLD_RULE, FAST_RULE, CUSUM_RULE = range(3)

# Stored as plain floats, in this order. Durations are operating times.
DETECTOR_STATE = float_record(
    # The last row of features.
    "time",
    "measured",
    "expected",
    "baseline_progress",
    "load",
    "best_model_scatter_k",
    # The indicator, before and after the sisters' share is taken off, and its healthy deviation.
    "own_excess_k",
    "peer_share_k",
    "excess_k",
    "std_k",
    "lag_s",
    # What that deviation is made of.
    "scatter_k",
    "scatter_days",
    "extra_std_k",
    "hourly_variance",
    "hourly_weight_s",
    # Of the day under way and the one before, until it is known that they were calm.
    "day_sum_squares",
    "day_operating_s",
    "day_spike_k",
    "previous_day_sum_squares",
    "previous_day_operating_s",
    "previous_day_spike_k",
    "healthy_spike_k",
    # The rules, and what they have gathered.
    "status",
    "rule",
    "threshold_k",
    "hazard_scale",
    "instant_excess_k",
    "sustained_rise_k",
    "cusum_k_s",
    "confirm_timer_s",
    "clear_timer_s",
    "since_history_row_s",
    "history_row_excess_k",
    # Running that could not be judged, and whether that has been too much.
    "unscored_s",
    "is_unmonitored",
    # What a recalibration made normal, and how long it has been gathered; infinite once it is.
    "recalibration_offset_k",
    "recalibration_s",
    # A step that has yet to hold: its size and time, the level before it, and how it has held.
    "suspected_step_k",
    "suspected_step_time",
    "suspected_base_k",
    "suspected_recent_k",
    "suspected_variance",
    # Its size by the nearest hours alone, and the variance of that.
    "suspected_jump_k",
    "suspected_jump_variance",
    "suspected_for_s",
    # The steps that the reading has taken, in all, and the last of them.
    "net_step_k",
    "last_step_k",
    "last_step_time",
    "step_confirmed_time",
    # The sisters' excess, NaN without them, and this part's ambient against theirs.
    "peer_excess_k",
    "peer_update_time",
    "peer_ambient_offset_k",
    "peer_ambient_days",
    "ambient_error_k",
    "ambient_alarm_error_k",
    "ambient_lost_time",
)
AMBIENT_DAY = float_record("day", "operating_s", "ambient_sum_k_s", "ambient_lost_s")
# A step is judged by so many hours. It is suspected before a fault could be confirmed.
ROWS_BEFORE_STEP, ROWS_AFTER_STEP = 48, 20


class Detector(NamedTuple):
    state: Floats
    weather: WeatherFilter
    # The excess at the latest instants, oldest first.
    recent_excess_k: Floats32
    # An `AMBIENT_DAY` for each of the last days, by the day's remainder.
    ambient_days: Floats


StateValues: TypeAlias = dict[str, float]


def read_state(detector: Detector) -> StateValues:
    """A copy, which Python reads far quicker than the record."""
    return dict(zip(DETECTOR_STATE.names or (), detector.state.tolist(), strict=True))


def new_detector() -> Detector:
    state = np.zeros(1, DETECTOR_STATE)
    for name in ("best_model_scatter_k", "peer_excess_k", "ambient_lost_time", "last_step_time"):
        state[name] = math.nan
    state["recalibration_s"], state["hazard_scale"] = math.inf, 1.0
    recent_excess_k = np.full(ROWS_BEFORE_STEP + ROWS_AFTER_STEP, math.nan, np.float32)
    days = np.zeros((max(SISTER_DAYS_AGO) + 1, width(AMBIENT_DAY)))
    return Detector(state.view(float), new_weather_filter(), recent_excess_k, days)
