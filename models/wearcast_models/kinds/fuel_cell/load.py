"""Follows a fuel cell stack's usual current, and its time at currents outside the fitted range.

Each function updates a `state.SCALARS` numpy record in place, for a reading that covers `span_s`
seconds.
"""

from typing import Any

from wearcast_models.compiled import helper
from wearcast_models.settings import DAY_S

# The capacity of the off-curve bucket, and how much faster it drains than it fills. A daily peak
# of load beyond the curve drains away before it fills the bucket.
MAX_OFF_CURVE_S, _OFF_CURVE_DRAIN_RATE = DAY_S, 10
# The load is averaged twice with this window, so the usual load covers about a week.
_LOAD_WINDOW_S = 3.5 * DAY_S
# A stack idles below this fraction of its recent load. Its voltage then says little about ageing.
_IDLE_SHARE = 0.25
# Idling has a small weight in the usual load. With none, a stack that is turned down for good
# would look idle for ever.
_IDLE_WEIGHT = 0.02


@helper
def update_off_curve(scalars: Any, is_on_curve: bool, span_s: float) -> bool:
    """Track a stack's time at currents outside the fitted range. Return whether its flag flipped.

    That time fills a leaky bucket in `scalars`, the filter's numpy record. The flag `is_off_curve`
    is set when the bucket is full, and cleared when it is empty. The reading covers `span_s`
    seconds, and `is_on_curve` says whether its current is within the range.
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
    """Add a reading that covers `span_s` seconds to a stack's average current and temperature.

    The moving averages are in `scalars`, the filter's numpy record. Return False if the stack is
    only idling, at up to a quarter of its recent current. Such a reading gets little weight.
    """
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
