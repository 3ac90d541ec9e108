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

_WANDER_TIME_S = 8 * DAY_S
# A fault's own heat follows the load, which changes with the weather.
_ROUGHNESS_TIME_S = 2 * DAY_S
# A healthy indicator strays for longer than one time constant allows, so it is given more room.
_WANDER_PER_STD = 1.25
_MIN_WANDER_K = 0.5
_DEGREES_OF_FREEDOM = 5.0
# The fault's heat varies by at most this share of itself.
_MAX_ROUGHNESS = 0.3
# Rows that are hours apart still hold this share of fresh error.
_MIN_FRESH_SHARE = 0.05
_SWEEPS = 12
# Far enough from overflow for any one further row.
_MAX_PRODUCT = 1e100
# Steps in the unit cube, of which about a third are accepted. The first are shares of the
# difference between two particles.
_MIN_REACH, _MAX_REACH, _JITTER, _LIFE_STEP, _LONE_STEP = 0.1, 0.7, 0.004, 0.06, 0.3
# A row is applied in this many parts at most.
_MAX_PARTS = 8
# The evidence of a few dozen particles is noisy, and a fault may change its habit.
_MIN_CANDIDATE_WEIGHT = 0.001


class _Update(NamedTuple):
    history: Floats
    candidates: Floats
    # The rows applied once the new one is. Going backward, the new one is the first.
    first: int
    last: int
    is_backward: bool
    # The share of the new row's log likelihood that is added now, and that is then still to come.
    share: float
    share_left: float
    without_a_fault: Floats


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
        jump = abs(history[row, 1] - history[neighbour, 1]) / _healthy_k(history[row, 2])
        parts = _MAX_PARTS if row == neighbour else min(1 + int(2 * jump), _MAX_PARTS)
        first = row if is_new_bank else 0
        calm = _without_a_fault(history, first)
        for parts_left in range(parts - 1, -1, -1):
            shares = 1 / parts, parts_left / parts
            update = _Update(history, candidates, first, last, is_new_bank, *shares, calm)
            least_weight = 0.0 if first or parts_left else _MIN_CANDIDATE_WEIGHT
            step_bank(_weigh, _move, update, bank, least_weight, stream)


@helper
def _healthy_k(indicator_std_k: float) -> float:
    return max(_WANDER_PER_STD * indicator_std_k, _MIN_WANDER_K)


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
    return _given_earlier(history, first, first, last, family, parameters)


@kernel
def _given_earlier(
    history: Floats, first: int, start: int, last: int, family: int, parameters: Floats
) -> float:
    """The log likelihood of the rows from `start`, given those from `first` up to there."""
    curve = growth.unpack(family, parameters)
    roughness = _MAX_ROUGHNESS * parameters[growth.ROUGHNESS] ** 2
    total, product, previous = 0.0, 1.0, 0.0
    for row in range(max(start - 1, first), last + 1):
        excess_k = min(growth.excess_k(family, curve, history[row, 0]), 1e3)
        factor, previous = _misfit(history, row, row > first, excess_k, roughness, previous)
        # One logarithm serves many rows.
        product *= factor if row >= start else 1.0
        if not 1 / _MAX_PRODUCT < product < _MAX_PRODUCT:
            total, product = total + math.log(product), 1.0
    return -0.5 * (total + math.log(product))


@helper
def _misfit(
    history: Floats, row: int, follows: bool, excess_k: float, roughness: float, previous: float
) -> tuple[float, float]:
    """The inverse square of a row's likelihood, and its error in deviations."""
    healthy_k = _healthy_k(history[row, 2])
    variance = healthy_k**2 + (roughness * excess_k) ** 2
    error = (history[row, 1] - excess_k) / math.sqrt(variance)
    memory = 0.0
    if follows:
        step_s = history[row, 0] - history[row - 1, 0]
        slow = _WANDER_TIME_S / (_WANDER_TIME_S + step_s)
        fast = _ROUGHNESS_TIME_S / (_ROUGHNESS_TIME_S + step_s)
        memory = fast + (slow - fast) * healthy_k**2 / variance
    fresh = max(1 - memory * memory, _MIN_FRESH_SHARE)
    surprise = 1 + (error - memory * previous) ** 2 / (fresh * (_DEGREES_OF_FREEDOM - 2))
    # Student's t: the exponent is (degrees of freedom + 1).
    return variance * fresh * surprise**6, error


@helper
def _without_a_fault(history: Floats, first: int) -> Floats:
    """The log likelihood from `first` up to each row. All curves share it before their onset."""
    totals, previous = np.zeros(len(history) + 1), 0.0
    for row in range(first, len(history)):
        factor, previous = _misfit(history, row, row > first, 0.0, 0.0, previous)
        totals[row + 1] = totals[row] - 0.5 * math.log(factor)
    return totals


@kernel
def _new_row_log_likelihood(update: _Update, family: int, parameters: Floats) -> float:
    """Given its neighbour: the pair's likelihood less that of the neighbour alone."""
    first, last = update.first, update.last
    low, high = (first, min(first + 1, last)) if update.is_backward else (last - 1, last)
    pair = log_likelihood(update.history, low, high, family, parameters)
    if low == high:
        return pair
    neighbour = high if update.is_backward else low
    return pair - log_likelihood(update.history, neighbour, neighbour, family, parameters)


@helper
def _weigh(update: _Update, model: int, particles: Floats, log_weights: Floats, _: Stream) -> None:
    family = int(update.candidates[model, growth.FAMILY])
    for index in range(log_weights.size):
        parameters = particles[:, index].copy()
        log_weights[index] += update.share * _new_row_log_likelihood(update, family, parameters)


@kernel
def _log_density(context: tuple[_Update, int], parameters: Floats) -> float:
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
    log_density += float(update.without_a_fault[start])
    return log_density + _given_earlier(history, first, start, last, family, parameters)


@kernel
def _move(update: _Update, model: int, particles: Floats, stream: Stream) -> None:
    rejuvenate(_log_density, _propose, (update, model), particles, _SWEEPS, stream)


@helper
def _propose(
    context: tuple[_Update, int], particles: Floats, index: int, parameters: Floats, stream: Stream
) -> float:
    """Change the parameters in one of three ways, and return the log of the change's Jacobian."""
    way = int(3 * uniform(stream))
    if way == 0:
        one, other = two_others(particles.shape[1], index, stream)
        reach = _MIN_REACH + (_MAX_REACH - _MIN_REACH) * uniform(stream)
        for variable in range(growth.PARAMETERS):
            step = reach * (particles[variable, one] - particles[variable, other])
            parameters[variable] += step + _JITTER * normal(stream)
        return 0.0
    if way == 1:
        # The history shows the onset far better than the length of life.
        family = int(context[0].candidates[context[1], growth.FAMILY])
        return growth.stretch_life(family, parameters, _LIFE_STEP * normal(stream))
    # One parameter alone, which frees those that the history says little of.
    variable = growth.PROGRESS + int(uniform(stream) * (growth.PARAMETERS - growth.PROGRESS))
    reach = _LONE_STEP * (uniform(stream) ** 2 if variable == growth.PROGRESS else 1.0)
    parameters[variable] += reach * normal(stream)
    return 0.0
