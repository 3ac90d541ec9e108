"""Weighs the candidate growth curves against the indicator's history, with a bank of filters.

A particle is one fixed curve. The indicator wanders about the true excess for days at a time, so
the errors are an autoregression; taken as independent they would give intervals far too narrow.
Fixed particles wear out under resampling, so each resampling is followed by Metropolis moves.

A history has a row per day of operation: the time relative to the anchor, the indicator, and
the indicator's standard deviation in health.
"""

import math
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.metropolis import rejuvenate, two_others
from wearcast_models.filters.multiple_model import FilterBank, step_bank
from wearcast_models.kinds.bearing.life import growth
from wearcast_models.randomness import Stream, normal, uniform
from wearcast_models.settings import DAY_S

PARTICLES_PER_CANDIDATE = 104

_DRIFT_TIME_CONSTANT_S = 8 * DAY_S
# A fault's own heat follows the load, which changes with the weather.
_FAULT_NOISE_TIME_CONSTANT_S = 2 * DAY_S
# A healthy indicator strays for longer than one time constant allows, so it is given more room.
_DRIFT_PER_STD = 1.25
_MIN_DRIFT_K = 0.5
_DEGREES_OF_FREEDOM = 5.0
# The fault's heat varies by at most this share of itself.
_MAX_FAULT_NOISE = 0.3
# Rows that are hours apart still hold this share of fresh error.
_MIN_INNOVATION_SHARE = 0.05
_METROPOLIS_SWEEPS = 12
# Far enough from overflow for any one further row.
_MAX_PRODUCT = 1e100
# Steps in the unit cube, of which about a third are accepted. The first are shares of the
# difference between two particles.
_MIN_DIFFERENCE_SCALE = 0.1
_MAX_DIFFERENCE_SCALE = 0.7
_JITTER = 0.004
_LIFE_STEP = 0.06
_SINGLE_PARAMETER_STEP = 0.3
# A row is applied in this many parts at most.
_MAX_TEMPERING_STAGES = 8
# The evidence of a few dozen particles is noisy, and a fault may change its habit.
_MIN_CANDIDATE_WEIGHT = 0.001


class _RowUpdate(NamedTuple):
    history: Floats
    candidates: Floats
    # The rows applied once the new one is. Going backward, the new one is the first.
    first: int
    last: int
    is_backward: bool
    # The share of the new row's log likelihood that is added now, and that is then still to come.
    share: float
    share_left: float
    no_fault_log_likelihoods: Floats


@kernel
def draw_prior(candidates: Floats, stream: Stream) -> Floats:
    particles = np.empty((len(candidates), growth.PARAMETERS, PARTICLES_PER_CANDIDATE))
    for model in range(len(candidates)):
        candidate = candidates[model]
        for index in range(PARTICLES_PER_CANDIDATE):
            while True:
                for variable in range(growth.PARAMETERS):
                    low = candidate[growth.LOWS + variable]
                    high = candidate[growth.HIGHS + variable]
                    particles[model, variable, index] = low + (high - low) * uniform(stream)
                drawn = particles[model, :, index].copy()
                if math.log(uniform(stream)) < _log_prior(candidate, drawn):
                    break
    return particles


@kernel
def apply_history(
    history: Floats,
    is_new_bank: bool,
    candidates: Floats,
    bank: FilterBank,
    stream: Stream,
) -> None:
    """Apply the newest row. A new bank then takes the older ones too, going back in time.

    That order is as valid as any for fixed curves, and pins the present level down first. A row
    that jumps is applied in parts, or a few lucky particles would take all the weight.
    """
    last = len(history) - 1
    for row in range(last, -1 if is_new_bank else last - 1, -1):
        neighbour = min(row + 1, last) if is_new_bank else row - 1
        jump = abs(history[row, 1] - history[neighbour, 1]) / _drift_std_k(history[row, 2])
        stages = (
            _MAX_TEMPERING_STAGES
            if row == neighbour
            else min(1 + int(2 * jump), _MAX_TEMPERING_STAGES)
        )
        first = row if is_new_bank else 0
        no_fault = _no_fault_log_likelihoods(history, first)
        for stages_left in range(stages - 1, -1, -1):
            shares = 1 / stages, stages_left / stages
            update = _RowUpdate(history, candidates, first, last, is_new_bank, *shares, no_fault)
            min_weight = 0.0 if first or stages_left else _MIN_CANDIDATE_WEIGHT
            step_bank(_reweight, _metropolis_moves, update, bank, min_weight, stream)


@helper
def _drift_std_k(indicator_std_k: float) -> float:
    return max(_DRIFT_PER_STD * indicator_std_k, _MIN_DRIFT_K)


@kernel
def _log_prior(candidate: Floats, parameters: Floats) -> float:
    """At most 0. Onsets are uniform in time, which makes a long life likelier to be under way."""
    for variable in range(growth.PARAMETERS):
        low, high = candidate[growth.LOWS + variable], candidate[growth.HIGHS + variable]
        if not low <= parameters[variable] <= high:
            return -math.inf
    log_std = candidate[growth.LIFE_LOG_STD]
    log_ratio = math.log(growth.life_s(parameters[growth.LIFE]) / candidate[growth.MEDIAN_LIFE_S])
    return -0.5 * float(log_ratio / log_std - log_std) ** 2


@kernel
def log_likelihood(
    history: Floats, first: int, last: int, family: int, parameters: Floats
) -> float:
    """Of the rows from `first` to `last`, up to a constant."""
    return _conditional_log_likelihood(history, first, first, last, family, parameters)


@kernel
def _conditional_log_likelihood(
    history: Floats, first: int, start: int, last: int, family: int, parameters: Floats
) -> float:
    """The log likelihood of the rows from `start`, given those from `first` up to there."""
    curve = growth.unpack(family, parameters)
    fault_noise = _MAX_FAULT_NOISE * parameters[growth.FAULT_NOISE] ** 2
    total, product, previous_error = 0.0, 1.0, 0.0
    for row in range(max(start - 1, first), last + 1):
        excess_k = min(growth.excess_k(family, curve, history[row, 0]), 1e3)
        factor, previous_error = _row_misfit(
            history, row, row > first, excess_k, fault_noise, previous_error
        )
        # One logarithm serves many rows.
        product *= factor if row >= start else 1.0
        if not 1 / _MAX_PRODUCT < product < _MAX_PRODUCT:
            total, product = total + math.log(product), 1.0
    return -0.5 * (total + math.log(product))


@helper
def _row_misfit(
    history: Floats,
    row: int,
    has_previous: bool,
    excess_k: float,
    fault_noise: float,
    previous_error: float,
) -> tuple[float, float]:
    """The inverse square of a row's likelihood, and its error in deviations."""
    drift_std_k = _drift_std_k(history[row, 2])
    variance = drift_std_k**2 + (fault_noise * excess_k) ** 2
    error = (history[row, 1] - excess_k) / math.sqrt(variance)
    correlation = 0.0
    if has_previous:
        step_s = history[row, 0] - history[row - 1, 0]
        slow = _DRIFT_TIME_CONSTANT_S / (_DRIFT_TIME_CONSTANT_S + step_s)
        fast = _FAULT_NOISE_TIME_CONSTANT_S / (_FAULT_NOISE_TIME_CONSTANT_S + step_s)
        correlation = fast + (slow - fast) * drift_std_k**2 / variance
    innovation_share = max(1 - correlation * correlation, _MIN_INNOVATION_SHARE)
    student_base = 1 + (error - correlation * previous_error) ** 2 / (
        innovation_share * (_DEGREES_OF_FREEDOM - 2)
    )
    # Student's t: the exponent is (degrees of freedom + 1).
    return variance * innovation_share * student_base**6, error


@helper
def _no_fault_log_likelihoods(history: Floats, first: int) -> Floats:
    """The log likelihood from `first` up to each row. All curves share it before their onset."""
    totals, previous_error = np.zeros(len(history) + 1), 0.0
    for row in range(first, len(history)):
        factor, previous_error = _row_misfit(history, row, row > first, 0.0, 0.0, previous_error)
        totals[row + 1] = totals[row] - 0.5 * math.log(factor)
    return totals


@kernel
def _new_row_log_likelihood(update: _RowUpdate, family: int, parameters: Floats) -> float:
    """Given its neighbour: the pair's likelihood less that of the neighbour alone."""
    first, last = update.first, update.last
    low, high = (first, min(first + 1, last)) if update.is_backward else (last - 1, last)
    pair = log_likelihood(update.history, low, high, family, parameters)
    if low == high:
        return pair
    neighbour = high if update.is_backward else low
    return pair - log_likelihood(update.history, neighbour, neighbour, family, parameters)


@helper
def _reweight(
    update: _RowUpdate, model: int, particles: Floats, log_weights: Floats, _: Stream
) -> None:
    family = int(update.candidates[model, growth.FAMILY])
    for index in range(log_weights.size):
        parameters = particles[:, index].copy()
        log_weights[index] += update.share * _new_row_log_likelihood(update, family, parameters)


@kernel
def _log_density(context: tuple[_RowUpdate, int], parameters: Floats) -> float:
    update, model = context
    log_density = _log_prior(update.candidates[model], parameters)
    if log_density == -math.inf:
        return log_density
    family = int(update.candidates[model, growth.FAMILY])
    if update.share_left:
        log_density -= update.share_left * _new_row_log_likelihood(update, family, parameters)
    history, first, last = update.history, update.first, update.last
    start, onset_s = last + 1, growth.unpack(family, parameters).onset_s
    while start > first and history[start - 1, 0] > onset_s:
        start -= 1
    log_density += float(update.no_fault_log_likelihoods[start])
    return log_density + _conditional_log_likelihood(
        history, first, start, last, family, parameters
    )


@kernel
def _metropolis_moves(update: _RowUpdate, model: int, particles: Floats, stream: Stream) -> None:
    rejuvenate(_log_density, _propose, (update, model), particles, _METROPOLIS_SWEEPS, stream)


@helper
def _propose(
    context: tuple[_RowUpdate, int],
    particles: Floats,
    index: int,
    parameters: Floats,
    stream: Stream,
) -> float:
    """Change the parameters in one of three ways, and return the log of the change's Jacobian."""
    move_type = int(3 * uniform(stream))
    if move_type == 0:
        one, other = two_others(particles.shape[1], index, stream)
        scale = _MIN_DIFFERENCE_SCALE + (_MAX_DIFFERENCE_SCALE - _MIN_DIFFERENCE_SCALE) * uniform(
            stream
        )
        for variable in range(growth.PARAMETERS):
            step = scale * (particles[variable, one] - particles[variable, other])
            parameters[variable] += step + _JITTER * normal(stream)
        return 0.0
    if move_type == 1:
        # The history shows the onset far better than the length of life.
        family = int(context[0].candidates[context[1], growth.FAMILY])
        return growth.stretch_life(family, parameters, _LIFE_STEP * normal(stream))
    # One parameter alone, which frees those that the history says little of.
    variable = growth.AGE + int(uniform(stream) * (growth.PARAMETERS - growth.AGE))
    scale = _SINGLE_PARAMETER_STEP * (uniform(stream) ** 2 if variable == growth.AGE else 1.0)
    parameters[variable] += scale * normal(stream)
    return 0.0
