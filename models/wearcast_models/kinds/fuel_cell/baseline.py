"""Learns a stack's curve of voltage against current from its first day, when there is no model.

Readings under load are summed in logarithmic bands of current, so the stored baseline has a fixed
size. The polarization curve is then fitted to the means of the bands.
"""

import math

from wearcast_models.arrays import Floats, Rows
from wearcast_models.compiled import kernel
from wearcast_models.kinds.fuel_cell import polarization
from wearcast_models.kinds.fuel_cell.physics import StackCurve, stack_curve
from wearcast_models.settings import DAY_S, HOUR_S
from wearcast_models.stored_arrays import ArraySpec, Fields, StackedSpec

# The baseline spans a whole day, so that it holds every load of a daily cycle.
SPAN_S = DAY_S
_MIN_READINGS = 6
# Loads are kept as sums in bands 19% wide, from 10 mA to 10 kA.
_BANDS, _BANDS_PER_OCTAVE, _MIN_CURRENT_A = 80, 4, 0.01
_BAND_FIELDS = Fields(
    "fuel_cell.band",
    readings=0.0,
    current_a=0.0,
    volts=0.0,
)
_BAND = _BAND_FIELDS.dtype
_TOTALS_FIELDS = Fields(
    "fuel_cell.totals",
    readings=0.0,
    loaded_s=0.0,
    last_time=0.0,
)
_TOTALS = _TOTALS_FIELDS.dtype
# A baseline has a row of sums for each band of current, then a row of totals.
BASELINE_SPEC = StackedSpec(ArraySpec(_BANDS, _BAND_FIELDS), ArraySpec(1, _TOTALS_FIELDS))
_MAX_READING_SPAN_S = 6 * HOUR_S
# A rarer band is a transient between two loads, during which the voltage has not settled.
_MIN_SHARE_OF_READINGS = 0.01


@kernel
def add_readings(baseline: Floats, rows: Rows) -> int:
    """Add a stack's readings under load to sums by band of current, until they span a day.

    `rows` starts with the columns time, voltage and current. The sums are in `baseline`, which is
    updated in place. Return the index of the row that completed it, or -1 if it is still
    incomplete.
    """
    totals = baseline[-1].view(_TOTALS)[0]
    for index in range(rows.shape[0]):
        time, volts, current_a = rows[index, 0], rows[index, 1], rows[index, 2]
        if not (volts > 0 and current_a >= _MIN_CURRENT_A):
            continue
        band = min(int(_BANDS_PER_OCTAVE * math.log2(current_a / _MIN_CURRENT_A)), _BANDS - 1)
        sums = baseline[band].view(_BAND)[0]
        sums.readings += 1
        sums.current_a += current_a
        sums.volts += volts
        if totals.readings:
            totals.loaded_s += min(time - totals.last_time, _MAX_READING_SPAN_S)
        totals.readings, totals.last_time = totals.readings + 1, time
        if totals.loaded_s >= SPAN_S and totals.readings >= _MIN_READINGS:
            return index
    return -1


def loaded_s(baseline: Floats) -> float:
    """Return the seconds under load gathered so far for learning a stack's voltage curve.

    `baseline` holds the sums from `add_readings`. Each reading counts for at most four hours on
    average, so the result reaches the day that is needed (`SPAN_S`) only after six readings.
    """
    totals = baseline[-1].view(_TOTALS)[0]
    return float(min(totals["loaded_s"], SPAN_S * totals["readings"] / _MIN_READINGS))


def learn_curve(baseline: Floats, cells: int | None) -> StackCurve:
    """Fit a stack's voltage curve to its first day's mean voltage in each band of current.

    `baseline` holds the sums from `add_readings`. The cell count is guessed if `cells` is None.
    """
    bands = baseline[:-1].view(_BAND)[:, 0]
    bands = bands[bands["readings"] >= _MIN_SHARE_OF_READINGS * bands["readings"].sum()]
    current_a, volts = bands["current_a"] / bands["readings"], bands["volts"] / bands["readings"]
    cells = cells or polarization.guess_cell_count(current_a, volts)
    return stack_curve(polarization.fit_curve(current_a, volts / cells, None), cells)
