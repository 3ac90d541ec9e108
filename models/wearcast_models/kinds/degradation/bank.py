"""The multiple-model particle filter over curves.

A particle is one curve. Its parameters do not change with time, so copies made by resampling
would never part; Metropolis moves, judged on all of the unit's points, spread them over the exact
posterior again (resample-move). Parameters are kept in standard form, before the prior's mean and
root are applied.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from wearcast_models.arrays import Floats, Floats32
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.multiple_model import even_weights, update_bank
from wearcast_models.kinds.degradation.curves import (
    MOST_PARAMETERS,
    PARAMETER_COUNTS,
    Curve,
    make_curve,
)
from wearcast_models.kinds.degradation.likelihood import (
    PRECISION,
    SURPRISE_POWER,
    innovate,
    kalman_gains,
    surprise,
)
from wearcast_models.kinds.degradation.model import Candidates
from wearcast_models.randomness import Stream, generator, normal, uniform

# As many as keep a unit's stored state under 20 KB.
PARTICLES = 70
# Variables of a particle, after its parameters.
FIRST_PHASE, DEPARTURE = MOST_PARAMETERS, MOST_PARAMETERS + 1
VARIABLES = MOST_PARAMETERS + 2

PRIOR_DEGREES = 4.0
# Moves cost in proportion to the points, and are needed most while there are few.
_POINT_SWEEPS_PER_RENEWAL = 120
_FEWEST_SWEEPS, _MOST_SWEEPS = 4, 16
# A filter that trails the best by this much gets only two sweeps.
_HOPELESS_LOG_WEIGHT = 20.0

# The candidates, the observations up to the newest, and the models' log weights.
_Context: TypeAlias = tuple[Candidates, Floats, Floats]


@dataclass(slots=True)
class Bank:
    """As in `filters.multiple_model`, in single precision to halve the stored state."""

    particles: Floats32
    log_weights: Floats32
    model_log_weights: Floats


def new_bank(candidates: Candidates, stream: Stream) -> Bank:
    random, filters = generator(stream), len(candidates.families)
    particles = np.zeros((filters, VARIABLES, PARTICLES), np.float32)
    for index, family in enumerate(candidates.families):
        size = PARAMETER_COUNTS[family]
        scales = np.sqrt(PRIOR_DEGREES / random.chisquare(PRIOR_DEGREES, PARTICLES))
        particles[index, :size] = scales * random.standard_normal((size, PARTICLES))
    strata = (np.arange(PARTICLES) + 0.5) / PARTICLES
    particles[:, FIRST_PHASE] = np.outer(candidates.latest_first_phases, strata)
    log_weights = even_weights(filters, PARTICLES)[0].astype(np.float32)
    return Bank(particles, log_weights, candidates.log_weights.copy())


def update(
    bank: Bank, candidates: Candidates, observations: Floats, first_new: int, stream: Stream
) -> None:
    """Apply the observations from row `first_new` on."""
    particles, log_weights = bank.particles.astype(float), bank.log_weights.astype(float)
    _update(
        candidates, observations, first_new, particles, log_weights, bank.model_log_weights, stream
    )
    bank.particles, bank.log_weights = particles.astype(np.float32), log_weights.astype(np.float32)


@helper
def curve_of(
    family: int, mean: Floats, root: Floats, particles: Floats, index: int, scratch: Floats
) -> Curve:
    for row in range(MOST_PARAMETERS):
        scratch[row] = mean[row]
        for column in range(row + 1):
            scratch[row] += root[row, column] * particles[column, index]
    return make_curve(family, scratch)


@helper
def _advance(
    context: _Context, model: int, particles: Floats, log_weights: Floats, stream: Stream
) -> None:
    candidates, observations, _ = context
    family, mean, root = (
        candidates.families[model],
        candidates.means[model],
        candidates.roots[model],
    )
    correction, scratch = candidates.corrections[model], np.empty(MOST_PARAMETERS)
    gains, row = kalman_gains(observations, candidates.start_stds[model]), len(observations) - 1
    log_scale = 0.5 * math.log(gains[row, PRECISION])
    for index in range(log_weights.size):
        curve = curve_of(family, mean, root, particles, index, scratch)
        first_phase, departure = particles[FIRST_PHASE, index], particles[DEPARTURE, index]
        particles[DEPARTURE, index], innovation = innovate(
            curve, correction, first_phase, departure, observations, gains, row
        )
        log_weights[index] += log_scale + SURPRISE_POWER * math.log(surprise(innovation))


@helper
def _log_posterior(
    curve: Curve,
    size: int,
    correction: Floats,
    particles: Floats,
    index: int,
    observations: Floats,
    gains: Floats,
) -> float:
    """Up to a constant. Also brings the particle's departure up to date."""
    departure, product, log_product = 0.0, 1.0, 0.0
    for row in range(observations.shape[0]):
        departure, innovation = innovate(
            curve, correction, particles[FIRST_PHASE, index], departure, observations, gains, row
        )
        product *= surprise(innovation)
        if product > 1e200:
            product, log_product = 1.0, log_product + math.log(product)
    particles[DEPARTURE, index] = departure
    distance = 0.0
    for row in range(size):
        distance += particles[row, index] ** 2
    log_prior = -(PRIOR_DEGREES + size) / 2 * math.log1p(distance / PRIOR_DEGREES)
    return log_prior + SURPRISE_POWER * (log_product + math.log(product))


@helper
def _propose(
    particles: Floats, index: int, size: int, latest: float, proposal: Floats, stream: Stream
) -> None:
    """Along the difference of two other particles, which follows the posterior's ridges.

    A random step of any size is added, since copies of one particle have no difference.
    """
    count = particles.shape[1]
    one = (index + 1 + int(uniform(stream) * (count - 1))) % count
    other = (index + 1 + int(uniform(stream) * (count - 1))) % count
    stride = (0.3 + 1.4 * uniform(stream)) / math.sqrt(size)
    jitter = math.exp(-7 * uniform(stream))
    for row in range(FIRST_PHASE + 1):
        proposal[row, 0] = particles[row, index]
        if row < size or (row == FIRST_PHASE and latest > 0):
            proposal[row, 0] += stride * (particles[row, one] - particles[row, other])
            proposal[row, 0] += jitter * normal(stream) * (1.0 if row < size else 0.3)


@helper
def _renew(context: _Context, model: int, particles: Floats, stream: Stream) -> None:
    candidates, observations, model_log_weights = context
    family, mean, root = (
        candidates.families[model],
        candidates.means[model],
        candidates.roots[model],
    )
    correction, latest = candidates.corrections[model], candidates.latest_first_phases[model]
    gains, size = kalman_gains(observations, candidates.start_stds[model]), PARAMETER_COUNTS[family]
    scratch, proposal = np.empty(MOST_PARAMETERS), np.empty((VARIABLES, 1))
    sweeps = min(max(_POINT_SWEEPS_PER_RENEWAL // len(observations), _FEWEST_SWEEPS), _MOST_SWEEPS)
    best = -math.inf
    for log_weight in model_log_weights:
        best = max(best, log_weight)
    if model_log_weights[model] < best - _HOPELESS_LOG_WEIGHT:
        sweeps = 2
    # The proposal's one column. A literal 0 would have numba compile its callees a second time.
    only = proposal.shape[1] - 1
    scores = np.empty(particles.shape[1])
    for index in range(scores.size):
        curve = curve_of(family, mean, root, particles, index, scratch)
        scores[index] = _log_posterior(
            curve, size, correction, particles, index, observations, gains
        )
    for _ in range(sweeps):
        for index in range(scores.size):
            _propose(particles, index, size, latest, proposal, stream)
            if not 0 <= proposal[FIRST_PHASE, 0] <= latest:
                continue
            curve = curve_of(family, mean, root, proposal, only, scratch)
            score = _log_posterior(curve, size, correction, proposal, only, observations, gains)
            if math.log(uniform(stream)) < score - scores[index]:
                scores[index] = score
                for row in range(VARIABLES):
                    particles[row, index] = proposal[row, 0]


@kernel
def _update(
    candidates: Candidates,
    observations: Floats,
    first_new: int,
    particles: Floats,
    log_weights: Floats,
    model_log_weights: Floats,
    stream: Stream,
) -> None:
    for row in range(first_new, observations.shape[0]):
        context = candidates, observations[: row + 1], model_log_weights
        update_bank(
            _advance, _renew, context, particles, log_weights, model_log_weights, 0.0, stream
        )
