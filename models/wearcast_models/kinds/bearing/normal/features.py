"""Gathers the samples' residuals into a row of features an hour."""

import math
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats, Rows, float_record, width
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.bearing.normal import static
from wearcast_models.kinds.bearing.normal.residuals import RESIDUAL
from wearcast_models.kinds.bearing.normal.sampling import is_running
from wearcast_models.kinds.bearing.settings import AMBIENT, POWER, TEMPERATURE, TIME
from wearcast_models.settings import HOUR_S

# Means over the operating time of an hour, NaN if it had none.
_MEANS = (
    "excess_k",
    "lead_s",
    "scatter_k",
    "ambient_gain",
    # The share of the time for which the ambient sensor was lost.
    "ambient_lost",
    "ambient",
    # From 0 to about 1.
    "load",
)
FEATURE = float_record(
    "time",
    "measured",
    "expected",
    # Measured less expected, when the temperature last moved.
    "instant_k",
    # Of the best model: a change tells that the part has a new normal. NaN while it has none.
    "normal_scatter_k",
    "usual_ambient",
    "swing_k",
    # The share of the baseline that has been collected.
    "progress",
    # How long the turbine ran, and how much of that the models could judge.
    "running_s",
    "operated_s",
    *_MEANS,
)
_FIRST_SUM = width(FEATURE) - len(_MEANS) - 1
_SUM = float_record("operated_s", *_MEANS, "alone_k", "alone_s", "running_s")
_SUMS, FEATURE_COLUMNS = width(_SUM), width(FEATURE)
_MARKS = float_record("next_time", "temperature", "instant_k")

_FEATURE_EVERY_S = HOUR_S
# A neighbour that heats up too may explain this much away, or this many of the scatter without it.
_MAX_FROM_NEIGHBOURS_K, _MAX_FROM_NEIGHBOURS_SIGMAS = 6.0, 4.0


def new_hour() -> Floats:
    """Sums that are settled, sums since the temperature last moved, and `_MARKS`."""
    hour = np.zeros((3, _SUMS))
    hour[2, : width(_MARKS)] = -math.inf, math.nan, math.nan
    return hour


@kernel
def gather(
    samples: Rows,
    residuals: Floats,
    smoothed: Floats,
    about: Floats,
    progress: Floats,
    hour: Floats,
) -> Rows:
    """`about` holds `normal_scatter_k`, `usual_ambient` and `swing_k`."""
    rows = np.empty((samples.shape[0], FEATURE_COLUMNS))
    settled, pending, marks = hour[0], hour[1], hour[2, :3].view(_MARKS)[0]
    count = 0
    for index in range(samples.shape[0]):
        sample, residual = samples[index], residuals.view(RESIDUAL)[index, 0]
        if is_running(sample) and residual.step_s > 0:
            pending.view(_SUM)[0].running_s += residual.step_s
        if residual.weight > 0:
            _add(sample, residual, smoothed[index], pending.view(_SUM)[0])
        # While the value repeats, the sensor may be stuck. The screen then blanks it in the end,
        # and all that was gathered since it last moved is dropped.
        if sample[TEMPERATURE] != marks.temperature:
            if not math.isnan(sample[TEMPERATURE]):
                settled += pending
                if residual.instant_weight > 0.5:
                    marks.instant_k = residual.instant_k
            pending[:], marks.temperature = 0.0, sample[TEMPERATURE]
        if sample[TIME] < marks.next_time:
            continue
        marks.next_time = (sample[TIME] // _FEATURE_EVERY_S + 1) * _FEATURE_EVERY_S
        row, sums = rows.view(FEATURE)[count, 0], settled.view(_SUM)[0]
        rows[count, _FIRST_SUM:] = settled[: 1 + len(_MEANS)] / sums.operated_s
        row.time, row.operated_s, row.instant_k = sample[TIME], sums.operated_s, marks.instant_k
        row.running_s = sums.running_s
        row.measured, row.expected = sample[TEMPERATURE], sample[TEMPERATURE] - residual.instant_k
        row.normal_scatter_k, row.usual_ambient, row.swing_k = about
        row.progress = progress[index]
        if sums.alone_k / sums.alone_s > row.excess_k:
            row.excess_k = sums.alone_k / sums.alone_s
        settled[:], marks.instant_k = 0.0, math.nan
        count += 1
    return rows[:count]


@helper
def _add(sample: Floats, residual: Any, series: Floats, sums: Any) -> None:
    operated_s = residual.weight * residual.step_s
    sums.operated_s += operated_s
    sums.excess_k += operated_s * residual.excess_k
    sums.lead_s += operated_s * residual.lead_s
    sums.scatter_k += operated_s * residual.scatter_k
    sums.ambient_gain += operated_s * residual.ambient_gain
    sums.ambient_lost += operated_s * math.isnan(sample[AMBIENT])
    ambient = static.TEMPERATURE_SCALE_K * series[static.AMBIENT_SERIES, static.HOURS]
    sums.ambient += operated_s * ambient
    load = static.RPM_SQUARED_SERIES if math.isnan(sample[POWER]) else static.POWER_SERIES
    sums.load += operated_s * series[load, static.HOURS]
    if not math.isnan(residual.alone_k):
        most_k = _MAX_FROM_NEIGHBOURS_SIGMAS * residual.alone_scatter_k
        sums.alone_k += operated_s * (residual.alone_k - max(most_k, _MAX_FROM_NEIGHBOURS_K))
        sums.alone_s += operated_s
