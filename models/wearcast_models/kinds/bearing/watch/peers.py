"""Compares a part with its peers, the same part on the farm's other turbines.

Each part shares a daily summary of its excess and its ambient temperature, and later receives the
medians of the others. An excess that the peers show too is probably seasonal, so it is subtracted
up to a limit. The peers' ambient corrects a drifting or lost ambient sensor. Public names and
messages call the peers "sisters".
"""

import math
import statistics
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper
from wearcast_models.kind import SISTER_DAYS_AGO
from wearcast_models.kinds.bearing.watch.detector import (
    AMBIENT_DAY,
    DETECTOR_STATE,
    HEALTHY,
    NEW_AMBIENT_DAY,
    Detector,
)
from wearcast_models.settings import DAY_S, HOUR_S

PEER_SUMMARY_SIZE = 2
# No more than this is subtracted, so that a fault of the whole farm still shows.
_MAX_SHARE_K = 3.0
# Peer data expires after this long without an update, as when `farm` is turned off.
_PEER_DATA_EXPIRES_S = 10 * DAY_S
_MIN_DAY_OPERATING_S = 4 * HOUR_S
_MIN_PAIRED_DAYS = 2
# The normal offset between this ambient sensor and the peers' is its mean over so many first days.
_AMBIENT_OFFSET_DAYS = 20
# Sun and site can shift a good sensor by the first value, so only an error beyond it is corrected.
# An error over the second value is reported.
_AMBIENT_DEAD_BAND_K, _AMBIENT_ALARM_K = 1.0, 3.0


@helper
def record_ambient(state: Any, ambient_days: Floats, row: Any) -> None:
    """Add an hour's ambient temperature to its day's sums, and note if the sensor is lost.

    `row` is the hour's feature row. The detector's `state` and its ring buffer `ambient_days`
    change in place.
    """
    is_lost = row.ambient_lost > 0.5
    if is_lost and math.isnan(state.ambient_lost_time):
        state.ambient_lost_time = row.time
    elif not is_lost and not math.isnan(state.ambient_lost_time):
        # The sensor is back. The error of the value that stood in for it does not apply to it.
        state.ambient_lost_time, state.ambient_error_k = math.nan, 0.0
        ambient_days[:] = NEW_AMBIENT_DAY
    day = row.time // DAY_S
    slot = int(day) % ambient_days.shape[0]
    sums = ambient_days.view(AMBIENT_DAY)[slot, 0]
    if sums.day != day:
        ambient_days[slot] = NEW_AMBIENT_DAY
    sums.day = day
    sums.operating_s += row.operating_s
    sums.ambient_sum_k_s += row.operating_s * row.ambient
    sums.ambient_lost_s += row.operating_s * row.ambient_lost


@helper
def peer_share_k(state: Any) -> float:
    """Return how much of the part's excess is subtracted because its peers show it too.

    The result is in kelvin, from 0 to `_MAX_SHARE_K`. Expired peer data is first cleared from
    `state`, the detector's numpy record.
    """
    if state.time - state.peer_update_time > _PEER_DATA_EXPIRES_S:
        state.peer_excess_k, state.ambient_error_k, state.ambient_alarm_error_k = math.nan, 0.0, 0.0
    if math.isnan(state.peer_excess_k):
        return 0.0
    return float(max(min(state.peer_excess_k, state.own_excess_k, _MAX_SHARE_K), 0.0))


def daily_summary(detector: Detector) -> Floats:
    """Return the part's own excess and the day's mean ambient, to be shared with its peers.

    The excess is the smoothed one, before the peers' is subtracted. Both are NaN if the ambient
    sensor is lost or wrong. The excess is also NaN unless the part is healthy and has no step up in
    its reading. The ambient is also NaN on a day with little operation.
    """
    state = detector.state.view(DETECTOR_STATE)[0]
    ambient, is_measured = _daily_ambient(detector, int(state["time"] // DAY_S))
    is_ambient_ok = is_measured and not state["ambient_alarm_error_k"]
    is_healthy = is_ambient_ok and state["status"] == HEALTHY and state["net_step_k"] <= 0
    return np.array(
        [state["own_excess_k"] if is_healthy else math.nan, ambient if is_ambient_ok else math.nan]
    )


def apply_medians(detector: Detector, day: int, medians: Floats) -> None:
    """Update the peers' excess and the ambient sensor's error from the peers' daily medians.

    `day` counts from 1970. `medians` has a row of (excess, ambient) for each of `SISTER_DAYS_AGO`.
    """
    state, daily_medians = detector.state.view(DETECTOR_STATE)[0], medians.tolist()
    if excesses_k := [excess_k for excess_k, _ in daily_medians if not math.isnan(excess_k)]:
        state["peer_excess_k"] = statistics.median(excesses_k)
    paired = zip(SISTER_DAYS_AGO, daily_medians, strict=True)
    differences_k = [
        _daily_ambient(detector, day - ago)[0] - ambient for ago, (_, ambient) in paired
    ]
    differences_k = [difference_k for difference_k in differences_k if not math.isnan(difference_k)]
    if excesses_k or differences_k:
        state["peer_update_time"] = day * DAY_S
    if len(differences_k) < _MIN_PAIRED_DAYS:
        return
    error_k = statistics.median(differences_k) - state["peer_ambient_offset_k"]
    is_lost = not math.isnan(state["ambient_lost_time"])
    if state["peer_ambient_days"] < _AMBIENT_OFFSET_DAYS and not is_lost:
        state["peer_ambient_days"] += 1
        state["peer_ambient_offset_k"] += error_k / state["peer_ambient_days"]
        return
    state["ambient_error_k"] = math.copysign(max(abs(error_k) - _AMBIENT_DEAD_BAND_K, 0), error_k)
    limit_k = _AMBIENT_ALARM_K / (2 if state["ambient_alarm_error_k"] else 1)
    state["ambient_alarm_error_k"] = error_k if abs(error_k) > limit_k and not is_lost else 0.0


def _daily_ambient(detector: Detector, day: int) -> tuple[float, bool]:
    """Return a day's mean ambient, or NaN with too little data, and whether it was all measured."""
    stored_day, operating_s, ambient_sum_k_s, ambient_lost_s = detector.ambient_days[
        day % len(detector.ambient_days)
    ].tolist()
    if stored_day != day or operating_s < _MIN_DAY_OPERATING_S:
        return math.nan, not ambient_lost_s
    return ambient_sum_k_s / operating_s, not ambient_lost_s
