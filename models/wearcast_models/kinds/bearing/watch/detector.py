"""This module defines the state that one part's fault detector keeps between hours.

The state is plain arrays, so that it can be stored and passed to compiled code. Throughout this
package, `state` is the `DETECTOR_STATE` record, or a copy of it.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from wearcast_models.arrays import Floats, Floats32, float_record, width
from wearcast_models.kind import SISTER_DAYS_AGO
from wearcast_models.kinds.bearing.watch.weather import WeatherFilter, new_weather_filter

# The values of `status`.
LEARNING, HEALTHY, DEGRADING, FAILED = range(4)
# The values of `rule`, which says which rule confirmed a fault.
THRESHOLD_RULE, FAST_RULE, CUSUM_RULE = range(3)

# The detector's scalars are stored as plain floats, in this order. Durations are operating times.
DETECTOR_STATE = float_record(
    # These come from the last feature row. `expected` includes the corrections.
    "time",
    "measured",
    "expected",
    "baseline_progress",
    "load",
    "best_model_scatter_k",
    # The smoothed excess, the share of it that the peers show too, and their difference, which is
    # the fault indicator.
    "own_excess_k",
    "peer_share_k",
    "excess_k",
    # The indicator's standard deviation on a healthy part.
    "std_k",
    # How far the smoothing makes the indicator lag behind the temperature.
    "lag_s",
    # The running estimate of the scatter, and its weight in days.
    "scatter_k",
    "scatter_days",
    # What the weather, the ambient sensor and a fallback model add to the standard deviation.
    "extra_std_k",
    # The variance of single hours about the smoothed excess, and that estimate's weight.
    "hourly_variance",
    "hourly_weight_s",
    # The hourly statistics of the current and the previous day, held until they prove healthy.
    "day_sum_squares",
    "day_operating_s",
    "day_spike_k",
    "previous_day_sum_squares",
    "previous_day_operating_s",
    "previous_day_spike_k",
    # The highest short rise on healthy days. It decays slowly.
    "healthy_spike_k",
    # The results of the fault rules. `hazard_scale` multiplies a default hazard zone.
    "status",
    "rule",
    "threshold_k",
    "hazard_scale",
    # The latest unsmoothed excess, and how much of it the last hours support as a steady rise.
    "instant_excess_k",
    "sustained_rise_k",
    # The CUSUM, and how long the conditions for a worse and for a better status have held.
    "cusum_k_s",
    "confirm_timer_s",
    "clear_timer_s",
    # The time since the last history row, and `own_excess_k` at that row.
    "since_history_row_s",
    "history_row_excess_k",
    # A leaky bucket of running time that the models could not score, and the flag that it sets.
    "unscored_s",
    "is_unmonitored",
    # The zero that a recalibration set, and how long it has been averaged: infinite once it is
    # final.
    "recalibration_offset_k",
    "recalibration_s",
    # A step that is not yet confirmed: its size (0 if there is none), its time, the level before
    # it, its size over the last half day, and the variance of the excess since it.
    "suspected_step_k",
    "suspected_step_time",
    "suspected_base_k",
    "suspected_recent_k",
    "suspected_variance",
    # The step's size from the nearest hours alone, and the variance of that estimate.
    "suspected_jump_k",
    "suspected_jump_variance",
    # How long the step has held.
    "suspected_for_s",
    # The sum of the confirmed steps. Then the last step's size, its time (NaN if it returned the
    # reading to normal), and when it was confirmed.
    "net_step_k",
    "last_step_k",
    "last_step_time",
    "step_confirmed_time",
    # The peers' median excess, or NaN without peers, and when their data last came.
    "peer_excess_k",
    "peer_update_time",
    # The normal offset of this ambient sensor from the peers', and the days averaged into it.
    "peer_ambient_offset_k",
    "peer_ambient_days",
    # The error by which the ambient is corrected, and the error that an alarm reports (0 if none).
    "ambient_error_k",
    "ambient_alarm_error_k",
    # When the ambient sensor was lost, or NaN while it works.
    "ambient_lost_time",
)
# One day's number since 1970, and its sums over operating time.
AMBIENT_DAY = float_record("day", "operating_s", "ambient_sum_k_s", "ambient_lost_s")
# A step is measured on this many hourly rows before and after it. The second number is small, so
# that a step is suspected before it could be confirmed as a fault.
ROWS_BEFORE_STEP, ROWS_AFTER_STEP = 48, 20


class Detector(NamedTuple):
    """These arrays are the whole state of one part's fault detector. They change in place."""

    # A `DETECTOR_STATE` record.
    state: Floats
    weather: WeatherFilter
    # The latest hourly values of `instant_excess_k`, oldest first.
    recent_excess_k: Floats32
    # A ring buffer of `AMBIENT_DAY` rows, indexed by the day's number modulo its length.
    ambient_days: Floats


StateValues: TypeAlias = dict[str, float]


def read_state(detector: Detector) -> StateValues:
    """Copy the detector's scalar state into a dict, which Python reads far faster than a record."""
    return dict(zip(DETECTOR_STATE.names or (), detector.state.tolist(), strict=True))


def new_detector() -> Detector:
    """Return the fault detector of a part that has had no readings."""
    state = np.zeros(1, DETECTOR_STATE)
    for name in ("best_model_scatter_k", "peer_excess_k", "ambient_lost_time", "last_step_time"):
        state[name] = math.nan
    state["recalibration_s"], state["hazard_scale"] = math.inf, 1.0
    recent_excess_k = np.full(ROWS_BEFORE_STEP + ROWS_AFTER_STEP, math.nan, np.float32)
    days = np.zeros((max(SISTER_DAYS_AGO) + 1, width(AMBIENT_DAY)))
    return Detector(state.view(float), new_weather_filter(), recent_excess_k, days)
