"""Forecasts a PV module's power loss and time of failure from its filter's sampled loss curves.

Each curve is extrapolated in closed form, with a draw of the random walks that its parameters have
still to take.
"""

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kinds.pv import corrosion
from wearcast_models.kinds.pv.corrosion import LOG_HAZARD, LOG_SHAPE, OFFSET

_MIN_DRAWS = 1000
_MAX_LOG_AGE_STEP = 8.0


def failure_times(
    members: Floats,
    weights: Floats,
    walk_scales: Floats,
    age: float,
    threshold: float,
    random: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Sample the time until a PV module's loss reaches `threshold`. Return times and weights.

    `members` is the filter's ensemble, with shape (variables, members), and the times count from
    its `age`. A small ensemble is repeated, to give more samples. Members that have already failed
    get no weight, unless all have. `walk_scales` are equally likely factors on the random walks of
    the curves' parameters.
    """
    members, weights = _tile_members(members, weights)
    failure_hazard = np.maximum(-np.log1p(-threshold) - members[OFFSET], 1e-300)
    log_hazard_gap = np.log(failure_hazard) - members[LOG_HAZARD]
    if weights[log_hazard_gap > 0].sum() > 0:
        weights = np.where(log_hazard_gap > 0, weights, 0.0)
    log_hazard_gap = np.maximum(log_hazard_gap, 0)
    steady = np.minimum(log_hazard_gap / np.exp(members[LOG_SHAPE]), _MAX_LOG_AGE_STEP)
    shapes, hazard_walk = _draw_future_walks(members, steady, walk_scales, random)
    # The first passage of a drifting random walk is close to log-normal, and never negative.
    relative = np.clip(hazard_walk / np.maximum(log_hazard_gap, 1e-3), -3, 3)
    log_age_steps = np.minimum(log_hazard_gap * np.exp(relative) / shapes, _MAX_LOG_AGE_STEP)
    return age * np.expm1(log_age_steps), weights


def loss_quantiles(
    members: Floats,
    weights: Floats,
    walk_scales: Floats,
    log_age_steps: Floats,
    levels: tuple[float, ...],
    random: np.random.Generator,
) -> Floats:
    """Return quantiles of future power loss: a row per quantile, and a column per future age.

    `members` is the filter's ensemble, with shape (variables, members). `log_age_steps` holds the
    log of each future age over the ensemble's age. `walk_scales` are equally likely factors on the
    random walks of the curves' parameters.
    """
    members, weights = _tile_members(members, weights)
    steps = log_age_steps[:, None]
    shapes, hazard_walk = _draw_future_walks(members, steps, walk_scales, random)
    hazards = np.exp(np.minimum(members[LOG_HAZARD] + shapes * steps + hazard_walk, 5))
    losses = -np.expm1(-members[OFFSET] - hazards)
    return np.quantile(losses, levels, axis=1, weights=weights, method="inverted_cdf")


def _tile_members(members: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Repeat the ensemble until it has at least `_MIN_DRAWS` members."""
    copies = -(-_MIN_DRAWS // weights.size)
    return np.tile(members, copies), np.tile(weights, copies)


def _draw_future_walks(
    members: Floats, log_age_steps: Floats, walk_scales: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw each member's mean shape over the steps, and the random walk of its log H."""
    normals = random.standard_normal((2, members.shape[1]))
    normals *= walk_scales[random.integers(walk_scales.size, size=members.shape[1])]
    # A random walk's mean over a span has a third of the variance of its end.
    drift = corrosion.SHAPE_WALK_STD * np.sqrt(log_age_steps / 3) * normals[0]
    limits = corrosion.MIN_LOG_SHAPE, corrosion.MAX_LOG_SHAPE
    shapes = np.exp(np.clip(members[LOG_SHAPE] + drift, *limits))
    return shapes, corrosion.HAZARD_WALK_STD * np.sqrt(log_age_steps) * normals[1]
