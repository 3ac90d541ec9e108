"""Fits and ranks the models that predict a part's healthy temperature from its other sensors.

Each listed combination of loads and temperatures that the sensors allow is fitted by weighted ridge
regression. The models are ranked by the cross-validated RMS of their smoothed residuals.
"""

import math
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.kinds.bearing.normal import static
from wearcast_models.kinds.bearing.normal.modes import indicator_range
from wearcast_models.kinds.bearing.normal.residuals import FOLDS, indicator_scatter_k
from wearcast_models.kinds.bearing.settings import (
    AMBIENT,
    BRAKE_TEMPERATURE,
    NACELLE,
    POWER,
    REFERENCE,
    RPM,
    TEMPERATURE,
    TIME,
    IndicatorModes,
)
from wearcast_models.settings import HOUR_S

_LOAD_SETS = ((RPM, POWER), (POWER,), (RPM,))
_THERMAL_SETS = (
    (AMBIENT,),
    (AMBIENT, REFERENCE),
    (AMBIENT, NACELLE),
    (AMBIENT, BRAKE_TEMPERATURE),
    (NACELLE,),
    (REFERENCE,),
)
# A neighbour's sensor can fail, and a fault can heat it too. So a model that uses one must have
# less scatter by this factor.
_NEIGHBOUR_PENALTY = 1.15
# The nacelle's vents and heaters follow the season, which cross-validation on one baseline misses.
_NACELLE_PENALTY = 1.3
_TOP_QUANTILE = 0.98
# The low quantile is above 0, so that one outage in the baseline does not make gaps seem normal.
_RANGE_QUANTILES = (0.02, 1.0)
# The ridge penalty acts as if each weight had been observed to be 0 for this long. That is a prior
# of about 10 K, given errors of 1 K that last a day.
_RIDGE_S = 0.3 * HOUR_S
_MIN_OPERATING_S = 12 * HOUR_S
# Samples that are closer than this are nearly redundant, so they are thinned.
_SPACING_S = 0.5 * HOUR_S


class _FittedModel(NamedTuple):
    """Holds a temperature regression on one set of inputs, and the held-out error that ranks it."""

    penalised_scatter_k: float
    input_mask: int
    scatter_k: float
    intercept_k: float
    weights: Floats


def fit_static_models(
    samples: Rows, usable_columns: list[int], modes: IndicatorModes
) -> static.StaticModels | None:
    """Fit linear temperature models on preset combinations of the usable inputs, and rank them.

    `modes` chooses the rotor speeds or powers at which samples count. A model that needs all the
    inputs of a better one is dropped. Return None if the samples do not suffice for any model.
    """
    described = [_describe_load(samples, column, usable_columns, modes) for column in (RPM, POWER)]
    loads = static.LOAD_FIELDS.pad(np.array(described))
    smoothed, steps_s = static.smooth(samples, loads, static.new_smoothed_inputs())
    operating_s = static.sample_weights(samples, smoothed, loads) * steps_s
    stride = max(round(_SPACING_S / float(np.median(steps_s))), 1)
    used = np.flatnonzero((operating_s > 0) & np.isfinite(samples[:, TEMPERATURE]))[::stride]
    samples, smoothed, operating_s = samples[used], smoothed[used], stride * operating_s[used]
    choices = [(*load, *thermal) for load in _LOAD_SETS for thermal in _THERMAL_SETS]
    possible = (
        columns for columns in (*choices, (REFERENCE,)) if set(columns) <= set(usable_columns)
    )
    fits = filter(
        None, (_fit_one_model(samples, smoothed, operating_s, columns) for columns in possible)
    )
    kept: list[_FittedModel] = []
    for fit in sorted(fits, key=lambda fit: fit.penalised_scatter_k):
        # A model that needs all the inputs of a better one would never be used.
        if all(better.input_mask & ~fit.input_mask for better in kept):
            kept.append(fit)
    if not kept:
        return None
    ranges = np.quantile(smoothed[:, : static.RANGE_CHECKED_SERIES], _RANGE_QUANTILES, axis=0)
    # Better coverage than the baseline had is not extrapolation.
    ranges[1, static.COVERAGE_SERIES] = 1
    summaries = [(fit.input_mask, fit.scatter_k, fit.intercept_k) for fit in kept]
    models = static.MODEL_FIELDS.pad(np.array(summaries))
    return static.StaticModels(loads, ranges, models, np.array([fit.weights for fit in kept]))


def ranking_penalty(input_mask: int) -> float:
    """Return the factor on a model's error that ranks it lower if it uses a nearby temperature.

    `input_mask` has a bit set for each column of the readings that the model needs.
    """
    if input_mask >> NACELLE & 1:
        return _NACELLE_PENALTY
    return _NEIGHBOUR_PENALTY if input_mask & static.NEIGHBOUR_MASK else 1.0


def _describe_load(
    samples: Rows, column: int, usable_columns: list[int], modes: IndicatorModes
) -> tuple[float, float, float]:
    """Return the fields of a `static.LOAD` row for one column of load."""
    rise_k = samples[:, TEMPERATURE] - samples[:, AMBIENT]
    known = np.isfinite(samples[:, column] + rise_k)
    top = (
        float(np.quantile(samples[known, column], _TOP_QUANTILE)) if column in usable_columns else 0
    )
    if top <= 0:
        return math.nan, -math.inf, math.inf
    return top, *indicator_range(samples[known, column].clip(0, top), rise_k[known], modes)


def _fit_one_model(
    samples: Rows, smoothed: Floats, operating_s: Floats, columns: tuple[int, ...]
) -> _FittedModel | None:
    """Fit a ridge regression on these columns, and cross-validate it on contiguous folds."""
    rows = np.flatnonzero(np.isfinite(samples[:, columns]).all(axis=1))
    operating_s, temperature = operating_s[rows], samples[rows, TEMPERATURE]
    if operating_s.sum() < _MIN_OPERATING_S or rows.size < FOLDS:
        return None
    is_used = np.isin(static.SOURCE_COLUMNS, (TIME, *columns))
    series = smoothed[rows][:, is_used].reshape(rows.size, -1)
    design = np.column_stack((np.ones(rows.size), series))
    ridge = np.diag([0, *[_RIDGE_S] * series.shape[1]])
    folds = np.array_split(np.arange(rows.size), FOLDS)
    weighted = [design[fold].T * operating_s[fold] for fold in folds]
    grams = np.array(
        [transposed @ design[fold] for transposed, fold in zip(weighted, folds, strict=True)]
    )
    sums = np.array(
        [transposed @ temperature[fold] for transposed, fold in zip(weighted, folds, strict=True)]
    )
    gram, total = grams.sum(axis=0) + ridge, sums.sum(axis=0)
    fold_solutions = np.linalg.solve(gram - grams, (total - sums)[..., None])[..., 0]
    expected = np.concatenate(
        [design[fold] @ solved for fold, solved in zip(folds, fold_solutions, strict=True)]
    )
    scatter_k = indicator_scatter_k(temperature - expected, operating_s)
    solution, weights = np.linalg.solve(gram, total), np.zeros(smoothed.shape[1:])
    weights[is_used] = solution[1:].reshape(-1, weights.shape[1])
    input_mask = sum(1 << column for column in columns)
    return _FittedModel(
        scatter_k * ranking_penalty(input_mask), input_mask, scatter_k, solution[0], weights
    )
