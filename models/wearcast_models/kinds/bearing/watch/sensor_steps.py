"""Distinguishes an abrupt step in a sensor's reading from a real change of temperature.

Metal cannot warm by several kelvin from one hour to the next and then stay exactly there at every
load. The reading of a sensor that was knocked, changed or rewired can. Fans and grease also switch
some parts between levels, so a step is only suspected at first. It is confirmed once it has held
for days.
"""

import math
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats32
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.bearing.normal.residuals import SMOOTHING_S
from wearcast_models.kinds.bearing.watch.detector import ROWS_AFTER_STEP, ROWS_BEFORE_STEP
from wearcast_models.settings import DAY_S, HOUR_S

_MIN_STEP_K = 3.3
# A step must also exceed these multiples of the hourly standard deviation and of the scatter.
_HOURLY_SIGMAS, _SCATTER_SIGMAS = 2.5, 4.0
# One day's mean measures a step only roughly, so this fraction of the minimum is enough to suspect
# it.
_SUSPECT_SHARE = 0.75
# This many hours on either side must show this fraction of the step. A ramp fails that test.
_NEAR_ROWS, _ABRUPT_SHARE = 3, 0.5
_MIN_ROWS_BEFORE = 12
_MIN_DRIFT_K = 0.5
_MIN_INDICATOR_SHARE = 0.6
# A step must hold for the first duration. Throughout, the excess smoothed over the second must stay
# within the given fraction of the step.
_HOLD_S, _HOLD_SMOOTHING_S, _HOLD_SHARE = 5 * DAY_S, 12 * HOUR_S, 0.45
# A sensor offset leaves the reading as steady as before, while the heat of a crack comes and goes.
# So the noise after a step must be under this multiple of the hourly noise, or this fraction of the
# step.
_MAX_NOISE_RATIO, _MAX_NOISE_SHARE = 1.5, 0.25


@helper
def update(state: Any, recent_excess_k: Floats32, operating_s: float) -> None:
    """Look for an abrupt step in a sensor's reading, or test a suspected one, with one more hour.

    The latest excess in `state`, the detector's numpy record, is shifted into `recent_excess_k`.
    Both change in place. `operating_s` is the weight of the hour.
    """
    for row in range(recent_excess_k.size - 1):
        recent_excess_k[row] = recent_excess_k[row + 1]
    recent_excess_k[-1] = state.instant_excess_k
    if state.suspected_step_k:
        _test_suspected_step(state, recent_excess_k, operating_s)
        return
    has_too_few_rows = math.isnan(recent_excess_k[ROWS_BEFORE_STEP - _MIN_ROWS_BEFORE])
    min_step_k = _SUSPECT_SHARE * _min_step_k(state)
    if (
        has_too_few_rows
        or abs(_jump_k(recent_excess_k, ROWS_BEFORE_STEP)) < _ABRUPT_SHARE * min_step_k
    ):
        return
    before_k, step_k = _measure_step(recent_excess_k)
    # A growing fault makes jumps of its own, so one side of a step must be near normal or below it.
    is_from_normal = min(before_k, before_k + step_k) < _HOLD_SHARE * abs(step_k)
    if abs(step_k) >= min_step_k and is_from_normal:
        state.suspected_step_k = state.suspected_recent_k = step_k
        state.suspected_base_k, state.suspected_for_s = before_k, ROWS_AFTER_STEP * HOUR_S
        state.suspected_variance = recent_excess_k[ROWS_BEFORE_STEP:].var()
        state.suspected_step_time = state.time - state.suspected_for_s
        state.suspected_jump_k = _jump_k(recent_excess_k, ROWS_BEFORE_STEP)
        state.suspected_jump_variance = np.diff(recent_excess_k[ROWS_BEFORE_STEP:]).var()
        # Confirm the reversal of an earlier step down at once, before it is mistaken for a fault.
        if abs(state.net_step_k + step_k) < _HOLD_SHARE * step_k:
            _confirm_step(state, recent_excess_k, step_k)


@helper
def _min_step_k(state: Any) -> float:
    hourly_k = _HOURLY_SIGMAS * math.sqrt(state.hourly_variance)
    return float(max(_MIN_STEP_K, hourly_k, _SCATTER_SIGMAS * state.scatter_k))


@helper
def _jump_k(recent_excess_k: Floats32, row: int) -> float:
    """Return the mean of the few values from `row` on, minus the mean of the few before it."""
    total_k = 0.0
    for near in range(_NEAR_ROWS):
        total_k += recent_excess_k[row + near] - recent_excess_k[row - 1 - near]
    return total_k / _NEAR_ROWS


@kernel
def _measure_step(recent_excess_k: Floats32) -> tuple[float, float]:
    """Return the mean before `ROWS_BEFORE_STEP`, and the step there.

    The step is 0 if the change is gradual, or is sharper at a slightly later row.
    """
    before_k = float(np.nanmean(recent_excess_k[:ROWS_BEFORE_STEP]))
    step_k: Any = recent_excess_k[ROWS_BEFORE_STEP:].mean() - before_k
    share = _jump_k(recent_excess_k, ROWS_BEFORE_STEP) / step_k
    for row in range(ROWS_BEFORE_STEP + 1, ROWS_BEFORE_STEP + _NEAR_ROWS):
        if _jump_k(recent_excess_k, row) / step_k > share:
            return before_k, 0.0
    return before_k, step_k if share >= _ABRUPT_SHARE else 0.0


@helper
def _test_suspected_step(state: Any, recent_excess_k: Floats32, operating_s: float) -> None:
    """Update the suspected step with one more hour, and drop or confirm it when that is due."""
    over_k = state.instant_excess_k - state.suspected_base_k
    state.suspected_for_s += operating_s
    share, deviation_k = operating_s / state.suspected_for_s, over_k - state.suspected_step_k
    state.suspected_step_k += share * deviation_k
    state.suspected_variance += share * (deviation_k**2 - state.suspected_variance)
    gain = min(operating_s / _HOLD_SMOOTHING_S, 1.0)
    state.suspected_recent_k += gain * (over_k - state.suspected_recent_k)
    step_k = state.suspected_step_k
    if abs(state.suspected_recent_k - step_k) > _HOLD_SHARE * abs(step_k):
        state.suspected_step_k = 0.0
    elif state.suspected_for_s >= _HOLD_S:
        state.suspected_step_k = 0.0
        # Combine the two estimates of the step by their variances. The one from whole days is
        # better on a part that is noisy from hour to hour.
        days_variance = 2 * max(state.scatter_k, _MIN_DRIFT_K) ** 2
        step_k += (
            (state.suspected_jump_k - step_k)
            * days_variance
            / (days_variance + state.suspected_jump_variance)
        )
        max_noise_k = max(
            _MAX_NOISE_RATIO * math.sqrt(state.hourly_variance), _MAX_NOISE_SHARE * abs(step_k)
        )
        # The indicator must show the step too. It uses more readings, and may use another model.
        is_in_indicator = state.own_excess_k / step_k > _MIN_INDICATOR_SHARE or state.net_step_k > 0
        if (
            abs(step_k) >= _min_step_k(state)
            and state.suspected_variance < max_noise_k**2
            and is_in_indicator
        ):
            _confirm_step(state, recent_excess_k, step_k)


@helper
def _confirm_step(state: Any, recent_excess_k: Floats32, step_k: float) -> None:
    """Record a confirmed step.

    A step down becomes the new zero, so that it hides no fault. A step up stays in the indicator,
    because it may be real heat.
    """
    net_step_k, time = state.net_step_k + step_k, state.suspected_step_time
    # A step back to the original level is a repair, or the end of the previous step.
    level_k = state.suspected_base_k + step_k + min(state.net_step_k, 0.0)
    is_back_to_normal = min(
        abs(net_step_k), math.copysign(1, step_k) * level_k
    ) < _HOLD_SHARE * abs(step_k)
    if is_back_to_normal:
        net_step_k, time = 0.0, math.nan
    absorbed_share = -math.expm1(-state.suspected_for_s / SMOOTHING_S)
    state.own_excess_k += absorbed_share * (min(state.net_step_k, 0.0) - min(net_step_k, 0.0))
    state.suspected_step_k = 0.0
    state.step_confirmed_time = state.time
    recent_excess_k[:] = math.nan
    state.net_step_k, state.last_step_k, state.last_step_time = net_step_k, step_k, time
