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
from wearcast_models.kinds.degradation.condenser import AGE, COUNT, VALUE, excess_variances
from wearcast_models.kinds.degradation.curves import MAX_WEAR, Curve, clip, wear_at

# A point in terms of wear, with the variances of its noise and of the walk since the last one.
OBSERVATION = float_record("age", "wear", "noise_variance", "wander_variance")
GAIN = float_record("gain", "precision", "variance_after")
# Arrays of each.
Observations: TypeAlias = np.ndarray[Any, np.dtype[np.void]]
Gains: TypeAlias = Observations

# Tails heavy enough to forgive a step, with a variance that is still finite and near one.
INNOVATION_DOF = 5.0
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
        excesses = np.sort(excess_variances(points, reading_variance))
        excess = max(excesses[excesses.size // 2], 0.0)
    return reading_variance / points[:, COUNT] + excess


@kernel
def make_observations(
    points: Floats, variances: Floats, origin: float, span: float, share: float, floor: float
) -> Observations:
    """Wear is (value − origin) / span."""
    observations = np.empty(points.shape[0], OBSERVATION)
    previous_age, previous_size = points[0, AGE], floor
    for row in range(points.shape[0]):
        observation = observations[row]
        age = observation.age = points[row, AGE]
        observation.wear = clip((points[row, VALUE] - origin) / span, -MAX_WEAR, MAX_WEAR)
        observation.noise_variance = clip(
            variances[row] / span / span, _MIN_NOISE_VARIANCE, MAX_WEAR
        )
        size = floor + abs(observation.wear - observations[0].wear)
        log_age_step = (
            2 * (age - previous_age) / (age + previous_age) if age > previous_age else 0.0
        )
        observation.wander_variance = (share * (size + previous_size) / 2) ** 2 * log_age_step
        previous_age, previous_size = age, size
    return observations


@kernel
def kalman_gains(observations: Observations, start_std: float) -> Gains:
    """The half of the departure's filter that is the same for every curve."""
    gains, variance = np.empty(observations.size, GAIN), start_std**2
    for row in range(observations.size):
        observation, kalman = observations[row], gains[row]
        kalman.gain, kalman.precision, variance = scalar_correction(
            variance + observation.wander_variance, observation.noise_variance
        )
        kalman.variance_after = variance
    return gains


@helper
def update_deviation(
    curve: Curve,
    correction: Floats,
    first_phase: float,
    deviation: float,
    observation: Any,
    kalman: Any,
) -> tuple[float, float]:
    """The departure after one observation with its gains, and the standardised innovation."""
    error = (
        observation.wear
        - wear_at(curve, correction, first_phase + observation.age * curve.inverse_life)
        - deviation
    )
    return deviation + kalman.gain * error, error * math.sqrt(kalman.precision)


@helper
def student_t_base(innovation: float) -> float:
    """The likelihood is the product of these, to the power of `SURPRISE_POWER`."""
    return 1 + innovation * innovation / INNOVATION_DOF


STUDENT_T_EXPONENT = -(INNOVATION_DOF + 1) / 2
