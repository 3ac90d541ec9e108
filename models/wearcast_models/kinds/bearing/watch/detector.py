"""Defines the state that one part's fault detector keeps between hours.

The state is plain arrays, so that it can be stored and passed to compiled code. Throughout this
package, `state` is the `DETECTOR_STATE` numpy record, or a copy of it.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Floats32
from wearcast_models.kind import SISTER_DAYS_AGO
from wearcast_models.kinds.bearing.watch.weather import WeatherFilter, new_weather_filter
from wearcast_models.stored_arrays import ArraySpec, Fields

# The values of `status`.
LEARNING, HEALTHY, DEGRADING, FAILED = range(4)
# The values of `rule`, which says which rule confirmed a fault.
THRESHOLD_RULE, FAST_RULE, CUSUM_RULE = range(3)

# These are the detector's scalars. Durations are operating times.
DETECTOR_FIELDS = Fields(
    "bearing.detector",
    # These come from the last feature row. `expected` includes the corrections.
    time=0.0,
    measured=0.0,
    expected=0.0,
    baseline_progress=0.0,
    load=0.0,
    best_model_scatter_k=math.nan,
    # The smoothed excess, the part of it that the peers show too, and their difference, which is
    # the fault indicator.
    own_excess_k=0.0,
    peer_share_k=0.0,
    excess_k=0.0,
    # The indicator's standard deviation on a healthy part.
    std_k=0.0,
    # How far the smoothing makes the indicator lag behind the temperature.
    lag_s=0.0,
    # The running estimate of the scatter, and its weight in days.
    scatter_k=0.0,
    scatter_days=0.0,
    # What the weather, the ambient sensor and a fallback model add to the standard deviation.
    extra_std_k=0.0,
    # The variance of single hours about the smoothed excess, and that estimate's weight.
    hourly_variance=0.0,
    hourly_weight_s=0.0,
    # The hourly statistics of the current and the previous day, held until they prove healthy.
    day_sum_squares=0.0,
    day_operating_s=0.0,
    day_spike_k=0.0,
    previous_day_sum_squares=0.0,
    previous_day_operating_s=0.0,
    previous_day_spike_k=0.0,
    # The highest short rise on healthy days. It decays slowly.
    healthy_spike_k=0.0,
    # The results of the fault rules. `hazard_scale` multiplies a default hazard zone.
    status=0.0,
    rule=0.0,
    threshold_k=0.0,
    hazard_scale=1.0,
    # The latest unsmoothed excess, and how much of it the last hours support as a steady rise.
    instant_excess_k=0.0,
    sustained_rise_k=0.0,
    # The CUSUM, and how long the conditions for a worse and for a better status have held.
    cusum_k_s=0.0,
    confirm_timer_s=0.0,
    clear_timer_s=0.0,
    # The time since the last history row, and `own_excess_k` at that row.
    since_history_row_s=0.0,
    history_row_excess_k=0.0,
    # A leaky bucket of running time that the models could not score, and the flag that it sets.
    unscored_s=0.0,
    is_unmonitored=0.0,
    # The zero that a recalibration set, and how long it has been averaged: infinite once it is
    # final.
    recalibration_offset_k=0.0,
    recalibration_s=math.inf,
    # A step that is not yet confirmed: its size (0 if there is none), its time, the level before
    # it, its size over the last half day, and the variance of the excess since it.
    suspected_step_k=0.0,
    suspected_step_time=0.0,
    suspected_base_k=0.0,
    suspected_recent_k=0.0,
    suspected_variance=0.0,
    # The step's size from the nearest hours alone, and the variance of that estimate.
    suspected_jump_k=0.0,
    suspected_jump_variance=0.0,
    # How long the step has held.
    suspected_for_s=0.0,
    # The sum of the confirmed steps. Then the last step's size, its time (NaN if it returned the
    # reading to normal), and when it was confirmed.
    net_step_k=0.0,
    last_step_k=0.0,
    last_step_time=math.nan,
    step_confirmed_time=0.0,
    # The peers' median excess, or NaN without peers, and when their data last came.
    peer_excess_k=math.nan,
    peer_update_time=0.0,
    # The normal offset of this ambient sensor from the peers', and the days averaged into it.
    peer_ambient_offset_k=0.0,
    peer_ambient_days=0.0,
    # The error by which the ambient is corrected, and the error that an alarm reports (0 if none).
    ambient_error_k=0.0,
    ambient_alarm_error_k=0.0,
    # When the ambient sensor was lost, or NaN while it works.
    ambient_lost_time=math.nan,
)
DETECTOR_STATE = DETECTOR_FIELDS.dtype
# One day's number since 1970, and its sums over operating time.
_AMBIENT_DAY_FIELDS = Fields(
    "bearing.ambient_day",
    day=0.0,
    operating_s=0.0,
    ambient_sum_k_s=0.0,
    ambient_lost_s=0.0,
)
AMBIENT_DAY, NEW_AMBIENT_DAY = _AMBIENT_DAY_FIELDS.dtype, _AMBIENT_DAY_FIELDS.defaults
_AMBIENT_DAYS = max(SISTER_DAYS_AGO) + 1
# A step is measured on this many hourly rows before and after it. The second number is small, so
# that a step is suspected before it could be confirmed as a fault.
ROWS_BEFORE_STEP, ROWS_AFTER_STEP = 48, 20


class Detector(NamedTuple):
    """These arrays are the whole state of one part's fault detector. They change in place."""

    state: Annotated[Floats, ArraySpec(DETECTOR_FIELDS)]
    weather: WeatherFilter
    # The latest hourly values of `instant_excess_k`, oldest first.
    recent_excess_k: Annotated[Floats32, ArraySpec(ROWS_BEFORE_STEP + ROWS_AFTER_STEP)]
    # A ring buffer of `AMBIENT_DAY` rows, indexed by the day's number modulo its length.
    ambient_days: Annotated[Floats, ArraySpec(_AMBIENT_DAYS, _AMBIENT_DAY_FIELDS)]


type StateValues = dict[str, float]


def read_state(detector: Detector) -> StateValues:
    """Copy the detector's scalars into a dict, which Python reads faster than a numpy record."""
    return dict(zip(DETECTOR_FIELDS.labels, detector.state.tolist(), strict=True))


def new_detector() -> Detector:
    """Return the fault detector of a part that has had no readings."""
    recent_excess_k = np.full(ROWS_BEFORE_STEP + ROWS_AFTER_STEP, math.nan, np.float32)
    days = _AMBIENT_DAY_FIELDS.new(_AMBIENT_DAYS)
    return Detector(DETECTOR_FIELDS.new(), new_weather_filter(), recent_excess_k, days)
