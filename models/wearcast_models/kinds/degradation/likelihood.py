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
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.degradation.curves import MOST_WEAR, Curve, clip, wear_at
from wearcast_models.kinds.degradation.points import AGE, COUNT, VALUE, excess_squares

# Columns of observations, which are points in terms of wear. Column 0 is still the age.
WEAR, NOISE_VARIANCE, WANDER_VARIANCE = 1, 2, 3
# Columns of gains.
GAIN, PRECISION, VARIANCE_AFTER = range(3)

INNOVATION_DEGREES = 5.0
_LEAST_NOISE_VARIANCE = 1e-4**2
_LEAST_POINTS_FOR_EXCESS = 12


class Wander(NamedTuple):
    """While the age grows e-fold, the departure moves by `share` × (`floor` + wear so far)."""

    share: float
    floor: float


def point_variances(points: Floats, reading_variance: float) -> Floats:
    """The noise of each point, in the value's own unit."""
    excess = 0.0
    if len(points) >= _LEAST_POINTS_FOR_EXCESS:
        squares = np.sort(excess_squares(points, reading_variance))
        excess = max(squares[squares.size // 2], 0.0)
    return reading_variance / points[:, COUNT] + excess


@kernel
def observe(
    points: Floats, variances: Floats, origin: float, span: float, share: float, floor: float
) -> Floats:
    """Observations, where wear is (value − origin) / span."""
    observations = np.empty((points.shape[0], 4))
    former_age, former_size = points[0, AGE], floor
    for row in range(points.shape[0]):
        age = observations[row, AGE] = points[row, AGE]
        observations[row, WEAR] = clip((points[row, VALUE] - origin) / span, -MOST_WEAR, MOST_WEAR)
        noise = variances[row] / span / span
        observations[row, NOISE_VARIANCE] = clip(noise, _LEAST_NOISE_VARIANCE, MOST_WEAR)
        size = floor + abs(observations[row, WEAR] - observations[0, WEAR])
        growth = 2 * (age - former_age) / (age + former_age) if age > former_age else 0.0
        observations[row, WANDER_VARIANCE] = (share * (size + former_size) / 2) ** 2 * growth
        former_age, former_size = age, size
    return observations


@kernel
def kalman_gains(observations: Floats, start_std: float) -> Floats:
    """The half of the departure's filter that is the same for every curve."""
    gains = np.empty((observations.shape[0], 3))
    variance = start_std**2
    for row in range(observations.shape[0]):
        variance += observations[row, WANDER_VARIANCE]
        precision = 1 / (variance + observations[row, NOISE_VARIANCE])
        gains[row, GAIN], gains[row, PRECISION] = variance * precision, precision
        variance *= observations[row, NOISE_VARIANCE] * precision
        gains[row, VARIANCE_AFTER] = variance
    return gains


@helper
def innovate(
    curve: Curve,
    correction: Floats,
    first_phase: float,
    departure: float,
    observations: Floats,
    gains: Floats,
    row: int,
) -> tuple[float, float]:
    """The departure after this observation, and the standardised innovation."""
    phase = first_phase + observations[row, AGE] * curve[1]
    error = observations[row, WEAR] - wear_at(curve, correction, phase) - departure
    return departure + gains[row, GAIN] * error, error * math.sqrt(gains[row, PRECISION])


@helper
def surprise(innovation: float) -> float:
    """The likelihood is the product of these, to the power of `SURPRISE_POWER`."""
    return 1 + innovation * innovation / INNOVATION_DEGREES


SURPRISE_POWER = -(INNOVATION_DEGREES + 1) / 2
