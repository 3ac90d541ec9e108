"""Applies one loss reading to a PV ensemble, by the ensemble Kalman filter or a particle filter.

A reading far from the prediction is taken as a step, such as sudden damage. It shifts the constant
offset of each sampled loss curve, and so does not bend the curves.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.ensemble_kalman import assimilate, mean_and_variance
from wearcast_models.filters.particle import RESAMPLE_BELOW, evolve, update_particles
from wearcast_models.filters.weights import ParticleCloud
from wearcast_models.kinds.pv.corrosion import OFFSET, cumulative_hazard, observe
from wearcast_models.randomness import Stream

# Gaussian noise is this far off once in 16,000 readings.
_STEP_SIGMAS = 4.0


class LossMeasurement(NamedTuple):
    """Holds one reading of power loss, with its uncertainty and its time of year."""

    loss: float
    # Two standard deviations: `noise` weighs the reading in the filter, and `scatter` decides
    # whether the reading is a step.
    noise: float
    scatter: float
    # Cosine and sine of the time of year.
    season: tuple[float, float]


@kernel
def _kalman_update(members: Floats, reading: LossMeasurement, stream: Stream) -> float:
    """Apply a reading by the ensemble Kalman filter, and return its log evidence."""
    loss, noise, scatter, season = reading
    expected = np.empty(members.shape[1])
    observe(members, expected, season)
    predicted, predicted_variance = mean_and_variance(expected)
    log_evidence = _log_evidence(loss - predicted, predicted_variance + noise**2)
    if _absorb_step(members, loss, predicted, predicted_variance, scatter, stream):
        observe(members, expected, season)
    assimilate(observe, season, members, expected, (loss, noise**2), stream)
    return log_evidence


@kernel
def _particle_update(
    members: Floats,
    log_weights: Floats,
    resample_below: float,
    reading: LossMeasurement,
    stream: Stream,
) -> float:
    """Apply a reading by weighting the members as particles, and return its log evidence."""
    loss, noise, scatter, season = reading
    expected, weights = np.empty(log_weights.size), np.empty(log_weights.size)
    observe(members, expected, season)
    predicted = predicted_variance = 0.0
    for index in range(expected.size):
        weight = math.exp(log_weights[index])
        predicted += weight * expected[index]
        predicted_variance += weight * expected[index] ** 2
    predicted_variance = max(predicted_variance - predicted**2, 0.0)
    has_stepped = _absorb_step(members, loss, predicted, predicted_variance, scatter, stream)
    if has_stepped:
        observe(members, expected, season)
    cloud = ParticleCloud(members, log_weights, weights)
    log_evidence = update_particles(_weigh, (expected, loss, noise), cloud, resample_below, stream)
    return (
        _log_evidence(loss - predicted, predicted_variance + noise**2)
        if has_stepped
        else log_evidence
    )


def resampling_threshold(filter_name: str) -> float | None:
    """Return the effective sample size, as a fraction, under which the named filter resamples.

    It is None for "enkf", the ensemble Kalman filter. `update` takes it as `resample_below`.
    """
    return RESAMPLE_BELOW.get(filter_name)


@kernel
def update(
    resample_below: float | None,
    members: Floats,
    log_weights: Floats,
    reading: LossMeasurement,
    stream: Stream,
) -> float:
    """Apply one power loss to a PV module's ensemble in place, and return its log evidence.

    `members` has shape (variables, members). With `resample_below` None, the ensemble Kalman filter
    is used. Otherwise the members are particles, and are resampled when their effective sample size
    falls under that fraction. numba resolves a test for None at compile time, so the Kalman filter
    never compiles the particle filter.
    """
    if resample_below is None:
        return _kalman_update(members, reading, stream)
    return _particle_update(members, log_weights, resample_below, reading, stream)


@helper
def _weigh(context: Any, members: Floats, log_weights: Floats, stream: Stream) -> None:
    expected, loss, noise = context
    for index in range(expected.size):
        log_weights[index] -= 0.5 * ((loss - expected[index]) / noise) ** 2 + math.log(noise)


@helper
def _log_evidence(innovation: float, variance: float) -> float:
    """Return an innovation's log likelihood, up to a constant.

    The tail is heavy, so that a single step does not rule out the candidates with little noise.
    """
    squared, limit = innovation**2 / variance, _STEP_SIGMAS**2
    penalty = squared if squared < limit else limit + 2 * math.log(squared / limit)
    return -0.5 * (math.log(variance) + penalty)


@kernel
def _absorb_step(
    members: Floats,
    loss: float,
    predicted: float,
    predicted_variance: float,
    scatter: float,
    stream: Stream,
) -> bool:
    """If the reading is a step, shift every member's offset to meet it. Return whether it was."""
    if (loss - predicted) ** 2 <= _STEP_SIGMAS**2 * (predicted_variance + scatter**2):
        return False
    step = cumulative_hazard(loss) - cumulative_hazard(predicted)
    for index in range(members.shape[1]):
        members[OFFSET, index] += step
    evolve(members[OFFSET], 2 * scatter, stream)
    return True
