"""Fits curves to the rise in temperature before past failures, as priors for future faults."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from wearcast_models.arrays import Floats
from wearcast_models.kinds.bearing.life import fault_filter, growth
from wearcast_models.settings import DAY_S, Strict

_MAX_LEARNED_CURVES = 4
_MIN_DAYS_OF_FAULT = 10
_MIN_SIGMAS = 4.0
# The next failure is assumed to resemble a past one this closely: in each shape parameter, and in
# the log of its life.
_LEARNED_HALF_WIDTH = 0.3
_LEARNED_LIFE_LOG_STD = 0.3
_SHAPE = slice(growth.EARLY_SHARE, growth.KNEE + 1)


class PastFailure(Strict):
    """Stores in a model file the curve that best fits the rise in excess before one failure."""

    asset: str
    family: growth.Family
    life_days: float = Field(gt=0)
    # The parameters from `growth.EARLY_SHARE` to `growth.KNEE`, each from 0 to 1.
    shape: tuple[float, float, float, float]
    # This is stored only so that the user can choose the hazard zone from experience.
    excess_at_failure_k: float


def candidates_with_failures(failures: Sequence[PastFailure]) -> Floats:
    """Return the default priors on a fault's growth, with rows added for the last few `failures`.

    The added rows have a total prior weight of 1, against about 1.3 for the defaults.
    """
    rows, failures = list(growth.default_candidates()), failures[-_MAX_LEARNED_CURVES:]
    for failure in failures:
        lows, highs = np.zeros(growth.PARAMETERS), np.ones(growth.PARAMETERS)
        lows[_SHAPE] = np.clip(np.subtract(failure.shape, _LEARNED_HALF_WIDTH), 0, 1)
        highs[_SHAPE] = np.clip(np.add(failure.shape, _LEARNED_HALF_WIDTH), 0, 1)
        family_and_weight = growth.FAMILIES.index(failure.family), 1 / len(failures)
        rows.append(
            np.r_[family_and_weight, failure.life_days * DAY_S, _LEARNED_LIFE_LOG_STD, lows, highs]
        )
    return np.array(rows)


def fit_failure(asset: str, history: Floats) -> PastFailure | None:
    """Fit a growth curve, by maximum likelihood, to the excess temperature before one failure.

    `history` has about a row a day of (time, smoothed excess, its standard deviation), and ends at
    the failure. Return None if it is too short, or if its last excess is not clearly above normal.
    """
    from scipy.optimize import differential_evolution

    if len(history) < _MIN_DAYS_OF_FAULT:
        return None
    time, excess_k, std_k = history[-1]
    if excess_k < _MIN_SIGMAS * std_k:
        return None
    history = history - (time, 0, 0)

    def negative_log_likelihood(parameters: Floats, family: int) -> float:
        return -fault_filter.log_likelihood(history, 0, len(history) - 1, family, parameters.copy())

    bounds = [(0.0, 1.0)] * growth.PARAMETERS
    bounds[growth.AGE] = (0.5, 1.0)
    results = [
        differential_evolution(
            negative_log_likelihood, bounds, args=(family,), seed=0, maxiter=80, polish=False
        )
        for family in range(growth.FAMILIES.index("stalled"))
    ]
    family = int(np.argmin([result.fun for result in results]))
    best = results[family].x
    return PastFailure(
        asset=asset,
        family=growth.FAMILIES[family],
        life_days=growth.life_s(best[growth.LIFE]) / DAY_S,
        shape=best[_SHAPE].tolist(),
        excess_at_failure_k=excess_k,
    )
