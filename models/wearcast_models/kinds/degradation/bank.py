"""The multiple-model particle filter over curves.

A particle is one curve. Its parameters are fixed, so Metropolis moves follow each resampling. They
are kept in standard form, before the prior's mean and root are applied.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from wearcast_models.arrays import Floats, Floats32
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.metropolis import rejuvenate, two_others
from wearcast_models.filters.multiple_model import FilterBank, even_weights, step_bank
from wearcast_models.kinds.degradation.curves import (
    MAX_PARAMETERS,
    PARAMETER_COUNTS,
    Curve,
    make_curve,
)
from wearcast_models.kinds.degradation.likelihood import (
    SURPRISE_POWER,
    Gains,
    Observations,
    innovate,
    kalman_gains,
    surprise,
)
from wearcast_models.kinds.degradation.model import Candidates, Shape
from wearcast_models.randomness import Stream, generator, normal, uniform

# As many as keep a unit's stored state under 20 KB.
PARTICLES = 70
# Variables of a particle, after its parameters.
FIRST_PHASE, DEPARTURE = MAX_PARAMETERS, MAX_PARAMETERS + 1
VARIABLES = MAX_PARAMETERS + 2

# Heavy tails, so that a unit far from all past ones is still followed.
PRIOR_DEGREES = 4.0
# Moves cost in proportion to the points, and are needed most while there are few.
_POINT_SWEEPS_PER_RENEWAL = 120
_FEWEST_SWEEPS, _MAX_SWEEPS = 4, 16
# A filter that trails the best by this much gets only two sweeps.
_HOPELESS_LOG_WEIGHT = 20.0
# A step is this much of a difference between particles, plus up to so much more.
_MIN_STRIDE, _STRIDE_RANGE = 0.3, 1.4
# Jitter is of any size from the prior's own down by this many e-folds, as posteriors are.
_JITTER_E_FOLDS, _PHASE_JITTER = 7, 0.3

# The candidates, the observations up to the newest, and the models' log weights.
_Context: TypeAlias = tuple[Candidates, Observations, Floats]


class _Target(NamedTuple):
    """One filter's posterior."""

    shape: Shape
    latest_first_phase: float
    observations: Observations
    gains: Gains
    scratch: Floats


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
    bank: Bank, candidates: Candidates, observations: Observations, first_new: int, stream: Stream
) -> None:
    """Apply the observations from row `first_new` on."""
    particles, log_weights = bank.particles.astype(float), bank.log_weights.astype(float)
    filters = FilterBank(particles, log_weights, bank.model_log_weights)
    _update(filters, candidates, observations, first_new, stream)
    bank.particles, bank.log_weights = particles.astype(np.float32), log_weights.astype(np.float32)


@helper
def shape_of(candidates: Candidates, model: int) -> Shape:
    family, correction = candidates.families[model], candidates.corrections[model]
    return Shape(family, candidates.means[model], candidates.roots[model], correction)


@helper
def curve_of(shape: Shape, particle: Floats, scratch: Floats) -> Curve:
    for row in range(MAX_PARAMETERS):
        scratch[row] = shape.mean[row]
        for column in range(row + 1):
            scratch[row] += shape.root[row, column] * particle[column]
    return make_curve(shape.family, scratch)


@helper
def _advance(
    context: _Context, model: int, particles: Floats, log_weights: Floats, stream: Stream
) -> None:
    candidates, observations, _ = context
    shape, scratch = shape_of(candidates, model), np.empty(MAX_PARAMETERS)
    gains = kalman_gains(observations, candidates.start_stds[model])
    log_scale = 0.5 * math.log(gains[-1].precision)
    for index in range(log_weights.size):
        curve = curve_of(shape, particles[:, index], scratch)
        first_phase, departure = particles[FIRST_PHASE, index], particles[DEPARTURE, index]
        particles[DEPARTURE, index], innovation = innovate(
            curve, shape.correction, first_phase, departure, observations[-1], gains[-1]
        )
        log_weights[index] += log_scale + SURPRISE_POWER * math.log(surprise(innovation))


@helper
def _log_posterior(target: _Target, particle: Floats) -> float:
    """Up to a constant. Also brings the particle's departure up to date."""
    shape, latest_first_phase, observations, gains, scratch = target
    if not 0 <= particle[FIRST_PHASE] <= latest_first_phase:
        return -math.inf
    curve, size = curve_of(shape, particle, scratch), PARAMETER_COUNTS[shape.family]
    departure, product, log_product = 0.0, 1.0, 0.0
    for row in range(observations.size):
        departure, innovation = innovate(
            curve, shape.correction, particle[FIRST_PHASE], departure, observations[row], gains[row]
        )
        product *= surprise(innovation)
        if product > 1e200:
            product, log_product = 1.0, log_product + math.log(product)
    particle[DEPARTURE] = departure
    distance = 0.0
    for row in range(size):
        distance += particle[row] ** 2
    log_prior = -(PRIOR_DEGREES + size) / 2 * math.log1p(distance / PRIOR_DEGREES)
    return log_prior + SURPRISE_POWER * (log_product + math.log(product))


@helper
def _propose(
    target: _Target, particles: Floats, index: int, point: Floats, stream: Stream
) -> float:
    size = PARAMETER_COUNTS[target.shape.family]
    one, other = two_others(particles.shape[1], index, stream)
    stride = (_MIN_STRIDE + _STRIDE_RANGE * uniform(stream)) / math.sqrt(size)
    jitter = math.exp(-_JITTER_E_FOLDS * uniform(stream))
    for row in range(FIRST_PHASE + 1):
        if row < size or (row == FIRST_PHASE and target.latest_first_phase > 0):
            point[row] += stride * (particles[row, one] - particles[row, other])
            point[row] += jitter * normal(stream) * (1.0 if row < size else _PHASE_JITTER)
    return 0.0


@helper
def _renew(context: _Context, model: int, particles: Floats, stream: Stream) -> None:
    candidates, observations, model_log_weights = context
    gains = kalman_gains(observations, candidates.start_stds[model])
    shape, latest = shape_of(candidates, model), candidates.latest_first_phases[model]
    target = _Target(shape, latest, observations, gains, np.empty(MAX_PARAMETERS))
    sweeps = min(max(_POINT_SWEEPS_PER_RENEWAL // len(observations), _FEWEST_SWEEPS), _MAX_SWEEPS)
    for log_weight in model_log_weights:
        if model_log_weights[model] < log_weight - _HOPELESS_LOG_WEIGHT:
            sweeps = 2
    rejuvenate(_log_posterior, _propose, target, particles, sweeps, stream)


@kernel
def _update(
    filters: FilterBank,
    candidates: Candidates,
    observations: Observations,
    first_new: int,
    stream: Stream,
) -> None:
    for row in range(first_new, observations.size):
        context = candidates, observations[: row + 1], filters.model_log_weights
        step_bank(_advance, _renew, context, filters, 0.0, stream)
