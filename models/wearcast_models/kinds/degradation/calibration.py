"""Fits a model, then tries it on each past unit as if that unit had not been seen.

A curve that fits well in hindsight can still forecast badly. So the wander is chosen, and the
intervals are widened, by how the forecasts for left-out units turn out. A unit that never failed
takes part by forecasting when it reaches the level at which its record ends.
"""

import math
from collections.abc import Sequence

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kind import History
from wearcast_models.kinds.degradation import forecast
from wearcast_models.kinds.degradation.bank import new_bank, update
from wearcast_models.kinds.degradation.likelihood import VARIANCE_AFTER, WEAR, kalman_gains
from wearcast_models.kinds.degradation.model import (
    DEFAULT_WANDER,
    WIDE_START_STD,
    DegradationModel,
    learned_candidates,
)
from wearcast_models.kinds.degradation.past_units import PastFleet, gather
from wearcast_models.kinds.degradation.points import AGE
from wearcast_models.kinds.degradation.population import Population, learn_population
from wearcast_models.kinds.degradation.settings import DegradationSettings
from wearcast_models.randomness import Stream, new_stream

_WANDER_FACTORS = (1.0, 2.0, 4.0)
_TRIAL_SHARES_OF_LIFE = (0.15, 0.3, 0.45, 0.6, 0.75, 0.9)
_FEWEST_TRIAL_UNITS, _MOST_TRIAL_UNITS = 3, 48
_LEAST_TRIAL_PROGRESS = 0.25
_WIDENING_BOUNDS = (0.8, 3.0)
_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_LONGEST_IN_LIVES = 1e3


def fit_model(histories: Sequence[History], settings: DegradationSettings) -> DegradationModel:
    fleet = gather(histories, settings)
    population = learn_population(fleet)
    progress = np.clip([fleet.progress(unit) for unit in fleet.units], 0, 1)
    noise_variance = np.median([unit.reading_variance for unit in fleet.units])
    model = DegradationModel(
        origin=fleet.origin,
        span=fleet.span,
        start_std=fleet.start_std,
        noise_std=math.sqrt(noise_variance) / abs(fleet.span),
        wander_share=population.wander.share,
        wander_floor=population.wander.floor,
        families=population.priors(),
        # Laplace's rule of succession, where only a unit seen to its end counts in full.
        stranger_weight=1 / (2 + np.sum(progress**2)),
    )
    tried = np.flatnonzero(progress >= _LEAST_TRIAL_PROGRESS)
    if tried.size < _FEWEST_TRIAL_UNITS:
        return model.model_copy(
            update={"wander_share": max(model.wander_share, DEFAULT_WANDER.share)}
        )
    tried = tried[:: math.ceil(tried.size / _MOST_TRIAL_UNITS)]
    outcomes = []
    for factor in _WANDER_FACTORS:
        trial = model.model_copy(update={"wander_share": factor * model.wander_share})
        stream = new_stream(settings.seed, "calibration")
        errors = np.concatenate([_try(trial, fleet, population, unit, stream) for unit in tried])
        widening = _widening(errors, tried.size)
        outcomes.append((_loss(errors, widening), trial.model_copy(update={"widening": widening})))
        print(factor, outcomes[-1][0], widening) if DEBUG else None
    return min(outcomes, key=lambda outcome: outcome[0])[1]


DEBUG = False


def _try(
    model: DegradationModel, fleet: PastFleet, population: Population, unit: int, stream: Stream
) -> Floats:
    """log(forecast quantile / true RUL), with a row per forecast and a column per level."""
    candidates = learned_candidates(model.model_copy(update={"families": population.priors(unit)}))
    observations = fleet.observations(fleet.units[unit], model.wander)
    variances = kalman_gains(observations, WIDE_START_STD)[:, VARIANCE_AFTER]
    life, bank = observations[-1, AGE], new_bank(candidates, stream)
    counts = observations[:, AGE].searchsorted(life * np.array(_TRIAL_SHARES_OF_LIFE), "right")
    horizon, applied, errors = _LONGEST_IN_LIVES * life, 0, []
    for count in np.unique(counts[counts > 0]).tolist():
        update(bank, candidates, observations[:count], applied, stream)
        applied, age = count, observations[count - 1, AGE]
        outlook = forecast.Outlook(
            age,
            0.0,
            math.sqrt(variances[count - 1]),
            observations[0, WEAR],
            population.last_level(unit),
            *model.wander,
            1.0,
            horizon,
            model.origin,
            model.span,
        )
        rul = forecast.predict(forecast.make_belief(bank, candidates, outlook), stream)
        quantiles = np.interp(_LEVELS, rul.cumulative, rul.edges, right=horizon)
        errors.append(np.log(np.maximum(quantiles / (life - age), 1 / _LONGEST_IN_LIVES)))
    return np.reshape(errors, (-1, _LEVELS.size))


def _widening(errors: Floats, units: int) -> float:
    """The stretch at which the 90% interval holds 90% of the trials, and more if they are few."""
    median = errors[:, _LEVELS.size // 2]
    reach = np.where(median > 0, median - errors[:, 0], errors[:, -1] - median)
    needed = np.abs(median) / np.maximum(reach, 1e-9)
    found = np.quantile(needed, min(0.9 * (1 + 1 / units), 1.0))
    # A handful of lucky trials is no ground for narrowing.
    least = 1 - (1 - _WIDENING_BOUNDS[0]) * units / (units + 10)
    return float(np.clip(found, least, _WIDENING_BOUNDS[1]))


def _loss(errors: Floats, widening: float) -> float:
    """The pinball loss, which is least for quantiles that are both honest and close together."""
    median = errors[:, [_LEVELS.size // 2]]
    widened = median + widening * (errors - median)
    return float(np.mean(widened * ((widened > 0) - _LEVELS)))
