"""The few patterns in which sensors move as machines wear, and a machine's place along them.

Each way of failing moves the sensors in its own proportions. The principal components of what
failing machines showed span all of those. Reading many noisy sensors as a few patterns removes
most of their noise, and needs no particular sensor to be there.
"""

from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kinds.machine.levels import QUICK, START, STEADY, Snapshots

_MAX_PATTERNS = 6
# A pattern counts if failing machines show it this many times as much as young ones, in variance.
_MIN_CONTRAST = 4.0
# Holds a pattern that no working sensor shows at zero. It is far under one sensor's precision.
_RIDGE = 0.02


class Patterns(NamedTuple):
    noises: Floats
    # [sensor, pattern], each pattern of unit length once sensors are in units of their noise.
    loadings: Floats
    # Each sensor's share of all that the sensors show of wear.
    shares: Floats


def make_patterns(noises: Floats, loadings: Floats) -> Patterns:
    first = np.square(loadings[:, 0] / noises)
    return Patterns(noises, loadings, first / first.sum())


def fit_patterns(noises: Floats, failing: Floats, young: Floats) -> Patterns:
    """From the `changes` of machines near their failure, and of young ones."""
    failing, young = failing / noises, young / noises
    variances, directions = np.linalg.eigh(failing.T @ failing / len(failing))
    variances, directions = variances[::-1], directions[:, ::-1]
    is_clear = variances > _MIN_CONTRAST * np.square(young @ directions).mean(axis=0)
    is_clear[0] = True
    directions = directions[:, is_clear][:, :_MAX_PATTERNS]
    directions *= np.where((failing @ directions).mean(axis=0) < 0, -1, 1)
    return make_patterns(noises, directions * noises[:, None])


def changes(seen: Snapshots) -> Floats:
    """How far each sensor has moved from the machine's own start; 0 where it is out."""
    return np.asarray((seen.means[:, STEADY] - seen.means[:, START]) * (seen.counts > 0))


def places(patterns: Patterns, seen: Snapshots) -> Floats:
    """[moment, level, pattern] by least squares: the start, then each level less the start."""
    weighted = (seen.counts > 0)[:, :, None] * (patterns.loadings.T / patterns.noises**2).T
    normal = patterns.loadings.T @ weighted + _RIDGE * np.eye(weighted.shape[2])
    found: Floats = seen.means @ weighted @ np.linalg.inv(normal)
    found[:, QUICK:] -= found[:, [START]]
    return found


def unexplained(patterns: Patterns, seen: Snapshots, placed: Floats) -> Floats:
    """The `changes` that the patterns do not account for."""
    return np.asarray(changes(seen) - (placed[:, STEADY] @ patterns.loadings.T) * (seen.counts > 0))


def features(patterns: Patterns, seen: Snapshots, placed: Floats, usual_life: float) -> Floats:
    """What the networks read: the places, the age, and how much the sensors have had to say."""
    ages, evidence = seen.ages / usual_life, seen.counts @ patterns.shares
    others = ages, np.sqrt(ages), (seen.counts > 0) @ patterns.shares, 1 / np.sqrt(1 + evidence)
    # Each level less the next slower one, since the levels themselves are nearly alike.
    steps = placed[:, QUICK:-1] - placed[:, QUICK + 1 :]
    parts = placed[:, [START, STEADY]].reshape(ages.size, -1), steps.reshape(ages.size, -1)
    return np.column_stack((*parts, *others))
