"""Candidate curves for how a fault's excess temperature grows.

A curve runs from 0 at the fault's onset to `REFERENCE_K` at the end of its life, and on beyond.
Its parameters lie between 0 and 1, so that a candidate is a family and a box within that cube.
"""

import math
from typing import Literal, get_args

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, kernel
from wearcast_models.settings import DAY_S

REFERENCE_K = 12.0

# EXPONENTIAL is the paper's eq. 11 as printed (a constant rate plus a growing one), LEVELLING its
# likelier intent (an early rise that levels off, then a growing rate). SUDDEN is a crack: a
# step within days, which says nothing of how fast the rest will go.
Family = Literal["power", "exponential", "levelling", "plateau", "sudden"]
FAMILIES = get_args(Family)
_POWER, _EXPONENTIAL, _LEVELLING, _PLATEAU = range(4)
# Damage usually feeds on itself. The weights sum to one.
_FAMILY_WEIGHTS = (0.25, 0.4, 0.16, 0.16, 0.03)

# Parameters: the length of life, how much of it had passed at the anchor time, the share of the
# early term, the bend of the late term, the length of the early rise, the end of a plateau, and
# how much the excess wanders about the curve.
LIFE, PROGRESS, SHARE, BEND, RISE, KNEE, ROUGHNESS = range(7)
PARAMETERS = 7

# A row of a table of candidates: family, prior weight, the median and the log spread of life, and
# the low and high ends of the parameters.
FAMILY, WEIGHT, MEDIAN_LIFE_S, LIFE_SPREAD, LOWS = range(5)
HIGHS = LOWS + PARAMETERS

_SHORTEST_LIFE_S, _LONGEST_LIFE_S = 3 * DAY_S, 4000 * DAY_S
_LOG_LIFE_RANGE = math.log(_LONGEST_LIFE_S / _SHORTEST_LIFE_S)
_MOST_PROGRESS = 1.25

# A curve, as `unpack` gives it: onset, life, share, bend, rise, knee.
Curve = tuple[float, float, float, float, float, float]


def default_candidates() -> Floats:
    """Every family with all its shapes, and lives from weeks to over a year."""
    box = [0.0] * PARAMETERS + [1.0] * PARAMETERS
    weights = enumerate(_FAMILY_WEIGHTS)
    return np.array([[family, weight, 90 * DAY_S, 0.7, *box] for family, weight in weights])


@kernel
def life_s(life: float) -> float:
    return _SHORTEST_LIFE_S * math.exp(life * _LOG_LIFE_RANGE)


@helper
def unpack(family: int, parameters: Floats) -> Curve:
    """Physical values from parameters in the unit cube. The onset is relative to the anchor."""
    life = life_s(parameters[LIFE])
    onset_s = -_MOST_PROGRESS * parameters[PROGRESS] * life
    share, bend, rise = parameters[SHARE], parameters[BEND], parameters[RISE]
    knee = 0.35 + 0.5 * parameters[KNEE]
    if family == _POWER:
        return onset_s, life, 0.0, 0.6 + 2.4 * bend * bend, 0.0, 0.0
    if family == _EXPONENTIAL:
        return onset_s, life, 0.6 * share * share, 1 + 6 * bend, 0.0, 0.0
    if family == _LEVELLING:
        return onset_s, life, 0.15 + 0.6 * share, 3 + 9 * bend, 0.003 + 0.25 * rise * rise, 0.0
    if family == _PLATEAU:
        return onset_s, life, 0.15 + 0.6 * share, 1 + 1.5 * bend, knee * (0.05 + 0.65 * rise), knee
    # A step is noticed at once, so its onset is likely to lie just before the anchor.
    onset_s *= parameters[PROGRESS] ** 2
    # Its length does not grow with the life, or a life of years could pass for any slow rise.
    rise = (0.1 + 0.9 * rise) * _SHORTEST_LIFE_S / life
    return onset_s, life, 0.2 + 0.7 * share, 1 + bend, rise, 0.6 * parameters[KNEE]


@helper
def stretch_life(family: int, parameters: Floats, step: float) -> float:
    """Step along LIFE and keep the onset. Return the log of the factor that PROGRESS took."""
    log_factor = -step * _LOG_LIFE_RANGE / (3 if family > _PLATEAU else 1)
    parameters[LIFE] += step
    parameters[PROGRESS] *= math.exp(log_factor)
    return log_factor


@kernel
def excess_k(family: int, curve: Curve, time_s: float) -> float:
    onset_s, life, share, bend, rise, knee = curve
    age = min((time_s - onset_s) / life, 20.0)
    if age <= 0:
        return 0.0
    if family == _POWER:
        early, late = 0.0, math.exp(bend * math.log(age))
    elif family <= _LEVELLING:
        early = age if family == _EXPONENTIAL else math.exp(rise - rise / age)
        late = (math.exp(bend * age) - 1) / (math.exp(bend) - 1)
    else:
        early = min(age / rise, 1.0)
        late = math.exp(bend * math.log((age - knee) / (1 - knee))) if age > knee else 0.0
    return REFERENCE_K * (share * early + (1 - share) * late)
