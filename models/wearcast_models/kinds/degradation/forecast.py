"""From the bank's curves to the time at which the threshold is reached."""

import math
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from wearcast_models.arrays import Floats, Ints, float_record
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.multiple_model import joint_weights, sample_bank
from wearcast_models.kind import FAN_LEVELS, Belief
from wearcast_models.kinds.degradation.bank import DEPARTURE, FIRST_PHASE, Bank, curve_of, shape_of
from wearcast_models.kinds.degradation.curves import MAX_PARAMETERS, Curve, wear_at
from wearcast_models.kinds.degradation.model import Candidates
from wearcast_models.kinds.degradation.precedents import Memory
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.randomness import Stream, normal, uniform

# Where the early and the late widening apply in full.
WIDENING_SHARES_OF_LIFE = (0.5, 0.8)

# Twenty of them lie outside each end of the 90% interval.
_DRAWS = 400
# Bounds on the search for a curve that may never reach the threshold.
_SEARCH_STEPS, _FURTHEST_PHASE = 40, 1e4
# The linearised spread has no bound on a flat curve, where the true one has.
_MAX_LOG_SPREAD = 0.7
# The wander is felt over this last share of the way, not at one instant.
_LAST_STRETCH = 0.1
# What an unforeseen change of pace does to the remaining time. Wear more often speeds up.
_CHANGE_LOG_MEAN, _CHANGE_LOG_STD = -0.15, 0.7
# One drawn future: its candidate and draw, its phase and departure now, and the time that it has
# left, by its curve alone and with all that may yet happen.
_FUTURE = float_record("model", "draw", "phase", "offset", "nominal", "remaining")
_Futures: TypeAlias = np.ndarray[Any, np.dtype[np.void]]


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


def predict(belief: Belief, stream: Stream, memory: Memory | None = None) -> RulDistribution:
    outlook, _, _, futures = _draw(belief, stream, memory)
    return RulDistribution.from_samples(futures["remaining"] - outlook.silence, outlook.horizon)


def project(belief: Belief, ahead: Floats, stream: Stream, memory: Memory | None = None) -> Floats:
    outlook, candidates, drawn, futures = _draw(belief, stream, memory)
    levels = _levels_ahead(candidates, drawn, futures, ahead + outlook.silence)
    return np.quantile(outlook.origin + outlook.span * levels, FAN_LEVELS, axis=0)


def _draw(
    belief: Belief, stream: Stream, memory: Memory | None
) -> tuple[Outlook, Candidates, Floats, _Futures]:
    """Candidates, particles drawn from them, and those futures that have not failed yet."""
    outlook, chances = Outlook(*belief["outlook"].tolist()), belief["change_chances"]
    shapes = belief["families"].astype(int), belief["means"], belief["roots"], belief["corrections"]
    # The rest of a candidate is for filtering only.
    candidates = Candidates(*shapes, chances, chances, chances, chances)
    particles = belief["particles"].astype(float)
    models, drawn = sample_bank(particles, belief["weights"], _DRAWS, stream)
    futures = _run_to_failure(candidates, models, drawn, outlook, stream)
    if futures["remaining"].max() == 0:
        return outlook, candidates, drawn, futures
    futures = futures[futures["remaining"] > 0]
    remaining = futures["remaining"]
    quantiles = np.sort(remaining)[[share * remaining.size // 20 for share in (1, 10, 19)]]
    median, correction, strangeness = quantiles[1], 1.0, 1.0
    if median < math.inf:
        if memory and "trail" in belief:
            correction, strangeness = memory.recall(belief["trail"], outlook.age, quantiles)
        early, late = WIDENING_SHARES_OF_LIFE
        lateness = min(max((outlook.age / (outlook.age + median) - early) / (late - early), 0), 1)
        short = outlook.early_short + lateness * (outlook.late_short - outlook.early_short)
        long = outlook.early_long + lateness * (outlook.late_long - outlook.early_long)
        widening = np.where(remaining < median, short, long)
        futures["remaining"] = (
            correction * median * (remaining / median) ** (strangeness * widening)
        )
    return outlook, candidates, drawn, futures


@kernel
def _level_moments(
    candidates: Candidates, particles: Floats, weights: Floats, age: float
) -> tuple[float, float]:
    scratch = np.empty(MAX_PARAMETERS)
    total = first = second = 0.0
    for model in range(weights.shape[0]):
        shape, own = shape_of(candidates, model), particles[model]
        for index in range(weights.shape[1]):
            weight = weights[model, index]
            if weight > 1e-6:
                curve = curve_of(shape, own[:, index], scratch)
                phase = own[FIRST_PHASE, index] + age * curve.pace
                level = wear_at(curve, shape.correction, phase) + own[DEPARTURE, index]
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
    return spread if spread < _MAX_LOG_SPREAD else _MAX_LOG_SPREAD


@kernel
def _run_to_failure(
    candidates: Candidates, models: Ints, drawn: Floats, outlook: Outlook, stream: Stream
) -> _Futures:
    futures, scratch = np.empty(models.size, _FUTURE), np.empty(MAX_PARAMETERS)
    for index in range(models.size):
        shape = shape_of(candidates, models[index])
        curve, correction = curve_of(shape, drawn[:, index], scratch), shape.correction
        phase = drawn[FIRST_PHASE, index] + outlook.age * curve.pace
        offset = drawn[DEPARTURE, index] + outlook.level_std * normal(stream)
        end = _phase_of(curve, correction, outlook.failure_level - offset, phase)
        nominal = remaining = (end - phase) / curve.pace
        if 0 < nominal < math.inf:
            stretch = _LAST_STRETCH * (end - phase)
            rise = wear_at(curve, correction, end) - wear_at(curve, correction, end - stretch)
            level = wear_at(curve, correction, phase) + offset
            spread = _log_spread(outlook, level, nominal, rise / stretch * curve.pace)
            remaining *= math.exp(spread * normal(stream))
            if uniform(stream) < candidates.change_chances[models[index]]:
                remaining *= math.exp(_CHANGE_LOG_MEAN + _CHANGE_LOG_STD * normal(stream))
        future = futures[index]
        future.model, future.draw, future.phase, future.offset = models[index], index, phase, offset
        future.nominal, future.remaining = nominal, remaining
    return futures


@kernel
def _levels_ahead(
    candidates: Candidates, drawn: Floats, futures: _Futures, ahead: Floats
) -> Floats:
    """Each future runs along its curve at the pace that ends at its own time of failure."""
    levels, scratch = np.empty((futures.size, ahead.size)), np.empty(MAX_PARAMETERS)
    for index in range(futures.size):
        future = futures[index]
        shape = shape_of(candidates, int(future.model))
        curve = curve_of(shape, drawn[:, int(future.draw)], scratch)
        haste = future.nominal / future.remaining if 0 < future.nominal < math.inf else 1
        for column in range(ahead.size):
            phase = future.phase + curve.pace * haste * ahead[column]
            levels[index, column] = wear_at(curve, shape.correction, phase) + future.offset
    return levels
