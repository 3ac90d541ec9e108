"""Defines the candidate curves for the growth of a fault's excess temperature over time.

A curve rises from 0 at the fault's onset to `REFERENCE_K` at the end of its nominal life, and
continues beyond that. It is the weighted sum of an early term and a late term, whose forms depend
on its family. Its parameters are scaled to lie between 0 and 1, so a candidate is a family with a
box in that unit cube and a prior on the life. Times are relative to the anchor, which is when the
fault's particle filters were created.
"""

import math
from typing import Literal, NamedTuple, get_args

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, kernel
from wearcast_models.settings import DAY_S

REFERENCE_K = 12.0

# The families of curves:
# - power: a power of the fault's age.
# - exponential: a constant rate plus a growing one. This is the paper's eq. 11 as printed.
# - levelling: an early rise that levels off, then a growing rate. This is the likelier intent of
#   eq. 11.
# - plateau: a linear rise, a flat period, and then a second rise.
# - sudden: a crack. It makes a step within days, which says nothing of how fast the rest will go.
# - stalled: a rise at any speed, after which the excess only creeps.
Family = Literal["power", "exponential", "levelling", "plateau", "sudden", "stalled"]
FAMILIES = get_args(Family)
_POWER, _EXPONENTIAL, _LEVELLING, _PLATEAU, _SUDDEN, _STALLED = range(len(FAMILIES))

# The indices of a curve's parameters:
# - LIFE: the time from the onset until the curve reaches `REFERENCE_K`.
# - AGE: how much of the life had passed at the anchor time.
# - EARLY_SHARE: the early term's fraction of the rise.
# - CURVATURE: the exponent or rate of the late term.
# - RISE_TIME: the duration of the early rise.
# - KNEE: when a plateau ends.
# - FAULT_NOISE: how much the excess varies about the curve.
LIFE, AGE, EARLY_SHARE, CURVATURE, RISE_TIME, KNEE, FAULT_NOISE = range(7)
PARAMETERS = 7

# The columns of a table of candidates: the family, the prior weight, the median life, the standard
# deviation of log life, and then the lower and upper bounds of the parameters.
FAMILY, WEIGHT, MEDIAN_LIFE_S, LIFE_LOG_STD, LOWS = range(5)
HIGHS = LOWS + PARAMETERS

# Damage usually accelerates, and takes a month to a year.
_TYPICAL_LIFE = 70 * DAY_S, 0.8
_DEFAULT_PRIORS = (
    (_POWER, 0.3, *_TYPICAL_LIFE),
    (_EXPONENTIAL, 0.55, *_TYPICAL_LIFE),
    (_LEVELLING, 0.07, *_TYPICAL_LIFE),
    (_PLATEAU, 0.1, *_TYPICAL_LIFE),
    (_SUDDEN, 0.008, *_TYPICAL_LIFE),
    (_STALLED, 0.3, 400 * DAY_S, 0.25),
)
# An excess that began as a step has most likely stalled, like a sensor's offset.
_STALL_WEIGHT_AFTER_STEP, _STALL_LIFE_AFTER_STEP_S = 100.0, 1500 * DAY_S
# Without a step, the weight of a stall grows with the time that it has been flat, and is full after
# this long. A rise in progress is never forecast to stop, so forecasts err on the early side.
_STALL_FULL_WEIGHT_AFTER_S = 130 * DAY_S
# A plateau can always end. This cap leaves the early quantiles to the curves that grow again.
_MAX_STALL_PROBABILITY = 0.6

_MIN_LIFE_S, _MAX_LIFE_S = 3 * DAY_S, 4000 * DAY_S
_LOG_LIFE_RANGE = math.log(_MAX_LIFE_S / _MIN_LIFE_S)
_MAX_AGE_AT_ANCHOR = 1.25
# Beyond this many lives the exponentials would overflow.
_MAX_AGE = 20.0

# The physical range of each shape parameter follows. Stored models depend on these values.
# The power runs from about a square root to a cube.
_POWER_CURVATURE = 0.6, 3.0
# The constant rate gives up to 60% of the rise. The growing rate e-folds 1 to 7 times in a life.
_EXPONENTIAL_SHARE, _EXPONENTIAL_CURVATURE = (0.0, 0.6), (1.0, 7.0)
# The level of an early rise or a plateau, as a fraction of the reference.
_LEVEL_SHARE = 0.15, 0.75
# The early rise takes up to a quarter of the life, and the late one is steep.
_LEVELLING_RISE, _LEVELLING_CURVATURE = (0.003, 0.253), (3.0, 12.0)
# The knee is a fraction of the life. The rise to the plateau takes a fraction of the time to the
# knee.
_PLATEAU_KNEE, _PLATEAU_RISE, _PLATEAU_CURVATURE = (0.35, 0.85), (0.05, 0.7), (1.0, 2.5)
# A step's duration is independent of the life. Otherwise a step in a life of years could mimic any
# slow rise.
_SUDDEN_RISE_S = 0.3 * DAY_S, 3 * DAY_S
_SUDDEN_SHARE, _SUDDEN_KNEE, _SUDDEN_CURVATURE = (0.2, 0.9), (0.0, 0.6), (1.0, 2.0)
# A step is noticed at once, so its onset is likely to lie just before the anchor.
_SUDDEN_AGE_POWER = 3
# A stalled fault's onset is likely to be recent too. Its rise takes 1 to 400 times as long as the
# shortest step.
_STALLED_MAX_AGE_S, _STALLED_RISE_RATIO = 300 * DAY_S, 400.0


class GrowthCurve(NamedTuple):
    """Holds the physical parameters of one curve of a fault's excess temperature over time."""

    # The onset is relative to the anchor. `rise_time` and `knee` are fractions of the life.
    onset_s: float
    life_s: float
    early_share: float
    curvature: float
    rise_time: float
    knee: float


def default_candidates() -> Floats:
    """Return the built-in priors on how a fault's excess grows, with a row per shape of curve.

    The columns are the curve's family, its prior weight, its median life, the standard deviation of
    log life, and the lower and upper bounds of its parameters.
    """
    box = [0.0] * PARAMETERS + [1.0] * PARAMETERS
    return np.array([[*prior, *box] for prior in _DEFAULT_PRIORS])


def candidates_after_step(candidates: Floats) -> Floats:
    """Copy the priors on a fault's growth, changed to favour an excess that has stopped growing.

    They apply after an abrupt step in the sensor's reading, which may be only an offset.
    """
    candidates = candidates.copy()
    stalled = candidates[len(_DEFAULT_PRIORS) - 1]
    stalled[WEIGHT], stalled[MEDIAN_LIFE_S] = _STALL_WEIGHT_AFTER_STEP, _STALL_LIFE_AFTER_STEP_S
    return candidates


@kernel
def life_s(life: float) -> float:
    """Convert a fault's duration from its parameter, 0 to 1 on a logarithmic scale, to seconds."""
    return _MIN_LIFE_S * math.exp(life * _LOG_LIFE_RANGE)


@helper
def _scale_to(bounds: tuple[float, float], unit: float) -> float:
    return bounds[0] + (bounds[1] - bounds[0]) * unit


@helper
def unpack(family: int, parameters: Floats) -> GrowthCurve:
    """Convert the parameters of a fault's growth curve from the unit cube to physical values.

    Some parameters are squared, so that their prior favours the low end of their range.
    """
    life, age = life_s(parameters[LIFE]), parameters[AGE]
    early_share = parameters[EARLY_SHARE]
    curvature = parameters[CURVATURE]
    rise_time = parameters[RISE_TIME]
    knee = parameters[KNEE]
    if family == _POWER:
        early_share, curvature = 0.0, _scale_to(_POWER_CURVATURE, curvature**2)
    elif family == _EXPONENTIAL:
        early_share = _scale_to(_EXPONENTIAL_SHARE, early_share**2)
        curvature = _scale_to(_EXPONENTIAL_CURVATURE, curvature)
    elif family == _LEVELLING:
        early_share = _scale_to(_LEVEL_SHARE, early_share)
        curvature = _scale_to(_LEVELLING_CURVATURE, curvature)
        rise_time = _scale_to(_LEVELLING_RISE, rise_time**2)
    elif family == _PLATEAU:
        early_share = _scale_to(_LEVEL_SHARE, early_share)
        curvature = _scale_to(_PLATEAU_CURVATURE, curvature)
        knee = _scale_to(_PLATEAU_KNEE, knee)
        rise_time = knee * _scale_to(_PLATEAU_RISE, rise_time)
    elif family == _STALLED:
        early_share, curvature, knee = _scale_to(_SUDDEN_SHARE, early_share), 1.0, 0.0
        rise_time = min(_SUDDEN_RISE_S[0] * _STALLED_RISE_RATIO**rise_time / life, 1.0)
        age = age**2 * _STALLED_MAX_AGE_S / (_MAX_AGE_AT_ANCHOR * life)
    else:
        early_share = _scale_to(_SUDDEN_SHARE, early_share)
        curvature = _scale_to(_SUDDEN_CURVATURE, curvature)
        rise_time, knee = _scale_to(_SUDDEN_RISE_S, rise_time) / life, _scale_to(_SUDDEN_KNEE, knee)
        age **= _SUDDEN_AGE_POWER
    return GrowthCurve(
        -_MAX_AGE_AT_ANCHOR * age * life, life, early_share, curvature, rise_time, knee
    )


@kernel
def discount_stalls(families: Floats, particles: Floats, now_s: float, weights: Floats) -> None:
    """Reduce the weights of particles whose fault has stopped growing, most if it stopped recently.

    `weights[candidate, particle]` is changed in place and normalised, with a cap on the total
    probability of such a stall. `families` gives each candidate's type of curve, and `particles` is
    [candidate, parameter, particle]. `now_s` is the time since the filters were created.
    """
    for model in np.flatnonzero(families == _STALLED):
        for index in range(weights.shape[1]):
            curve = unpack(_STALLED, particles[model, :, index].copy())
            flat_s = max(now_s - curve.onset_s - curve.rise_time * curve.life_s, 0.0)
            weights[model, index] *= min(flat_s / _STALL_FULL_WEIGHT_AFTER_S, 1.0) ** 3
        max_weight = (
            (weights.sum() - weights[model].sum())
            * _MAX_STALL_PROBABILITY
            / (1 - _MAX_STALL_PROBABILITY)
        )
        weights[model] *= min(max_weight / max(weights[model].sum(), 1e-300), 1.0)
    weights /= weights.sum()


@helper
def stretch_life(family: int, parameters: Floats, step: float) -> float:
    """Stretch a fault's growth curve in time while keeping its onset, as a Metropolis move.

    `step` is added to the life parameter in place, and the age is rescaled to match. Return the log
    of that factor on the age, which is the move's log Jacobian.
    """
    log_factor = -step * _LOG_LIFE_RANGE / (_SUDDEN_AGE_POWER if family == _SUDDEN else 1)
    log_factor = 0.0 if family == _STALLED else log_factor
    parameters[LIFE] += step
    parameters[AGE] *= math.exp(log_factor)
    return log_factor


@kernel
def excess_k(family: int, curve: GrowthCurve, time_s: float) -> float:
    """Return the excess temperature that a fault's growth curve gives at a time, in kelvin.

    `time_s` counts from the creation of the fault's particle filters.
    """
    onset_s, life, early_share, curvature, rise_time, knee = curve
    age = min((time_s - onset_s) / life, _MAX_AGE)
    if age <= 0:
        return 0.0
    if family == _POWER:
        early, late = 0.0, math.exp(curvature * math.log(age))
    elif family <= _LEVELLING:
        early = age if family == _EXPONENTIAL else math.exp(rise_time - rise_time / age)
        late = (math.exp(curvature * age) - 1) / (math.exp(curvature) - 1)
    else:
        early = min(age / rise_time, 1.0)
        late = math.exp(curvature * math.log((age - knee) / (1 - knee))) if age > knee else 0.0
    return REFERENCE_K * (early_share * early + (1 - early_share) * late)
