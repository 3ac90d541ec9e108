"""The few patterns in which sensors move as machines wear, and a machine's place along them.

Each way of failing moves the sensors in its own proportions. The principal components of what
failing machines showed span all of those. Reading many noisy sensors as a few patterns removes
most of their noise, and needs no particular sensor to be there.
"""

from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kinds.machine.levels import FAST, SMOOTH, START, LevelSnapshots

_MAX_PATTERNS = 6
# A pattern counts if failing machines show it this many times as much as young ones, in variance.
_MIN_CONTRAST = 4.0
# Holds a pattern that no working sensor shows at zero. It is far under one sensor's precision.
_RIDGE = 0.02


class WearPatterns(NamedTuple):
    noises: Floats
    # [sensor, pattern], each pattern of unit length once sensors are in units of their noise.
    loadings: Floats
    # Each sensor's share of all that the sensors show of wear.
    shares: Floats


def make_patterns(noises: Floats, loadings: Floats) -> WearPatterns:
    signal_to_noise = np.square(loadings[:, 0] / noises)
    return WearPatterns(noises, loadings, signal_to_noise / signal_to_noise.sum())


def fit_patterns(noises: Floats, failing: Floats, young: Floats) -> WearPatterns:
    """From the `changes` of machines near their failure, and of young ones."""
    failing, young = failing / noises, young / noises
    variances, directions = np.linalg.eigh(failing.T @ failing / len(failing))
    variances, directions = variances[::-1], directions[:, ::-1]
    is_clear = variances > _MIN_CONTRAST * np.square(young @ directions).mean(axis=0)
    is_clear[0] = True
    directions = directions[:, is_clear][:, :_MAX_PATTERNS]
    directions *= np.where((failing @ directions).mean(axis=0) < 0, -1, 1)
    return make_patterns(noises, directions * noises[:, None])


def sensor_changes(snapshots: LevelSnapshots) -> Floats:
    """How far each sensor has moved from the machine's own start; 0 where it is out."""
    changes = snapshots.means[:, SMOOTH] - snapshots.means[:, START]
    return np.asarray(changes * (snapshots.counts > 0))


def pattern_scores(patterns: WearPatterns, snapshots: LevelSnapshots) -> Floats:
    """[moment, level, pattern] by least squares: the start, then each level less the start."""
    weighted = (snapshots.counts > 0)[:, :, None] * (patterns.loadings.T / patterns.noises**2).T
    normal = patterns.loadings.T @ weighted + _RIDGE * np.eye(weighted.shape[2])
    scores: Floats = snapshots.means @ weighted @ np.linalg.inv(normal)
    scores[:, FAST:] -= scores[:, [START]]
    return scores


def unexplained_changes(
    patterns: WearPatterns, snapshots: LevelSnapshots, scores: Floats
) -> Floats:
    """The `changes` that the patterns do not account for."""
    explained = (scores[:, SMOOTH] @ patterns.loadings.T) * (snapshots.counts > 0)
    return np.asarray(sensor_changes(snapshots) - explained)


def network_features(
    patterns: WearPatterns, snapshots: LevelSnapshots, scores: Floats, usual_life: float
) -> Floats:
    """What the networks read: the places, the age, and how much the sensors have had to say."""
    ages, evidence = snapshots.ages / usual_life, snapshots.counts @ patterns.shares
    online_share = (snapshots.counts > 0) @ patterns.shares
    others = ages, np.sqrt(ages), online_share, 1 / np.sqrt(1 + evidence)
    # Each level less the next slower one, since the levels themselves are nearly alike.
    steps = scores[:, FAST:-1] - scores[:, FAST + 1 :]
    parts = scores[:, [START, SMOOTH]].reshape(ages.size, -1), steps.reshape(ages.size, -1)
    return np.column_stack((*parts, *others))
