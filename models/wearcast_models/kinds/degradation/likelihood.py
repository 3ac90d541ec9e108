"""How well a curve explains a unit's points.

No real unit follows a curve: it wanders off, and stays off. Taking its residuals as independent
would count the same departure again at every reading, and give far too narrow an interval. So

    wear = curve(phase) + departure + noise,

where the departure is a random walk in the logarithm of age, whose steps grow with the wear seen
so far. That needs no time scale, and does not depend on the curve, so that smooth readings cannot
pass for evidence of a long life. A scalar Kalman filter integrates the departure out. Its
innovations are scored by Student's t, so that one step in the readings refutes nothing.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from wearcast_models.arrays import Floats, float_record
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.extended_kalman import scalar_correction
from wearcast_models.kinds.degradation.curves import MAX_WEAR, Curve, clip, wear_at
from wearcast_models.kinds.degradation.points import AGE, COUNT, VALUE, excess_squares

# A point in terms of wear, with the variances of its noise and of the walk since the last one.
OBSERVATION = float_record("age", "wear", "noise_variance", "wander_variance")
GAIN = float_record("gain", "precision", "variance_after")
# Arrays of each.
Observations: TypeAlias = np.ndarray[Any, np.dtype[np.void]]
Gains: TypeAlias = Observations

# Tails heavy enough to forgive a step, with a variance that is still finite and near one.
INNOVATION_DEGREES = 5.0
# Exact readings, as simulated ones are, would leave a single particle.
_MIN_NOISE_VARIANCE = 1e-4**2
# Fewer give no steady median.
_MIN_POINTS_FOR_EXCESS = 12


class Wander(NamedTuple):
    """While the age grows e-fold, the departure moves by `share` × (`floor` + wear so far)."""

    share: float
    floor: float


def point_variances(points: Floats, reading_variance: float) -> Floats:
    """The noise of each point, in the value's own unit."""
    excess = 0.0
    if len(points) >= _MIN_POINTS_FOR_EXCESS:
        squares = np.sort(excess_squares(points, reading_variance))
        excess = max(squares[squares.size // 2], 0.0)
    return reading_variance / points[:, COUNT] + excess


@kernel
def observe(
    points: Floats, variances: Floats, origin: float, span: float, share: float, floor: float
) -> Observations:
    """Wear is (value − origin) / span."""
    observations = np.empty(points.shape[0], OBSERVATION)
    former_age, former_size = points[0, AGE], floor
    for row in range(points.shape[0]):
        seen = observations[row]
        age = seen.age = points[row, AGE]
        seen.wear = clip((points[row, VALUE] - origin) / span, -MAX_WEAR, MAX_WEAR)
        seen.noise_variance = clip(variances[row] / span / span, _MIN_NOISE_VARIANCE, MAX_WEAR)
        size = floor + abs(seen.wear - observations[0].wear)
        growth = 2 * (age - former_age) / (age + former_age) if age > former_age else 0.0
        seen.wander_variance = (share * (size + former_size) / 2) ** 2 * growth
        former_age, former_size = age, size
    return observations


@kernel
def kalman_gains(observations: Observations, start_std: float) -> Gains:
    """The half of the departure's filter that is the same for every curve."""
    gains, variance = np.empty(observations.size, GAIN), start_std**2
    for row in range(observations.size):
        seen, step = observations[row], gains[row]
        step.gain, step.precision, variance = scalar_correction(
            variance + seen.wander_variance, seen.noise_variance
        )
        step.variance_after = variance
    return gains


@helper
def innovate(
    curve: Curve, correction: Floats, first_phase: float, departure: float, seen: Any, step: Any
) -> tuple[float, float]:
    """The departure after one observation with its gains, and the standardised innovation."""
    error = seen.wear - wear_at(curve, correction, first_phase + seen.age * curve.pace) - departure
    return departure + step.gain * error, error * math.sqrt(step.precision)


@helper
def surprise(innovation: float) -> float:
    """The likelihood is the product of these, to the power of `SURPRISE_POWER`."""
    return 1 + innovation * innovation / INNOVATION_DEGREES


SURPRISE_POWER = -(INNOVATION_DEGREES + 1) / 2
