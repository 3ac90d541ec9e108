"""These rules confirm and clear a fault, and so set a part's status.

Any of three rules confirms a fault. The threshold rule needs the smoothed excess to stay over the
threshold. The CUSUM rule catches a smaller excess that persists. The fast rule catches a steep rise
within hours. Durations are operating times, so standstill and gaps neither confirm nor clear a
fault.
"""

import math
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats, Rows, float_record
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.bearing.normal.features import FEATURE
from wearcast_models.kinds.bearing.parts import PART_TRAITS
from wearcast_models.kinds.bearing.settings import BearingSettings
from wearcast_models.kinds.bearing.watch import indicator
from wearcast_models.kinds.bearing.watch.detector import (
    CUSUM_RULE,
    DEGRADING,
    DETECTOR_STATE,
    FAST_RULE,
    HEALTHY,
    LEARNING,
    THRESHOLD_RULE,
    Detector,
)
from wearcast_models.settings import DAY_S

# `is_zone_fixed` is 1 if the user has set the hazard zone. The zone then caps the threshold.
_RULES = float_record(
    "fault_sigmas", "min_fault_k", "confirm_s", "hazard_low_k", "hazard_high_k", "is_zone_fixed"
)
_HAZARD_LOW, _HAZARD_HIGH = map((_RULES.names or ()).index, ("hazard_low_k", "hazard_high_k"))

# A fault resolves once the indicator has been under this fraction of its threshold for this long.
_CLEAR_SHARE, _CLEAR_AFTER_S = 0.5, 5 * DAY_S
# An episode that clears by itself shows that the part drifts more than was estimated. The scatter
# is then raised to this multiple of the indicator's standard deviation.
_SCATTER_FACTOR_AFTER_EPISODE = 2.0
# The status `failed` clears in the same way, under this fraction of the hazard zone's low end.
_CLEAR_FAILURE_SHARE = 0.9
# A noisy part has a high threshold. A default hazard zone is scaled up to begin at no less than
# this multiple of it.
_ZONE_PER_THRESHOLD = 1.25
# The fast rule fires when the sustained rise exceeds all these multiples: of the minimum fault, of
# the threshold, of the hourly standard deviation, and of the part's healthy spikes.
_FAST_MIN_FAULTS, _FAST_THRESHOLDS, _FAST_SIGMAS, _FAST_SPIKES = 3.0, 2.0, 6.0, 1.5
# The rise must also exceed this multiple of the temperature swing that the load causes.
_FAST_SWINGS = 1.35
# The CUSUM sums the excess over this fraction of the threshold. It fires after seven days just
# under the threshold, or after three weeks at 70% of it.
_CUSUM_SLACK_SHARE = 0.55
_CUSUM_LIMIT_S = 7 * DAY_S * (1 - _CUSUM_SLACK_SHARE)
# A part is unmonitored if the models score less than the given fraction of about this much running.
_UNMONITORED_AFTER_S, _MIN_SCORED_SHARE = 5 * DAY_S, 0.05
# During a fault, a change of this size adds a history row without waiting for a day to pass.
_HISTORY_ROW_EVERY_K = 2.0


def make_rules(settings: BearingSettings) -> Floats:
    """Pack the settings that decide when a part has a fault or has failed into a `_RULES` array.

    Two settings default by the type of part: `least_fault`, the smallest excess that counts as a
    fault, and `hazard`, the range of excess in which the part fails. Compiled code reads the array.
    """
    given = settings.model_fields_set
    min_fault_k = (
        settings.least_fault if "least_fault" in given else PART_TRAITS[settings.part].min_fault_k
    )
    zone_k = settings.hazard if "hazard" in given else PART_TRAITS[settings.part].hazard_k
    rules = settings.fault_sigmas, min_fault_k, settings.confirm_after, *zone_k, "hazard" in given
    return np.array(rules, dtype=float)


def hazard_zone_k(scale: float, rules: Floats) -> tuple[float, float]:
    """Return the low and high ends of the excess at which the part fails, multiplied by `scale`.

    `rules` comes from `make_rules`. `scale` is the detector's `hazard_scale`, which is above 1 for
    a part so noisy that its fault threshold is near the default range.
    """
    return scale * rules.item(_HAZARD_LOW), scale * rules.item(_HAZARD_HIGH)


@kernel
def detect(features: Rows, start: int, detector: Detector, rules_array: Floats) -> tuple[int, bool]:
    """Run the fault detector on feature rows from `start`, until its excess is due to be logged.

    That is about daily, after a large move during a fault, and at once if the status or the
    confirmed sensor steps change. Return the index of the last row applied, and whether the status
    or steps changed. Return (-1, False) if all rows were applied with nothing due. `detector` is
    updated in place, and `rules_array` comes from `make_rules`.
    """
    state, rules = detector.state.view(DETECTOR_STATE)[0], rules_array.view(_RULES)[0]
    for index in range(start, features.shape[0]):
        row = features.view(FEATURE)[index, 0]
        state.time = row.time
        state.measured = row.measured
        state.baseline_progress = row.baseline_progress
        _update_unmonitored(state, row)
        if not row.operating_s:
            state.expected = row.expected
            continue
        before = state.status, state.net_step_k
        indicator.update(detector, row)
        _update_status(state, rules, row)
        has_changed = (state.status, state.net_step_k) != before
        state.since_history_row_s += row.operating_s
        indicator.update_hourly_noise(state, row.operating_s)
        has_moved = (
            state.status == DEGRADING
            and abs(state.own_excess_k - state.history_row_excess_k) > _HISTORY_ROW_EVERY_K
        )
        if has_changed or has_moved or state.since_history_row_s >= DAY_S:
            state.since_history_row_s, state.history_row_excess_k = 0.0, state.own_excess_k
            return index, has_changed
    return -1, False


@helper
def _update_unmonitored(state: Any, row: Any) -> None:
    """Flag a part that runs but is rarely scored. A leaky bucket gives the flag hysteresis."""
    unscored_s = state.unscored_s + row.running_s - row.operating_s / _MIN_SCORED_SHARE
    state.unscored_s = (
        min(max(unscored_s, 0.0), _UNMONITORED_AFTER_S) if state.baseline_progress == 1 else 0.0
    )
    state.is_unmonitored = (
        state.unscored_s > 0 if state.is_unmonitored else state.unscored_s == _UNMONITORED_AFTER_S
    )


@helper
def _update_status(state: Any, rules: Any, row: Any) -> None:
    """Set the threshold, advance the timers, and move the status by at most one fault level."""
    operating_s = row.operating_s
    threshold_k = max(rules.fault_sigmas * state.std_k, rules.min_fault_k)
    if rules.is_zone_fixed:
        threshold_k, state.hazard_scale = min(threshold_k, rules.hazard_low_k), 1.0
    else:
        state.hazard_scale = max(_ZONE_PER_THRESHOLD * threshold_k / rules.hazard_low_k, 1.0)
    state.threshold_k, excess_k = threshold_k, state.excess_k
    status = max(state.status, HEALTHY)
    if status == HEALTHY:
        is_worse, is_better = excess_k > threshold_k, False
    elif status == DEGRADING:
        is_worse = excess_k > state.hazard_scale * rules.hazard_high_k
        is_better = excess_k < _CLEAR_SHARE * threshold_k
    else:
        is_worse = False
        is_better = excess_k < _CLEAR_FAILURE_SHARE * state.hazard_scale * rules.hazard_low_k
    state.confirm_timer_s = state.confirm_timer_s + operating_s if is_worse else 0.0
    state.clear_timer_s = state.clear_timer_s + operating_s if is_better else 0.0
    is_confirmed = is_worse and state.confirm_timer_s >= rules.confirm_s
    if status == HEALTHY:
        fast_fires = _fast_rule_fires(state, rules, row.swing_k)
        cusum_fires = _update_cusum(state, operating_s)
        state.rule = FAST_RULE if fast_fires else CUSUM_RULE if cusum_fires else THRESHOLD_RULE
        is_confirmed |= fast_fires or cusum_fires
    if is_confirmed:
        status += 1
        state.confirm_timer_s = state.cusum_k_s = 0.0
    elif state.clear_timer_s >= _CLEAR_AFTER_S:
        status, state.clear_timer_s = status - 1, 0.0
        if status == HEALTHY:
            state.net_step_k = min(state.net_step_k, 0.0)
            state.scatter_k = max(state.scatter_k, _SCATTER_FACTOR_AFTER_EPISODE * state.std_k)
    state.status = LEARNING if status == HEALTHY and state.baseline_progress < 1 else status


@helper
def _fast_rule_fires(state: Any, rules: Any, swing_k: float) -> bool:
    limit_k = max(
        _FAST_MIN_FAULTS * rules.min_fault_k,
        _FAST_THRESHOLDS * state.threshold_k,
        _FAST_SIGMAS * math.sqrt(state.hourly_variance),
        _FAST_SWINGS * swing_k,
        _FAST_SPIKES * state.healthy_spike_k,
    )
    return bool(state.sustained_rise_k > limit_k)


@helper
def _update_cusum(state: Any, operating_s: float) -> bool:
    """Add one hour to the CUSUM, and return whether it is over its limit."""
    over_k = min(state.excess_k, state.threshold_k) - _CUSUM_SLACK_SHARE * state.threshold_k
    state.cusum_k_s = max(state.cusum_k_s + over_k * operating_s, 0.0)
    return bool(state.cusum_k_s > _CUSUM_LIMIT_S * state.threshold_k)
