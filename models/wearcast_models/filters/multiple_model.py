"""Runs a bank of particle filters, one per candidate model, weighted by their evidence.

Each filter sees the same readings. The mean likelihood of its particles is the evidence for its
model, and multiplies that model's weight (Butler et al. 2012, section IV-B). Resampling stays
within a model, so an unlikely model keeps its particles and can win later.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Ints
from wearcast_models.compiled import inlined, kernel
from wearcast_models.filters.weights import (
    USUAL_RESAMPLE_BELOW,
    effective_sample_size,
    normalise,
    resample,
    systematic_sample,
)
from wearcast_models.randomness import Stream


class FilterBank(NamedTuple):
    """A filter bank holds weighted particles for each candidate model, and the models' weights."""

    # [model, variable, particle]
    particles: Floats
    # [model, particle], normalised within each model; and [model], normalised.
    log_weights: Floats
    model_log_weights: Floats


def uniform_log_weights(models: int, count: int) -> tuple[Floats, Floats]:
    """Return uniform log weights for a bank of `models` filters with `count` particles each.

    The first array is the particles', as [model, particle], and the second is the models'.
    """
    return np.full((models, count), -math.log(count)), np.full(models, -math.log(models))


@inlined
def step_bank[Context](
    advance: Callable[[Context, int, Floats, Floats, Stream], None],
    after_resample: Callable[[Context, int, Floats, Stream], None],
    context: Context,
    bank: FilterBank,
    min_model_weight: float,
    stream: Stream,
) -> float:
    """Update a particle filter per model in place with a reading, and return its log evidence.

    `advance(context, model, particles, log_weights, stream)` moves one model's particles to the
    reading and adds its log likelihood to their log weights. `after_resample(context, model,
    particles, stream)` follows each resampling, to separate the duplicates. Each model's weight is
    raised to `min_model_weight` before normalising, so that an asset can change from one model to
    another.
    """
    particles, log_weights, model_log_weights = bank
    weights = np.empty(log_weights.shape[1])
    for model in range(particles.shape[0]):
        advance(context, model, particles[model], log_weights[model], stream)
        model_log_weights[model] += normalise(log_weights[model], weights)
        if effective_sample_size(weights) < USUAL_RESAMPLE_BELOW * weights.size:
            resample(particles[model], log_weights[model], weights, stream)
            after_resample(context, model, particles[model], stream)
    return _normalise_models(model_log_weights, min_model_weight)


@kernel
def _normalise_models(model_log_weights: Floats, min_weight: float) -> float:
    weights = np.empty(model_log_weights.size)
    log_evidence = normalise(model_log_weights, weights)
    if min_weight > 0:
        for model in range(weights.size):
            model_log_weights[model] = math.log(max(weights[model], min_weight))
        normalise(model_log_weights, weights)
    return log_evidence


@kernel
def joint_weights(log_weights: Floats, model_log_weights: Floats) -> Floats:
    """Return each particle's weight times its model's weight, as [model, particle].

    The arguments are logarithms, and the result is not.
    """
    weights = np.empty(log_weights.shape)
    for model in range(log_weights.shape[0]):
        for index in range(log_weights.shape[1]):
            weights[model, index] = math.exp(model_log_weights[model] + log_weights[model, index])
    return weights


@kernel
def sample_bank(
    particles: Floats, weights: Floats, count: int, stream: Stream
) -> tuple[Ints, Floats]:
    """Draw `count` equally likely particles from a bank of particle filters, one per model.

    `particles` is [model, variable, particle]. `weights` is [model, particle] and sums to one, as
    from `joint_weights`. Return the model index of each draw, and the draws as [variable, draw].
    """
    picks = systematic_sample(weights.reshape(weights.size), count, stream)
    drawn = np.empty((particles.shape[1], count))
    for draw in range(count):
        model, index = divmod(picks[draw], particles.shape[2])
        for variable in range(particles.shape[1]):
            drawn[variable, draw] = particles[model, variable, index]
        picks[draw] = model
    return picks, drawn
