"""What a technician is told of a fault, and of a sensor that reads wrongly."""

import math

import numpy as np

from wearcast_models.arrays import Floats, Floats32
from wearcast_models.kinds.bearing.parts import Traits
from wearcast_models.kinds.bearing.watch import state, weather
from wearcast_models.kinds.bearing.watch.state import Marks, Watch
from wearcast_models.settings import DAY_S

# Long enough to be seen. After a step down, watching has by then long gone on from the new level.
_STEP_TOLD_FOR_S = 14 * DAY_S
# A rise is taken to begin where the indicator was last under this share of its present level.
_ONSET_SHARE = 0.25
_GROWTH_OVER_S = 14 * DAY_S
_MIN_GROWTH_K_PER_WEEK = 0.1
_LIGHT_LOAD, _HIGH_LOAD = 0.1, 0.9
# Loads, or sisters, differ when by more than this share of the excess.
_TELLING_SHARE = 1 / 3


def describe_fault(marks: Marks, watch: Watch, history: Floats, part: Traits) -> str:
    instant_k = watch.instants[-1]
    if marks["rule"] == state.FAST and instant_k > marks["excess_k"]:
        finding = f"is heating fast: it has come to {instant_k:.0f} K over its normal."
        clues = [_fast_course(watch.instants, marks["load"])]
    else:
        level = f"{marks['excess_k']:.1f} K hotter than its normal for this load and weather"
        threshold = f"threshold {marks['threshold_k']:.1f} K"
        finding = f"runs {level} ({threshold})."
        if marks["rule"] == state.LASTING:
            finding = f"runs {level} ({threshold}), and has stayed warm for too long to be chance."
        clues = [_course(marks, history), _loads(watch, marks["own_k"])]
    clues.append(_sisters(marks))
    if not math.isnan(marks["ambient_lost_time"]):
        clues.append("This was judged without the ambient sensor.")
    return " ".join(filter(None, (f"The {part.noun} {finding}", *clues, part.advice)))


def describe_sensors(marks: Marks, part: Traits) -> str | None:
    findings = []
    is_recent = marks["time"] - marks["step_confirmed_time"] < _STEP_TOLD_FOR_S
    if is_recent and not math.isnan(marks["last_step_time"]):
        step_k = marks["last_step_k"]
        sequel = "It is watched from the new level." if step_k < 0 else "It counts as heat for now."
        findings.append(
            f"The {part.noun}'s temperature took a step of {step_k:+.1f} K between two readings "
            f"and stayed there, as a changed or loose sensor does. {sequel} Check the sensor, then "
            "send the event `recalibrated`."
        )
    if marks["is_blind"]:
        findings.append(
            f"The {part.noun} is not being watched: for days it has run only at speeds or powers "
            "that its baseline did not have. Check their units. If they are right, send the event "
            "`replaced` to learn anew."
        )
    if error_k := marks["ambient_is_wrong"]:
        findings.append(
            f"The ambient sensor reads {abs(error_k):.1f} K {'high' if error_k > 0 else 'low'} "
            "against the sister turbines, and is corrected by theirs. Check the sensor, then send "
            "the event `recalibrated`."
        )
    return " ".join(findings) or None


def _ago(duration_s: float) -> str:
    days = round(duration_s / DAY_S)
    return f"about {days} days ago" if days > 1 else "about a day ago"


def _course(marks: Marks, history: Floats) -> str:
    for size, time in (("stepped_k", "last_step_time"), ("suspect_k", "suspect_time")):
        if marks[size] > 0:
            ago = _ago(marks["time"] - marks[time])
            return f"It began {ago} as a step of {marks[size]:.1f} K, which may be the sensor's."
    times, excess_k = history[:, 0], history[:, 1]
    calm = np.flatnonzero(excess_k[:-1] < _ONSET_SHARE * excess_k[-1])
    first = calm[-1] if calm.size else 0
    ago = _ago(marks["time"] - times[first])
    began = f"The rise began {ago}" if calm.size else f"It was already warm {ago}"
    first = max(first, min(times.searchsorted(times[-1] - _GROWTH_OVER_S), len(times) - 2))
    weeks = times[first:] / (7 * DAY_S)
    weeks -= weeks.mean()
    if not weeks.any():
        return f"{began}."
    growth = weeks @ excess_k[first:] / (weeks @ weeks)
    if growth < _MIN_GROWTH_K_PER_WEEK:
        return f"{began}, and is not growing now."
    return f"{began}, and grows by {growth:.1f} K a week."


def _fast_course(instants: Floats32, load: float) -> str:
    latest_k = instants[np.isfinite(instants)][::-1]
    is_calm = latest_k < _ONSET_SHARE * latest_k[0]
    hours = int(is_calm.argmax()) if is_calm.any() else latest_k.size - 1
    growth = (latest_k[0] - latest_k[hours]) / max(hours, 1)
    return (
        f"The rise began about {hours} hours of running ago, and grows by {growth:.1f} K an hour, "
        f"at {load:.0%} of its usual top load."
    )


def _loads(watch: Watch, own_k: float) -> str:
    level_k, slope_k = watch.weather.mean[[weather.LEVEL, weather.LOAD_SLOPE]]
    light_k, high_k = level_k + slope_k * (np.array([_LIGHT_LOAD, _HIGH_LOAD]) - weather.USUAL_LOAD)
    if abs(high_k - light_k) < max(_TELLING_SHARE * own_k, 2.0):
        return "It shows at all loads."
    most = "high" if high_k > light_k else "light"
    return f"It shows most at {most} load: {light_k:.0f} K at light load, {high_k:.0f} K at high."


def _sisters(marks: Marks) -> str:
    if math.isnan(sisters_k := marks["sisters_k"]):
        return ""
    if sisters_k < _TELLING_SHARE * marks["own_k"] or sisters_k < 1:
        return f"Its sisters do not show it ({sisters_k:+z.1f} K)."
    return (
        f"Its sisters run {sisters_k:.1f} K warm too, and {marks['share_k']:.1f} K is allowed for "
        "that. Look for a cause that the farm shares."
    )
