"""From the bank's curves to the time at which the threshold is reached."""

import math
from typing import NamedTuple, cast

import numpy as np

from wearcast_models.arrays import Floats, Ints
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.multiple_model import joint_weights, sample_bank
from wearcast_models.kind import FAN_LEVELS, Belief
from wearcast_models.kinds.degradation.bank import DEPARTURE, FIRST_PHASE, Bank, curve_of
from wearcast_models.kinds.degradation.curves import MOST_PARAMETERS, Curve, wear_at
from wearcast_models.kinds.degradation.model import Candidates
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.randomness import Stream, normal, uniform

# Where the early and the late widening apply in full.
WIDENING_SHARES_OF_LIFE = (0.5, 0.8)

_DRAWS = 400
_SEARCH_STEPS = 40
_FURTHEST_PHASE = 1e4
_MOST_LOG_SPREAD = 0.7
# What an unforeseen change of pace does to the remaining time. Wear more often speeds up.
_CHANGE_LOG_MEAN, _CHANGE_LOG_STD = -0.15, 0.7
# Columns of draws after the seven of their curve.
_MODEL, _PHASE, _OFFSET, _NOMINAL, _REMAINING = range(7, 12)


class Outlook(NamedTuple):
    """All but the bank that a forecast needs. Levels are wear, and times are ticks."""

    # At the last reading that was believed, when the unit was known not to have failed.
    age: float
    # Since then.
    silence: float
    level_std: float
    first_level: float
    failure_level: float
    wander_share: float
    wander_floor: float
    horizon: float
    # As in `Widening`.
    early_short: float = 1.0
    early_long: float = 1.0
    late_short: float = 1.0
    late_long: float = 1.0
    # The value is origin + span × wear.
    origin: float = 0.0
    span: float = 1.0


def make_belief(bank: Bank, candidates: Candidates, outlook: Outlook) -> Belief:
    weights = joint_weights(bank.log_weights.astype(float), bank.model_log_weights)
    kept = bank.model_log_weights > -math.log(4 * _DRAWS)
    return {
        # Single precision, since a belief is sent over the network for every forecast.
        "particles": cast(Floats, bank.particles[kept]),
        "weights": weights[kept] / weights[kept].sum(),
        "families": candidates.families[kept].astype(float),
        "means": candidates.means[kept],
        "roots": candidates.roots[kept],
        "corrections": candidates.corrections[kept],
        "change_chances": candidates.change_chances[kept],
        "outlook": np.array(outlook),
    }


def level_moments(bank: Bank, candidates: Candidates, age: float) -> tuple[float, float]:
    """Mean and variance of curve plus departure over the particles."""
    weights = joint_weights(bank.log_weights.astype(float), bank.model_log_weights)
    return _level_moments(candidates, bank.particles.astype(float), weights, age)


def predict(belief: Belief, stream: Stream) -> RulDistribution:
    outlook, draws = _draw(belief, stream)
    return RulDistribution.from_samples(draws[:, _REMAINING] - outlook.silence, outlook.horizon)


def project(belief: Belief, ahead: Floats, stream: Stream) -> Floats:
    outlook, draws = _draw(belief, stream)
    levels = _levels_ahead(draws, np.array(belief["corrections"]), ahead + outlook.silence)
    return np.quantile(outlook.origin + outlook.span * levels, FAN_LEVELS, axis=0)


def _draw(belief: Belief, stream: Stream) -> tuple[Outlook, Floats]:
    """Equally likely futures in which the unit has not failed yet."""
    outlook = Outlook(*belief["outlook"].tolist())
    particles = belief["particles"].astype(float)
    models, drawn = sample_bank(particles, belief["weights"], _DRAWS, stream)
    families, means, roots, corrections, chances = (
        belief[name] for name in ("families", "means", "roots", "corrections", "change_chances")
    )
    draws = _run_to_failure(
        models, drawn, families, means, roots, corrections, chances, outlook, stream
    )
    remaining = draws[:, _REMAINING]
    if remaining.max() == 0:
        return outlook, draws
    draws = draws[remaining > 0]
    remaining = draws[:, _REMAINING]
    median = np.sort(remaining)[remaining.size // 2]
    if median < math.inf:
        early, late = WIDENING_SHARES_OF_LIFE
        lateness = min(max((outlook.age / (outlook.age + median) - early) / (late - early), 0), 1)
        short = outlook.early_short + lateness * (outlook.late_short - outlook.early_short)
        long = outlook.early_long + lateness * (outlook.late_long - outlook.early_long)
        widening = np.where(remaining < median, short, long)
        draws[:, _REMAINING] = median * (remaining / median) ** widening
    return outlook, draws


@kernel
def _level_moments(
    candidates: Candidates, particles: Floats, weights: Floats, age: float
) -> tuple[float, float]:
    scratch = np.empty(MOST_PARAMETERS)
    total = first = second = 0.0
    for model in range(weights.shape[0]):
        family, mean = candidates.families[model], candidates.means[model]
        root, correction = candidates.roots[model], candidates.corrections[model]
        own = particles[model]
        for index in range(weights.shape[1]):
            weight = weights[model, index]
            if weight > 1e-6:
                curve = curve_of(family, mean, root, own, index, scratch)
                phase = own[FIRST_PHASE, index] + age * curve[1]
                level = wear_at(curve, correction, phase) + own[DEPARTURE, index]
                total, first = total + weight, first + weight * level
                second += weight * level * level
    return first / total, max(second / total - (first / total) ** 2, 0.0)


@helper
def _phase_of(curve: Curve, correction: Floats, wear: float, low: float) -> float:
    """The phase after `low` at which the curve reaches `wear`, by the Illinois method."""
    below = wear_at(curve, correction, low) - wear
    if below >= 0:
        return low
    start, high, stride = low, max(1.0, 1.05 * low), 0.05 * max(low, 1.0)
    above = wear_at(curve, correction, high) - wear
    while above < 0:
        if high > _FURTHEST_PHASE:
            return math.inf
        low, below, high = high, above, high + stride
        above, stride = wear_at(curve, correction, high) - wear, 3 * stride
    phase, side = high, 0
    for _ in range(_SEARCH_STEPS):
        former, phase = phase, low + (high - low) * below / (below - above)
        if abs(phase - former) < 1e-3 * (phase - start) and side != 0:
            break
        error = wear_at(curve, correction, phase) - wear
        if error < 0:
            low, below, above, side = phase, error, above / 2 if side < 0 else above, -1
        else:
            high, above, below, side = phase, error, below / 2 if side > 0 else below, 1
    return phase


@helper
def _log_spread(outlook: Outlook, level: float, remaining: float, slope: float) -> float:
    """Of the remaining time, from the wander to come. `slope` is wear per tick at the end."""
    now = outlook.wander_floor + max(level - outlook.first_level, 0.0)
    end = now + outlook.failure_level - level
    # The integral of size² over log age, for a size that grows as a power of the age.
    integral = (end**2 - now**2) * end / (2 * slope * (outlook.age + remaining))
    spread = outlook.wander_share * math.sqrt(integral) / (slope * remaining)
    return spread if spread < _MOST_LOG_SPREAD else _MOST_LOG_SPREAD


@kernel
def _run_to_failure(
    models: Ints,
    drawn: Floats,
    families: Floats,
    means: Floats,
    roots: Floats,
    corrections: Floats,
    change_chances: Floats,
    outlook: Outlook,
    stream: Stream,
) -> Floats:
    draws, scratch = np.empty((models.size, _REMAINING + 1)), np.empty(MOST_PARAMETERS)
    for index in range(models.size):
        model = models[index]
        correction = corrections[model]
        curve = curve_of(int(families[model]), means[model], roots[model], drawn, index, scratch)
        phase = drawn[FIRST_PHASE, index] + outlook.age * curve[1]
        offset = drawn[DEPARTURE, index] + outlook.level_std * normal(stream)
        end = _phase_of(curve, correction, outlook.failure_level - offset, phase)
        nominal = remaining = (end - phase) / curve[1]
        if 0 < nominal < math.inf:
            # The wander is felt over the last stretch, not at one instant.
            stretch = 0.1 * (end - phase)
            rise = wear_at(curve, correction, end) - wear_at(curve, correction, end - stretch)
            level = wear_at(curve, correction, phase) + offset
            spread = _log_spread(outlook, level, nominal, rise / stretch * curve[1])
            remaining *= math.exp(spread * normal(stream))
            if uniform(stream) < change_chances[model]:
                remaining *= math.exp(_CHANGE_LOG_MEAN + _CHANGE_LOG_STD * normal(stream))
        row = draws[index]
        row[0], row[1], row[2], row[3], row[4], row[5], row[6] = curve
        row[_MODEL], row[_PHASE], row[_OFFSET] = model, phase, offset
        row[_NOMINAL], row[_REMAINING] = nominal, remaining
    return draws


@kernel
def _levels_ahead(draws: Floats, corrections: Floats, ahead: Floats) -> Floats:
    """Each future runs along its curve at the pace that ends at its own time of failure."""
    levels = np.empty((draws.shape[0], ahead.size))
    for index in range(draws.shape[0]):
        row = draws[index]
        curve = int(row[0]), row[1], row[2], row[3], row[4], row[5], row[6]
        pace = curve[1] * (row[_NOMINAL] / row[_REMAINING] if 0 < row[_NOMINAL] < math.inf else 1)
        correction = corrections[int(row[_MODEL])]
        for column in range(ahead.size):
            phase = row[_PHASE] + pace * ahead[column]
            levels[index, column] = wear_at(curve, correction, phase) + row[_OFFSET]
    return levels
