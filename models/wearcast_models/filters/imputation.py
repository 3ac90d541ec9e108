"""Keeps a particle filter going while readings are missing.

When only the model's output (such as a voltage) is missing, the multiple-imputation filter (Acuña
2016, algorithm 2) duplicates each particle several times. It draws the output for each duplicate,
advances the duplicate with it, and merges this pool back to the original number of particles.

Two things differ from the published form, both to keep the interval calibrated. An imputation comes
from the model and is no evidence, so it changes no weight. Merging groups into their means discards
the spread within them, so the pool's covariance is restored.

When the model's input (such as the load) is missing too, only n-step prediction is possible.
"""

import math
from collections.abc import Callable

import numpy as np

from wearcast_models.arrays import Floats, Ints
from wearcast_models.compiled import inlined, kernel
from wearcast_models.filters.moments import covariance_root, match_moments, mean_and_covariance
from wearcast_models.filters.particle import add_jitter
from wearcast_models.filters.weights import ParticleCloud
from wearcast_models.randomness import Stream

# Bounds the work for a gap of any length.
_MAX_STEPS = 32
# Merging neighbours makes clumps. Jitter of this fraction of the spread separates them.
_BANDWIDTH = 0.1


@inlined
def impute[Context](
    draw_outputs: Callable[[Context, Floats, Floats, Stream], None],
    move: Callable[[Context, Floats, Floats, Stream], None],
    context: Context,
    cloud: ParticleCloud,
    imputations: int,
    stream: Stream,
) -> None:
    """Advance weighted particles in place over one missing measurement, by multiple imputation.

    Each particle of `cloud` is duplicated `imputations` times. `draw_outputs(context, particles,
    outputs, stream)` fills `outputs` with a random measurement for each duplicate, and `move`, with
    the same arguments, advances the duplicates given those. `context` is only passed on.

    The duplicates are then merged back to the original count, by grouping those that are close in
    the first state variable. So put the variable that matters most first.
    """
    pool, pool_weights = _replicate(cloud.particles, cloud.weights, imputations)
    outputs = np.empty(pool_weights.size)
    draw_outputs(context, pool, outputs, stream)
    move(context, pool, outputs, stream)
    reduce_pool(pool, pool_weights, cloud, stream)


@inlined
def predict_steps[Context](
    move: Callable[[Context, Floats, float, Stream], None],
    context: Context,
    particles: Floats,
    duration: float,
    usual_step: float,
    stream: Stream,
) -> None:
    """Advance the particles over `duration` with no measurement update (n-step prediction).

    Each step calls `move(context, particles, step, stream)`. The steps are equal. They are no
    longer than `usual_step`, unless that would take more than 32 of them.
    """
    steps = max(math.ceil(min(duration / usual_step, _MAX_STEPS)), 1)
    for _ in range(steps):
        move(context, particles, duration / steps, stream)


@inlined
def _replicate(particles: Floats, weights: Floats, copies: int) -> tuple[Floats, Floats]:
    pool = np.empty((particles.shape[0], weights.size * copies))
    pool_weights = np.empty(weights.size * copies)
    for index in range(weights.size):
        for copy in range(index * copies, (index + 1) * copies):
            # A group of particles with zero weight would have no mean.
            pool_weights[copy] = max(weights[index], 1e-100) / copies
            for variable in range(particles.shape[0]):
                pool[variable, copy] = particles[variable, index]
    return pool, pool_weights


@kernel
def reduce_pool(pool: Floats, pool_weights: Floats, cloud: ParticleCloud, stream: Stream) -> None:
    """Merge a larger set of particles down into `cloud`, keeping the set's mean and covariance.

    The set, `pool[variable, particle]`, is sorted on its first variable and cut into equal groups.
    Each group's mean, plus jitter, overwrites one particle of `cloud`.
    """
    particles, log_weights, weights = cloud
    mean, covariance = mean_and_covariance(pool, pool_weights)
    order = _sorting_order(pool[0])
    group_size = pool_weights.size // weights.size
    for group in range(weights.size):
        members = order[group * group_size : (group + 1) * group_size]
        total = 0.0
        for member in members:
            total += pool_weights[member]
        for variable in range(pool.shape[0]):
            moment = 0.0
            for member in members:
                moment += pool_weights[member] * pool[variable, member]
            particles[variable, group] = moment / total
        weights[group], log_weights[group] = total, math.log(total)
    # Stretching alone would, over a long gap, leave all the spread with a few far particles.
    _, within = mean_and_covariance(particles, weights)
    for row in range(mean.size):
        for column in range(mean.size):
            widened = (1 + _BANDWIDTH**2) * covariance[row, column]
            within[row, column] = widened - within[row, column]
    add_jitter(particles, covariance_root(within, mean), 1.0, stream)
    match_moments(particles, weights, mean, covariance_root(covariance, mean))


@inlined
def _sorting_order(values: Floats) -> Ints:
    """Argsort by buckets and insertion, which for a smooth cloud is several times faster."""
    count, low, high = values.size, math.inf, -math.inf
    for value in values:
        low, high = min(low, value), max(high, value)
    scale = (count - 1) / (high - low) if 1e-300 < high - low < math.inf else 0.0
    buckets, starts = np.empty(count, np.int64), np.zeros(count + 1, np.int64)
    for index in range(count):
        position = (values[index] - low) * scale
        buckets[index] = int(position) if 0 < position < count else 0
        starts[buckets[index] + 1] += 1
    for bucket in range(count):
        starts[bucket + 1] += starts[bucket]
    order, ends = np.empty(count, np.int64), starts.copy()
    for index in range(count):
        bucket = buckets[index]
        slot = ends[bucket]
        ends[bucket] += 1
        while slot > starts[bucket] and values[order[slot - 1]] > values[index]:
            order[slot] = order[slot - 1]
            slot -= 1
        order[slot] = index
    return order
