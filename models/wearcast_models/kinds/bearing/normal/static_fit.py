"""Fits every static model that a baseline's sensors allow, and ranks them on left-out data."""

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
# A neighbour can fail, and can share the part's fault, so a model must gain this much by it.
_NEIGHBOUR_HANDICAP = 1.15
# The nacelle's vents and heaters follow the season, which no fold of one baseline shows.
_NACELLE_HANDICAP = 1.3
_TOP_QUANTILE = 0.98
# One outage in the baseline does not make gaps familiar.
_RANGE_QUANTILES = (0.02, 1.0)
# As if each weight had been seen to be 0 for this long: a prior of some 10 K, beside errors of
# 1 K that last a day.
_RIDGE_S = 0.3 * HOUR_S
_MIN_OPERATED_S = 12 * HOUR_S
# Samples closer than this say nearly the same.
_SPACING_S = 0.5 * HOUR_S


class _Fit(NamedTuple):
    rank: float
    needs_mask: int
    scatter_k: float
    intercept_k: float
    weights: Floats


def fit_statics(samples: Rows, present: list[int], modes: IndicatorModes) -> static.Statics | None:
    """`present` are the columns that are worth using. None where the samples do not suffice."""
    loads = np.array([_load(samples, column, present, modes) for column in (RPM, POWER)])
    smoothed, steps_s = static.smooth(samples, loads, static.new_smoothed())
    operated_s = static.sample_weights(samples, smoothed, loads) * steps_s
    stride = max(round(_SPACING_S / float(np.median(steps_s))), 1)
    used = np.flatnonzero((operated_s > 0) & np.isfinite(samples[:, TEMPERATURE]))[::stride]
    samples, smoothed, operated_s = samples[used], smoothed[used], stride * operated_s[used]
    choices = [(*load, *thermal) for load in _LOAD_SETS for thermal in _THERMAL_SETS]
    possible = (columns for columns in (*choices, (REFERENCE,)) if set(columns) <= set(present))
    fits = filter(None, (_fit(samples, smoothed, operated_s, columns) for columns in possible))
    kept: list[_Fit] = []
    for fit in sorted(fits, key=lambda fit: fit.rank):
        # A model that needs all that a better one needs would never have its turn.
        if all(better.needs_mask & ~fit.needs_mask for better in kept):
            kept.append(fit)
    if not kept:
        return None
    ranges = np.quantile(smoothed[:, : static.RANGED_SERIES], _RANGE_QUANTILES, axis=0)
    # More readings than the baseline had are no cause for doubt.
    ranges[1, static.SEEN] = 1
    models = np.array([(fit.needs_mask, fit.scatter_k, fit.intercept_k) for fit in kept])
    return static.Statics(loads, ranges, models, np.array([fit.weights for fit in kept]))


def handicap(needs_mask: int) -> float:
    """The factor on a model's scatter when it is ranked."""
    if needs_mask >> NACELLE & 1:
        return _NACELLE_HANDICAP
    return _NEIGHBOUR_HANDICAP if needs_mask & static.NEIGHBOURS else 1.0


def _load(
    samples: Rows, column: int, present: list[int], modes: IndicatorModes
) -> tuple[float, float, float]:
    rise_k = samples[:, TEMPERATURE] - samples[:, AMBIENT]
    known = np.isfinite(samples[:, column] + rise_k)
    top = float(np.quantile(samples[known, column], _TOP_QUANTILE)) if column in present else 0
    if top <= 0:
        return math.nan, -math.inf, math.inf
    return top, *indicator_range(samples[known, column].clip(0, top), rise_k[known], modes)


def _fit(
    samples: Rows, smoothed: Floats, operated_s: Floats, columns: tuple[int, ...]
) -> _Fit | None:
    rows = np.flatnonzero(np.isfinite(samples[:, columns]).all(axis=1))
    operated_s, temperature = operated_s[rows], samples[rows, TEMPERATURE]
    if operated_s.sum() < _MIN_OPERATED_S or rows.size < FOLDS:
        return None
    is_used = np.isin(static.SOURCES, (TIME, *columns))
    series = smoothed[rows][:, is_used].reshape(rows.size, -1)
    design = np.column_stack((np.ones(rows.size), series))
    ridge = np.diag([0, *[_RIDGE_S] * series.shape[1]])
    folds = np.array_split(np.arange(rows.size), FOLDS)
    weighted = [design[fold].T * operated_s[fold] for fold in folds]
    grams = np.array([each @ design[fold] for each, fold in zip(weighted, folds, strict=True)])
    sums = np.array([each @ temperature[fold] for each, fold in zip(weighted, folds, strict=True)])
    gram, total = grams.sum(axis=0) + ridge, sums.sum(axis=0)
    without = np.linalg.solve(gram - grams, (total - sums)[..., None])[..., 0]
    expected = np.concatenate([design[f] @ each for f, each in zip(folds, without, strict=True)])
    scatter_k = indicator_scatter_k(temperature - expected, operated_s)
    solution, weights = np.linalg.solve(gram, total), np.zeros(smoothed.shape[1:])
    weights[is_used] = solution[1:].reshape(-1, weights.shape[1])
    needs_mask = sum(1 << column for column in columns)
    return _Fit(scatter_k * handicap(needs_mask), needs_mask, scatter_k, solution[0], weights)
