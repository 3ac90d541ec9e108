"""Follows a fuel cell stack's usual current, and its time at currents outside the fitted range.

Each function updates a `state.SCALARS` record in place, for a reading that covers `span_s` seconds.
"""

from typing import Any

from wearcast_models.compiled import helper
from wearcast_models.settings import DAY_S

# The capacity of the off-curve bucket, and how much faster it drains than it fills. A daily peak
# of load beyond the curve drains away before it fills the bucket.
MAX_OFF_CURVE_S, _OFF_CURVE_DRAIN_RATE = DAY_S, 10
# The load is averaged twice with this window, so the usual load covers about a week.
_LOAD_WINDOW_S = 3.5 * DAY_S
# A stack idles below this share of its recent load. Its voltage then says little about ageing.
_IDLE_SHARE = 0.25
# Idling has a small weight in the usual load. With none, a stack that is turned down for good
# would look idle for ever.
_IDLE_WEIGHT = 0.02


@helper
def update_off_curve(scalars: Any, is_on_curve: bool, span_s: float) -> bool:
    """Track a stack's time at currents outside the fitted range. Return whether its flag flipped.

    The time fills a leaky bucket. `is_off_curve` is set when it is full, and cleared when empty.
    """
    bucket_s = scalars.off_curve_s + (-_OFF_CURVE_DRAIN_RATE * span_s if is_on_curve else span_s)
    scalars.off_curve_s = min(max(bucket_s, 0.0), MAX_OFF_CURVE_S)
    flips = bucket_s <= 0 if scalars.is_off_curve else bucket_s >= MAX_OFF_CURVE_S
    if flips:
        scalars.is_off_curve = 1 - scalars.is_off_curve
    return bool(flips)


@helper
def update_usual_load(
    scalars: Any, current_a: float, temperature_ratio: float, span_s: float
) -> bool:
    """Update the stack's usual load and temperature. Return False if it is only idling."""
    is_loaded = current_a > _IDLE_SHARE * scalars.recent_load_a
    span_s *= 1.0 if is_loaded else _IDLE_WEIGHT
    scalars.running_s += span_s
    share = span_s / (min(scalars.running_s, _LOAD_WINDOW_S) + 1e-9)
    scalars.recent_load_a += share * (current_a - scalars.recent_load_a)
    # With a single average, a daily cycle would move the limit by more than weeks of ageing do.
    second_share = span_s / (min((scalars.running_s + 3 * span_s) / 4, _LOAD_WINDOW_S) + 1e-9)
    scalars.usual_load_a += second_share * (scalars.recent_load_a - scalars.usual_load_a)
    scalars.temperature_ratio += share * (temperature_ratio - scalars.temperature_ratio)
    return bool(is_loaded)
