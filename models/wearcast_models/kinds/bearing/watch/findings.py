"""Writes the alarm texts that tell a technician of a fault or a bad sensor."""

import math

import numpy as np

from wearcast_models.arrays import Floats, Floats32
from wearcast_models.kinds.bearing.parts import PartTraits
from wearcast_models.kinds.bearing.watch import weather
from wearcast_models.kinds.bearing.watch.detector import (
    CUSUM_RULE,
    FAST_RULE,
    Detector,
    StateValues,
)
from wearcast_models.settings import DAY_S

# A step is reported for long enough to be noticed. After a step down, monitoring continues from the
# new level in the meantime.
_STEP_REPORTED_FOR_S = 14 * DAY_S
# A rise is taken to begin where the indicator was last under this fraction of its present level.
_ONSET_SHARE = 0.25
_GROWTH_WINDOW_S = 14 * DAY_S
_MIN_GROWTH_K_PER_WEEK = 0.1
_LIGHT_LOAD, _HIGH_LOAD = 0.1, 0.9
# A difference between loads, or the peers' excess, is mentioned if it is over this fraction of the
# part's own excess.
_SIGNIFICANT_SHARE = 1 / 3


def describe_fault(
    state: StateValues, detector: Detector, history: Floats, part: PartTraits
) -> str:
    """Return the alarm text for a confirmed fault: its size, its course and what to check.

    `state` is the detector's scalars, from `read_state`. `history` has about a row a day of (time,
    smoothed excess, its standard deviation).
    """
    instant_excess_k = detector.recent_excess_k[-1]
    if state["rule"] == FAST_RULE and instant_excess_k > state["excess_k"]:
        finding = f"is heating fast: it has come to {instant_excess_k:.0f} K over its normal."
        details = [_describe_fast_rise(detector.recent_excess_k, state["load"])]
    else:
        level = f"{state['excess_k']:.1f} K hotter than its normal for this load and weather"
        threshold = f"threshold {state['threshold_k']:.1f} K"
        finding = f"runs {level} ({threshold})."
        if state["rule"] == CUSUM_RULE:
            finding = f"runs {level} ({threshold}), and has stayed warm for too long to be chance."
        details = [
            _describe_trend(state, history),
            _describe_load_dependence(detector, state["own_excess_k"]),
        ]
    details.append(_describe_peers(state))
    if not math.isnan(state["ambient_lost_time"]):
        details.append("This was judged without the ambient sensor.")
    return " ".join(filter(None, (f"The {part.noun} {finding}", *details, part.advice)))


def describe_sensors(state: StateValues, part: PartTraits) -> dict[str, str]:
    """Return the alarm text for each current sensor problem, by the code of its cause.

    The problems are an abrupt step in the reading, speeds or powers that were not seen while
    learning, and an ambient sensor that disagrees with the peers.
    """
    findings = {}
    is_recent = state["time"] - state["step_confirmed_time"] < _STEP_REPORTED_FOR_S
    if is_recent and not math.isnan(state["last_step_time"]):
        step_k = state["last_step_k"]
        consequence = (
            "It is watched from the new level." if step_k < 0 else "It counts as heat for now."
        )
        findings["step_down" if step_k < 0 else "step_up"] = (
            f"The {part.noun}'s temperature took a step of {step_k:+.1f} K between two readings "
            f"and stayed there, as a changed or loose sensor does. {consequence} "
            "Check the sensor, then send the event `recalibrated`."
        )
    if state["is_unmonitored"]:
        findings["unfamiliar_conditions"] = (
            f"The {part.noun} is not being watched: for days it has run only at speeds or powers "
            "that its baseline did not have. Check their units. If they are right, send the event "
            "`replaced` to learn anew."
        )
    if error_k := state["ambient_alarm_error_k"]:
        findings["ambient_high" if error_k > 0 else "ambient_low"] = (
            f"The ambient sensor reads {abs(error_k):.1f} K {'high' if error_k > 0 else 'low'} "
            "against the sister turbines, and is corrected by theirs. Check the sensor, then send "
            "the event `recalibrated`."
        )
    return findings


def _ago(duration_s: float) -> str:
    days = round(duration_s / DAY_S)
    return f"about {days} days ago" if days > 1 else "about a day ago"


def _describe_trend(state: StateValues, history: Floats) -> str:
    """Say when the rise began and how fast it grows, or that it began as a step."""
    for size, time in (
        ("net_step_k", "last_step_time"),
        ("suspected_step_k", "suspected_step_time"),
    ):
        if state[size] > 0:
            ago = _ago(state["time"] - state[time])
            return f"It began {ago} as a step of {state[size]:.1f} K, which may be the sensor's."
    times, excess_k = history[:, 0], history[:, 1]
    before_onset = np.flatnonzero(excess_k[:-1] < _ONSET_SHARE * excess_k[-1])
    first = before_onset[-1] if before_onset.size else 0
    ago = _ago(state["time"] - times[first])
    began = f"The rise began {ago}" if before_onset.size else f"It was already warm {ago}"
    first = max(first, min(times.searchsorted(times[-1] - _GROWTH_WINDOW_S), len(times) - 2))
    weeks = times[first:] / (7 * DAY_S)
    weeks -= weeks.mean()
    if not weeks.any():
        return f"{began}."
    growth = weeks @ excess_k[first:] / (weeks @ weeks)
    if growth < _MIN_GROWTH_K_PER_WEEK:
        return f"{began}, and is not growing now."
    return f"{began}, and grows by {growth:.1f} K a week."


def _describe_fast_rise(recent_excess_k: Floats32, load: float) -> str:
    latest_k = recent_excess_k[np.isfinite(recent_excess_k)][::-1]
    is_before_onset = latest_k < _ONSET_SHARE * latest_k[0]
    hours = int(is_before_onset.argmax()) if is_before_onset.any() else latest_k.size - 1
    growth = (latest_k[0] - latest_k[hours]) / max(hours, 1)
    return (
        f"The rise began about {hours} hours of running ago, and grows by {growth:.1f} K an hour, "
        f"at {load:.0%} of its usual top load."
    )


def _describe_load_dependence(detector: Detector, own_excess_k: float) -> str:
    level_k, slope_k = detector.weather.mean[[weather.LEVEL, weather.LOAD_SLOPE]]
    light_k, high_k = level_k + slope_k * (
        np.array([_LIGHT_LOAD, _HIGH_LOAD]) - weather.TYPICAL_LOAD
    )
    if abs(high_k - light_k) < max(_SIGNIFICANT_SHARE * own_excess_k, 2.0):
        return "It shows at all loads."
    worst = "high" if high_k > light_k else "light"
    return f"It shows most at {worst} load: {light_k:.0f} K at light load, {high_k:.0f} K at high."


def _describe_peers(state: StateValues) -> str:
    if math.isnan(peer_excess_k := state["peer_excess_k"]):
        return ""
    if peer_excess_k < _SIGNIFICANT_SHARE * state["own_excess_k"] or peer_excess_k < 1:
        return f"Its sisters do not show it ({peer_excess_k:+z.1f} K)."
    return (
        f"Its sisters run {peer_excess_k:.1f} K warm too, and {state['peer_share_k']:.1f} K is "
        "allowed for that. Look for a cause that the farm shares."
    )
