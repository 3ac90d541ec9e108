"""Implements the ensemble Kalman filter with perturbed observations, for scalar readings.

The ensemble of state vectors is `members[variable, member]`, which the caller moves through its own
model. A reading shifts each member by a Kalman gain, taken from the ensemble's covariances, times
that member's innovation. Each member sees its own noisy copy of the reading. Without that noise the
ensemble would end up too narrow.

A reading far more precise than the ensemble would carry members a long way on one straight line.
Such a reading is applied in several weaker parts, whose precisions add up to its own. That changes
nothing in a linear model, and follows the curvature of a nonlinear one.
"""

import math
from collections.abc import Callable
from typing import Any

from wearcast_models.arrays import Floats
from wearcast_models.compiled import inlined, vector_kernel
from wearcast_models.filters.particle import evolve
from wearcast_models.randomness import Stream

# (members, expected, arguments): fills in the reading that each member expects.
EnsembleObservation = Callable[[Floats, Floats, Any], None]

# Each part halves the variance, so these follow a reading 64 times sharper than the ensemble.
_MAX_PARTS = 12


@inlined
def assimilate(
    observe: EnsembleObservation,
    arguments: Any,
    members: Floats,
    expected: Floats,
    reading: tuple[float, float],
    stream: Stream,
) -> None:
    """Apply the ensemble Kalman update in place, for one `reading` of (value, noise variance).

    `members` is [variable, member]. `observe(members, expected, arguments)` fills `expected` with
    each member's predicted reading, and the caller must already have called it once. A very precise
    reading is applied in several weaker parts, with a new call before each further part.
    """
    (value, noise_variance), share_left = reading, 1.0
    for part in range(_MAX_PARTS):
        expected_mean, expected_variance = mean_and_variance(expected)
        is_last = share_left * expected_variance <= 2 * noise_variance or part == _MAX_PARTS - 1
        share = share_left if is_last else noise_variance / expected_variance
        _update_members(
            members,
            expected,
            expected_mean,
            expected_variance,
            (value, noise_variance / share),
            stream,
        )
        if is_last:
            break
        share_left -= share
        observe(members, expected, arguments)


@vector_kernel
def mean_and_variance(values: Floats) -> tuple[float, float]:
    """Return the mean and the unbiased sample variance of equally weighted values."""
    total = squares = 0.0
    for index in range(values.size):
        total += values[index]
    mean = total / values.size
    for index in range(values.size):
        squares += (values[index] - mean) ** 2
    return mean, squares / (values.size - 1)


@vector_kernel
def _update_members(
    members: Floats,
    expected: Floats,
    expected_mean: float,
    expected_variance: float,
    reading: tuple[float, float],
    stream: Stream,
) -> None:
    (value, noise_variance), count = reading, expected.size
    noisy = expected.copy()
    evolve(noisy, math.sqrt(noise_variance), stream)
    # The perturbations are made to average zero, so that they leave the mean alone.
    target = value + mean_and_variance(noisy)[0] - expected_mean
    for variable in range(members.shape[0]):
        cross = 0.0
        for index in range(count):
            cross += (members[variable, index] - members[variable, 0]) * (
                expected[index] - expected_mean
            )
        gain = cross / ((count - 1) * (expected_variance + noise_variance))
        for index in range(count):
            members[variable, index] += gain * (target - noisy[index])
