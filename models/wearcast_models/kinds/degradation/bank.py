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
    STUDENT_T_EXPONENT,
    Gains,
    Observations,
    kalman_gains,
    student_t_base,
    update_deviation,
)
from wearcast_models.kinds.degradation.model import CandidateModels, CurvePrior
from wearcast_models.randomness import Stream, generator, normal, uniform

# As many as keep a unit's stored state under 20 KB.
PARTICLE_COUNT = 70
# Variables of a particle, after its parameters.
FIRST_PHASE, DEVIATION = MAX_PARAMETERS, MAX_PARAMETERS + 1
VARIABLE_COUNT = MAX_PARAMETERS + 2

# Heavy tails, so that a unit far from all past ones is still followed.
PRIOR_DOF = 4.0
# Moves cost in proportion to the points, and are needed most while there are few.
_SWEEP_BUDGET_IN_POINTS = 120
_MIN_SWEEPS, _MAX_SWEEPS = 4, 16
# A filter that trails the best by this much gets only two sweeps.
_NEGLIGIBLE_LOG_WEIGHT_GAP = 20.0
# A step is this much of a difference between particles, plus up to so much more.
_MIN_STEP_FACTOR, _STEP_FACTOR_RANGE = 0.3, 1.4
# Jitter is of any size from the prior's own down by this many e-folds, as posteriors are.
_JITTER_E_FOLDS, _PHASE_JITTER = 7, 0.3

# The candidates, the observations up to the newest, and the models' log weights.
_Context: TypeAlias = tuple[CandidateModels, Observations, Floats]


class _Posterior(NamedTuple):
    """One filter's posterior."""

    prior: CurvePrior
    max_first_phase: float
    observations: Observations
    gains: Gains
    scratch: Floats


@dataclass(slots=True)
class CurveBank:
    """As in `filters.multiple_model`, in single precision to halve the stored state."""

    particles: Floats32
    log_weights: Floats32
    model_log_weights: Floats


def new_bank(candidates: CandidateModels, stream: Stream) -> CurveBank:
    random, filter_count = generator(stream), len(candidates.families)
    particles = np.zeros((filter_count, VARIABLE_COUNT, PARTICLE_COUNT), np.float32)
    for index, family in enumerate(candidates.families):
        size = PARAMETER_COUNTS[family]
        scales = np.sqrt(PRIOR_DOF / random.chisquare(PRIOR_DOF, PARTICLE_COUNT))
        particles[index, :size] = scales * random.standard_normal((size, PARTICLE_COUNT))
    strata = (np.arange(PARTICLE_COUNT) + 0.5) / PARTICLE_COUNT
    particles[:, FIRST_PHASE] = np.outer(candidates.max_first_phases, strata)
    log_weights = even_weights(filter_count, PARTICLE_COUNT)[0].astype(np.float32)
    return CurveBank(particles, log_weights, candidates.log_weights.copy())


def update_bank(
    bank: CurveBank,
    candidates: CandidateModels,
    observations: Observations,
    first_new: int,
    stream: Stream,
) -> None:
    """Apply the observations from row `first_new` on."""
    particles, log_weights = bank.particles.astype(float), bank.log_weights.astype(float)
    filters = FilterBank(particles, log_weights, bank.model_log_weights)
    _update_filters(filters, candidates, observations, first_new, stream)
    bank.particles, bank.log_weights = particles.astype(np.float32), log_weights.astype(np.float32)


@helper
def curve_prior_of(candidates: CandidateModels, model: int) -> CurvePrior:
    family, correction = candidates.families[model], candidates.corrections[model]
    return CurvePrior(family, candidates.means[model], candidates.roots[model], correction)


@helper
def particle_curve(prior: CurvePrior, particle: Floats, scratch: Floats) -> Curve:
    for row in range(MAX_PARAMETERS):
        scratch[row] = prior.mean[row]
        for column in range(row + 1):
            scratch[row] += prior.root[row, column] * particle[column]
    return make_curve(prior.family, scratch)


@helper
def _advance(
    context: _Context, model: int, particles: Floats, log_weights: Floats, stream: Stream
) -> None:
    candidates, observations, _ = context
    prior, scratch = curve_prior_of(candidates, model), np.empty(MAX_PARAMETERS)
    gains = kalman_gains(observations, candidates.start_stds[model])
    log_scale = 0.5 * math.log(gains[-1].precision)
    for index in range(log_weights.size):
        curve = particle_curve(prior, particles[:, index], scratch)
        first_phase, deviation = particles[FIRST_PHASE, index], particles[DEVIATION, index]
        particles[DEVIATION, index], innovation = update_deviation(
            curve, prior.correction, first_phase, deviation, observations[-1], gains[-1]
        )
        log_weights[index] += log_scale + STUDENT_T_EXPONENT * math.log(student_t_base(innovation))


@helper
def _log_posterior(posterior: _Posterior, particle: Floats) -> float:
    """Up to a constant. Also brings the particle's departure up to date."""
    prior, max_first_phase, observations, gains, scratch = posterior
    if not 0 <= particle[FIRST_PHASE] <= max_first_phase:
        return -math.inf
    curve, size = particle_curve(prior, particle, scratch), PARAMETER_COUNTS[prior.family]
    deviation, product, log_product = 0.0, 1.0, 0.0
    for row in range(observations.size):
        deviation, innovation = update_deviation(
            curve, prior.correction, particle[FIRST_PHASE], deviation, observations[row], gains[row]
        )
        product *= student_t_base(innovation)
        if product > 1e200:
            product, log_product = 1.0, log_product + math.log(product)
    particle[DEVIATION] = deviation
    squared_norm = 0.0
    for row in range(size):
        squared_norm += particle[row] ** 2
    log_prior = -(PRIOR_DOF + size) / 2 * math.log1p(squared_norm / PRIOR_DOF)
    return log_prior + STUDENT_T_EXPONENT * (log_product + math.log(product))


@helper
def _propose(
    posterior: _Posterior, particles: Floats, index: int, proposal: Floats, stream: Stream
) -> float:
    size = PARAMETER_COUNTS[posterior.prior.family]
    one, other = two_others(particles.shape[1], index, stream)
    step_factor = (_MIN_STEP_FACTOR + _STEP_FACTOR_RANGE * uniform(stream)) / math.sqrt(size)
    jitter = math.exp(-_JITTER_E_FOLDS * uniform(stream))
    for row in range(FIRST_PHASE + 1):
        if row < size or (row == FIRST_PHASE and posterior.max_first_phase > 0):
            proposal[row] += step_factor * (particles[row, one] - particles[row, other])
            proposal[row] += jitter * normal(stream) * (1.0 if row < size else _PHASE_JITTER)
    return 0.0


@helper
def _rejuvenate_filter(context: _Context, model: int, particles: Floats, stream: Stream) -> None:
    candidates, observations, model_log_weights = context
    gains = kalman_gains(observations, candidates.start_stds[model])
    prior, max_first_phase = curve_prior_of(candidates, model), candidates.max_first_phases[model]
    posterior = _Posterior(prior, max_first_phase, observations, gains, np.empty(MAX_PARAMETERS))
    sweeps = min(max(_SWEEP_BUDGET_IN_POINTS // len(observations), _MIN_SWEEPS), _MAX_SWEEPS)
    for log_weight in model_log_weights:
        if model_log_weights[model] < log_weight - _NEGLIGIBLE_LOG_WEIGHT_GAP:
            sweeps = 2
    rejuvenate(_log_posterior, _propose, posterior, particles, sweeps, stream)


@kernel
def _update_filters(
    filters: FilterBank,
    candidates: CandidateModels,
    observations: Observations,
    first_new: int,
    stream: Stream,
) -> None:
    for row in range(first_new, observations.size):
        context = candidates, observations[: row + 1], filters.model_log_weights
        step_bank(_advance, _rejuvenate_filter, context, filters, 0.0, stream)
