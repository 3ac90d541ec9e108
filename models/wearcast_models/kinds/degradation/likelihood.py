"""The likelihood measures how well a curve of wear against age explains an asset's readings.

No real unit follows a curve: it drifts off, and stays off. Treating its residuals as independent
would count the same deviation again at every reading, and give far too narrow an interval. So

    wear = curve(phase) + deviation + noise.

The deviation is a random walk in the logarithm of age, called the wander. Its steps grow with the
wear seen so far. It needs no time scale, and it does not depend on the curve, so smooth readings
cannot pass for evidence of a long life. A scalar Kalman filter integrates the deviation out. The
innovations are scored by Student's t, so one step in the readings rules out no curve.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, float_record
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.extended_kalman import scalar_correction
from wearcast_models.kinds.degradation.condenser import AGE, COUNT, VALUE, unaveraged_variances
from wearcast_models.kinds.degradation.curves import MAX_WEAR, Curve, clip, wear_at

# An observation is a point in units of wear. It has the variance of its noise, and the variance
# that the random walk gained since the previous observation.
OBSERVATION = float_record("age", "wear", "noise_variance", "wander_variance")
# For one observation: the Kalman gain, one over the innovation's variance, and the deviation's
# variance after the update.
GAIN = float_record("gain", "precision", "variance_after")
# These are arrays of `OBSERVATION` and of `GAIN` numpy records.
type Observations = np.ndarray[Any, np.dtype[np.void]]
type Gains = Observations

# These degrees of freedom (DOF) give tails heavy enough to tolerate a step in the readings, with a
# variance that is still finite and near one.
INNOVATION_DOF = 5.0
# Without this floor, exact readings, such as simulated ones, would leave a single particle.
_MIN_NOISE_VARIANCE = 1e-4**2
# Fewer points give no stable median of the excess variance.
_MIN_POINTS_FOR_EXCESS = 12


class Wander(NamedTuple):
    """Sets the size of the random walk by which an asset drifts off its curve of wear.

    While the age grows e-fold, the walk's standard deviation is `share` × (`floor` + wear so far).
    """

    share: float
    floor: float


def point_variances(points: Floats, reading_variance: float) -> Floats:
    """Return the noise variance of each mean of readings in `points`, in the value's unit squared.

    It is one reading's variance over the number of readings in the mean. With 12 or more means, the
    scatter that averaging does not remove, such as a daily swing, is added.
    """
    excess = 0.0
    if len(points) >= _MIN_POINTS_FOR_EXCESS:
        excesses = np.sort(unaveraged_variances(points, reading_variance))
        excess = max(excesses[excesses.size // 2], 0.0)
    return reading_variance / points[:, COUNT] + excess


@kernel
def make_observations(
    points: Floats, variances: Floats, origin: float, span: float, share: float, floor: float
) -> Observations:
    """Convert the means of an asset's readings to the observations that its filters take.

    `points` is the table of means, and `variances` holds their noise. Return a numpy record for
    each, with its age, its wear as (value − origin) / span, its noise variance, and the variance
    gained since the last by the asset's random drift off its wear curve. `share` and `floor` size
    that drift, as in `Wander`.
    """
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
    """Return the Kalman gains and variances for tracking an asset's drift off its wear curve.

    Each observation gets a numpy record of the gain, the innovation's precision and the posterior
    variance. These do not depend on the curve, so all particles share them. `start_std` is the
    drift's standard deviation before the first observation.
    """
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
    """Kalman-update an asset's estimated deviation from a wear curve with one observation.

    `correction` is the table of offsets to the curve, and `first_phase` is the fraction of life
    already used at the first reading. `kalman` is this observation's entry from `kalman_gains`.
    Return the new deviation and the standardised innovation.
    """
    error = (
        observation.wear
        - wear_at(curve, correction, first_phase + observation.age * curve.inverse_life)
        - deviation
    )
    return deviation + kalman.gain * error, error * math.sqrt(kalman.precision)


@helper
def student_t_base(innovation: float) -> float:
    """Return 1 + innovation² / degrees of freedom, the base of the power in Student's t density.

    Up to a constant, the likelihood is the product of these to the power `STUDENT_T_EXPONENT`.
    """
    return 1 + innovation * innovation / INNOVATION_DOF


STUDENT_T_EXPONENT = -(INNOVATION_DOF + 1) / 2
