"""Confirms and clears a fault. Times are operating times, so standstill and gaps do neither."""

import math
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats, Rows, float_record
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.bearing.normal.features import FEATURE
from wearcast_models.kinds.bearing.parts import TRAITS
from wearcast_models.kinds.bearing.settings import BearingSettings
from wearcast_models.kinds.bearing.watch import indicator, state
from wearcast_models.kinds.bearing.watch.state import DEGRADING, HEALTHY, LEARNING, MARKS, Watch
from wearcast_models.settings import DAY_S

_RULES = float_record("sigmas", "least_k", "confirm_s", "low_k", "high_k", "is_zone_fixed")
_LOW, _HIGH = map((_RULES.names or ()).index, ("low_k", "high_k"))

# A fault resolves once the indicator has been under this share of its threshold for this long.
_CLEAR_SHARE, _CLEAR_AFTER_S = 0.5, 5 * DAY_S
# A fault that goes away by itself shows that the part wanders more than was thought.
_SCATTER_AFTER_A_SPELL = 2.0
_UNFAILED_SHARE = 0.9
# A default hazard zone is lifted to begin this far above the threshold of a restless part.
_ZONE_PER_THRESHOLD = 1.25
# The fast rule: the rise of the last hours, in least faults, thresholds, deviations and flares.
_FAST_LEAST_FAULTS, _FAST_THRESHOLDS, _FAST_SIGMAS, _FAST_PEAKS = 3.0, 2.0, 6.0, 1.5
# It must also be more than the load's own doing, in the swings of the part's temperature.
_FAST_SWINGS = 1.35
# The lasting rule is a CUSUM of the excess over this share of the threshold. It fires after seven
# days just under the threshold, or after three weeks a third of the way up to it.
_LASTING_SHARE = 0.55
_LASTING_LIMIT_S = 7 * DAY_S * (1 - _LASTING_SHARE)
# A part is not really watched if, for so much running, less than this share could be judged.
_BLIND_AFTER_S, _MIN_JUDGED_SHARE = 5 * DAY_S, 0.05
# A fault's history gains a row when it has moved this far, however soon.
_LOGGED_EVERY_K = 2.0


def make_rules(settings: BearingSettings) -> Floats:
    given = settings.model_fields_set
    least_k = (
        settings.least_fault if "least_fault" in given else TRAITS[settings.part].least_fault_k
    )
    zone_k = settings.hazard if "hazard" in given else TRAITS[settings.part].hazard_k
    rules = settings.fault_sigmas, least_k, settings.confirm_after, *zone_k, "hazard" in given
    return np.array(rules, dtype=float)


def hazard_zone_k(scale: float, rules: Floats) -> tuple[float, float]:
    return scale * rules.item(_LOW), scale * rules.item(_HIGH)


@kernel
def detect(features: Rows, start: int, watch: Watch, rules_array: Floats) -> tuple[int, bool]:
    """Go on to the next row that belongs in the history; say if it has news to send at once."""
    marks, rules = watch.marks.view(MARKS)[0], rules_array.view(_RULES)[0]
    for index in range(start, features.shape[0]):
        row = features.view(FEATURE)[index, 0]
        marks.time, marks.measured, marks.progress = row.time, row.measured, row.progress
        _note_blindness(marks, row)
        if not row.operated_s:
            marks.expected = row.expected
            continue
        former = marks.status, marks.stepped_k
        indicator.update(watch, row)
        _judge(marks, rules, row)
        has_news = (marks.status, marks.stepped_k) != former
        marks.unlogged_s += row.operated_s
        indicator.learn_hours(marks, row.operated_s)
        has_moved = (
            marks.status == DEGRADING and abs(marks.own_k - marks.logged_k) > _LOGGED_EVERY_K
        )
        if has_news or has_moved or marks.unlogged_s >= DAY_S:
            marks.unlogged_s, marks.logged_k = 0.0, marks.own_k
            return index, has_news
    return -1, False


@helper
def _note_blindness(marks: Any, row: Any) -> None:
    unjudged_s = marks.unjudged_s + row.running_s - row.operated_s / _MIN_JUDGED_SHARE
    marks.unjudged_s = min(max(unjudged_s, 0.0), _BLIND_AFTER_S) if marks.progress == 1 else 0.0
    marks.is_blind = marks.unjudged_s > 0 if marks.is_blind else marks.unjudged_s == _BLIND_AFTER_S


@helper
def _judge(marks: Any, rules: Any, row: Any) -> None:
    operated_s = row.operated_s
    threshold_k = max(rules.sigmas * marks.std_k, rules.least_k)
    if rules.is_zone_fixed:
        threshold_k, marks.hazard_scale = min(threshold_k, rules.low_k), 1.0
    else:
        marks.hazard_scale = max(_ZONE_PER_THRESHOLD * threshold_k / rules.low_k, 1.0)
    marks.threshold_k, excess_k = threshold_k, marks.excess_k
    status = max(marks.status, HEALTHY)
    if status == HEALTHY:
        is_worse, is_better = excess_k > threshold_k, False
    elif status == DEGRADING:
        is_worse = excess_k > marks.hazard_scale * rules.high_k
        is_better = excess_k < _CLEAR_SHARE * threshold_k
    else:
        is_worse, is_better = False, excess_k < _UNFAILED_SHARE * marks.hazard_scale * rules.low_k
    marks.to_worsen_s = marks.to_worsen_s + operated_s if is_worse else 0.0
    marks.to_clear_s = marks.to_clear_s + operated_s if is_better else 0.0
    is_confirmed = is_worse and marks.to_worsen_s >= rules.confirm_s
    if status == HEALTHY:
        is_fast, is_lasting = _is_fast(marks, rules, row.swing_k), _is_lasting(marks, operated_s)
        marks.rule = (
            state.FAST if is_fast else state.LASTING if is_lasting else state.OVER_THRESHOLD
        )
        is_confirmed |= is_fast or is_lasting
    if is_confirmed:
        status += 1
        marks.to_worsen_s = marks.lasting_k_s = 0.0
    elif marks.to_clear_s >= _CLEAR_AFTER_S:
        status, marks.to_clear_s = status - 1, 0.0
        if status == HEALTHY:
            marks.stepped_k = min(marks.stepped_k, 0.0)
            marks.scatter_k = max(marks.scatter_k, _SCATTER_AFTER_A_SPELL * marks.std_k)
    marks.status = LEARNING if status == HEALTHY and marks.progress < 1 else status


@helper
def _is_fast(marks: Any, rules: Any, swing_k: float) -> bool:
    limit_k = max(
        _FAST_LEAST_FAULTS * rules.least_k,
        _FAST_THRESHOLDS * marks.threshold_k,
        _FAST_SIGMAS * math.sqrt(marks.hourly_variance),
        _FAST_SWINGS * swing_k,
        _FAST_PEAKS * marks.usual_peak_k,
    )
    return bool(marks.rise_k > limit_k)


@helper
def _is_lasting(marks: Any, operated_s: float) -> bool:
    over_k = min(marks.excess_k, marks.threshold_k) - _LASTING_SHARE * marks.threshold_k
    marks.lasting_k_s = max(marks.lasting_k_s + over_k * operated_s, 0.0)
    return bool(marks.lasting_k_s > _LASTING_LIMIT_S * marks.threshold_k)
