"""Weighs the candidate growth curves against the indicator's history, with a bank of filters.

A particle is one fixed curve. The indicator wanders about the true excess for days at a time, so
the errors are an autoregression; taken as independent they would give intervals far too narrow.
Fixed particles wear out under resampling, so each resampling is followed by Metropolis moves
that leave the posterior as it is (Chopin 2002).

A history has a row per day of operation: the time relative to the anchor, the indicator, and
the indicator's standard deviation in health.
"""

import math

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.multiple_model import update_bank
from wearcast_models.kinds.bearing import growth
from wearcast_models.randomness import Stream, normal, uniform
from wearcast_models.settings import DAY_S

PARTICLES_PER_CANDIDATE = 80

_WANDER_TIME_S = 8 * DAY_S
# The baseline's own deviation is somewhat under that of the seasons which follow it.
_WANDER_PER_STD = 1.25
_LEAST_WANDER_K = 0.5
_DEGREES_OF_FREEDOM = 5.0
_SWEEPS = 6
# The evidence of a few dozen particles is noisy, and a fault may change its habit.
_LEAST_CANDIDATE_WEIGHT = 0.02

# The history, the table of candidates, the first and last row applied once the new one is, and
# whether the new one is the first of those.
_Context = tuple[Floats, Floats, int, int, bool]


@kernel
def draw_prior(candidates: Floats, stream: Stream) -> Floats:
    particles = np.empty((len(candidates), growth.PARAMETERS, PARTICLES_PER_CANDIDATE))
    for model in range(len(candidates)):
        candidate = candidates[model]
        for index in range(PARTICLES_PER_CANDIDATE):
            while True:
                for variable in range(growth.PARAMETERS):
                    low, high = (
                        candidate[growth.LOWS + variable],
                        candidate[growth.HIGHS + variable],
                    )
                    particles[model, variable, index] = low + (high - low) * uniform(stream)
                drawn = particles[model, :, index].copy()
                if math.log(uniform(stream)) < _log_prior(candidate, drawn):
                    break
    return particles


@kernel
def absorb(
    history: Floats,
    is_new_bank: bool,
    candidates: Floats,
    particles: Floats,
    log_weights: Floats,
    model_log_weights: Floats,
    stream: Stream,
) -> None:
    """Apply the newest row. A new bank then takes the older ones too, going back in time.

    That order is as valid as any for fixed curves, and pins the present level down first.
    """
    last = len(history) - 1
    for step in range(len(history) if is_new_bank else 1):
        context = history, candidates, last - step if is_new_bank else 0, last, is_new_bank
        update_bank(
            _weigh,
            _move,
            context,
            particles,
            log_weights,
            model_log_weights,
            _LEAST_CANDIDATE_WEIGHT if step == len(history) - 1 or not is_new_bank else 0.0,
            stream,
        )


@kernel
def _log_prior(candidate: Floats, parameters: Floats) -> float:
    """At most 0. Onsets are uniform in time, which makes a long life likelier to be under way."""
    for variable in range(growth.PARAMETERS):
        low, high = candidate[growth.LOWS + variable], candidate[growth.HIGHS + variable]
        if not low <= parameters[variable] <= high:
            return -math.inf
    spread = candidate[growth.LIFE_SPREAD]
    log_ratio = math.log(growth.life_s(parameters[growth.LIFE]) / candidate[growth.MEDIAN_LIFE_S])
    return -0.5 * float(log_ratio / spread - spread) ** 2


@kernel
def log_likelihood(
    history: Floats, first: int, last: int, family: int, parameters: Floats
) -> float:
    """Of the rows from `first` to `last`, up to a constant."""
    curve = growth.unpack(family, parameters)
    roughness = 0.3 * parameters[growth.ROUGHNESS] ** 2
    total = previous = 0.0
    for row in range(first, last + 1):
        excess_k = min(growth.excess_k(family, curve, history[row, 0]), 1e3)
        healthy_k = max(_WANDER_PER_STD * history[row, 2], _LEAST_WANDER_K)
        variance = healthy_k**2 + (roughness * excess_k) ** 2
        error = (history[row, 1] - excess_k) / math.sqrt(variance)
        memory = 0.0
        if row > first:
            memory = 1 / (1 + (history[row, 0] - history[row - 1, 0]) / _WANDER_TIME_S)
        fresh = max(1 - memory * memory, 0.05)
        surprise = 1 + (error - memory * previous) ** 2 / (fresh * (_DEGREES_OF_FREEDOM - 2))
        # Student's t: the exponent is (degrees of freedom + 1), and one logarithm serves for all.
        total -= 0.5 * math.log(variance * fresh * surprise**6)
        previous = error
    return total


@helper
def _weigh(
    context: _Context, model: int, particles: Floats, log_weights: Floats, _: Stream
) -> None:
    history, candidates, first, last, is_backward = context
    family = int(candidates[model, growth.FAMILY])
    # The new row, given its neighbour: the pair's likelihood less that of the neighbour alone.
    low, high = (first, min(first + 1, last)) if is_backward else (last - 1, last)
    neighbour = high if is_backward else low
    for index in range(log_weights.size):
        parameters = particles[:, index].copy()
        log_weights[index] += log_likelihood(history, low, high, family, parameters)
        if low < high:
            log_weights[index] -= log_likelihood(history, neighbour, neighbour, family, parameters)


@kernel
def _move(context: _Context, model: int, particles: Floats, stream: Stream) -> None:
    """Differential evolution: steps along differences of particles follow the posterior's shape."""
    history, candidates, first, last, _ = context
    candidate, family = candidates[model], int(candidates[model, growth.FAMILY])
    count = particles.shape[1]
    current, proposal = np.empty(growth.PARAMETERS), np.empty(growth.PARAMETERS)
    for index in range(count):
        for variable in range(growth.PARAMETERS):
            current[variable] = particles[variable, index]
        log_density = _log_prior(candidate, current)
        log_density += log_likelihood(history, first, last, family, current)
        for _sweep in range(_SWEEPS):
            one, other = int(uniform(stream) * count), int(uniform(stream) * count)
            reach = 0.1 + 0.6 * uniform(stream)
            for variable in range(growth.PARAMETERS):
                step = reach * (particles[variable, one] - particles[variable, other])
                proposal[variable] = current[variable] + step + 0.004 * normal(stream)
            proposed = _log_prior(candidate, proposal)
            if proposed > -math.inf:
                proposed += log_likelihood(history, first, last, family, proposal)
            if math.log(uniform(stream)) < proposed - log_density:
                current, proposal, log_density = proposal, current, proposed
        for variable in range(growth.PARAMETERS):
            particles[variable, index] = current[variable]
