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
    "instant_excess_k",
    # Of the best model: a change tells that the part has a new normal. NaN while it has none.
    "best_model_scatter_k",
    "usual_ambient",
    "swing_k",
    # The share of the baseline that has been collected.
    "baseline_progress",
    # How long the turbine ran, and how much of that the models could judge.
    "running_s",
    "operating_s",
    *_MEANS,
)
_FIRST_SUM = width(FEATURE) - len(_MEANS) - 1
_SUM = float_record("operating_s", *_MEANS, "no_neighbour_excess_k", "no_neighbour_s", "running_s")
_SUMS, FEATURE_COLUMNS = width(_SUM), width(FEATURE)
_CURSOR = float_record("next_row_time", "last_temperature", "instant_excess_k")

_FEATURE_EVERY_S = HOUR_S
# A neighbour that heats up too may explain this much away, or this many of the scatter without it.
_MAX_EXPLAINED_BY_NEIGHBOUR_K, _MAX_EXPLAINED_BY_NEIGHBOUR_SIGMAS = 6.0, 4.0


def new_hourly_sums() -> Floats:
    """Sums that are settled, sums since the temperature last moved, and `_MARKS`."""
    hourly_sums = np.zeros((3, _SUMS))
    hourly_sums[2, : width(_CURSOR)] = -math.inf, math.nan, math.nan
    return hourly_sums


@kernel
def aggregate_hourly(
    samples: Rows,
    residuals: Floats,
    smoothed: Floats,
    model_summary: Floats,
    progress: Floats,
    hourly_sums: Floats,
) -> Rows:
    """`about` holds `normal_scatter_k`, `usual_ambient` and `swing_k`."""
    rows = np.empty((samples.shape[0], FEATURE_COLUMNS))
    accepted, pending, cursor = hourly_sums[0], hourly_sums[1], hourly_sums[2, :3].view(_CURSOR)[0]
    count = 0
    for index in range(samples.shape[0]):
        sample, residual = samples[index], residuals.view(RESIDUAL)[index, 0]
        if is_running(sample) and residual.step_s > 0:
            pending.view(_SUM)[0].running_s += residual.step_s
        if residual.weight > 0:
            _accumulate(sample, residual, smoothed[index], pending.view(_SUM)[0])
        # While the value repeats, the sensor may be stuck. The screen then blanks it in the end,
        # and all that was gathered since it last moved is dropped.
        if sample[TEMPERATURE] != cursor.last_temperature:
            if not math.isnan(sample[TEMPERATURE]):
                accepted += pending
                if residual.instant_weight > 0.5:
                    cursor.instant_excess_k = residual.instant_excess_k
            pending[:], cursor.last_temperature = 0.0, sample[TEMPERATURE]
        if sample[TIME] < cursor.next_row_time:
            continue
        cursor.next_row_time = (sample[TIME] // _FEATURE_EVERY_S + 1) * _FEATURE_EVERY_S
        row, sums = rows.view(FEATURE)[count, 0], accepted.view(_SUM)[0]
        rows[count, _FIRST_SUM:] = accepted[: 1 + len(_MEANS)] / sums.operating_s
        row.time = sample[TIME]
        row.operating_s = sums.operating_s
        row.instant_excess_k = cursor.instant_excess_k
        row.running_s = sums.running_s
        row.measured = sample[TEMPERATURE]
        row.expected = sample[TEMPERATURE] - residual.instant_excess_k
        row.best_model_scatter_k, row.usual_ambient, row.swing_k = model_summary
        row.baseline_progress = progress[index]
        if sums.no_neighbour_excess_k / sums.no_neighbour_s > row.excess_k:
            row.excess_k = sums.no_neighbour_excess_k / sums.no_neighbour_s
        accepted[:], cursor.instant_excess_k = 0.0, math.nan
        count += 1
    return rows[:count]


@helper
def _accumulate(sample: Floats, residual: Any, series: Floats, sums: Any) -> None:
    operating_s = residual.weight * residual.step_s
    sums.operating_s += operating_s
    sums.excess_k += operating_s * residual.excess_k
    sums.lead_s += operating_s * residual.lead_s
    sums.scatter_k += operating_s * residual.scatter_k
    sums.ambient_gain += operating_s * residual.ambient_gain
    sums.ambient_lost += operating_s * math.isnan(sample[AMBIENT])
    ambient = static.TEMPERATURE_SCALE_K * series[static.AMBIENT_SERIES, static.LAG_90_MIN]
    sums.ambient += operating_s * ambient
    load = static.RPM_SQUARED_SERIES if math.isnan(sample[POWER]) else static.POWER_SERIES
    sums.load += operating_s * series[load, static.LAG_90_MIN]
    if not math.isnan(residual.no_neighbour_excess_k):
        max_explained_k = _MAX_EXPLAINED_BY_NEIGHBOUR_SIGMAS * residual.no_neighbour_scatter_k
        sums.no_neighbour_excess_k += operating_s * (
            residual.no_neighbour_excess_k - max(max_explained_k, _MAX_EXPLAINED_BY_NEIGHBOUR_K)
        )
        sums.no_neighbour_s += operating_s
