"""Remaining life by IFORM, from the filter's full covariance and the noise still to come.

Ageing goes on at the rate β, times a log-normal factor for how that rate may yet wander: it can
slow down, but never runs backwards. The reversible loss rides on top, and the stack fails when
their sum first reaches the limit.
"""

import math
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.fuel_cell.filter import AGEING, RATE, REVERSIBLE, SIZE
from wearcast_models.prediction import iform

# The places in an outlook. The swing is the standard deviation of the reversible loss.
END, WANDER, WATCHED_S, SWING, SWING_TIME_S = range(5)


@helper
def wander_variance(ahead_s: float, watched_s: float) -> float:
    """Variance of the mean, over the time ahead, of a unit random walk in log time."""
    ratio = ahead_s / watched_s
    if ratio < 1e-3:
        return ratio / 3
    return (1 + 1 / ratio) ** 2 * math.log(1 + ratio) - 1 / ratio - 1.5


@helper
def _deepest_dip(swing: float, rate: float, ahead_s: float, swing_time_s: float) -> float:
    """How far swings bring a first crossing forward, in α.

    A slow trend spends many swings near the limit, and the deepest of them crosses it. This
    follows the expected maximum of that many normals, and falls to zero with their number.
    """
    swings = ahead_s * swing / (swing + abs(rate) * ahead_s + 1e-300) / swing_time_s
    return swing * math.sqrt(2 * math.log(1 + swings**2 / (4 + 2 * swings)))


@helper
def limit_state(point: Floats, ahead_s: float, arguments: Any) -> float:
    """`point` is the state's three standard normals, then the rate's and the swings' to come."""
    mean, root, outlook = arguments
    ageing = mean[AGEING] + root[AGEING, 0] * point[0]
    rate = mean[RATE] + root[RATE, 0] * point[0] + root[RATE, 1] * point[1]
    reversible = mean[REVERSIBLE]
    for axis in range(SIZE):
        reversible += root[REVERSIBLE, axis] * point[axis]
    wander = outlook[WANDER] * math.sqrt(wander_variance(ahead_s, outlook[WATCHED_S]))
    kept = math.exp(-ahead_s / outlook[SWING_TIME_S])
    reversible = kept * reversible + outlook[SWING] * math.sqrt(1 - kept * kept) * point[SIZE + 1]
    dip = _deepest_dip(outlook[SWING], mean[RATE], ahead_s, outlook[SWING_TIME_S])
    trend = ageing + rate * ahead_s * math.exp(wander * point[SIZE])
    return float(trend + reversible + dip - outlook[END])


@kernel
def failure_times(
    mean: Floats, covariance: Floats, outlook: Floats, indices: Floats, horizon_s: float
) -> Floats:
    arguments = (mean, iform.cholesky(covariance), outlook)
    return iform.failure_times(limit_state, arguments, SIZE + 2, indices, horizon_s)


def sample_ageing(
    mean: Floats, covariance: Floats, outlook: Floats, ahead_s: Floats, random: np.random.Generator
) -> Floats:
    """Draws of α, a row per draw and a column per time ahead."""
    normals = random.standard_normal((3, 1000, 1))
    root = iform.cholesky(covariance)
    rate = mean[RATE] + root[RATE, 0] * normals[0] + root[RATE, 1] * normals[1]
    wander = outlook[WANDER] * np.sqrt([wander_variance(s, outlook[WATCHED_S]) for s in ahead_s])
    ageing = mean[AGEING] + root[AGEING, 0] * normals[0]
    return np.asarray(ageing + rate * ahead_s * np.exp(wander * normals[2]))
