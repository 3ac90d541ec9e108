"""Fits a degradation model to past assets, and calibrates it by leave-one-out forecasts.

A curve that fits well in hindsight can still forecast badly. So each past unit is forecast at
several ages with priors that leave it out. Each such forecast is a trial. The trials choose the
size of the wander (a unit's random drift off its curve) and the widening of the intervals. A unit
that never failed takes part too: its trials forecast when it reaches the level at which its history
ends.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kind import History
from wearcast_models.kinds.degradation import forecast, precedents
from wearcast_models.kinds.degradation.bank import CurveBank, new_bank, update_bank
from wearcast_models.kinds.degradation.likelihood import Observations, kalman_gains
from wearcast_models.kinds.degradation.model import (
    DEFAULT_WANDER,
    WIDE_START_STD,
    CandidateModels,
    DegradationModel,
    Widening,
    learned_candidates,
)
from wearcast_models.kinds.degradation.past_units import PastFleet, condense_histories
from wearcast_models.kinds.degradation.population import Population, fit_population
from wearcast_models.kinds.degradation.settings import DegradationSettings
from wearcast_models.randomness import Stream, new_stream

# These multiples of the maximum-likelihood wander are tried. The middle one is used when there are
# too few units to choose.
_WANDER_FACTORS = (1.0, 2.0, 4.0)
_TRIAL_SHARES_OF_LIFE = (0.15, 0.35, 0.55, 0.7, 0.82, 0.92)
# More trial units than the maximum would only slow the fit.
_MIN_TRIAL_UNITS, _MAX_TRIAL_UNITS = 3, 48
# A unit that wore less than this has no end to forecast.
_MIN_TRIAL_PROGRESS = 0.25
# However many past units there are, they say nothing of wear that none of them reached. The wide
# priors get at least this fraction of that unseen wear as their weight.
_ATYPICAL_WEIGHT_PER_UNSEEN_WEAR = 1 / 3
_MAX_WIDENING = 3.0
# Narrowing an interval takes evidence. Half of the maximum is allowed with this many units.
_MAX_NARROWING, _UNITS_FOR_HALF_NARROWING = 0.4, 40
# Precedents, the past forecasts whose errors correct new ones, are taken at ages that span the
# whole life.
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
# Precedents need enough nearly complete lives to leave one out.
_MIN_PRECEDENT_UNITS, _MIN_PRECEDENT_PROGRESS = 12, 0.8
_QUANTILE_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_MEDIAN_INDEX = 2
_HORIZON_IN_LIVES = 1e3


def fit_model(histories: Sequence[History], settings: DegradationSettings) -> DegradationModel:
    """Fit a degradation model to past assets, and calibrate its intervals if 3 or more have worn.

    Raises `ModelError` if the histories are too short or do not head towards the threshold.
    """
    fleet = condense_histories(histories, settings)
    population = fit_population(fleet)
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
        # This is Laplace's rule of succession. Only a unit seen to its end counts in full.
        stranger_weight=max(
            1 / (2 + np.sum(progress**2)), (1 - progress.max()) * _ATYPICAL_WEIGHT_PER_UNSEEN_WEAR
        ),
    )
    trial_units = np.flatnonzero(progress >= _MIN_TRIAL_PROGRESS).tolist()
    if len(trial_units) < _MIN_TRIAL_UNITS:
        share = max(_WANDER_FACTORS[1] * model.wander_share, DEFAULT_WANDER.share)
        return model.model_copy(update={"wander_share": share})
    trial_units = trial_units[:: math.ceil(len(trial_units) / _MAX_TRIAL_UNITS)]
    outcomes = []
    for factor in _WANDER_FACTORS:
        trial_model = model.model_copy(update={"wander_share": factor * model.wander_share})
        stream = new_stream(settings.seed, "calibration")
        trials = [
            trial
            for unit in trial_units
            for trial in _leave_one_out_trials(trial_model, fleet, population, unit, stream)
        ]
        outcomes.append(_fit_widening(trial_model, trials, len(trial_units)))
    model = min(outcomes, key=lambda outcome: outcome[0])[1]
    complete_units = [unit for unit in trial_units if progress[unit] >= _MIN_PRECEDENT_PROGRESS]
    if len(complete_units) < _MIN_PRECEDENT_UNITS:
        return model
    return _with_precedents(model, fleet, population, complete_units, stream)


class _Trial(NamedTuple):
    """Records the errors of one RUL forecast for a past asset that was left out of the fit."""

    share_of_life: float
    # log(forecast quantile / true RUL), at each of `_QUANTILE_LEVELS`.
    errors: Floats


def _leave_one_out_trials(
    model: DegradationModel, fleet: PastFleet, population: Population, unit: int, stream: Stream
) -> Iterator[_Trial]:
    """Forecast one past unit at several ages, with priors learned from the other units."""
    candidates = learned_candidates(model.model_copy(update={"families": population.priors(unit)}))
    observations = fleet.observations(fleet.units[unit], model.wander)
    life, bank, applied = fleet.units[unit].age, new_bank(candidates, stream), 0
    counts = observations["age"].searchsorted(life * np.array(_TRIAL_SHARES_OF_LIFE), "right")
    for count in np.unique(counts[counts > 0]).tolist():
        so_far = observations[:count]
        update_bank(bank, candidates, so_far, applied, stream)
        applied, inputs = count, _forecast_inputs(model, so_far, population.last_level(unit), life)
        yield _run_trial(bank, candidates, inputs, life, stream)


def _with_precedents(
    model: DegradationModel,
    fleet: PastFleet,
    population: Population,
    units: list[int],
    stream: Stream,
) -> DegradationModel:
    """Return the model with precedents from `units`, and with its widening fitted again.

    The new widening is fitted to the trials as corrected by the other units' precedents.
    """
    trials, features, owners = [], [], []
    for unit in units:
        priors, life = population.priors(unit), fleet.units[unit].age
        candidates = learned_candidates(model.model_copy(update={"families": priors}))
        for earlier in (
            fleet.units[unit].at_age(share * life) for share in _PRECEDENT_SHARES_OF_LIFE
        ):
            if earlier is None or earlier.age >= life:
                continue
            observations = fleet.observations(earlier, model.wander)
            bank = new_bank(candidates, stream)
            update_bank(bank, candidates, observations, 0, stream)
            inputs = _forecast_inputs(model, observations, population.last_level(unit), life)
            trials.append(_run_trial(bank, candidates, inputs, life, stream))
            rul = np.exp(trials[-1].errors[::2]) * (life - earlier.age)
            profile = precedents.wear_profile(earlier.points, fleet.origin, fleet.span)
            features.append(precedents.precedent_features(profile, earlier.age, rul))
            owners.append(unit)
    if len(set(owners)) < _MIN_PRECEDENT_UNITS:
        return model
    errors = -np.array([trial.errors[_MEDIAN_INDEX] for trial in trials])
    stored, shifts = precedents.fit_precedents(np.array(features), errors, np.array(owners))
    trials = [
        trial._replace(errors=trial.errors + shift)
        for trial, shift in zip(trials, shifts, strict=True)
    ]
    return _fit_widening(model.model_copy(update={"precedents": stored}), trials, len(units))[1]


def _forecast_inputs(
    model: DegradationModel, observations: Observations, failure_level: float, life: float
) -> forecast.CurveForecastInputs:
    std = math.sqrt(kalman_gains(observations, WIDE_START_STD)["variance_after"][-1])
    levels, horizon = (observations["wear"][0], failure_level), _HORIZON_IN_LIVES * life
    return forecast.CurveForecastInputs(
        observations["age"][-1], 0.0, std, *levels, *model.wander, horizon
    )


def _run_trial(
    bank: CurveBank,
    candidates: CandidateModels,
    inputs: forecast.CurveForecastInputs,
    life: float,
    stream: Stream,
) -> _Trial:
    rul = forecast.predict(forecast.make_belief(bank, candidates, inputs), stream)
    quantiles = np.interp(_QUANTILE_LEVELS, rul.cumulative, rul.edges, right=inputs.horizon)
    ratios = np.maximum(quantiles / (life - inputs.age), 1 / _HORIZON_IN_LIVES)
    return _Trial(inputs.age / life, np.log(ratios))


def _fit_widening(
    model: DegradationModel, trials: list[_Trial], unit_count: int
) -> tuple[float, DegradationModel]:
    """Fit the widening to the trials. Return its pinball loss and the widened model.

    The pinball loss is lowest for quantiles that are both calibrated and sharp.
    """
    shares = np.array([trial.share_of_life for trial in trials])
    errors = np.reshape([trial.errors for trial in trials], (-1, _QUANTILE_LEVELS.size))
    is_late = shares > np.mean(forecast.WIDENING_SHARES_OF_LIFE)
    early = _widening_factors(errors[~is_late], unit_count)
    late = _widening_factors(errors[is_late], unit_count)
    sides = (np.arange(_QUANTILE_LEVELS.size) > _MEDIAN_INDEX).astype(int)
    median = errors[:, [_MEDIAN_INDEX]]
    widened = median + np.where(is_late[:, None], late, early)[:, sides] * (errors - median)
    loss = float(np.sum(widened * ((widened > 0) - _QUANTILE_LEVELS)))
    widening = Widening(
        early_short=early[0], early_long=early[1], late_short=late[0], late_long=late[1]
    )
    return loss, model.model_copy(update={"widening": widening})


def _widening_factors(errors: Floats, unit_count: int) -> tuple[float, float]:
    """Return the factors on the short and long side that leave 5% of the trials beyond each.

    The short side is never narrowed, because people plan by it.
    """
    if not errors.size:
        return 1.0, 1.0
    median = errors[:, _MEDIAN_INDEX]
    level = min(_QUANTILE_LEVELS[-1] * (1 + 1 / len(errors)), 1.0)
    short = np.quantile(median / np.maximum(median - errors[:, 0], 1e-9), level)
    long = np.quantile(-median / np.maximum(errors[:, -1] - median, 1e-9), level)
    min_long = 1 - _MAX_NARROWING * unit_count / (unit_count + _UNITS_FOR_HALF_NARROWING)
    return float(np.clip(short, 1, _MAX_WIDENING)), float(np.clip(long, min_long, _MAX_WIDENING))
