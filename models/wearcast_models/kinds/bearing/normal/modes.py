"""Operating modes: the ranges of load around the peaks of a density of load and temperature."""

import math
from itertools import pairwise

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kinds.bearing.settings import IndicatorModes

_BINS = 64
_BANDWIDTH_BINS = 2.0
# Two peaks are two modes if the density between them falls under this share of the lower one.
_VALLEY_SHARE = 0.6
_MIN_PEAK_SHARE = 0.01
# A mode whose peak is under this share of the top load is idling or standstill.
_IDLE_SHARE = 0.15
# A rarer mode leaves the indicator blind for days on end.
_MIN_TIME_SHARE = 0.1
_STANDSTILL_SHARE = 0.005


def find_modes(load: Floats, temperature: Floats) -> tuple[Floats, Floats]:
    """The load at each mode's peak, and the loads that part the modes."""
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
    """The range of load in which residuals count. It is all of it where the choice is too rare."""
    everything = (-math.inf, math.inf)
    if modes == "all":
        return everything
    peaks, borders = find_modes(load, temperature)
    top = float(load.max())
    limits = [-math.inf, *borders.tolist(), math.inf]
    if modes == "low_load":
        low, high = _STANDSTILL_SHARE * top, limits[1]
    else:
        # With power as the load, idling and light load are one mode, so part them by level too.
        low, high = min(limits[int((peaks < _IDLE_SHARE * top).sum())], top / 3), math.inf
    return (low, high) if ((load >= low) & (load <= high)).mean() >= _MIN_TIME_SHARE else everything
