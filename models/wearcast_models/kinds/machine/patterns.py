"""Finds wear patterns: the few directions in which a machine's sensors move together as it wears.

Each failure mode moves the sensors in its own proportions. The principal components of the changes
in failing machines span those modes. A machine's scores are its coordinates along the patterns.
Reducing many noisy sensors to a few scores removes most of their noise, and works with any sensor
missing.
"""

from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kinds.machine.levels import FAST, SMOOTH, START, LevelSnapshots

_MAX_PATTERNS = 6
# A pattern is kept if its variance in failing machines is this many times that in young ones.
_MIN_CONTRAST = 4.0
# This ridge keeps a score at zero if no online sensor shows its pattern. It is far under one
# sensor's precision.
_RIDGE = 0.02


class WearPatterns(NamedTuple):
    """Holds the principal components of how sensors move with wear, and each sensor's noise."""

    # Each sensor's noise, in units of its residual.
    noises: Floats
    # [sensor, pattern]. Each pattern has unit length once sensors are divided by their noise.
    loadings: Floats
    # Each sensor's fraction of the evidence for the first pattern.
    shares: Floats


def make_patterns(noises: Floats, loadings: Floats) -> WearPatterns:
    """Build the principal components of wear from sensor noises and [sensor, pattern] loadings."""
    signal_to_noise = np.square(loadings[:, 0] / noises)
    return WearPatterns(noises, loadings, signal_to_noise / signal_to_noise.sum())


def fit_patterns(noises: Floats, failing: Floats, young: Floats) -> WearPatterns:
    """Find how sensors move together with wear, by principal components of failing machines.

    `failing` and `young` hold each sensor's change since the start, late and early in life, as
    [moment, sensor]. `noises` holds each sensor's standard deviation. After the first, a component
    is kept only if failing machines show it far more than young ones.
    """
    failing, young = failing / noises, young / noises
    variances, directions = np.linalg.eigh(failing.T @ failing / len(failing))
    variances, directions = variances[::-1], directions[:, ::-1]
    is_clear = variances > _MIN_CONTRAST * np.square(young @ directions).mean(axis=0)
    is_clear[0] = True
    directions = directions[:, is_clear][:, :_MAX_PATTERNS]
    directions *= np.where((failing @ directions).mean(axis=0) < 0, -1, 1)
    return make_patterns(noises, directions * noises[:, None])


def sensor_changes(snapshots: LevelSnapshots) -> Floats:
    """Return each sensor's recent mean residual minus its early one, as [moment, sensor].

    The recent mean is `SMOOTH`, whose time constant is 4% of a typical life. The change of a sensor
    that has stopped reporting is 0.
    """
    changes = snapshots.means[:, SMOOTH] - snapshots.means[:, START]
    return np.asarray(changes * (snapshots.counts > 0))


def pattern_scores(patterns: WearPatterns, snapshots: LevelSnapshots) -> Floats:
    """Project the sensors' running means onto the principal components of wear.

    The fit is by weighted least squares, over the sensors that still report. Returns
    [moment, running mean, component]. The first running mean (`START`) gives the scores early in
    life. For the others, the result is the change from those scores.
    """
    weighted = (snapshots.counts > 0)[:, :, None] * (patterns.loadings.T / patterns.noises**2).T
    normal = patterns.loadings.T @ weighted + _RIDGE * np.eye(weighted.shape[2])
    scores: Floats = snapshots.means @ weighted @ np.linalg.inv(normal)
    scores[:, FAST:] -= scores[:, [START]]
    return scores


def unexplained_changes(
    patterns: WearPatterns, snapshots: LevelSnapshots, scores: Floats
) -> Floats:
    """Return the part of each sensor's change that wear does not explain, as [moment, sensor].

    The change is from the start of life. `scores` is the amount of wear, from `pattern_scores`.
    """
    explained = (scores[:, SMOOTH] @ patterns.loadings.T) * (snapshots.counts > 0)
    return np.asarray(sensor_changes(snapshots) - explained)


def network_features(
    patterns: WearPatterns, snapshots: LevelSnapshots, scores: Floats, usual_life: float
) -> Floats:
    """Return the inputs of the neural networks that predict RUL, as [moment, feature].

    They are the `scores` on the principal components of wear, the age over `usual_life`, the
    fraction of sensors that still report (weighted by how well each shows wear), and a measure of
    how few recent readings there are.
    """
    ages, evidence = snapshots.ages / usual_life, snapshots.counts @ patterns.shares
    online_share = (snapshots.counts > 0) @ patterns.shares
    others = ages, np.sqrt(ages), online_share, 1 / np.sqrt(1 + evidence)
    # Take each level minus the next slower one, since the levels themselves are nearly alike.
    steps = scores[:, FAST:-1] - scores[:, FAST + 1 :]
    parts = scores[:, [START, SMOOTH]].reshape(ages.size, -1), steps.reshape(ages.size, -1)
    return np.column_stack((*parts, *others))
