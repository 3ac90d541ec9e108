"""Normalises and resamples particle weights, for all the particle filters.

Weights are kept as logarithms, so that a run of unlikely readings cannot round them all to zero.
Particles are stored a row per state variable and a column per particle, so that loops vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Ints
from wearcast_models.compiled import helper, kernel, vector_kernel
from wearcast_models.randomness import Stream, uniform

# Resample once the effective sample size is under this fraction of the particles: the usual choice.
USUAL_RESAMPLE_BELOW = 0.5


class ParticleCloud(NamedTuple):
    """Holds a filter's `particles[variable, particle]`, with normalised weights and their logs."""

    particles: Floats
    log_weights: Floats
    weights: Floats


@helper
def fast_exp(value: float) -> float:
    """Approximate the exponential function in a form that vectorises, as libm's does not.

    The relative error is about 1e-12 within ±40. It grows beyond that, where a weight is
    negligible.
    """
    part, power = value * (1 / 1024), 1 / 5040
    for coefficient in (1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
        power = power * part + coefficient
    for _ in range(10):
        power *= power
    return 0.0 if value < -700 else power


@vector_kernel
def normalise(log_weights: Floats, weights: Floats) -> float:
    """Normalise `log_weights` in place, and fill `weights` with their exponentials.

    Return the log of what the weights summed to before.
    """
    largest = -math.inf
    for index in range(log_weights.size):
        largest = max(largest, log_weights[index])
    total = 0.0
    for index in range(log_weights.size):
        weights[index] = fast_exp(log_weights[index] - largest)
        total += weights[index]
    log_total = largest + math.log(total)
    for index in range(log_weights.size):
        weights[index] /= total
        log_weights[index] -= log_total
    return log_total


@vector_kernel
def effective_sample_size(weights: Floats) -> float:
    """Return how many equally weighted particles these normalised weights are worth: 1 / Σw²."""
    squares = 0.0
    for index in range(weights.size):
        squares += weights[index] * weights[index]
    return 1 / squares


@kernel
def systematic_sample(weights: Floats, count: int, stream: Stream) -> Ints:
    """Pick `count` indices in proportion to normalised weights, by systematic sampling."""
    picks = np.empty(count, np.int64)
    offset = uniform(stream)
    index, cumulative = 0, weights[0]
    for pick in range(count):
        while cumulative * count < pick + offset and index < weights.size - 1:
            index += 1
            cumulative += weights[index]
        picks[pick] = index
    return picks


@kernel
def resample(particles: Floats, log_weights: Floats, weights: Floats, stream: Stream) -> None:
    """Replace weighted `particles[variable, particle]` in place by equally weighted draws."""
    count = weights.size
    picks = systematic_sample(weights, count, stream)
    for variable in range(particles.shape[0]):
        original = particles[variable].copy()
        for index in range(count):
            particles[variable, index] = original[picks[index]]
    for index in range(count):
        weights[index] = 1 / count
        log_weights[index] = -math.log(count)
