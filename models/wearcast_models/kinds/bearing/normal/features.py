"""Averages the residuals of a part's temperature models into one feature row per hour.

Feature rows are all that the fault detector sees. `FEATURE` names their columns.
"""

import math
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats, Rows, width
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.bearing.normal import static
from wearcast_models.kinds.bearing.normal.residuals import RESIDUAL
from wearcast_models.kinds.bearing.normal.sampling import is_running
from wearcast_models.kinds.bearing.settings import AMBIENT, POWER, TEMPERATURE, TIME
from wearcast_models.settings import HOUR_S
from wearcast_models.stored_arrays import ArraySpec, Fields, StackedSpec

# These are means over an hour's operating time, or NaN if it had none. `RESIDUAL` explains the
# first four.
_MEANS = (
    "excess_k",
    "lead_s",
    "scatter_k",
    "ambient_gain",
    # The fraction of the time for which the ambient sensor was lost.
    "ambient_lost",
    "ambient",
    # The smoothed power, or else rpm squared, relative to the baseline's top: from 0 to about 1.
    "load",
)
# Feature rows travel without their names, so a new field goes at the end.
FEATURE_FIELDS = Fields(
    "bearing.feature",
    time=0.0,
    measured=0.0,
    expected=0.0,
    # The unaveraged excess at the hour's last reliable sample in which the temperature changed.
    instant_excess_k=0.0,
    # These three come from `NormalModels`, and are NaN while there are none. A change in the
    # scatter tells the detector that the models were fitted again.
    best_model_scatter_k=0.0,
    usual_ambient=0.0,
    swing_k=0.0,
    # The fraction of the baseline that has been collected.
    baseline_progress=0.0,
    # How long the turbine ran, and the operating time: the time weighted by the residuals' weights.
    running_s=0.0,
    operating_s=0.0,
    **dict.fromkeys(_MEANS, 0.0),
)
FEATURE = FEATURE_FIELDS.dtype
_FIRST_SUM = FEATURE_FIELDS.labels.index("operating_s")
_SUM_FIELDS = Fields(
    "bearing.hourly_sum",
    operating_s=0.0,
    **dict.fromkeys(_MEANS, 0.0),
    no_neighbour_excess_k=0.0,
    no_neighbour_s=0.0,
    running_s=0.0,
)
_SUM = _SUM_FIELDS.dtype
_SUMS, FEATURE_COLUMNS = width(_SUM), width(FEATURE)
_CURSOR_FIELDS = Fields(
    "bearing.hourly_cursor",
    next_row_time=-math.inf,
    last_temperature=math.nan,
    instant_excess_k=math.nan,
)
_CURSOR = _CURSOR_FIELDS.dtype
_CURSOR_WIDTH = width(_CURSOR)
# Row 0 holds the accepted sums. Row 1 holds the pending sums, which were added since the
# temperature last changed. Row 2 holds a `_CURSOR`: when the next feature row is due, and the
# latest temperature and excess.
HOURLY_SUMS_SPEC = StackedSpec(ArraySpec(2, _SUM_FIELDS), ArraySpec(1, _CURSOR_FIELDS))

_FEATURE_EVERY_S = HOUR_S
# A neighbour may heat up with the part and hide its fault. So it may lower the excess by at most
# the larger of these: a number of kelvin, and a multiple of the scatter of the model without it.
_MAX_EXPLAINED_BY_NEIGHBOUR_K, _MAX_EXPLAINED_BY_NEIGHBOUR_SIGMAS = 6.0, 4.0


@kernel
def aggregate_hourly(
    samples: Rows,
    residuals: Floats,
    smoothed: Floats,
    model_summary: Floats,
    progress: Floats,
    hourly_sums: Floats,
) -> Rows:
    """Average the samples' temperature residuals, and return a `FEATURE` row per new clock hour.

    `residuals` and `smoothed` come from `compute_residuals`, and `progress` is the fraction of the
    learning period collected. Each has an entry per sample. `model_summary` comes from the function
    of that name, and is copied into each row. `hourly_sums` carries the unfinished hour between
    calls, and is updated in place.
    """
    rows = np.empty((samples.shape[0], FEATURE_COLUMNS))
    accepted, pending, cursor = (
        hourly_sums[0],
        hourly_sums[1],
        hourly_sums[2, :_CURSOR_WIDTH].view(_CURSOR)[0],
    )
    count = 0
    for index in range(samples.shape[0]):
        sample, residual = samples[index], residuals.view(RESIDUAL)[index, 0]
        if is_running(sample) and residual.step_s > 0:
            pending.view(_SUM)[0].running_s += residual.step_s
        if residual.weight > 0:
            _accumulate(sample, residual, smoothed[index], pending.view(_SUM)[0])
        # While the value repeats, the sensor may be stuck, so the sums stay pending. If the
        # engine's screening then blanks the value, they are dropped.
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
    """Add one sample's values to `sums`, weighted by its operating time."""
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
