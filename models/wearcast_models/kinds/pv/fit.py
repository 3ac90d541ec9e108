"""Fits priors on early settling, loss curve shape and life to past PV modules, failed or not.

Settling is the small gain or loss of power on first exposure to light. A few tests of one module
cannot tell an early gain from a late bend. So the modules are pooled, as in empirical Bayes: each
is fitted with the population as its prior, and the population is estimated again from those fits.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kind import History, ModelError
from wearcast_models.kinds.pv import corrosion, performance
from wearcast_models.kinds.pv.prior import LAB_LOG_SHAPE_STD, LAB_SHAPE
from wearcast_models.kinds.pv.settings import SETTLING_STD, PvModel, PvSettings

# A module needs readings at one more age than a curve has parameters. The minimum noise is the
# repeatability of a good flash tester.
_MIN_TIMES, _MIN_NOISE = 4, 0.002
_POOLING_ROUNDS = 5
_CLEAR_LOSS_SIGMAS = 3.0
# A few modules cannot show the spread of a whole make, so this wide prior counts as one module.
_LOG_LIFE_STD = 0.7
_MAX_LOG_LIFE_OVER_AGE = math.log(30.0)


def fit_model(histories: Sequence[History], settings: PvSettings) -> PvModel:
    """Fit a prior on the curve of power loss against age to the histories of past PV modules.

    Modules with readings at too few ages are left out. Raise `ModelError` if none is left, or if
    none has clearly lost power.
    """
    features = [_features(history, settings) for history in histories]
    features = [rows for rows in features if len({*rows["age"]} - {0}) >= _MIN_TIMES]
    if not features:
        raise ModelError(
            f"fitting needs a module with readings at {_MIN_TIMES} or more times, or weeks of "
            "field data. `wearcast run` also works with no model."
        )
    shape, settling = (math.log(LAB_SHAPE), LAB_LOG_SHAPE_STD), (0.0, SETTLING_STD)
    for _ in range(_POOLING_ROUNDS):
        curves = [_fit_curve(rows, shape, settling) for rows in features]
        log_ages, log_hazards, log_shapes, offsets, noises = np.array(curves).T
        is_clear = np.exp(log_hazards) > _CLEAR_LOSS_SIGMAS * noises
        if not is_clear.any():
            raise ModelError(
                "no module has lost clearly more power than its readings scatter by, so there is "
                "no curve to learn. Use `wearcast run` with no model."
            )
        shape = _population_moments(log_shapes[is_clear], LAB_LOG_SHAPE_STD)
        settling = _population_moments(offsets, SETTLING_STD)
    reference = float(np.median(log_hazards[is_clear]))
    # Modules that barely degraded count too, as long lives. Otherwise lives would be biased short.
    log_lives_over_age = np.minimum(
        (reference - log_hazards) / np.exp(log_shapes), _MAX_LOG_LIFE_OVER_AGE
    )
    log_life, log_life_std = _population_moments(log_ages + log_lives_over_age, _LOG_LIFE_STD)
    return PvModel(
        modules=len(curves),
        reference_loss=-math.expm1(-math.exp(reference)),
        median_life=math.exp(log_life),
        log_life_std=log_life_std,
        median_shape=math.exp(shape[0]),
        log_shape_std=shape[1],
        settling=settling[0],
        settling_std=settling[1],
        is_in_cycles=settings.time_unit == "cycle",
    )


def _features(history: History, settings: PvSettings) -> Any:
    state = performance.new_conditioner(settings.initial_age)
    rows = performance.to_features(state, settings.temperature_coefficient, history.rows)
    features = rows.view(performance.FEATURE)[:, 0]
    return features[~np.isnan(features["loss"])]


def _fit_curve(
    features: Any, shape: tuple[float, float], settling: tuple[float, float]
) -> tuple[float, ...]:
    """Fit one module's loss curve by least squares, under normal priors.

    `shape` and `settling` are each a prior's mean and standard deviation, the first in logarithms.
    Return the log of the last age, log H at that age, the log shape, the settling and the noise.
    """
    from scipy.optimize import least_squares

    first_age, features = features["age"][0], features[features["age"] > 0]
    ages, losses = features["age"], features["loss"]
    shares = ages / ages[-1]
    # A loss measured against the first reading leaves out what was lost before it.
    unseen_share = first_age / ages[-1] * (features["source"][0] != performance.GIVEN_LOSS)

    def errors(parameters: Floats) -> Floats:
        rise = shares ** np.exp(parameters[1]) - unseen_share ** np.exp(parameters[1])
        return np.asarray(-np.expm1(-parameters[2] - np.exp(parameters[0]) * rise) - losses)

    def residuals(parameters: Floats, noise: float) -> Floats:
        prior_residuals = [
            (parameters[1] - shape[0]) / shape[1],
            (parameters[2] - settling[0]) / settling[1],
        ]
        return np.concatenate((errors(parameters) / noise, prior_residuals))

    lower, upper = [-12, corrosion.MIN_LOG_SHAPE, -1], [1.6, corrosion.MAX_LOG_SHAPE, 1]
    parameters = np.array([math.log(np.clip(losses[-1], 0.01, 1)), shape[0], 0.0])
    noise = _MIN_NOISE
    for _ in range(2):
        parameters = least_squares(residuals, parameters, bounds=(lower, upper), args=(noise,)).x
        noise = max(math.sqrt(np.sum(errors(parameters) ** 2) / max(ages.size - 3, 1)), _MIN_NOISE)
    return math.log(ages[-1]), *parameters, noise


def _population_moments(values: Floats, wide_std: float) -> tuple[float, float]:
    """Return the mean of the values, and the standard deviation to expect of one more module."""
    count, mean = values.size, float(values.mean())
    variance = (float(np.sum((values - mean) ** 2)) + wide_std**2) / count
    return mean, math.sqrt(variance * (1 + 1 / count))
