"""Each member's time of failure, in closed form, with the wander that is still to come."""

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kinds.pv import corrosion
from wearcast_models.kinds.pv.corrosion import LOG_HAZARD, LOG_SHAPE, OFFSET

_MIN_DRAWS = 1000
_MAX_LOG_AGE_STEP = 8.0


def failure_times(
    members: Floats,
    weights: Floats,
    wanders: Floats,
    age: float,
    threshold: float,
    random: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Times ahead and their weights, from the members that have not failed yet."""
    members, weights = _repeated(members, weights)
    room = np.maximum(-np.log1p(-threshold) - members[OFFSET], 1e-300)
    climb = np.log(room) - members[LOG_HAZARD]
    if weights[climb > 0].sum() > 0:
        weights = np.where(climb > 0, weights, 0.0)
    climb = np.maximum(climb, 0)
    steady = np.minimum(climb / np.exp(members[LOG_SHAPE]), _MAX_LOG_AGE_STEP)
    shapes, scatter = _wander(members, steady, wanders, random)
    # The first passage of a drifting random walk is close to log-normal, and never negative.
    relative = np.clip(scatter / np.maximum(climb, 1e-3), -3, 3)
    log_age_steps = np.minimum(climb * np.exp(relative) / shapes, _MAX_LOG_AGE_STEP)
    return age * np.expm1(log_age_steps), weights


def loss_quantiles(
    members: Floats,
    weights: Floats,
    wanders: Floats,
    log_age_steps: Floats,
    levels: tuple[float, ...],
    random: np.random.Generator,
) -> Floats:
    """A row per level and a column per step ahead."""
    members, weights = _repeated(members, weights)
    steps = log_age_steps[:, None]
    shapes, scatter = _wander(members, steps, wanders, random)
    hazards = np.exp(np.minimum(members[LOG_HAZARD] + shapes * steps + scatter, 5))
    losses = -np.expm1(-members[OFFSET] - hazards)
    return np.quantile(losses, levels, axis=1, weights=weights, method="inverted_cdf")


def _repeated(members: Floats, weights: Floats) -> tuple[Floats, Floats]:
    copies = -(-_MIN_DRAWS // weights.size)
    return np.tile(members, copies), np.tile(weights, copies)


def _wander(
    members: Floats, log_age_steps: Floats, wanders: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """The mean shape over the steps, and what the walk of log H adds by their end."""
    normals = random.standard_normal((2, members.shape[1]))
    normals *= wanders[random.integers(wanders.size, size=members.shape[1])]
    # A random walk's mean over a span has a third of the variance of its end.
    drift = corrosion.SHAPE_WANDER * np.sqrt(log_age_steps / 3) * normals[0]
    limits = corrosion.MIN_LOG_SHAPE, corrosion.MAX_LOG_SHAPE
    shapes = np.exp(np.clip(members[LOG_SHAPE] + drift, *limits))
    return shapes, corrosion.HAZARD_WANDER * np.sqrt(log_age_steps) * normals[1]
