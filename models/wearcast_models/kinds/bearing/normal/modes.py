"""Finds a turbine's operating modes, and chooses the loads at which its temperature is judged.

A load is a rotor speed or a power. A mode is the range of load around a peak in the kernel density
of load and temperature.
"""

import math
from itertools import pairwise

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kinds.bearing.settings import IndicatorModes

_BINS = 64
_BANDWIDTH_BINS = 2.0
# Two peaks are two modes if the density between them falls under this fraction of the lower one.
_VALLEY_SHARE = 0.6
_MIN_PEAK_SHARE = 0.01
# A mode whose peak is under this fraction of the top load is idling or standstill.
_IDLE_SHARE = 0.15
# With rarer modes than this, the indicator would get no data for days on end.
_MIN_TIME_SHARE = 0.1
_STANDSTILL_SHARE = 0.005


def find_modes(load: Floats, temperature: Floats) -> tuple[Floats, Floats]:
    """Return the peaks and valleys of a turbine's joint density of load and temperature.

    Both are given as loads, in rpm or power. Each peak is an operating mode, such as idling.
    """
    counts, edges, _ = np.histogram2d(load, temperature, bins=_BINS)
    bins = np.arange(_BINS)
    smoothing = np.exp(-0.5 * ((bins[:, None] - bins) / _BANDWIDTH_BINS) ** 2)
    ridge = (smoothing @ counts @ smoothing).max(axis=1)
    padded = np.pad(ridge, 1)
    is_peak = (ridge > padded[:-2]) & (ridge >= padded[2:])
    peaks: list[int] = []
    for peak in np.flatnonzero(is_peak & (ridge > _MIN_PEAK_SHARE * ridge.max())).tolist():
        if (
            not peaks
            or ridge[peaks[-1] : peak].min() < _VALLEY_SHARE * ridge[[peaks[-1], peak]].min()
        ):
            peaks.append(peak)
        elif ridge[peak] > ridge[peaks[-1]]:
            peaks[-1] = peak
    valleys = [low + int(ridge[low:high].argmin()) for low, high in pairwise(peaks)]
    centres = (edges[1:] + edges[:-1]) / 2
    return centres[peaks], centres[valleys]


def indicator_range(
    load: Floats, temperature: Floats, modes: IndicatorModes
) -> tuple[float, float]:
    """Return the lowest and highest rpm or power at which residuals count towards a fault.

    `load` is the rpm or power of each sample. `modes` chooses the operating modes: all but idling,
    the lowest one, or all. The range is unbounded for all, or if the turbine spends too little time
    in those chosen.
    """
    everything = (-math.inf, math.inf)
    if modes == "all":
        return everything
    peaks, borders = find_modes(load, temperature)
    top = float(load.max())
    limits = [-math.inf, *borders.tolist(), math.inf]
    if modes == "low_load":
        low, high = _STANDSTILL_SHARE * top, limits[1]
    else:
        # With power as the load, idling and light load form one mode. So cap the lower limit at a
        # third of the top load.
        low, high = min(limits[int((peaks < _IDLE_SHARE * top).sum())], top / 3), math.inf
    return (low, high) if ((load >= low) & (load <= high)).mean() >= _MIN_TIME_SHARE else everything
