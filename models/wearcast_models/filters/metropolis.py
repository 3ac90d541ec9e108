"""Implements Metropolis moves that separate the duplicates left by resampling (resample-move).

A particle of fixed parameters never moves, so after a few resamplings all are copies of one.
Metropolis steps, which target the posterior of all readings so far, spread the copies out again and
leave that posterior unchanged (Gilks and Berzuini 2001; Chopin 2002).
"""

import math
from collections.abc import Callable

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, inlined
from wearcast_models.randomness import Stream, uniform


@inlined
def rejuvenate[Context](
    log_density: Callable[[Context, Floats], float],
    propose: Callable[[Context, Floats, int, Floats, Stream], float],
    context: Context,
    particles: Floats,
    sweeps: int,
    stream: Stream,
) -> None:
    """Apply `sweeps` Metropolis-Hastings steps to each particle, in place.

    The `particles[variable, particle]` must be equally weighted.

    `log_density(context, point)` is the log posterior of one particle's variables, up to a
    constant, and −inf if they are impossible. It may fill in variables of the point that follow
    from its others.

    `propose(context, particles, index, point, stream)` changes `point`, a copy of particle `index`.
    It returns the log of the Hastings ratio or Jacobian, which is 0 for a symmetric step.
    """
    point, scores = np.empty(particles.shape[0]), np.empty(particles.shape[1])
    # Sweep -1 only scores the particles. A single call site for the density halves the compile
    # time.
    for sweep in range(-1, sweeps):
        for index in range(scores.size):
            for variable in range(point.size):
                point[variable] = particles[variable, index]
            log_ratio = propose(context, particles, index, point, stream) if sweep >= 0 else 0.0
            score = log_density(context, point)
            if sweep < 0 or (
                score > -math.inf and math.log(uniform(stream)) < score - scores[index] + log_ratio
            ):
                scores[index] = score
                for variable in range(point.size):
                    particles[variable, index] = point[variable]


@helper
def pick_two_others(count: int, index: int, stream: Stream) -> tuple[int, int]:
    """Pick two of `count` particles other than `index`, for a differential evolution proposal.

    A step along the difference of two particles follows the posterior's ridges (ter Braak 2006).
    The caller must add jitter, since the two may be the same particle or copies of one.
    """
    one = (index + 1 + int(uniform(stream) * (count - 1))) % count
    return one, (index + 1 + int(uniform(stream) * (count - 1))) % count
