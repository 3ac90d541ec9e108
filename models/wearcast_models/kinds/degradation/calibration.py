"""Fits a model, then tries it on each past unit as if that unit had not been seen.

A curve that fits well in hindsight can still forecast badly. So the wander is chosen, and the
intervals are widened, by how the forecasts for left-out units turn out. A unit that never failed
takes part by forecasting when it reaches the level at which its record ends.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kind import History
from wearcast_models.kinds.degradation import forecast, precedents
from wearcast_models.kinds.degradation.bank import Bank, new_bank, update
from wearcast_models.kinds.degradation.likelihood import Observations, kalman_gains
from wearcast_models.kinds.degradation.model import (
    DEFAULT_WANDER,
    WIDE_START_STD,
    Candidates,
    DegradationModel,
    Widening,
    learned_candidates,
)
from wearcast_models.kinds.degradation.past_units import PastFleet, gather
from wearcast_models.kinds.degradation.population import Population, learn_population
from wearcast_models.kinds.degradation.settings import DegradationSettings
from wearcast_models.randomness import Stream, new_stream

# Times the most likely wander. The middle one serves where there are too few units to choose.
_WANDER_FACTORS = (1.0, 2.0, 4.0)
_TRIAL_SHARES_OF_LIFE = (0.15, 0.35, 0.55, 0.7, 0.82, 0.92)
# More units would only slow the fit; and one that barely wore has no end to forecast.
_FEWEST_TRIAL_UNITS, _MAX_TRIAL_UNITS = 3, 48
_MIN_TRIAL_PROGRESS = 0.25
# No number of units shows the part of the way that none went. This share of it goes to wide priors.
_UNSEEN_STRANGERS = 1 / 3
_MAX_WIDENING = 3.0
# Narrowing takes evidence: half of this is allowed with so many units.
_MAX_NARROWING, _UNITS_FOR_HALF_OF_IT = 0.4, 40
# Precedents span the whole life, and come from enough whole lives to leave one out.
_PRECEDENT_SHARES_OF_LIFE = (
    0.03,
    0.1,
    0.17,
    0.25,
    0.33,
    0.41,
    0.5,
    0.58,
    0.66,
    0.75,
    0.83,
    0.9,
    0.96,
)
_FEWEST_PRECEDENT_UNITS, _MIN_PRECEDENT_PROGRESS = 12, 0.8
_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_MEDIAN = 2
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
        stranger_weight=max(
            1 / (2 + np.sum(progress**2)), (1 - progress.max()) * _UNSEEN_STRANGERS
        ),
    )
    tried = np.flatnonzero(progress >= _MIN_TRIAL_PROGRESS).tolist()
    if len(tried) < _FEWEST_TRIAL_UNITS:
        share = max(_WANDER_FACTORS[1] * model.wander_share, DEFAULT_WANDER.share)
        return model.model_copy(update={"wander_share": share})
    tried = tried[:: math.ceil(len(tried) / _MAX_TRIAL_UNITS)]
    outcomes = []
    for factor in _WANDER_FACTORS:
        trial = model.model_copy(update={"wander_share": factor * model.wander_share})
        stream = new_stream(settings.seed, "calibration")
        trials = [each for unit in tried for each in _try(trial, fleet, population, unit, stream)]
        outcomes.append(_widen(trial, trials, len(tried)))
    model = min(outcomes, key=lambda outcome: outcome[0])[1]
    whole = [unit for unit in tried if progress[unit] >= _MIN_PRECEDENT_PROGRESS]
    if len(whole) < _FEWEST_PRECEDENT_UNITS:
        return model
    return _with_precedents(model, fleet, population, whole, stream)


class _Trial(NamedTuple):
    share_of_life: float
    # log(forecast quantile / true RUL), at each of `_LEVELS`.
    errors: Floats


def _try(
    model: DegradationModel, fleet: PastFleet, population: Population, unit: int, stream: Stream
) -> Iterator[_Trial]:
    candidates = learned_candidates(model.model_copy(update={"families": population.priors(unit)}))
    observations = fleet.observations(fleet.units[unit], model.wander)
    life, bank, applied = fleet.units[unit].age, new_bank(candidates, stream), 0
    counts = observations["age"].searchsorted(life * np.array(_TRIAL_SHARES_OF_LIFE), "right")
    for count in np.unique(counts[counts > 0]).tolist():
        seen = observations[:count]
        update(bank, candidates, seen, applied, stream)
        applied, outlook = count, _outlook(model, seen, population.last_level(unit), life)
        yield _trial(bank, candidates, outlook, life, stream)


def _with_precedents(
    model: DegradationModel,
    fleet: PastFleet,
    population: Population,
    units: list[int],
    stream: Stream,
) -> DegradationModel:
    """The intervals are widened anew, by the trials as the other units' precedents correct them."""
    trials, traits, owners = [], [], []
    for unit in units:
        priors, life = population.priors(unit), fleet.units[unit].age
        candidates = learned_candidates(model.model_copy(update={"families": priors}))
        for then in (fleet.units[unit].at_age(share * life) for share in _PRECEDENT_SHARES_OF_LIFE):
            if then is None or then.age >= life:
                continue
            seen, bank = fleet.observations(then, model.wander), new_bank(candidates, stream)
            update(bank, candidates, seen, 0, stream)
            outlook = _outlook(model, seen, population.last_level(unit), life)
            trials.append(_trial(bank, candidates, outlook, life, stream))
            rul = np.exp(trials[-1].errors[::2]) * (life - then.age)
            trail = precedents.trail_of(then.points, fleet.origin, fleet.span)
            traits.append(precedents.traits_of(trail, then.age, rul))
            owners.append(unit)
    if len(set(owners)) < _FEWEST_PRECEDENT_UNITS:
        return model
    errors = -np.array([trial.errors[_MEDIAN] for trial in trials])
    stored, shifts = precedents.learn(np.array(traits), errors, np.array(owners))
    trials = [t._replace(errors=t.errors + shift) for t, shift in zip(trials, shifts, strict=True)]
    return _widen(model.model_copy(update={"precedents": stored}), trials, len(units))[1]


def _outlook(
    model: DegradationModel, seen: Observations, failure_level: float, life: float
) -> forecast.Outlook:
    std = math.sqrt(kalman_gains(seen, WIDE_START_STD)["variance_after"][-1])
    levels, horizon = (seen["wear"][0], failure_level), _LONGEST_IN_LIVES * life
    return forecast.Outlook(seen["age"][-1], 0.0, std, *levels, *model.wander, horizon)


def _trial(
    bank: Bank, candidates: Candidates, outlook: forecast.Outlook, life: float, stream: Stream
) -> _Trial:
    rul = forecast.predict(forecast.make_belief(bank, candidates, outlook), stream)
    quantiles = np.interp(_LEVELS, rul.cumulative, rul.edges, right=outlook.horizon)
    ratios = np.maximum(quantiles / (life - outlook.age), 1 / _LONGEST_IN_LIVES)
    return _Trial(outlook.age / life, np.log(ratios))


def _widen(
    model: DegradationModel, trials: list[_Trial], units: int
) -> tuple[float, DegradationModel]:
    """The widened model, after its pinball loss: least for quantiles both honest and close."""
    shares = np.array([trial.share_of_life for trial in trials])
    errors = np.reshape([trial.errors for trial in trials], (-1, _LEVELS.size))
    is_late = shares > np.mean(forecast.WIDENING_SHARES_OF_LIFE)
    early, late = _stretches(errors[~is_late], units), _stretches(errors[is_late], units)
    sides = (np.arange(_LEVELS.size) > _MEDIAN).astype(int)
    median = errors[:, [_MEDIAN]]
    widened = median + np.where(is_late[:, None], late, early)[:, sides] * (errors - median)
    loss = float(np.sum(widened * ((widened > 0) - _LEVELS)))
    widening = Widening(
        early_short=early[0], early_long=early[1], late_short=late[0], late_long=late[1]
    )
    return loss, model.model_copy(update={"widening": widening})


def _stretches(errors: Floats, units: int) -> tuple[float, float]:
    """Those of the short and the long side at which 5% of the trials fall outside each.

    The short side is never narrowed: it is the one that people plan by.
    """
    if not errors.size:
        return 1.0, 1.0
    median = errors[:, _MEDIAN]
    level = min(_LEVELS[-1] * (1 + 1 / len(errors)), 1.0)
    short = np.quantile(median / np.maximum(median - errors[:, 0], 1e-9), level)
    long = np.quantile(-median / np.maximum(errors[:, -1] - median, 1e-9), level)
    least = 1 - _MAX_NARROWING * units / (units + _UNITS_FOR_HALF_OF_IT)
    return float(np.clip(short, 1, _MAX_WIDENING)), float(np.clip(long, least, _MAX_WIDENING))
