"""With no model, learns a stack's curve from its own first day under load."""

import math

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.compiled import kernel
from wearcast_models.kinds.fuel_cell import polarization
from wearcast_models.kinds.fuel_cell.physics import StackCurve, stack_curve
from wearcast_models.settings import DAY_S, HOUR_S

# A whole day, so that it holds every load of a daily cycle.
_SPAN_S = DAY_S
_LEAST_READINGS = 6
# Loads are kept as sums in bands 19% wide, from 10 mA to 10 kA.
_BANDS, _BANDS_PER_OCTAVE, _LEAST_CURRENT_A = 80, 4, 0.01
_COUNT, _CURRENT, _VOLTAGE = range(3)
# The last row holds the count, the time under load, and the time of the last reading.
_LOADED_S, _LAST_TIME = 1, 2
_LONGEST_READING_S = 6 * HOUR_S
_LEAST_SHARE_OF_READINGS = 0.01


def new_baseline() -> Floats:
    return np.zeros((_BANDS + 1, 3))


@kernel
def collect(baseline: Floats, rows: Rows) -> int:
    """Add readings up to the one that completes the baseline. Return its index, or -1."""
    for index in range(rows.shape[0]):
        time, volts, current_a = rows[index, 0], rows[index, 1], rows[index, 2]
        if not (volts > 0 and current_a >= _LEAST_CURRENT_A):
            continue
        band = min(int(_BANDS_PER_OCTAVE * math.log2(current_a / _LEAST_CURRENT_A)), _BANDS - 1)
        baseline[band, _COUNT] += 1
        baseline[band, _CURRENT] += current_a
        baseline[band, _VOLTAGE] += volts
        if baseline[-1, _COUNT]:
            baseline[-1, _LOADED_S] += min(time - baseline[-1, _LAST_TIME], _LONGEST_READING_S)
        baseline[-1, _COUNT] += 1
        baseline[-1, _LAST_TIME] = time
        if baseline[-1, _LOADED_S] >= _SPAN_S and baseline[-1, _COUNT] >= _LEAST_READINGS:
            return index
    return -1


def learn_curve(baseline: Floats, cells: int | None) -> StackCurve:
    bands = baseline[:-1]
    bands = bands[bands[:, _COUNT] >= _LEAST_SHARE_OF_READINGS * baseline[-1, _COUNT]]
    current_a, volts = (bands[:, column] / bands[:, _COUNT] for column in (_CURRENT, _VOLTAGE))
    cells = cells or polarization.count_cells(current_a, volts)
    return stack_curve(polarization.fit_curve(current_a, volts / cells, None), cells)
