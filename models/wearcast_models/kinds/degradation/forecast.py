"""Forecasts when an asset reaches its threshold, by Monte Carlo over its likely wear curves.

Each drawn curve is run to the threshold. Random factors on its remaining time stand for future
drift off the curve and for changes of wear rate. The sample is then shifted and widened as the
model's calibration says.
"""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from wearcast_models.arrays import Floats, Ints, float_record
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.multiple_model import joint_weights, sample_bank
from wearcast_models.kind import FAN_LEVELS, Belief
from wearcast_models.kinds.degradation.bank import (
    DEVIATION,
    FIRST_PHASE,
    CurveBank,
    curve_prior_of,
    particle_curve,
)
from wearcast_models.kinds.degradation.curves import MAX_PARAMETERS, Curve, wear_at
from wearcast_models.kinds.degradation.model import CandidateModels
from wearcast_models.kinds.degradation.precedents import PrecedentRegressor
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.randomness import Stream, normal, uniform

# The early widening applies in full up to the first fraction of life, and the late one from the
# second. Between them the two are interpolated.
WIDENING_SHARES_OF_LIFE = (0.5, 0.8)

# With this many draws, twenty lie beyond each end of the 90% interval.
_DRAW_COUNT = 400
# These bound the search for the crossing, since a curve may never reach the threshold.
_MAX_SEARCH_STEPS, _MAX_PHASE = 40, 1e4
# The linearised spread grows without bound on a flat curve. The true spread does not.
_MAX_LOG_SPREAD = 0.7
# The slope that turns wander into time is averaged over this last fraction of the remaining life.
_SLOPE_WINDOW_SHARE = 0.1
# An unforeseen change in the wear rate multiplies the RUL by this log-normal factor. Wear speeds up
# more often than it slows down.
_RATE_CHANGE_LOG_MEAN, _RATE_CHANGE_LOG_STD = -0.15, 0.7
# A trajectory is one simulated future. It has the indices of its candidate and its drawn particle,
# and its current phase and deviation. `curve_rul` is the time left by the curve alone. `rul` also
# includes future wander and changes of rate.
_TRAJECTORY = float_record("model", "draw", "phase", "deviation", "curve_rul", "rul")
type _Trajectories = np.ndarray[Any, np.dtype[np.void]]


class CurveForecastInputs(NamedTuple):
    """Holds the scalars that a degradation forecast needs besides the filters' particles.

    Levels are in units of wear, which is 0 for a new asset and about 1 at the threshold. Times are
    in ticks.
    """

    # The age at the last accepted reading, when the unit was known not to have failed.
    age: float
    # The time since that reading.
    elapsed: float
    # The standard deviation of the deviation from the curve.
    level_std: float
    first_level: float
    failure_level: float
    wander_share: float
    wander_floor: float
    horizon: float
    # These four are the fields of `Widening`.
    early_short: float = 1.0
    early_long: float = 1.0
    late_short: float = 1.0
    late_long: float = 1.0
    # The value is origin + span × wear.
    origin: float = 0.0
    span: float = 1.0


def make_belief(
    bank: CurveBank, candidates: CandidateModels, inputs: CurveForecastInputs
) -> Belief:
    """Pack a forecast's particles, priors and inputs into a dict, omitting unlikely wear models.

    This dict, the belief, passes between workers, so its keys are fixed. "outlook" holds the
    `inputs`, and "change_chances" the probabilities of a change of wear rate. The tracker may add
    "trail", the asset's wear at a few earlier ages, from `wear_profile`.
    """
    weights = joint_weights(bank.log_weights.astype(float), bank.model_log_weights)
    kept = bank.model_log_weights > -math.log(4 * _DRAW_COUNT)
    return {
        # The particles stay in single precision, since every forecast sends a belief over the
        # network.
        "particles": cast(Floats, bank.particles[kept]),
        "weights": weights[kept] / weights[kept].sum(),
        "families": candidates.families[kept].astype(float),
        "means": candidates.means[kept],
        "roots": candidates.roots[kept],
        "corrections": candidates.corrections[kept],
        "change_chances": candidates.rate_change_probabilities[kept],
        "outlook": np.array(inputs),
    }


def level_moments(bank: CurveBank, candidates: CandidateModels, age: float) -> tuple[float, float]:
    """Return the mean and variance of an asset's wear at `age`, over all its filters' particles.

    Each particle's wear is that of its curve, plus its estimate of the asset's deviation from that
    curve. The uncertainty of that estimate is not in the variance.
    """
    weights = joint_weights(bank.log_weights.astype(float), bank.model_log_weights)
    return _level_moments(candidates, bank.particles.astype(float), weights, age)


def predict(
    belief: Belief, stream: Stream, regressor: PrecedentRegressor | None = None
) -> RulDistribution:
    """Return the distribution of the ticks until an asset's indicator reaches its threshold.

    `belief` holds the particles and priors, from `make_belief`. A `regressor` corrects the result
    by the errors of forecasts for similar past assets.
    """
    inputs, _, _, trajectories = _draw_trajectories(belief, stream, regressor)
    return RulDistribution.from_samples(trajectories["rul"] - inputs.elapsed, inputs.horizon)


def project(
    belief: Belief, ahead: Floats, stream: Stream, regressor: PrecedentRegressor | None = None
) -> Floats:
    """Return quantiles of the wear indicator at `ahead` ticks from now, as [quantile, time].

    There is a row for each probability in `FAN_LEVELS`. The other arguments are as for `predict`:
    the particles and priors, the random generator's state, and a correction from past assets.
    """
    inputs, candidates, drawn, trajectories = _draw_trajectories(belief, stream, regressor)
    levels = _levels_ahead(candidates, drawn, trajectories, ahead + inputs.elapsed)
    return np.quantile(inputs.origin + inputs.span * levels, FAN_LEVELS, axis=0)


def _draw_trajectories(
    belief: Belief, stream: Stream, regressor: PrecedentRegressor | None
) -> tuple[CurveForecastInputs, CandidateModels, Floats, _Trajectories]:
    """Simulate futures from a belief, and calibrate their RULs.

    Returns the inputs, the candidates, the drawn particles as [variable, draw], and the
    trajectories. Trajectories that have already failed are dropped, unless all have.
    """
    inputs = CurveForecastInputs(*belief["outlook"].tolist())
    probabilities = belief["change_chances"]
    priors = belief["families"].astype(int), belief["means"], belief["roots"], belief["corrections"]
    # The other fields are for filtering only, so they get placeholders.
    candidates = CandidateModels(
        *priors, probabilities, probabilities, probabilities, probabilities
    )
    particles = belief["particles"].astype(float)
    models, drawn = sample_bank(particles, belief["weights"], _DRAW_COUNT, stream)
    trajectories = _run_to_failure(candidates, models, drawn, inputs, stream)
    if trajectories["rul"].max() == 0:
        return inputs, candidates, drawn, trajectories
    trajectories = trajectories[trajectories["rul"] > 0]
    rul = trajectories["rul"]
    quantiles = np.sort(rul)[[twentieths * rul.size // 20 for twentieths in (1, 10, 19)]]
    median, correction, novelty_widening = quantiles[1], 1.0, 1.0
    if median < math.inf:
        if regressor and "trail" in belief:
            correction, novelty_widening = regressor.correction_factors(
                belief["trail"], inputs.age, quantiles
            )
        early, late = WIDENING_SHARES_OF_LIFE
        lateness = min(max((inputs.age / (inputs.age + median) - early) / (late - early), 0), 1)
        short = inputs.early_short + lateness * (inputs.late_short - inputs.early_short)
        long = inputs.early_long + lateness * (inputs.late_long - inputs.early_long)
        widening = np.where(rul < median, short, long)
        trajectories["rul"] = correction * median * (rul / median) ** (novelty_widening * widening)
    return inputs, candidates, drawn, trajectories


@kernel
def _level_moments(
    candidates: CandidateModels, particles: Floats, weights: Floats, age: float
) -> tuple[float, float]:
    scratch = np.empty(MAX_PARAMETERS)
    total = level_sum = square_sum = 0.0
    for model in range(weights.shape[0]):
        prior, model_particles = curve_prior_of(candidates, model), particles[model]
        for index in range(weights.shape[1]):
            weight = weights[model, index]
            if weight > 1e-6:
                curve = particle_curve(prior, model_particles[:, index], scratch)
                phase = model_particles[FIRST_PHASE, index] + age * curve.inverse_life
                level = wear_at(curve, prior.correction, phase) + model_particles[DEVIATION, index]
                total, level_sum = total + weight, level_sum + weight * level
                square_sum += weight * level * level
    return level_sum / total, max(square_sum / total - (level_sum / total) ** 2, 0.0)


@helper
def _crossing_phase(curve: Curve, correction: Floats, wear: float, low: float) -> float:
    """Return the phase from `low` on at which the curve reaches `wear`, or infinity if none.

    The root is bracketed, and then found by the Illinois method.
    """
    below = wear_at(curve, correction, low) - wear
    if below >= 0:
        return low
    start, high, stride = low, max(1.0, 1.05 * low), 0.05 * max(low, 1.0)
    above = wear_at(curve, correction, high) - wear
    while above < 0:
        if high > _MAX_PHASE:
            return math.inf
        low, below, high = high, above, high + stride
        above, stride = wear_at(curve, correction, high) - wear, 3 * stride
    phase, side = high, 0
    for _ in range(_MAX_SEARCH_STEPS):
        previous, phase = phase, low + (high - low) * below / (below - above)
        if abs(phase - previous) < 1e-3 * (phase - start) and side != 0:
            break
        error = wear_at(curve, correction, phase) - wear
        if error < 0:
            low, below, above, side = phase, error, above / 2 if side < 0 else above, -1
        else:
            high, above, below, side = phase, error, below / 2 if side > 0 else below, 1
    return phase


@helper
def _wander_log_std(inputs: CurveForecastInputs, level: float, rul: float, slope: float) -> float:
    """Return the standard deviation of log RUL that future wander causes.

    `slope` is the wear per tick near the threshold.
    """
    size_now = inputs.wander_floor + max(level - inputs.first_level, 0.0)
    size_at_end = size_now + inputs.failure_level - level
    # Integrate size² over log age, for a size that grows as a power of the age.
    integral = (size_at_end**2 - size_now**2) * size_at_end / (2 * slope * (inputs.age + rul))
    spread = inputs.wander_share * math.sqrt(integral) / (slope * rul)
    return spread if spread < _MAX_LOG_SPREAD else _MAX_LOG_SPREAD


@kernel
def _run_to_failure(
    candidates: CandidateModels,
    models: Ints,
    drawn: Floats,
    inputs: CurveForecastInputs,
    stream: Stream,
) -> _Trajectories:
    """Return a trajectory for each drawn particle, with its time to the threshold."""
    trajectories, scratch = np.empty(models.size, _TRAJECTORY), np.empty(MAX_PARAMETERS)
    for index in range(models.size):
        prior = curve_prior_of(candidates, models[index])
        curve, correction = particle_curve(prior, drawn[:, index], scratch), prior.correction
        phase = drawn[FIRST_PHASE, index] + inputs.age * curve.inverse_life
        deviation = drawn[DEVIATION, index] + inputs.level_std * normal(stream)
        end = _crossing_phase(curve, correction, inputs.failure_level - deviation, phase)
        curve_rul = rul = (end - phase) / curve.inverse_life
        if 0 < curve_rul < math.inf:
            window = _SLOPE_WINDOW_SHARE * (end - phase)
            rise = wear_at(curve, correction, end) - wear_at(curve, correction, end - window)
            level = wear_at(curve, correction, phase) + deviation
            spread = _wander_log_std(inputs, level, curve_rul, rise / window * curve.inverse_life)
            rul *= math.exp(spread * normal(stream))
            if uniform(stream) < candidates.rate_change_probabilities[models[index]]:
                rul *= math.exp(_RATE_CHANGE_LOG_MEAN + _RATE_CHANGE_LOG_STD * normal(stream))
        trajectory = trajectories[index]
        trajectory.model, trajectory.draw = models[index], index
        trajectory.phase, trajectory.deviation = phase, deviation
        trajectory.curve_rul, trajectory.rul = curve_rul, rul
    return trajectories


@kernel
def _levels_ahead(
    candidates: CandidateModels, drawn: Floats, trajectories: _Trajectories, ahead: Floats
) -> Floats:
    """Return the wear at the times ahead, as [trajectory, time].

    Each trajectory follows its curve at the speed that reaches the threshold at its own RUL.
    """
    levels, scratch = np.empty((trajectories.size, ahead.size)), np.empty(MAX_PARAMETERS)
    for index in range(trajectories.size):
        trajectory = trajectories[index]
        prior = curve_prior_of(candidates, int(trajectory.model))
        curve = particle_curve(prior, drawn[:, int(trajectory.draw)], scratch)
        speedup = (
            trajectory.curve_rul / trajectory.rul if 0 < trajectory.curve_rul < math.inf else 1
        )
        for column in range(ahead.size):
            phase = trajectory.phase + curve.inverse_life * speedup * ahead[column]
            levels[index, column] = wear_at(curve, prior.correction, phase) + trajectory.deviation
    return levels
