"""Predicts the time to failure by extrapolating a fault's excess temperature to a failure level.

The hazard zone is the range of excess temperature in which the part fails. Each Monte Carlo
trajectory draws a growth curve from the particle filters, a factor on its future speed, and a
failure level in that zone.
"""

import math

import numpy as np

from wearcast_models.arrays import Floats, Ints
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.multiple_model import sample_bank
from wearcast_models.kind import FAN_LEVELS, Belief
from wearcast_models.kinds.bearing.life import growth
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.randomness import Stream, normal, uniform

_TRAJECTORIES = 600
# No fault follows its curve exactly. Its future speed is scaled by a log-normal factor, which is
# more often above 1 than below.
_LOG_SPEED_MEAN, _LOG_SPEED_STD = 0.1, 0.12
# The bearing is still running, so even a curve that is past the zone keeps some life and weight.
_MIN_MARGIN_K = 0.5
_MIN_SURVIVAL = 0.02
# This many bisections find a time to within minutes, on a horizon of years.
_BISECTIONS = 18


def predict(
    belief: Belief, zone_k: tuple[float, float], horizon_s: float, stream: Stream
) -> RulDistribution:
    """Return the distribution of the time until a fault's excess temperature causes failure.

    `belief` holds weighted growth curves, from `to_belief`. Each trajectory fails at a random level
    in `zone_k`, the hazard zone of (low, high) kelvin of excess.
    """
    families, parameters, now_s = _draw_curves(belief, stream)
    times_s, survival = _failure_times(families, parameters, now_s, zone_k, horizon_s, stream)
    return RulDistribution.from_samples(times_s, horizon_s, survival)


def project(belief: Belief, ahead_s: Floats, stream: Stream) -> Floats:
    """Return quantiles of the excess temperature at future times, as [quantile, time].

    `belief` holds weighted growth curves, from `to_belief`. The quantiles are `FAN_LEVELS`.
    """
    families, parameters, now_s = _draw_curves(belief, stream)
    return np.quantile(
        _trajectories(families, parameters, now_s, ahead_s, stream), FAN_LEVELS, axis=0
    )


def _draw_curves(belief: Belief, stream: Stream) -> tuple[Ints, Floats, float]:
    """Sample curves by weight. Return their families, their parameters and the present time."""
    models, parameters = sample_bank(belief["particles"], belief["weights"], _TRAJECTORIES, stream)
    families = belief["families"].astype(np.int64)[models]
    return families, np.ascontiguousarray(parameters.T), float(belief["now_s"][0])


@helper
def _draw_speed(stream: Stream) -> float:
    return math.exp(_LOG_SPEED_MEAN + _LOG_SPEED_STD * normal(stream))


@kernel
def _failure_times(
    families: Ints,
    parameters: Floats,
    now_s: float,
    zone_k: tuple[float, float],
    horizon_s: float,
    stream: Stream,
) -> tuple[Floats, Floats]:
    """Return each trajectory's time to failure, or inf beyond the horizon, and its weight.

    The failure level is drawn from the part of the zone that the curve has not passed. The weight
    is the probability of having survived the part that it has passed.
    """
    times_s, survival = np.empty(families.size), np.empty(families.size)
    low_k, high_k = zone_k
    for index, family in enumerate(families):
        curve = growth.unpack(family, parameters[index])
        now_k = growth.excess_k(family, curve, now_s)
        share_ahead = 1.0 if now_k <= low_k else (high_k - now_k) / (high_k - low_k)
        survival[index] = max(share_ahead, _MIN_SURVIVAL)
        top_k = high_k if now_k <= low_k else max(high_k, now_k + _MIN_MARGIN_K)
        level_k = top_k - uniform(stream) * (top_k - max(low_k, now_k))
        speed = _draw_speed(stream)
        if growth.excess_k(family, curve, now_s + speed * horizon_s) < level_k:
            times_s[index] = math.inf
            continue
        early_s, late_s = 0.0, horizon_s
        for _ in range(_BISECTIONS):
            middle_s = (early_s + late_s) / 2
            if growth.excess_k(family, curve, now_s + speed * middle_s) < level_k:
                early_s = middle_s
            else:
                late_s = middle_s
        times_s[index] = (early_s + late_s) / 2
    return times_s, survival


@kernel
def _trajectories(
    families: Ints, parameters: Floats, now_s: float, ahead_s: Floats, stream: Stream
) -> Floats:
    excess_k = np.empty((families.size, ahead_s.size))
    for index, family in enumerate(families):
        curve = growth.unpack(family, parameters[index])
        speed = _draw_speed(stream)
        for step in range(ahead_s.size):
            excess_k[index, step] = growth.excess_k(family, curve, now_s + speed * ahead_s[step])
    return excess_k
