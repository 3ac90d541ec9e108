"""Defines the families of wear curves, which give an asset's wear against its age.

Wear is 0 for a new unit and 1 at the threshold, and phase is age over life, so every curve runs
from (0, 0) to (1, 1) whatever the units of time and value. Its parameters are the log of the life
and up to three that set the shape:

    linear        u
    exponential   (exp(k·u) − 1) / (exp(k) − 1)                 k
    power_law     u^p                                           log p
    knee          a·u + (1 − a)·(a ramp that starts at c)       logit a, c, log of the bend's width

A correction, tabulated over the phase, adds what past units had in common beyond their family.
"""

import math
from typing import Literal, NamedTuple, get_args

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper

Family = Literal["linear", "exponential", "power_law", "knee"]
FAMILIES: tuple[Family, ...] = get_args(Family)
LINEAR, EXPONENTIAL, POWER_LAW, KNEE = range(4)
PARAMETER_COUNTS = (1, 2, 2, 4)
MAX_PARAMETERS = 4
# The correction is piecewise linear between this many evenly spaced phases from 0 to 1.
CORRECTION_KNOTS = 21

# Wear is capped here: far enough past the threshold for any purpose, and safe to square.
MAX_WEAR = 1e3


class Curve(NamedTuple):
    """Holds one curve of wear against age: its family, and constants to evaluate it quickly."""

    family: int
    # One over the life in ticks, which is the phase gained per tick.
    inverse_life: float
    # The exponential's k, the power p, or the knee's early slope a.
    shape: float
    # The factor that makes the exponential, or the knee's ramp, end at 1.
    scale: float
    # The phase at which the knee's ramp starts, one over the width of its bend, and its unscaled
    # value at phase 0.
    ramp_start: float
    ramp_sharpness: float
    ramp_at_zero: float


@helper
def clip(value: float, low: float, high: float) -> float:
    """Return a scalar limited to the range from `low` to `high`, for use in compiled code."""
    return min(max(value, low), high)


@helper
def _softplus(value: float) -> float:
    return value if value > 30 else math.log1p(math.exp(value))


@helper
def make_curve(family: int, parameters: Floats) -> Curve:
    """Build a curve of wear against age from its family's index and its parameters.

    `family` indexes `FAMILIES`. The first parameter is the log of the life in ticks, and the rest
    set the shape. They are clipped only to prevent overflow.
    """
    inverse_life = math.exp(-clip(parameters[0], -200.0, 200.0))
    if family == EXPONENTIAL and abs(parameters[1]) > 1e-6:
        growth = clip(parameters[1], -10.0, 40.0)
        return Curve(family, inverse_life, growth, 1 / math.expm1(growth), 0.0, 0.0, 0.0)
    if family == POWER_LAW:
        return Curve(
            family, inverse_life, math.exp(clip(parameters[1], -2.0, 3.5)), 0.0, 0.0, 0.0, 0.0
        )
    if family == KNEE:
        slope = 1 / (1 + math.exp(-clip(parameters[1], -30.0, 30.0)))
        ramp_start = clip(parameters[2], -0.5, 2.0)
        ramp_sharpness = math.exp(-clip(parameters[3], -5.0, 1.0))
        ramp_at_zero = _softplus(-ramp_start * ramp_sharpness)
        scale = (1 - slope) / (_softplus((1 - ramp_start) * ramp_sharpness) - ramp_at_zero)
        return Curve(family, inverse_life, slope, scale, ramp_start, ramp_sharpness, ramp_at_zero)
    return Curve(LINEAR, inverse_life, 0.0, 0.0, 0.0, 0.0, 0.0)


@helper
def wear_at(curve: Curve, correction: Floats, phase: float) -> float:
    """Return a curve's wear (0 when new, 1 at the threshold) at a phase, which is age over life.

    `correction` holds offsets at evenly spaced phases from 0 to 1. The offset at this phase is
    interpolated and added.
    """
    family, _, shape, scale, ramp_start, ramp_sharpness, ramp_at_zero = curve
    if family == EXPONENTIAL:
        wear = math.expm1(min(shape * phase, 100.0)) * scale
    elif family == POWER_LAW:
        wear = math.pow(phase, shape)
    elif family == KNEE:
        wear = shape * phase + scale * (
            _softplus((phase - ramp_start) * ramp_sharpness) - ramp_at_zero
        )
    else:
        wear = phase
    position = min(phase, 1.0) * (CORRECTION_KNOTS - 1)
    knot = min(int(position), CORRECTION_KNOTS - 2)
    wear += correction[knot] + (position - knot) * (correction[knot + 1] - correction[knot])
    return min(wear, MAX_WEAR)
