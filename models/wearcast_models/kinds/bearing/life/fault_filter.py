"""Fits curves of a fault's growth to its smoothed excess, with a bank of particle filters.

A particle is one curve with fixed parameters. The smoothed excess, called the indicator, drifts
about the true excess for days at a time, so its errors are modelled as an autoregression.
Independent errors would give intervals that are far too narrow. Resampling leaves few distinct
particles, so Metropolis moves follow each resampling.

A history has about one row per day of operation. Its columns are the time since the bank was
created, the indicator, and the indicator's standard deviation on a healthy part.
"""

import math
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.metropolis import pick_two_others, rejuvenate
from wearcast_models.filters.multiple_model import FilterBank, step_bank
from wearcast_models.kinds.bearing.life import growth
from wearcast_models.randomness import Stream, normal, uniform
from wearcast_models.settings import DAY_S

PARTICLES_PER_CANDIDATE = 104

# The error about a curve has two parts. The first is the slow drift of a healthy indicator.
_DRIFT_TIME_CONSTANT_S = 8 * DAY_S
# The second is noise in the fault's own heat. It follows the load, which changes with the weather.
_FAULT_NOISE_TIME_CONSTANT_S = 2 * DAY_S
# A healthy indicator drifts for longer than one time constant allows, so its deviation is inflated.
_DRIFT_PER_STD = 1.25
_MIN_DRIFT_K = 0.5
_DEGREES_OF_FREEDOM = 5.0
# The standard deviation of the fault's heat is at most this fraction of that heat.
_MAX_FAULT_NOISE = 0.3
# At least this fraction of a row's error variance is new, even if the previous row is only hours
# old.
_MIN_INNOVATION_SHARE = 0.05
_METROPOLIS_SWEEPS = 12
# A product of misfits below this limit cannot overflow with one more row.
_MAX_PRODUCT = 1e100
# These size the Metropolis proposals in the unit cube, of which about a third are accepted. The
# first two are factors on the difference between two particles.
_MIN_DIFFERENCE_SCALE = 0.1
_MAX_DIFFERENCE_SCALE = 0.7
_JITTER = 0.004
_LIFE_STEP = 0.06
_SINGLE_PARAMETER_STEP = 0.3
# A row's likelihood is applied in at most this many stages.
_MAX_TEMPERING_STAGES = 8
# No candidate's weight falls below this floor. The evidence from so few particles is noisy, and a
# fault may change how it grows.
_MIN_CANDIDATE_WEIGHT = 0.001


class _RowUpdate(NamedTuple):
    """Holds the inputs of a tempering stage, which applies part of one observation's likelihood."""

    history: Floats
    candidates: Floats
    # These bound the rows applied so far, including the new one. The new row is `first` when going
    # backward, and otherwise `last`.
    first: int
    last: int
    is_backward: bool
    # The fraction of the new row's log likelihood that this stage adds, and the fraction left for
    # later.
    share: float
    share_left: float
    no_fault_log_likelihoods: Floats


@kernel
def draw_prior(candidates: Floats, stream: Stream) -> Floats:
    """Draw curves of a fault's growth from the prior in each row of `candidates`.

    Return their parameters, scaled from 0 to 1, as [candidate, parameter, particle].
    """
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
    """Update a fault's particle filters in place with the newest row of its history of excess.

    `history` has rows of (time, smoothed excess, its standard deviation), and `candidates` has each
    filter's prior. With `is_new_bank`, all the rows are applied, from newest to oldest. Any order
    is valid for fixed growth curves, and this one fixes the present level first. A row that jumps
    is tempered: its likelihood is applied in stages, so that a few lucky particles do not take all
    the weight.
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
    """Return the log prior density, up to a constant that makes it at most 0.

    Life is log-normal and length-biased: onsets are uniform in time, so a long fault is likelier to
    be in progress.
    """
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
    """Return the log likelihood of the observed excess under one growth curve, up to a constant.

    `history` has rows of (time, smoothed excess, its standard deviation). Those from `first` to
    `last` are used, both included. `family` indexes `growth.FAMILIES`, and `parameters` are the
    curve's, scaled from 0 to 1.
    """
    return _conditional_log_likelihood(history, first, first, last, family, parameters)


@kernel
def _conditional_log_likelihood(
    history: Floats, first: int, start: int, last: int, family: int, parameters: Floats
) -> float:
    """Return the log likelihood of rows `start` to `last`, given the earlier rows from `first`."""
    curve = growth.unpack(family, parameters)
    fault_noise = _MAX_FAULT_NOISE * parameters[growth.FAULT_NOISE] ** 2
    total, product, previous_error = 0.0, 1.0, 0.0
    for row in range(max(start - 1, first), last + 1):
        excess_k = min(growth.excess_k(family, curve, history[row, 0]), 1e3)
        factor, previous_error = _row_misfit(
            history, row, row > first, excess_k, fault_noise, previous_error
        )
        # Multiplying the factors saves taking a logarithm for each row.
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
    """Return 1 / likelihood² of one row, up to a constant factor, and its standardised error."""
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
    """Return, for each row, the log likelihood of the rows from `first` before it, with no fault.

    All curves share these values before their onset.
    """
    totals, previous_error = np.zeros(len(history) + 1), 0.0
    for row in range(first, len(history)):
        factor, previous_error = _row_misfit(history, row, row > first, 0.0, 0.0, previous_error)
        totals[row + 1] = totals[row] - 0.5 * math.log(factor)
    return totals


@kernel
def _new_row_log_likelihood(update: _RowUpdate, family: int, parameters: Floats) -> float:
    """Return the log likelihood of the new row, given the adjacent row that is already applied."""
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
    """Return the tempered log posterior density, which is the target of the Metropolis moves."""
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
    """Change `parameters` by one of three random moves, and return the move's log Jacobian."""
    move_type = int(3 * uniform(stream))
    if move_type == 0:
        # Differential evolution: step along the difference between two other particles.
        one, other = pick_two_others(particles.shape[1], index, stream)
        scale = _MIN_DIFFERENCE_SCALE + (_MAX_DIFFERENCE_SCALE - _MIN_DIFFERENCE_SCALE) * uniform(
            stream
        )
        for variable in range(growth.PARAMETERS):
            step = scale * (particles[variable, one] - particles[variable, other])
            parameters[variable] += step + _JITTER * normal(stream)
        return 0.0
    if move_type == 1:
        # Change the life but keep the onset, which the history determines far better.
        family = int(context[0].candidates[context[1], growth.FAMILY])
        return growth.stretch_life(family, parameters, _LIFE_STEP * normal(stream))
    # Change a single parameter. This mixes those that the history says little about.
    variable = growth.AGE + int(uniform(stream) * (growth.PARAMETERS - growth.AGE))
    scale = _SINGLE_PARAMETER_STEP * (uniform(stream) ** 2 if variable == growth.AGE else 1.0)
    parameters[variable] += scale * normal(stream)
    return 0.0
