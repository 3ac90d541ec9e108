"""A bank of particle filters infers which curve of wear against age an asset follows.

Each filter covers one candidate model, and each particle is one curve. A curve's parameters are
fixed, so Metropolis moves follow each resampling to spread the duplicate particles apart. Particles
hold the parameters in standardised form, before the prior's mean and Cholesky factor are applied.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Floats32
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.metropolis import pick_two_others, rejuvenate
from wearcast_models.filters.multiple_model import FilterBank, step_bank, uniform_log_weights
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
from wearcast_models.stored_arrays import ArraySpec

# This is as many particles per filter as keep a unit's stored state under 20 KB.
PARTICLE_COUNT = 70
# A particle holds its curve's parameters, then the phase (age over life) at the unit's first
# reading, and then the unit's current deviation from the curve.
FIRST_PHASE, DEVIATION = MAX_PARAMETERS, MAX_PARAMETERS + 1
VARIABLE_COUNT = MAX_PARAMETERS + 2

# The Student's t prior has few degrees of freedom (DOF). Its heavy tails let the filter follow a
# unit far from all past ones.
PRIOR_DOF = 4.0
# The number of Metropolis sweeps is this budget over the number of points. A sweep costs in
# proportion to the points, and is needed most while there are few.
_SWEEP_BUDGET_IN_POINTS = 120
_MIN_SWEEPS, _MAX_SWEEPS = 4, 16
# A filter whose log weight trails the best by this much gets only two sweeps.
_NEGLIGIBLE_LOG_WEIGHT_GAP = 20.0
# A proposal steps along the difference of two particles, times a random factor from this minimum up
# to the minimum plus the range.
_MIN_STEP_FACTOR, _STEP_FACTOR_RANGE = 0.3, 1.4
# Posteriors come in any width, so the jitter's scale is log-uniform: from the prior's scale down by
# this many e-folds. The first phase gets a fraction of that jitter.
_JITTER_E_FOLDS, _PHASE_JITTER = 7, 0.3

# The callbacks of `step_bank` get the candidates, the observations up to the newest, and the
# models' log weights.
type _Context = tuple[CandidateModels, Observations, Floats]


class _Posterior(NamedTuple):
    """Holds the prior and data needed to evaluate the posterior density of a wear curve."""

    prior: CurvePrior
    max_first_phase: float
    observations: Observations
    gains: Gains
    scratch: Floats


@dataclass(slots=True)
class CurveBank:
    """Holds one asset's particle filters, one per candidate model of its wear against age.

    `particles` is [filter, variable, particle]. `log_weights` is normalised within each filter, and
    `model_log_weights` across the filters. Single precision halves the stored state.
    """

    particles: Annotated[Floats32, ArraySpec("filters", VARIABLE_COUNT, PARTICLE_COUNT)]
    log_weights: Annotated[Floats32, ArraySpec("filters", PARTICLE_COUNT)]
    model_log_weights: Annotated[Floats, ArraySpec("filters")]


def new_bank(candidates: CandidateModels, stream: Stream) -> CurveBank:
    """Return a particle filter for each candidate wear model, freshly drawn from its prior."""
    random, filter_count = generator(stream), len(candidates.families)
    particles = np.zeros((filter_count, VARIABLE_COUNT, PARTICLE_COUNT), np.float32)
    for index, family in enumerate(candidates.families):
        size = PARAMETER_COUNTS[family]
        scales = np.sqrt(PRIOR_DOF / random.chisquare(PRIOR_DOF, PARTICLE_COUNT))
        particles[index, :size] = scales * random.standard_normal((size, PARTICLE_COUNT))
    strata = (np.arange(PARTICLE_COUNT) + 0.5) / PARTICLE_COUNT
    particles[:, FIRST_PHASE] = np.outer(candidates.max_first_phases, strata)
    log_weights = uniform_log_weights(filter_count, PARTICLE_COUNT)[0].astype(np.float32)
    return CurveBank(particles, log_weights, candidates.log_weights.copy())


def update_bank(
    bank: CurveBank,
    candidates: CandidateModels,
    observations: Observations,
    first_new: int,
    stream: Stream,
) -> None:
    """Update an asset's particle filters in place with its observed wear, from row `first_new` on.

    `candidates` holds the filters' priors. `observations` must hold the earlier rows too, because
    Metropolis moves score a wear curve on the whole history.
    """
    particles, log_weights = bank.particles.astype(float), bank.log_weights.astype(float)
    filters = FilterBank(particles, log_weights, bank.model_log_weights)
    _update_filters(filters, candidates, observations, first_new, stream)
    bank.particles, bank.log_weights = particles.astype(np.float32), log_weights.astype(np.float32)


@helper
def curve_prior_of(candidates: CandidateModels, model: int) -> CurvePrior:
    """Return the curve family and parameter prior of the candidate wear model at index `model`."""
    family, correction = candidates.families[model], candidates.corrections[model]
    return CurvePrior(family, candidates.means[model], candidates.roots[model], correction)


@helper
def particle_curve(prior: CurvePrior, particle: Floats, scratch: Floats) -> Curve:
    """Return the curve of wear against age that a particle's standardised parameters stand for.

    The actual parameters are `prior.mean` + `prior.root` · `particle`. They overwrite `scratch`,
    which needs room for `MAX_PARAMETERS`.
    """
    for row in range(MAX_PARAMETERS):
        scratch[row] = prior.mean[row]
        for column in range(row + 1):
            scratch[row] += prior.root[row, column] * particle[column]
    return make_curve(prior.family, scratch)


@helper
def _advance(
    context: _Context, model: int, particles: Floats, log_weights: Floats, stream: Stream
) -> None:
    """Update one filter's deviations and log weights with the newest observation."""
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
    """Return a particle's log posterior up to a constant, and update its deviation in place."""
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
    """Move `proposal` by a differential-evolution step plus jitter. The step is symmetric."""
    size = PARAMETER_COUNTS[posterior.prior.family]
    one, other = pick_two_others(particles.shape[1], index, stream)
    step_factor = (_MIN_STEP_FACTOR + _STEP_FACTOR_RANGE * uniform(stream)) / math.sqrt(size)
    jitter = math.exp(-_JITTER_E_FOLDS * uniform(stream))
    for row in range(FIRST_PHASE + 1):
        if row < size or (row == FIRST_PHASE and posterior.max_first_phase > 0):
            proposal[row] += step_factor * (particles[row, one] - particles[row, other])
            proposal[row] += jitter * normal(stream) * (1.0 if row < size else _PHASE_JITTER)
    return 0.0


@helper
def _rejuvenate_filter(context: _Context, model: int, particles: Floats, stream: Stream) -> None:
    """Spread one filter's resampled particles by Metropolis moves."""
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
