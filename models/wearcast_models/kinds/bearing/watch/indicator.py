"""Computes the fault indicator, a smoothed excess, and its standard deviation on a healthy part.

The indicator is the hourly excess temperature, corrected for weather and sensor errors and then
low-pass filtered, minus the part that the peers show too. Its standard deviation sets the fault
threshold. That deviation combines the part's own variation, the uncertainty of the current weather
and model, and the error of a model that is still learning.
"""

import math
from typing import Any

from wearcast_models.arrays import Floats, Floats32
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.bearing.normal.residuals import SMOOTHING_S
from wearcast_models.kinds.bearing.watch import peers, sensor_steps, weather
from wearcast_models.kinds.bearing.watch.detector import DETECTOR_STATE, HEALTHY, LEARNING, Detector
from wearcast_models.settings import DAY_S

# After a recalibration, the mean excess over this much operating time becomes the new zero.
_RECALIBRATION_S = 3 * DAY_S

# The scatter has two floors. A part that is hard to predict hour by hour also drifts over weeks.
_SCATTER_PER_HOURLY_STD = 0.45
# A part that the load heats strongly drifts too, because fans and grease change a fraction of that
# heat.
_SCATTER_PER_SWING = 0.06
_INITIAL_HOURLY_STD_K, _INITIAL_HOURLY_WEIGHT_S, _HOURLY_MEMORY_S = 2.0, DAY_S, 40 * DAY_S
_SPIKE_DECAY_PER_DAY = 0.999
# A steady rise had at least these fractions of its present level 0 to 4 hours ago. A spike did not.
_RISE_SHARES = (1.0, 0.85, 0.7, 0.55, 0.35)
_OUTLIER_SIGMAS = 3.0
# A provisional model has at least the first error with half of the baseline, and more before that.
_PROVISIONAL_STD_K, _MAX_PROVISIONAL_STD_K = 0.8, 3.5
# This is the seasonal error that the weather filter cannot learn from day and night, per kelvin
# from the usual ambient.
_SEASON_STD_PER_K, _SEASON_STD_PER_K_WITH_PEERS = 0.07, 0.04
# The error of the value that stands in for a lost ambient sensor: at first, per day, and at most.
_HELD_AMBIENT_STD_K, _HELD_AMBIENT_STD_K_PER_DAY, _MAX_HELD_AMBIENT_STD_K = 2.0, 0.04, 4.0
# A model that does not use ambient still has a seasonal error.
_MIN_AMBIENT_GAIN = 0.4
# The peers' correction of an ambient sensor is days old, so this fraction of it counts as error.
_STD_PER_AMBIENT_CORRECTION = 0.2

# The scatter is estimated from a day's distance to the mean of the days this far on either side. A
# steady rise adds nothing to that distance, so a fault cannot raise its own threshold.
_SPAN_DAYS = 5
_SCATTER_DELAY_DAYS = 7
# In the running mean of the scatter, the baseline's value has the weight of the first number of
# days. The total weight is capped at the second.
_BASELINE_WEIGHT_DAYS, _SCATTER_MEMORY_DAYS = 20.0, 120.0
# This converts that distance to a Gaussian's standard deviation. The factor 1.3 allows for drift
# being larger over months than over days.
_SCATTER_PER_DEVIATION = 1.3 * math.sqrt(math.pi / 2 / 1.5)


@helper
def update(detector: Detector, row: Any) -> None:
    """Update the corrected, smoothed excess and its standard deviation with an hourly feature row.

    `detector` changes in place, and its weather correction and its search for abrupt steps in the
    sensor's reading advance too. `row` is a `FEATURE` numpy record whose `operating_s` is above 0.
    """
    state = detector.state.view(DETECTOR_STATE)[0]
    if row.best_model_scatter_k != state.best_model_scatter_k:
        _reset_for_new_models(detector, row)
    peers.record_ambient(state, detector.ambient_days, row)
    is_healthy = state.status <= HEALTHY and not (
        row.ambient_lost or state.ambient_alarm_error_k or state.suspected_step_k
    )
    ambient_anomaly_k = row.ambient - state.ambient_error_k - row.usual_ambient
    correction_k = (
        row.ambient_gain * state.ambient_error_k
        - state.recalibration_offset_k
        - min(state.net_step_k, 0)
    )
    weather_k, variance = weather.correct_and_learn(
        detector.weather, row, ambient_anomaly_k, correction_k, is_healthy
    )
    correction_k -= weather_k
    state.expected, state.load = row.expected - correction_k, row.load
    if state.recalibration_s < math.inf:
        correction_k -= _update_recalibration(state, row.excess_k + correction_k, row.operating_s)
    gain = min(row.operating_s / (SMOOTHING_S + 0.5 * row.operating_s), 1.0)
    state.own_excess_k += gain * (row.excess_k + correction_k - state.own_excess_k)
    state.lag_s += gain * (max(SMOOTHING_S - row.lead_s, 0.0) - state.lag_s)
    state.extra_std_k += gain * (
        _extra_std_k(state, row, ambient_anomaly_k, variance) - state.extra_std_k
    )
    state.instant_excess_k = row.instant_excess_k + correction_k
    if not math.isnan(state.instant_excess_k) and state.recalibration_s == math.inf:
        sensor_steps.update(state, detector.recent_excess_k, row.operating_s)
        state.sustained_rise_k = _sustained_rise_k(detector.recent_excess_k)
    state.peer_share_k = peers.peer_share_k(state)
    state.excess_k = state.own_excess_k - state.peer_share_k
    scatter_k = max(state.scatter_k, _SCATTER_PER_HOURLY_STD * math.sqrt(state.hourly_variance))
    scatter_k = max(scatter_k, _SCATTER_PER_SWING * row.swing_k)
    provisional_std_k = max(_PROVISIONAL_STD_K, scatter_k) * math.sqrt(
        1 / state.baseline_progress - 1
    )
    provisional_std_k = min(provisional_std_k, _MAX_PROVISIONAL_STD_K)
    state.std_k = math.sqrt(scatter_k**2 + state.extra_std_k**2 + provisional_std_k**2)


@helper
def _reset_for_new_models(detector: Detector, row: Any) -> None:
    """Reset the estimates that were relative to the previous normal models."""
    state = detector.state.view(DETECTOR_STATE)[0]
    if math.isnan(state.best_model_scatter_k):
        state.hourly_variance = _INITIAL_HOURLY_STD_K**2
        state.hourly_weight_s = _INITIAL_HOURLY_WEIGHT_S
    state.best_model_scatter_k = state.scatter_k = row.best_model_scatter_k
    state.scatter_days = _BASELINE_WEIGHT_DAYS
    state.recalibration_offset_k = 0.0
    state.net_step_k = 0.0
    detector.recent_excess_k[:], state.suspected_step_k = math.nan, 0.0
    weather.reset(detector.weather)


@helper
def _update_recalibration(state: Any, excess_k: float, operating_s: float) -> float:
    """Update the mean excess since a recalibration, which is the new zero. Return its change."""
    state.recalibration_s += operating_s
    change_k: float = excess_k * operating_s / state.recalibration_s
    state.recalibration_offset_k += change_k
    if state.recalibration_s >= _RECALIBRATION_S:
        state.recalibration_s = math.inf
    return change_k


@helper
def _extra_std_k(state: Any, row: Any, ambient_anomaly_k: float, weather_variance: float) -> float:
    """Return the standard deviation that this hour's weather, ambient and fallback model add."""
    has_peers = not math.isnan(state.peer_excess_k)
    season_k = ambient_anomaly_k * (
        _SEASON_STD_PER_K_WITH_PEERS if has_peers else _SEASON_STD_PER_K
    )
    ambient_k = _STD_PER_AMBIENT_CORRECTION * abs(state.ambient_error_k)
    if not math.isnan(state.ambient_lost_time):
        days = 0.0 if has_peers else (row.time - state.ambient_lost_time) / DAY_S
        ambient_k = min(
            _HELD_AMBIENT_STD_K + _HELD_AMBIENT_STD_K_PER_DAY * days, _MAX_HELD_AMBIENT_STD_K
        )
    ambient_k *= max(row.ambient_gain, _MIN_AMBIENT_GAIN)
    fallback_variance = max(row.scatter_k**2 - row.best_model_scatter_k**2, 0.0)
    return math.sqrt(weather_variance + season_k**2 + ambient_k**2 + fallback_variance)


@helper
def _sustained_rise_k(recent_excess_k: Floats32) -> float:
    """Return the largest present excess that the last hours support as a steady rise."""
    sustained_rise_k = math.inf
    for hours_ago, share in enumerate(_RISE_SHARES):
        earlier_k = recent_excess_k[-1 - hours_ago]
        sustained_rise_k = (
            0.0 if math.isnan(earlier_k) else min(sustained_rise_k, earlier_k / share)
        )
    return sustained_rise_k


@helper
def update_hourly_noise(state: Any, operating_s: float) -> None:
    """Update the estimates of the hourly variance and highest spikes of a healthy part's excess.

    `state` is the detector's numpy record, and `operating_s` is the weight of its latest hour. A
    day counts only if the next day ends under the fault threshold with no suspected sensor step, so
    that a rise cannot raise its own threshold.
    """
    if math.isnan(state.instant_excess_k):
        return
    state.day_spike_k = max(
        state.day_spike_k, state.sustained_rise_k - max(state.own_excess_k, 0.0)
    )
    square = min(
        (state.instant_excess_k - state.own_excess_k) ** 2,
        _OUTLIER_SIGMAS**2 * state.hourly_variance,
    )
    state.day_sum_squares += operating_s * square
    state.day_operating_s += operating_s
    if state.day_operating_s < DAY_S:
        return
    if state.excess_k < state.threshold_k and not state.suspected_step_k:
        state.healthy_spike_k = max(
            _SPIKE_DECAY_PER_DAY * state.healthy_spike_k, state.previous_day_spike_k
        )
        state.hourly_weight_s = min(
            state.hourly_weight_s + state.previous_day_operating_s, _HOURLY_MEMORY_S
        )
        surplus = (
            state.previous_day_sum_squares - state.previous_day_operating_s * state.hourly_variance
        )
        state.hourly_variance += surplus / state.hourly_weight_s
    state.previous_day_sum_squares = state.day_sum_squares
    state.previous_day_operating_s = state.day_operating_s
    state.previous_day_spike_k = state.day_spike_k
    state.day_sum_squares = state.day_operating_s = state.day_spike_k = 0.0


@kernel
def update_scatter(state_array: Floats, history: Floats) -> None:
    """Update the estimate of how much a healthy part's smoothed excess varies, from one past day.

    `state_array` is `Detector.state`, and changes in place. `history` has about a row a day, with
    the smoothed excess in column 1. The day used is old enough for a fault in it to have shown.
    Nothing is updated while the history is short, the part is learning, or the smoothed excess is
    over the fault threshold.
    """
    state = state_array.view(DETECTOR_STATE)[0]
    middle = len(history) - 1 - _SCATTER_DELAY_DAYS - _SPAN_DAYS
    if middle < _SPAN_DAYS or state.status == LEARNING or state.excess_k > state.threshold_k:
        return
    line_k = (history[middle - _SPAN_DAYS, 1] + history[middle + _SPAN_DAYS, 1]) / 2
    scatter_k = _SCATTER_PER_DEVIATION * abs(history[middle, 1] - line_k)
    state.scatter_days = min(state.scatter_days + 1, _SCATTER_MEMORY_DAYS)
    scatter_k = min(scatter_k, _OUTLIER_SIGMAS * state.std_k)
    state.scatter_k += (scatter_k - state.scatter_k) / state.scatter_days


def recalibrate(detector: Detector) -> None:
    """Clear any fault and sensor error, and make the next days' mean excess the new zero."""
    state = detector.state.view(DETECTOR_STATE)[0]
    for name in (
        "own_excess_k",
        "excess_k",
        "peer_share_k",
        "net_step_k",
        "suspected_step_k",
        "sustained_rise_k",
        "recalibration_s",
    ):
        state[name] = 0
    for name in (
        "peer_ambient_offset_k",
        "peer_ambient_days",
        "ambient_error_k",
        "ambient_alarm_error_k",
        "cusum_k_s",
    ):
        state[name] = 0
    state["status"], state["last_step_time"] = HEALTHY, math.nan
    detector.recent_excess_k[:], detector.ambient_days[:] = math.nan, 0
    weather.allow_level_jump(detector.weather)
