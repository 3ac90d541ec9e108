"""Compresses a PV module's readings into a fixed number of bins, so they can be filtered again.

Readings at one age share a bin. Once all bins are in use, the two neighbours with the fewest
readings between them are merged.
"""

import math

from wearcast_models.arrays import Floats
from wearcast_models.compiled import kernel

# Columns of a bin: its count of readings, then their means.
COUNT, AGE, LOSS, COSINE, SINE = range(5)
MAX_BINS = 32


@kernel
def add_reading(
    bins: Floats, used: int, age: float, loss: float, season: tuple[float, float]
) -> int:
    """Add a power loss to a PV module's bins by age, in place. Return how many are then in use.

    `bins` has `MAX_BINS` rows and one spare. `used` is the number in use before the call. `season`
    is the cosine and sine of the time of year.
    """
    bins[used, COUNT], bins[used, AGE], bins[used, LOSS] = 1.0, age, loss
    bins[used, COSINE], bins[used, SINE] = season
    if used and bins[used - 1, AGE] == age:
        first = used - 1
    elif used < MAX_BINS:
        return used + 1
    else:
        first, min_count = 0, math.inf
        for row in range(used):
            if bins[row, COUNT] + bins[row + 1, COUNT] < min_count:
                first, min_count = row, bins[row, COUNT] + bins[row + 1, COUNT]
    bins[first, COUNT] += bins[first + 1, COUNT]
    share = bins[first + 1, COUNT] / bins[first, COUNT]
    for column in range(AGE, SINE + 1):
        bins[first, column] += share * (bins[first + 1, column] - bins[first, column])
    for row in range(first + 1, used):
        for column in range(SINE + 1):
            bins[row, column] = bins[row + 1, column]
    return used


def trend_sigmas(bins: Floats, noise: float) -> float:
    """Return the slope of a PV module's binned power loss against age, in standard errors.

    `noise` is the standard deviation of one reading. With fewer than two bins, return 0.
    """
    if len(bins) < 2:
        return 0.0
    counts = bins[:, COUNT]
    ages = bins[:, AGE] - counts @ bins[:, AGE] / counts.sum()
    return float((counts * ages) @ bins[:, LOSS]) / (noise * math.sqrt(counts @ ages**2))
