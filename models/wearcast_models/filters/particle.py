"""Implements the SIS and SIR particle filters, with artificial evolution of parameters.

Sequential importance sampling (SIS) moves particles through the model and weighs them by each
reading. Left alone, one particle ends up with all the weight. Sequential importance resampling
(SIR) redraws them when the effective sample size falls. Unknown parameters ride along as state
variables that take a random walk, the artificial evolution, and an outer feedback loop adapts the
size of its steps (Acuña 2016, sections 1.2 and 1.4).
"""

import math
from collections.abc import Callable

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import inlined, kernel, vector_kernel
from wearcast_models.filters.moments import match_moments, weighted_moments
from wearcast_models.filters.weights import (
    USUAL_RESAMPLE_BELOW,
    ParticleCloud,
    effective_sample_size,
    normalise,
    resample,
)
from wearcast_models.randomness import Stream, bits_at

# Fractions of the particle count under which the effective sample size calls for resampling.
RESAMPLE_BELOW = {"sis": 0.0, "sir": USUAL_RESAMPLE_BELOW}

# Jitter after resampling, as a fraction of each variable's spread given the ones before it.
_BANDWIDTH = 0.3
# These bounds stop the outer loop from freezing a parameter or spreading it beyond recovery.
_MIN_GAIN, _MAX_GAIN = 0.5, 20.0


@inlined
def update_particles[Context](
    advance: Callable[[Context, Floats, Floats, Stream], None],
    context: Context,
    cloud: ParticleCloud,
    resample_below: float,
    stream: Stream,
) -> float:
    """Update weighted particles in place with one reading, and return its log evidence.

    `advance(context, particles, log_weights, stream)` moves the particles to the reading and adds
    its log likelihood to their log weights. The particles are resampled if their effective sample
    size falls under the fraction `resample_below` of their number.
    """
    particles, log_weights, weights = cloud
    advance(context, particles, log_weights, stream)
    log_evidence = normalise(log_weights, weights)
    if effective_sample_size(weights) < resample_below * weights.size:
        resample_regularised(particles, log_weights, weights, stream)
    return log_evidence


@kernel
def resample_regularised(
    particles: Floats, log_weights: Floats, weights: Floats, stream: Stream
) -> None:
    """Resample particles in place, jitter the duplicates, and restore the mean and covariance.

    Plain resampling loses a little spread each time, which a parameter never regains.
    """
    mean, root = weighted_moments(particles, weights)
    resample(particles, log_weights, weights, stream)
    add_jitter(particles, root, _BANDWIDTH, stream)
    match_moments(particles, weights, mean, root)


@inlined
def add_jitter(particles: Floats, root: Floats, scale: float, stream: Stream) -> None:
    """Add correlated, zero-mean noise to `particles[variable, particle]` in place.

    The lower Cholesky factor of the noise's covariance is `scale * root`.
    """
    jitter = np.zeros(particles.shape)
    for variable in range(particles.shape[0]):
        evolve(jitter[variable], scale, stream)
        for source in range(variable + 1):
            for index in range(particles.shape[1]):
                particles[variable, index] += root[variable, source] * jitter[source, index]


@vector_kernel
def evolve(values: Floats, std: float, stream: Stream) -> None:
    """Add independent zero-mean noise to each value in place: one step of a random walk.

    Steps are sums of four uniform draws: nearly normal, and several times cheaper.
    """
    if std == 0:
        return
    key, position = stream[0], stream[1]
    pairs, field = np.uint64(0x0000FFFF0000FFFF), np.uint64(16)
    scale = std * math.sqrt(3) / 65536
    for index in range(values.size):
        bits = bits_at(key, position + np.uint64(index + 1))
        halves = (bits & pairs) + ((bits >> field) & pairs)
        values[index] += scale * (np.int32(halves + (halves >> np.uint64(32))) - 131070.0)
    stream[1] = position + np.uint64(values.size)


@kernel
def adapt_evolution(gain: float, error_ratio: float, rate: float) -> float:
    """Return the next factor on the random-walk noise of a particle filter's parameters.

    `gain` is the present factor. `error_ratio` is the squared prediction error over its expected
    value. The factor grows if that is above one and shrinks if it is below. Its logarithm changes
    by at most `rate` (0 to 1) per call, and it stays between 0.5 and 20.
    """
    push = (error_ratio - 1) / (error_ratio + 1)
    return min(max(gain * math.exp(rate * push), _MIN_GAIN), _MAX_GAIN)
