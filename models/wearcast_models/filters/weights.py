"""Weights and resampling, shared by the particle filters.

Weights are kept as logarithms, so that a run of unlikely readings cannot round them all to zero.
Particles are stored a row per state variable and a column per particle, so that loops vectorise.
"""

import math

import numpy as np

from wearcast_models.arrays import Floats, Ints
from wearcast_models.compiled import kernel
from wearcast_models.randomness import Stream, uniform


@kernel
def normalise(log_weights: Floats, weights: Floats) -> float:
    """Scale `log_weights` to sum to one, fill `weights`, and return the log of the former sum."""
    largest = -math.inf
    for log_weight in log_weights:
        largest = max(largest, log_weight)
    total = 0.0
    for index in range(log_weights.size):
        weights[index] = math.exp(log_weights[index] - largest)
        total += weights[index]
    log_total = largest + math.log(total)
    for index in range(log_weights.size):
        weights[index] /= total
        log_weights[index] -= log_total
    return log_total


@kernel
def effective_sample_size(weights: Floats) -> float:
    """How many equally weighted particles would be worth as much as these normalised ones."""
    squares = 0.0
    for weight in weights:
        squares += weight * weight
    return 1 / squares


@kernel
def systematic_sample(weights: Floats, count: int, stream: Stream) -> Ints:
    """Pick `count` indices in proportion to normalised weights, with one random offset."""
    picks = np.empty(count, np.int64)
    offset = uniform(stream)
    index, reached = 0, weights[0]
    for pick in range(count):
        while reached * count < pick + offset and index < weights.size - 1:
            index += 1
            reached += weights[index]
        picks[pick] = index
    return picks


@kernel
def resample(particles: Floats, log_weights: Floats, weights: Floats, stream: Stream) -> None:
    """Replace weighted particles by equally weighted ones, in place."""
    count = weights.size
    picks = systematic_sample(weights, count, stream)
    for variable in range(particles.shape[0]):
        former = particles[variable].copy()
        for index in range(count):
            particles[variable, index] = former[picks[index]]
    for index in range(count):
        weights[index] = 1 / count
        log_weights[index] = -math.log(count)
